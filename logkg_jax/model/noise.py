"""Smooth random fields, from an integer seed or from one of JAX's keys."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from logkg_jax.base.arguments import check_type, choice, integer, must_be, positive_number
from logkg_jax.base.arrays import Numeric, Scalar, is_key, is_traced, namespace
from logkg_jax.base.devices import require_memory
from logkg_jax.base.modes import entry_point
from logkg_jax.base.weights import for_jit
from logkg_jax.model.equation import Equation
from logkg_jax.model.initial import InitialData, InitialState, require_start
from logkg_jax.space.grid import Grid
from logkg_jax.space.radial import RadialGrid


class Noise(InitialState):
    """A sum of the box's standing waves with random weights, to add to other initial data.

    It is one smooth function, so a finer grid samples the same field. It obeys the walls. On a
    radial grid the waves are cosines of r, with up to `modes` wavelengths from centre to wall.

    Args:
        amplitude: Its root mean square over the box.
        seed: Chooses the field: an integer, or a JAX key, typed or raw. Either may be traced, but
            a traced integer is drawn on the host.
        modes: The most wavelengths across the box on each axis. All waves up to that are equally
            strong. A grid needs about four times as many cells to resolve them.
        complex: Whether it has an imaginary part, independent of the real one.
        field: `"u"`, or `"v"` to disturb the velocity.
    """

    amplitude: Numeric
    seed: int | Array
    modes: int = eqx.field(static=True)
    complex: bool = eqx.field(static=True)
    field: str = eqx.field(static=True)

    def __init__(
        self,
        amplitude: Scalar,
        *,
        seed: int | Array = 0,
        modes: int = 16,
        complex: bool = False,
        field: str = "u",
    ) -> None:
        check_type("complex", complex, bool, "True or False")
        self.amplitude = positive_number("amplitude", amplitude, or_zero=True)
        self.seed = _checked_seed(seed)
        self.modes = integer("modes", modes, at_least=1)
        self.complex = complex
        self.field = choice("field", field, ["u", "v"])

    @entry_point
    def at(self, equation: Equation, grid: Grid, t: Scalar) -> tuple[Numeric, Numeric]:
        require_start(self, t)
        count = 2 * self.modes + 1
        size = 32 * max(count**grid.ndim, count * max(grid.shape))
        require_memory(size, f"Noise with {self.modes} modes", "Use fewer modes.")
        waves = [wall.waves(n, self.modes) for wall, n in zip(grid.walls, grid.cells, strict=True)]
        draws = _normal(self.seed, (2, *map(len, waves)))
        xp = namespace(draws)
        real, imaginary = draws.astype(complex) if self.complex else draws
        values = real + 1j * imaginary if self.complex else real
        if isinstance(grid, RadialGrid):
            products = grid.walls[0].wave_products(self.modes).astype(values.dtype)
            mean_square = xp.sum(values.conj()[:, None] * products * values[None]).real
        else:
            mean_square = xp.sum(abs(values) ** 2)
        values = values / xp.sqrt(mean_square).astype(values.dtype)
        for axis_waves in waves:
            values = xp.tensordot(values, axis_waves.astype(values.dtype), (0, 0))
        noise, zero = self.amplitude * values, np.zeros(grid.shape)
        return (noise, zero) if self.field == "u" else (zero, noise)

    def prepared(self, equation: Equation, grid: Grid) -> InitialData:
        return self.sample(equation, grid)


def _checked_seed(seed: Any) -> Any:
    """One typed key, a traced integer, or a concrete one that `jit` leaves concrete."""
    kinds = "an integer or one JAX key (for several, use jax.vmap)"
    shape, dtype = getattr(seed, "shape", ()), getattr(seed, "dtype", None)
    if not is_key(seed) and len(shape) == 1 and dtype == np.uint32:
        try:
            with jax.ensure_compile_time_eval():
                return jax.random.wrap_key_data(jnp.asarray(seed))
        except TypeError:
            raise TypeError(must_be("seed", kinds, seed)) from None
    if not shape and (is_key(seed) or (is_traced(seed) and seed.dtype.kind in "iu")):
        return seed
    if shape or is_traced(seed) or not hasattr(seed, "__index__"):
        raise TypeError(must_be("seed", kinds, seed))
    return for_jit(integer("seed", seed, at_least=0))


def _normal(seed: Any, shape: tuple[int, ...]) -> Numeric:
    """Standard normal numbers, which depend neither on tracing nor on the precision."""
    if is_key(seed):
        # `jax.random.normal` gives quite other numbers in each precision. This is Box and Muller's.
        with jax.ensure_compile_time_eval():
            bits = jax.random.bits(seed, (2, *shape), np.uint32)
        xp = namespace(bits)
        radius, angle = (xp.asarray(bits).astype(float) + 0.5) / 2.0**32
        return xp.sqrt(-2 * xp.log(radius)) * xp.cos(2 * np.pi * angle)
    if not is_traced(seed):
        return _normal_on_host(shape, np.dtype(float), seed)
    result = jax.ShapeDtypeStruct(shape, jax.dtypes.canonicalize_dtype(float))
    draw = functools.partial(_normal_on_host, shape, result.dtype)
    return jax.pure_callback(draw, result, seed, vmap_method="sequential")


def _normal_on_host(shape: tuple[int, ...], dtype: np.dtype, seed: Any) -> np.ndarray:
    if int(seed) < 0:
        return np.full(shape, np.nan, dtype)
    # Unlike NumPy's newer generators, this one keeps its stream in every release.
    return np.random.RandomState(np.random.MT19937(int(seed))).standard_normal(shape).astype(dtype)
