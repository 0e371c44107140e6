"""The terms that take energy from the field or give it some: damping and sources."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from logkg_jax.base.arguments import must_be, numbers, one_or_nan, positive_number
from logkg_jax.base.arrays import Numeric, Scalar, is_traced, namespace
from logkg_jax.base.closure import Closure, must_trace
from logkg_jax.base.precision import has_float64
from logkg_jax.model.sampling import check_arity, on_grid, spread
from logkg_jax.space.grid import Grid

# An absorbing layer's default share of each axis, and the power of the depth by which it rises.
_DEFAULT_SHARE = 0.2
_POWER = 2


class AbsorbingLayer(eqx.Module):
    """A `damping` that rises smoothly from zero towards both ends of each axis.

    Args:
        width: The layer's thickness, or one per axis, with 0 for none. The default is a fifth of
            each axis. It should hold about two of the longest wavelengths to be absorbed.
        strength: A wave at the speed of light that crosses the layer twice keeps exp(−strength) of
            its energy. A stronger layer lets less through, but reflects more of the long waves.
    """

    width: Numeric | None
    strength: Numeric

    def __init__(self, width: Any = None, *, strength: Scalar = 12.0) -> None:
        self.width = None if width is None else numbers("width", width, real=True)
        self.strength = positive_number("strength", strength, or_zero=True)

    def sample(self, grid: Grid) -> Numeric:
        """γ at the nodes."""
        xp = namespace(self, grid)
        lengths = xp.asarray(grid.lengths)
        given = _DEFAULT_SHARE * lengths if self.width is None else self.width
        if given.shape not in ((), (grid.ndim,)):
            raise ValueError(must_be("width", f"a number, or {grid.ndim} of them", given.tolist()))
        widths = xp.broadcast_to(given, (grid.ndim,))
        fits = one_or_nan(
            ((widths >= 0) & (widths <= lengths / 2)).all(),
            lambda: must_be("width", f"between 0 and half the box, {lengths / 2}", given.tolist()),
        )
        total = xp.zeros(grid.shape)
        for x, (a, b), width in zip(grid.coords, grid.bounds, widths, strict=True):
            thickness = xp.where(width > 0, width, 1)
            depth = xp.maximum(abs(x - (a + b) / 2) - ((b - a) / 2 - width), 0) / thickness
            total = total + self.strength * (_POWER + 1) / (2 * thickness) * depth**_POWER
        return fits * total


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


def damping_on_grid(damping: Any, grid: Grid) -> Numeric:
    """γ as a number or an array, from whatever `Problem` takes."""
    if isinstance(damping, AbsorbingLayer):
        return damping.sample(grid)
    gamma = on_grid("damping", damping, grid, real=True)
    if not is_traced(gamma) and np.min(gamma) < 0:
        raise ValueError(must_be("damping", "zero or positive everywhere", np.min(gamma)))
    return gamma
