"""The source f(t, x) on the right of the equation."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from logkg_jax.base.arguments import must_be, numbers
from logkg_jax.base.arrays import Scalar
from logkg_jax.base.closure import Closure, must_trace
from logkg_jax.base.precision import has_float64
from logkg_jax.model.sampling import check_arity, spread
from logkg_jax.space.grid import Grid


class Source(eqx.Module):
    """A source at the nodes of one grid. Its numbers are leaves, but it does not survive a file."""

    closure: Closure | None
    is_complex: bool = eqx.field(static=True)
    in_float64: bool = eqx.field(static=True, default=True)

    @classmethod
    def on_grid(cls, function: Callable[..., Any], grid: Grid) -> "Source":
        """Fix `function(t, x, …)` as it behaves now."""
        names = "txyz"[: grid.ndim + 1]
        if not callable(function):
            raise TypeError(must_be("source", f"a function of ({', '.join(names)})", function))
        check_arity("source", function, names, grid)

        def at_nodes(t: Array) -> Array:
            return jnp.asarray(spread("source", numbers("source", function(t, *grid.coords)), grid))

        start = np.zeros((), jax.dtypes.canonicalize_dtype(float))
        with must_trace("source"):
            closure = Closure(at_nodes, start)
        return cls(closure, jax.eval_shape(closure, start).dtype.kind == "c", has_float64())

    def at(self, t: Scalar) -> Array:
        """f at the nodes, at the time `t`."""
        if self.closure is None:
            raise ValueError(
                "This problem has a source, which a file does not keep. Give the function again: "
                "resume(solution, source=f), or problem.replace(source=f)."
            )
        if self.in_float64 != has_float64():
            raise ValueError("Switch float64 on or off before building a problem with a source.")
        return self.closure(jnp.asarray(t, float))

    def __reduce__(self) -> tuple:
        """A pickle holds no code."""
        return Source, (None, self.is_complex)

    def __deepcopy__(self, memo: dict) -> "Source":
        return self

    def __repr__(self) -> str:
        return "Source(not kept)" if self.closure is None else "Source(…)"
