"""Those keys of an initial table for noise that are not plain numbers."""

from collections.abc import Callable
from typing import Any

from logkg_jax.cli.runfile.values import Reader, Scope, text
from logkg_jax.model.formulas import Formula


def noise_readers(scope: Scope) -> dict[str, Reader]:
    """A reader for each. A spectrum is a number, or a formula of k and the parameters."""

    def spectrum(label: str, value: Any) -> Callable[[Any], Any]:
        if not isinstance(value, str):
            power = scope.number(label, value)
            return lambda k: power
        names = scope.names_in(label, text(label, value), "k")
        values = {name: scope.number(label, name) for name in names}
        formula = Formula(value, ["k", *names])
        return lambda k: formula(k=k, **values)

    return {"seed": scope.integers, "modes": scope.integers, "spectrum": spectrum}
