"""What `find_qball` returns: one ball, or a family of them."""

import dataclasses
import operator
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from logkg_jax.base.arguments import numbers
from logkg_jax.base.arrays import Numeric, Scalar, is_traced, namespace
from logkg_jax.base.modes import entry_point
from logkg_jax.base.results import Result, as_html, as_text, brief
from logkg_jax.model.equation import Equation
from logkg_jax.solitons.profile import Profile
from logkg_jax.solitons.states import BallState, placement

if TYPE_CHECKING:
    import pandas as pd

COLUMNS = ("omega", "charge", "energy", "radius")


class Found(eqx.Module, Result):
    """What a ball and a family share."""

    equation: Equation
    radial: Profile
    charge: Numeric
    energy: Numeric
    radius: Numeric

    @property
    def omega(self) -> Numeric:
        """ω."""
        return self.radial.omega

    @property
    def dim(self) -> int:
        """The dimension of space."""
        return self.radial.dim

    @property
    def nodes(self) -> int:
        """How often f changes its sign."""
        return self.radial.nodes

    @property
    def winding(self) -> int:
        """n."""
        return self.radial.winding

    @property
    def ok(self) -> Numeric:
        """Whether it was found. Only a traced search can fail without raising an error."""
        return namespace(self.energy).isfinite(self.energy)


class Ball(Found):
    """The solution f(r) exp(iωt + inθ) of `equation`. It is a pytree.

    Attributes:
        charge: Q = 2ω∫f².
        energy: E, above that of the vacuum.
        radius: The root mean square of r, weighted with f².
    """

    @entry_point
    def profile(self, r: Any) -> Array:
        """f at the radii `r`. It is positive up to its first node."""
        return self.require_one().radial.at(abs(jnp.asarray(numbers("r", r, real=True))))

    def state(self, *, center: Any = 0.0, velocity: Any = 0.0, phase: Scalar = 0.0) -> BallState:
        """The ball as initial data, which can be added to other states.

        Args:
            center: Where it is at t = 0: one number per axis, or a single one along the first axis.
            velocity: Its Lorentz boost, given in the same way. The speed must be below 1.
            phase: The phase at its centre at t = 0.
        """
        return BallState(radial=self.require_one().radial, **placement(center, velocity, phase))

    def require_one(self) -> "Ball":
        """Itself, unless it is a batch that came out of `vmap`."""
        if shape := np.shape(self.energy):
            raise ValueError(
                f"This is a batch of balls, of shape {shape}. Use it inside jax.vmap, or pick a "
                "member, as in jax.tree.map(lambda x: x[0], batch)."
            )
        return self

    def summary_rows(self) -> list[tuple[str, str]]:
        """Each part with its label."""
        values = [(name, _number(getattr(self, name))) for name in COLUMNS[1:]]
        return [("equation", repr(self.equation)), ("state", self.radial.description), *values]

    def __repr__(self) -> str:
        return as_text("Ball", self.summary_rows())

    def _repr_html_(self) -> str:
        return as_html("Ball", self.summary_rows())


class BallFamily(Found):
    """Balls of one equation at several frequencies, as a sequence of `Ball`s. It is a pytree.

    `omega`, `charge`, `energy` and `radius` are arrays, with an entry for each.
    """

    @property
    def table(self) -> "pd.DataFrame":
        """A row for each ball, with those four columns."""
        import pandas as pd

        return pd.DataFrame({name: np.asarray(getattr(self, name)) for name in COLUMNS})

    @entry_point
    def profile(self, r: Any) -> Array:
        """f at the radii `r`, with a first axis for the balls."""
        radii = abs(jnp.asarray(numbers("r", r, real=True)))
        return jax.vmap(Profile.at, (0, None))(self.radial, radii)

    def __len__(self) -> int:
        return len(self.omega)

    def __getitem__(self, index: Any) -> Any:
        """One ball, or for a slice or a list a smaller family."""
        if isinstance(index, int) and not -len(self) <= index < len(self):
            raise IndexError(f"The family has {len(self)} balls, so none has the index {index}.")
        parts = [getattr(self, field.name) for field in dataclasses.fields(self)][1:]
        parts = jax.tree.map(operator.itemgetter(index), parts)
        return (BallFamily if np.ndim(parts[-1]) else Ball)(self.equation, *parts)

    def __iter__(self) -> Iterator[Ball]:
        return (self[index] for index in range(len(self)))

    def __repr__(self) -> str:
        title = f"BallFamily of {self.equation!r}, {self.radial.kind}"
        return title if is_traced(self) or np.ndim(self.omega) > 1 else f"{title}\n{self.table!r}"

    def _repr_html_(self) -> str:
        rows = [("equation", repr(self.equation)), ("state", self.radial.kind)]
        return as_html("BallFamily", rows) + self.table.to_html(max_rows=60)


def _number(value: Numeric) -> str:
    return brief(value) if is_traced(value) or np.ndim(value) else f"{value:.8g}"
