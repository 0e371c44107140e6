"""Users' numbers, arrays and functions as values on a grid."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from logkg_jax.base.arrays import Numeric, is_traced, namespace
from logkg_jax.base.labels import Labelled
from logkg_jax.base.precision import has_float64
from logkg_jax.space.fields import in_axis_order, require_nodes
from logkg_jax.space.grid import Grid

# Up to this share of its largest value, what a field has on a wall is a mere tail.
WALL_TAIL = 1e-3


def on_grid(name: str, data: Any, grid: Grid, *, real: bool = False) -> Numeric:
    """A number, or an array of the grid's shape, from those or a function of the coordinates."""
    if callable(data):
        check_arity(name, data, "xyz"[: grid.ndim], grid)
        return spread(name, _at_nodes(name, _evaluate(name, data, grid), grid, real), grid)
    values = _at_nodes(name, data, grid, real)
    if values.shape not in ((), grid.shape):
        raise ValueError(
            f"{name} must have the grid's shape {grid.shape}, but had shape {values.shape}. "
            "A periodic axis has `cells` nodes, and any other has `cells + 1`."
        )
    return values


def spread(name: str, values: Numeric, grid: Grid) -> Numeric:
    """What a user's function returned, in the grid's shape."""
    try:
        return namespace(values).broadcast_to(values, grid.shape)
    except ValueError:
        raise ValueError(
            f"{name} must return values that broadcast to the grid's shape {grid.shape}, "
            f"but returned shape {values.shape}."
        ) from None


def check_arity(name: str, function: Callable[..., Any], names: Sequence[str], grid: Grid) -> None:
    """Refuse a function that cannot take these arguments."""
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return
    try:
        signature.bind(*names)
    except TypeError:
        raise TypeError(
            f"{name} must be a function of ({', '.join(names)}) on a {grid.ndim}D grid, "
            f"but takes {signature}."
        ) from None


def is_array(data: Any) -> bool:
    """Whether `data` is known only at the nodes of one grid."""
    return not callable(data) and bool(getattr(data, "ndim", np.ndim(data)))


def wall_excess(grid: Grid, u: Numeric, v: Numeric) -> dict[str, Numeric]:
    """For u0 and v0, the largest value on a Dirichlet wall as a share of the field's size."""
    held = [axis for axis, wall in enumerate(grid.walls) if wall.free != slice(None)]
    if not held:
        return {}
    xp = namespace(grid, u, v)
    u, v = abs(xp.asarray(u)), abs(xp.asarray(v))
    # Each is also measured against the other, so that mere rounding noise in one passes.
    crossing_time = xp.max(xp.asarray(grid.lengths))
    size = xp.maximum(u.max(), xp.min(xp.asarray(grid.spacing)) * v.max())
    sizes = {"u0": (u, size), "v0": (v, xp.maximum(v.max(), size / crossing_time))}

    def on_walls(f: Numeric) -> Numeric:
        ends = [xp.take(f, xp.asarray([0, f.shape[axis] - 1]), axis).max() for axis in held]
        return xp.max(xp.asarray(ends))

    return {name: on_walls(f) / xp.where(top > 0, top, 1) for name, (f, top) in sizes.items()}


def _at_nodes(name: str, data: Any, grid: Grid, real: bool) -> Numeric:
    given = Labelled.of(name, data, real=real)
    field, nodes = in_axis_order(given, grid.ndim)
    require_nodes(name, nodes, grid)
    return field.values


def _evaluate(name: str, function: Callable[..., Any], grid: Grid) -> Any:
    try:
        values = function(*grid.coords)
    except (TypeError, ValueError) as error:
        if is_traced(grid) or not _takes_one_point(function, grid):
            error.add_note(f"This arose in the function given as {name}.")
            raise
        raise TypeError(
            f"{name} must be a function of whole arrays of coordinates, but works only for one "
            "point. Use jax.numpy in place of math, float(), min and max, and jnp.where, & and | "
            "in place of if, and and or."
        ) from error
    if has_float64() or is_traced(values):
        return values
    # float64 may yet be switched on before the run, which must not start from rounded data.
    with jax.enable_x64(True):
        return function(*grid.coords)


def _takes_one_point(function: Callable[..., Any], grid: Grid) -> bool:
    # A node might be a singular point, such as 0 in sin(x) / x.
    point = [float(a + 0.618 * (b - a)) for a, b in grid.bounds]
    try:
        return np.ndim(function(*point)) == 0
    except Exception:
        return False
