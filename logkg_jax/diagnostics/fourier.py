"""A state's Fourier modes."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from logkg_jax.base.arguments import choice, per_axis
from logkg_jax.base.arrays import Numeric, modulus_squared
from logkg_jax.base.labels import points
from logkg_jax.base.modes import entry_point
from logkg_jax.base.precision import cast
from logkg_jax.diagnostics.densities import Density, checked_density, values_of
from logkg_jax.diagnostics.frames import over_frames
from logkg_jax.model.problem import Problem
from logkg_jax.schemes.state import State
from logkg_jax.space.grid import Grid, along
from logkg_jax.space.radial import require_box
from logkg_jax.space.walls import Wall

_NO_PLANE_WAVES = (
    "its fields are no sums of plane waves along r. For a radial transform, integrate against "
    "its kernel, as in grid.integrate(u * jnp.sinc(k * r / jnp.pi)) in 3D."
)


def wavenumbers(grid: Grid) -> tuple[Numeric, ...]:
    """The rising k of a `Spectrum`: one array per axis, which broadcast against each other."""
    require_box(grid, "wavenumbers", _NO_PLANE_WAVES)
    periods = [n if wall.wraps else 2 * n for wall, n in zip(grid.walls, grid.cells, strict=True)]
    lines = [2 * np.pi * np.fft.fftshift(np.fft.fftfreq(period)) for period in periods]
    axes = enumerate(zip(lines, grid.spacing, strict=True))
    return tuple(grid.on_axis(line, axis) / grid.at_nodes(h) for axis, (line, h) in axes)


class Spectrum(eqx.Module):
    """The c with f(x) = Σ c exp(ik·x), at the `wavenumbers` k. Σ|c|² is the mean of |f|².

    Across a wall f is continued to twice the length: u as the wall demands, and a density as its
    mirror image.

    Args:
        density: A function of `(problem, state)` that gives f. The default f is u.
    """

    density: Density | None

    def __init__(self, density: Density | None = None) -> None:
        self.density = None if density is None else checked_density(density)

    @over_frames
    def __call__(self, problem: Problem, state: State) -> Array:
        grid, values = problem.grid, values_of(self.density, problem, state)
        require_box(grid, "A Spectrum", _NO_PLANE_WAVES)
        series = _series(values, _walls(grid, self.density))
        corner = sum(k * a for k, (a, _) in zip(wavenumbers(grid), grid.bounds, strict=True))
        return series * jnp.broadcast_to(cast(jnp.exp(-1j * corner), series.dtype), series.shape)


class PowerSpectrum(eqx.Module):
    """P(k), the box's volume times the mean of a `Spectrum`'s |c|² over each shell of |k|.

    The shells lie around the multiples of the smallest k along the shortest axis, and hold every
    wave but the uniform one. With `k, count = shells(grid)`, Σ count · P / volume is the variance
    of f. With expansion k and the volume are comoving.

    Args:
        density: A function of `(problem, state)` that gives f. The default f is the `field`.
        field: `"u"`, or `"v"` for the velocity.
    """

    density: Density | None
    field: str = eqx.field(static=True)

    def __init__(self, density: Density | None = None, *, field: str = "u") -> None:
        self.density = None if density is None else checked_density(density)
        self.field = choice("field", field, ["u", "v"])
        if density is not None and field != "u":
            raise ValueError("Give one of density and field, but got both.")

    @over_frames
    def __call__(self, problem: Problem, state: State) -> Array:
        grid = problem.grid
        require_box(grid, "A PowerSpectrum", _NO_PLANE_WAVES)
        values = state.v if self.field == "v" else values_of(self.density, problem, state)
        power = modulus_squared(_series(values, _walls(grid, self.density)))
        _, count = self.shells(grid)
        scale = grid.volume / jnp.where(count > 0, count, 1)
        totals = _shell_sums(grid, power)
        return totals * jnp.broadcast_to(cast(scale, totals.dtype), totals.shape)

    @entry_point
    def shells(self, grid: Grid) -> tuple[Array, Array]:
        """Each shell's mean |k|, and its number of waves. One with none has P = 0."""
        require_box(grid, "A PowerSpectrum", _NO_PLANE_WAVES)
        if grid.batch_shape:
            raise ValueError("shells takes one grid. For a batch of them, use jax.vmap.")
        shares: Any = 1.0
        for axis, wall in enumerate(_walls(grid, self.density)):
            shares = shares * along(_wave_shares(wall, grid.cells[axis]), axis, grid.ndim)
        count = _shell_sums(grid, jnp.asarray(shares))
        total = _shell_sums(grid, shares * _moduli(grid))
        middle = _shell_width(grid) * jnp.arange(1, len(count) + 1)
        return jnp.where(count > 0, total / jnp.where(count > 0, count, 1), middle), count


