"""Initial data, and their values on a grid."""

import abc
import inspect
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from logkg_jax.base.arguments import numbers
from logkg_jax.base.arrays import Numeric, is_traced, namespace
from logkg_jax.base.precision import has_float64
from logkg_jax.model.equation import LogKG
from logkg_jax.space.grid import Grid

# Up to this share of its largest value, what a field has on a Dirichlet wall is a tail, and is cut.
WALL_TAIL = 1e-3


class InitialState(eqx.Module):
    """Anything that a run can start from."""

    @abc.abstractmethod
    def sample(self, equation: LogKG, grid: Grid) -> "InitialData":
        """Fixed data on `grid`: numbers, or arrays of its shape."""


class InitialData(InitialState):
    """u and u_t at t = 0. The field is complex if either is.

    Each is a number, an array of the grid's shape, or a function of the coordinates, such as
    `lambda x, y: jnp.exp(-x**2 - y**2)`.
    """

    u0: Any
    v0: Any

    def __init__(self, u0: Any, v0: Any = 0.0) -> None:
        self.u0 = u0 if callable(u0) else numbers("u0", u0)
        self.v0 = v0 if callable(v0) else numbers("v0", v0)

    def sample(self, equation: LogKG, grid: Grid) -> "InitialData":
        """The same data with functions evaluated at the nodes of `grid`."""
        return InitialData(_on_grid("u0", self.u0, grid), _on_grid("v0", self.v0, grid))


def wall_excess(grid: Grid, u: Numeric, v: Numeric) -> dict[str, Numeric]:
    """For u0 and v0, the largest value on a Dirichlet wall as a share of the field's size."""
    xp = namespace(grid, u, v)
    u, v = abs(xp.asarray(u)), abs(xp.asarray(v))
    # Each is also measured against the other, so that mere rounding noise in one passes.
    crossing_time = xp.max(xp.asarray([b - a for a, b in grid.bounds]))
    size = xp.maximum(u.max(), xp.min(xp.asarray(grid.spacing)) * v.max())
    sizes = {"u0": (u, size), "v0": (v, xp.maximum(v.max(), size / crossing_time))}
    held = [axis for axis, wall in enumerate(grid.walls) if wall.free != slice(None)]

    def on_walls(f: Numeric) -> Numeric:
        ends = [xp.take(f, xp.asarray([0, f.shape[axis] - 1]), axis).max() for axis in held]
        return xp.max(xp.asarray([0.0, *ends]))

    return {name: on_walls(f) / xp.where(top > 0, top, 1) for name, (f, top) in sizes.items()}


def _on_grid(name: str, data: Any, grid: Grid) -> Numeric:
    if callable(data):
        return _evaluate(name, data, grid)
    if np.shape(data) not in ((), grid.shape):
        raise ValueError(
            f"{name} must have the grid's shape {grid.shape}, but had shape {np.shape(data)}. "
            "A periodic axis has `cells` nodes, and any other has `cells + 1`."
        )
    return data


def _evaluate(name: str, function: Callable[..., Any], grid: Grid) -> Numeric:
    _check_arity(name, function, grid.ndim)
    values = function(*grid.coords)
    if not has_float64() and not is_traced(values):
        # float64 may yet be switched on before the run, which must not start from rounded data.
        with jax.enable_x64(True):
            values = function(*grid.coords)
    values = numbers(name, values)
    try:
        return namespace(values).broadcast_to(values, grid.shape)
    except ValueError:
        raise ValueError(
            f"{name} must return values that broadcast to the grid's shape {grid.shape}, "
            f"but returned shape {values.shape}."
        ) from None


def _check_arity(name: str, function: Callable[..., Any], ndim: int) -> None:
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return
    try:
        signature.bind(*range(ndim))
    except TypeError:
        raise TypeError(
            f"{name} must be a function of ({', '.join('xyz'[:ndim])}) on a {ndim}D grid, "
            f"but takes {signature}."
        ) from None
