"""How much of a density lies in a region, and where its centre is."""

import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from logkg_jax.base.arguments import must_be, numbers, one_or_nan, per_axis, positive_number
from logkg_jax.base.arrays import Numeric, Scalar, is_traced
from logkg_jax.base.labels import points
from logkg_jax.base.precision import cast
from logkg_jax.diagnostics.densities import Density, checked_density, intensity, total_of, values_of
from logkg_jax.diagnostics.frames import over_frames
from logkg_jax.model.problem import Problem
from logkg_jax.schemes.state import State
from logkg_jax.space.grid import Grid, along
from logkg_jax.space.interpolation import interval_weights
from logkg_jax.space.radial import RadialGrid, require_box

Interval = tuple[Numeric | None, Numeric | None]


class Inside(eqx.Module):
    """The integral of a density over a box or a ball.

    Each node counts with the share of its cell that is inside, so one on the edge counts half.
    On a spectral grid, a box takes the exact integral of the Fourier series, in which such a node
    has nearly the same weight. On a periodic axis a region may reach across the seam. On a
    radial grid a ball lies about the origin, and `bounds` are the two radii of a shell.

    Args:
        density: A function of `(problem, state)`, such as `charge_density`.
        bounds: A pair (a, b) on the first axis, or one pair per axis. `None` is the grid's edge.
        center: The centre of a ball: one number per axis, or a single one along the first axis.
            The default is the origin.
        radius: Its radius, given in place of `bounds`.
    """

    density: Density
    bounds: tuple[Interval, ...]
    center: Numeric
    radius: Numeric | None

    def __init__(
        self,
        density: Density,
        bounds: Any = None,
        *,
        center: Any = None,
        radius: Scalar | None = None,
    ) -> None:
        if (bounds is None) == (radius is None):
            raise ValueError("Give one of bounds and radius.")
        if center is not None and radius is None:
            raise ValueError("center belongs to a ball: give it with radius, in place of bounds.")
        self.density = checked_density(density)
        self.bounds = () if bounds is None else _intervals(bounds)
        self.center = points("center", 0.0 if center is None else center).values
        self.radius = None if radius is None else positive_number("radius", radius)

    @over_frames
    def __call__(self, problem: Problem, state: State) -> Array:
        values = values_of(self.density, problem, state)
        shares = cast(self._shares(problem.grid), values.dtype)
        return total_of(problem, state, values * jnp.broadcast_to(shares, values.shape))

    def _shares(self, grid: Grid) -> Array:
        """The share of each node's cell that is inside."""
        if isinstance(grid, RadialGrid):
            return self._shell_shares(grid)
        if self.radius is not None:
            return self._ball_shares(grid, self.radius)
        if len(self.bounds) not in (1, grid.ndim):
            raise ValueError(f"bounds must be 1 or {grid.ndim} pairs, but was {len(self.bounds)}.")
        first, *rest = (
            _interval_shares(grid, axis, *ends) for axis, ends in enumerate(self.bounds)
        )
        return math.prod(rest, start=first)

    def _shell_shares(self, grid: RadialGrid) -> Array:
        if len(self.bounds) > 1:
            raise ValueError("On a radial grid bounds must be one pair: the two radii of a shell.")
        low, high = self.bounds[0] if self.bounds else (None, self.radius)
        is_valid = one_or_nan(
            (self.center == 0).all() & (low is None or low >= 0),
            lambda: (
                "On a radial grid Inside takes a ball about the origin, or a shell between two "
                "radii. So center must be 0, and bounds must not be negative."
            ),
        )
        edges = grid.walls[0].edges(*grid.cells)
        low, high = (None if end is None else end / grid.spacing[0] for end in (low, high))
        inner, outer = edges[:-1], edges[1:]

        def share_below(end: Numeric) -> Array:
            # In this form the difference of two powers loses no digits in a distant shell.
            def mean_area(r: Any) -> Any:
                return sum(r**i * inner ** (grid.dim - 1 - i) for i in range(grid.dim))

            depth = _overlap(inner, outer, -1.0, end)
            return depth * mean_area(inner + depth) / ((outer - inner) * mean_area(outer))

        below_high = jnp.ones(grid.shape) if high is None else share_below(high)
        return is_valid * (
            below_high if low is None else jnp.maximum(below_high - share_below(low), 0)
        )

    def _ball_shares(self, grid: Grid, radius: Numeric) -> Array:
        offsets = grid.offsets(per_axis("center", self.center, grid.ndim))
        square = sum(jnp.asarray(x) ** 2 for x in offsets)
        # The cell's extent along the radius.
        across = sum((h * x) ** 2 for h, x in zip(grid.spacing, offsets, strict=True))
        away = square > 0
        distance = jnp.where(away, jnp.sqrt(jnp.where(away, square, 1)), 0)
        extent = jnp.sqrt(
            jnp.where(away, across, grid.spacing[0] ** 2) / jnp.where(away, square, 1)
        )
        return _overlap(distance - extent / 2, distance + extent / 2, -radius, radius) / extent


