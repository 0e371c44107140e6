"""A state's Fourier modes."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from logkg_jax.base.arguments import per_axis
from logkg_jax.base.arrays import Numeric
from logkg_jax.base.labels import points
from logkg_jax.base.precision import cast
from logkg_jax.diagnostics.densities import Density, checked_density, values_of
from logkg_jax.diagnostics.frames import over_frames
from logkg_jax.model.problem import Problem
from logkg_jax.schemes.state import State
from logkg_jax.space.grid import Grid
from logkg_jax.space.radial import require_box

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
        # The densities are quadratic in u, so they are even about a Dirichlet wall.
        walls = grid.walls if self.density is None else grid.with_even_walls().walls
        axes = range(values.ndim - grid.ndim, values.ndim)
        for axis, wall in zip(axes, walls, strict=True):
            values = wall.unfold(values, axis)
        series = jnp.fft.fftshift(jnp.fft.fftn(values, axes=axes, norm="forward"), axes)
        corner = sum(k * a for k, (a, _) in zip(wavenumbers(grid), grid.bounds, strict=True))
        return series * jnp.broadcast_to(cast(jnp.exp(-1j * corner), series.dtype), series.shape)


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