class Mode(eqx.Module):
    """The mean of f exp(−ik·x) over the box.

    Args:
        k: The wave vector: one number per axis, or a single one along the first axis.
        density: A function of `(problem, state)` that gives f. The default f is u.
    """

    k: Numeric
    density: Density | None

    def __init__(self, k: Any, density: Density | None = None) -> None:
        self.k = points("k", k).values
        self.density = None if density is None else checked_density(density)

    @over_frames
    def __call__(self, problem: Problem, state: State) -> Array:
        grid, values = problem.grid, values_of(self.density, problem, state)
        require_box(grid, "A Mode", _NO_PLANE_WAVES)
        pairs = zip(per_axis("k", self.k, grid.ndim), grid.coords, strict=True)
        wave = jnp.exp(-1j * sum(k * x for k, x in pairs)) / grid.volume
        return grid.integrate(values * jnp.broadcast_to(cast(wave, values.dtype), values.shape))


def _walls(grid: Grid, density: Density | None) -> tuple[Wall, ...]:
    # The densities are quadratic in u, so they are even about a Dirichlet wall.
    return grid.walls if density is None else grid.with_even_walls().walls


def _series(values: Array, walls: tuple[Wall, ...]) -> Array:
    """The Fourier coefficients at `wavenumbers`, with x measured from the box's corner."""
    axes = range(values.ndim - len(walls), values.ndim)
    for axis, wall in zip(axes, walls, strict=True):
        values = wall.unfold(values, axis)
    return jnp.fft.fftshift(jnp.fft.fftn(values, axes=axes, norm="forward"), axes)


def _wave_shares(wall: Wall, cells: int) -> np.ndarray:
    """How many independent waves each k of an axis stands for. Between walls ±k are one."""
    if wall.wraps:
        return np.ones(cells)
    shares = np.full(2 * cells, 0.5)
    # The shortest wave and the uniform one are cosines.
    shares[[0, cells]] = wall.parity > 0
    return shares


def _moduli(grid: Grid) -> Array:
    squares = jnp.asarray(sum(k**2 for k in wavenumbers(grid)))
    return jnp.where(squares > 0, jnp.sqrt(jnp.where(squares > 0, squares, 1)), 0)


def _shell_width(grid: Grid) -> Array:
    pairs = zip(grid.walls, grid.lengths, strict=True)
    return jnp.asarray([(2 if wall.wraps else 1) * np.pi / length for wall, length in pairs]).max()


def _shell_sums(grid: Grid, values: Array) -> Array:
    """The sum over each shell, of an array that ends in the axes of `wavenumbers`."""
    # The lengths may be traced, so there are as many shells as a box of any shape could fill.
    pairs = zip(grid.walls, grid.cells, strict=True)
    shells = round(math.hypot(*(n // 2 if wall.wraps else n for wall, n in pairs)))
    place = _moduli(grid) / _shell_width(grid)
    # A wave halfway between two shells joins the outer one, however it is rounded.
    nearest = jnp.floor(place * (1 + 1e-6) + 0.5).astype(np.int32)
    index = jnp.where(place > 0, jnp.clip(nearest, 1, shells), 0).ravel()
    flat = jnp.moveaxis(values.reshape(*values.shape[: -grid.ndim], -1), -1, 0)
    return jnp.moveaxis(jax.ops.segment_sum(flat, index, shells + 1)[1:], 0, -1)