class Center(eqx.Module):
    """The mean position of a density, with one entry per axis.

    On a periodic axis it is the mean on the circle, so it follows a lump across the seam.

    Args:
        density: A real function of `(problem, state)`. The default is |u|².
    """

    density: Density

    def __init__(self, density: Density = intensity) -> None:
        self.density = checked_density(density)

    @over_frames
    def __call__(self, problem: Problem, state: State) -> Array:
        grid, weight = problem.grid, values_of(self.density, problem, state)
        require_box(grid, "A Center", "every density there is centred on r = 0.")
        if weight.shape != grid.shape or jnp.iscomplexobj(weight):
            raise ValueError("A Center needs a real density with the grid's shape.")
        total, centre = grid.integrate(weight), []
        for x, (a, b), wall in zip(grid.coords, grid.bounds, grid.walls, strict=True):
            if wall.wraps:
                wavenumber, middle = 2 * np.pi / (b - a), (a + b) / 2
                mean = grid.integrate(weight * jnp.exp(1j * wavenumber * (x - middle))) / total
                centre.append(middle + jnp.angle(mean) / wavenumber)
            else:
                centre.append(grid.integrate(weight * x) / total)
        return cast(jnp.stack(centre), weight.dtype)


def _intervals(bounds: Any) -> tuple[Interval, ...]:
    complaint = must_be("bounds", "a pair (a, b) with a < b, or one pair per axis", bounds)

    def end(value: Any) -> Numeric | None:
        is_open = value is None or (not is_traced(value) and math.isinf(value))
        return None if is_open else numbers("bounds", value, real=True)

    try:
        is_nested = np.ndim(bounds[0]) if hasattr(bounds[0], "ndim") else np.iterable(bounds[0])
        pairs = bounds if is_nested else [bounds]
        if any(not is_traced(a, b) and None not in (a, b) and a >= b for a, b in pairs):
            raise ValueError
        return tuple((end(a), end(b)) for a, b in pairs)
    except (TypeError, ValueError, IndexError):
        raise ValueError(complaint) from None


def _interval_shares(grid: Grid, axis: int, low: Scalar | None, high: Scalar | None) -> Array:
    x, h, (a, b) = grid.coords[axis], grid.spacing[axis], grid.bounds[axis]
    low, high = a if low is None else low, b if high is None else high
    wall = grid.walls[axis]
    # An end far outside the box stands for its edge.
    wraps = wall.wraps & (high - low <= b - a)
    turns = jnp.floor((low - a) / (b - a)) * (b - a)
    low, high = (jnp.where(wraps, end - turns, jnp.clip(end, a, b)) for end in (low, high))
    high = jnp.maximum(low, high)
    if grid.stencil is None:
        weights = interval_weights(grid.with_even_walls(), axis, low, high)
        return along(weights / wall.weights(grid.cells[axis]), axis, grid.ndim)
    left, right = x - h / 2, x + h / 2
    if wall.wraps:
        images = [_overlap(left + n * (b - a), right + n * (b - a), low, high) for n in (0, 1, 2)]
        return sum(images[1:], images[0]) / h
    left, right = jnp.maximum(left, a), jnp.minimum(right, b)
    return _overlap(left, right, low, high) / (right - left)


def _overlap(left: Numeric, right: Numeric, low: Scalar, high: Scalar) -> Array:
    return jnp.maximum(jnp.minimum(right, high) - jnp.maximum(left, low), 0)
