"""The field at given positions."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from logkg_jax.base.arguments import choice
from logkg_jax.base.arrays import Numeric, is_traced, namespace
from logkg_jax.base.labels import points
from logkg_jax.base.precision import ulp
from logkg_jax.model.problem import Problem
from logkg_jax.schemes.state import State
from logkg_jax.space.grid import Grid
from logkg_jax.space.interpolation import interpolate

# How far beyond a wall a probe still counts as on it, as a share of the box.
_MOST_SLACK = 1e-4


class Probes(eqx.Module):
    """A function for `Record`: the field at positions anywhere in the box, walls included.

    Args:
        x: The positions, of shape (probes,) in one dimension, or (probes, axes).
        field: `"u"`, or `"v"` for the velocity.
    """

    x: Numeric
    field: str = eqx.field(static=True)

    def __init__(self, x: Any, *, field: str = "u") -> None:
        positions = points("x", x).values
        if positions.ndim > 2 or positions.size == 0:
            raise ValueError(
                f"x must have shape (probes,) or (probes, axes), but had shape {positions.shape}."
            )
        self.x = positions if positions.ndim == 2 else positions.reshape(-1, 1)
        self.field = choice("field", field, ["u", "v"])

    def __call__(self, problem: Problem, state: State) -> Array:
        """One value per probe. A traced position outside the box gives NaN."""
        inside = self.inside(problem.grid)
        values = interpolate(problem.grid, getattr(state, self.field), self.x)
        return values * jnp.where(inside, 1, np.nan).astype(values.dtype)

    def inside(self, grid: Grid) -> Numeric:
        """Whether each probe is in the box. A concrete one that is not raises an error."""
        if self.x.shape[1] != grid.ndim:
            raise ValueError(
                f"x must have shape (probes, {grid.ndim}) on a {grid.ndim}D grid, "
                f"but gave {self.x.shape[1]} coordinates for each probe."
            )
        xp = namespace(self, grid)
        lower, upper = xp.asarray(grid.bounds).T[:, None]
        size = xp.maximum(abs(lower), abs(upper))
        # A position or a wall may have passed through single precision, in an array or a file.
        single = xp.minimum(2 * ulp(np.float32) * size, _MOST_SLACK * (upper - lower))
        slack = xp.maximum(4 * ulp(lower.dtype) * size, single)
        inside = ((self.x >= lower - slack) & (self.x <= upper + slack)).all(axis=1)
        if not is_traced(inside) and not inside.all():
            first = int(inside.argmin())
            raise ValueError(
                f"x must lie inside the box {np.asarray(grid.bounds).tolist()}, "
                f"but probe {first} was at {self.x[first].tolist()}."
            )
        return inside
