"""What a file keeps of a user's scheme."""

from typing import Any, NoReturn

import equinox as eqx

from logkg_jax.schemes.scheme import Scheme


class SchemeWithoutCode(Scheme):
    """The `name` of its class, and its `repr` as `text`. It cannot step."""

    name: str = eqx.field(static=True)
    text: str = eqx.field(static=True)

    def refuse(self, *args: Any, **options: Any) -> NoReturn:
        """Say how to give the scheme again."""
        raise ValueError(
            f"The scheme {self.name} is Python code, which a file does not keep. Give it again, "
            "as in resume(solution, scheme=...)."
        )

    advance = interpolate = first_derivatives = with_acceleration = check_terms = refuse
    energy_with_scale = discrete_charge = refuse

    def __repr__(self) -> str:
        return self.text


def name_of_scheme(scheme: Scheme) -> str:
    """The name of its class, by which a state knows it."""
    return scheme.name if isinstance(scheme, SchemeWithoutCode) else type(scheme).__name__
