"""An equation, a grid and initial data: all that a run needs besides its scheme."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from logkg_jax.base.arguments import choice, instance
from logkg_jax.base.arrays import Numeric, is_traced, namespace
from logkg_jax.model.equation import LogKG
from logkg_jax.model.initial import WALL_TAIL, InitialData, InitialState, wall_excess
from logkg_jax.space.grid import Grid


class Problem(eqx.Module):
    """An initial-value problem on a grid. It is a pytree of arrays.

    Initial functions are sampled here, once, so that a new lambda never causes a compilation.
    They are kept aside for `replace(cells=...)`, but do not survive a JAX transformation.
    Exact states are kept as they are, and follow the equation's λ and m².
    """

    equation: LogKG
    grid: Grid
    initial: InitialState

    def __init__(self, equation: LogKG, grid: Grid, initial: InitialState) -> None:
        instance("equation", equation, LogKG, "a LogKG")
        instance("grid", grid, Grid, "a Grid")
        instance("initial", initial, InitialState, "InitialData or an exact state")
        self.equation = equation
        self.grid = grid
        if isinstance(initial, InitialData):
            self.initial = initial.sample(equation, grid)
            # Not a field, so flattening drops it.
            object.__setattr__(self, "_as_given", initial)
        else:
            self.initial = initial
        self._check_walls()

    def initial_fields(self) -> tuple[Numeric, Numeric]:
        """u⁰ and v⁰ as two arrays of the grid's shape and of one type."""
        data = self.initial.sample(self.equation, self.grid)
        xp = namespace(data)
        dtype = xp.result_type(data.u0, data.v0)
        u, v = (xp.broadcast_to(xp.asarray(f, dtype), self.grid.shape) for f in (data.u0, data.v0))
        return u, v

    def replace(self, **changes: Any) -> "Problem":
        """A copy with new values for any of `lam`, `eps`, `m2`, `cells`, `u0` and `v0`.

        Replacing `u0` or `v0` of an exact state fixes the other at its values for the new problem.
        """
        for name in changes:
            choice("each name to replace", name, ["lam", "eps", "m2", "cells", "u0", "v0"])
        equation = LogKG(
            **{
                name: changes.get(name, getattr(self.equation, name))
                for name in ("lam", "eps", "m2")
            }
        )
        grid = self.grid.with_cells(changes["cells"]) if "cells" in changes else self.grid
        new_data: dict[str, Any] = {name: changes[name] for name in ("u0", "v0") if name in changes}
        if not new_data and not isinstance(self.initial, InitialData):
            return Problem(equation, grid, self.initial)

        given = getattr(self, "_as_given", self.initial)
        if not isinstance(given, InitialData):
            given = given.sample(equation, grid)
        elif grid.shape != self.grid.shape:
            for name in sorted(self.bound_to_grid().keys() - new_data.keys()):
                raise ValueError(
                    f"cells cannot change while {name} is an array on the old grid. Pass {name} "
                    "again, as a function of the coordinates. (A problem forgets its functions "
                    "when it passes through a JAX transformation.)"
                )
        given = InitialData(**{"u0": given.u0, "v0": given.v0, **new_data})
        if grid.shape != self.grid.shape or not isinstance(self.initial, InitialData):
            return Problem(equation, grid, given)

        # On the same grid keep the samples: a second call of a function may give other values.
        kept = InitialData(**{"u0": self.initial.u0, "v0": self.initial.v0, **new_data})
        problem = Problem(equation, grid, kept)
        object.__setattr__(problem, "_as_given", given)
        return problem

    def bound_to_grid(self) -> dict[str, Numeric]:
        """Those of `u0` and `v0` that are known only as arrays on this grid."""
        given = getattr(self, "_as_given", self.initial)
        data = {"u0": given.u0, "v0": given.v0} if isinstance(given, InitialData) else {}
        return {name: f for name, f in data.items() if not callable(f) and np.ndim(f)}

    def is_valid(self) -> Array:
        """The constructors' checks, for traced values."""
        u, v = self.initial_fields()
        excess = jnp.asarray(list(wall_excess(self.grid, u, v).values()))
        finite = jnp.isfinite(u).all() & jnp.isfinite(v).all()
        return (
            self.equation.is_valid() & self.grid.is_valid() & finite & (excess.max() <= WALL_TAIL)
        )

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds no code, so it drops the functions as a transformation does."""
        return {name: value for name, value in vars(self).items() if name != "_as_given"}

    def _check_walls(self) -> None:
        for name, excess in wall_excess(self.grid, *self.initial_fields()).items():
            if not is_traced(excess) and excess > WALL_TAIL:
                raise ValueError(
                    f"{name} must vanish on a Dirichlet wall, but reaches {excess:.2g} of its "
                    f"size there (a tail of up to {WALL_TAIL:g} is cut off). "
                    "Widen the box, change the data, or use another boundary."
                )
