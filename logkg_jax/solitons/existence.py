"""For which frequencies a potential has Q-balls, and between which amplitudes to look for one.

The radial equation is that of a particle at f, in the time r, on the landscape ω²f² − V(f²). The
vacuum must be a hill, so ω² < V′(0). Some ground must lie higher, so ω² > min (V(ρ) − V(0))/ρ.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from logkg_jax.base.precision import ulp
from logkg_jax.model.equation import Equation

_AMPLITUDES = 8192
_MOST_HILLS = 64
_ZOOMS, _BISECTIONS = 2, 52


class Landscape(NamedTuple):
    """Balls exist for `lowest` < ω² < `highest`.

    Attributes:
        valley: The amplitude of the first valley, where V′ has fallen to ω².
        hill: That of the first hill that is higher than the vacuum, or infinity.
    """

    lowest: Array
    highest: Array
    valley: Array
    hill: Array


def survey(equation: Equation, omega: Array) -> Landscape:
    """The landscape, from all amplitudes that the precision of `omega` can hold."""
    f = jnp.asarray(np.geomspace(*equation.amplitude_range(omega.dtype), _AMPLITUDES), omega.dtype)
    slopes = equation.slope(f)
    excess = slopes - omega**2
    rises = (excess[:-1] < 0) & ~(excess[1:] < 0)
    (cells,) = jnp.nonzero(rises, size=_MOST_HILLS, fill_value=0)

    def bisect(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        is_below = equation.slope(middle) < omega**2
        return jnp.where(is_below, middle, ends[0]), jnp.where(is_below, ends[1], middle)

    hills, _ = lax.fori_loop(0, _BISECTIONS, bisect, (f[cells], f[cells + 1]))

    def zoom(f: Array, _: None) -> tuple[Array, Array]:
        both = jnp.concatenate([hills, f])
        means = equation.mean_slope(both, jnp.zeros_like(both))
        means = jnp.where(jnp.isnan(means), jnp.inf, means)
        best = jnp.clip(means[_MOST_HILLS:].argmin(), 1, _AMPLITUDES - 2)
        return jnp.linspace(f[best - 1], f[best + 1], _AMPLITUDES), means

    _, means = lax.scan(zoom, f, length=_ZOOMS)
    is_high = rises[cells] & (means[0, :_MOST_HILLS] < omega**2)
    return Landscape(
        lowest=means.min(),
        highest=slopes[0],
        valley=f[jnp.argmax(excess < 0)],
        hill=jnp.where(is_high, hills, jnp.inf).min(),
    )


def no_ball(equation: Equation, omega: float, lowest: float, highest: float) -> str:
    """Why there is no ball at this frequency, and where there is one."""
    if math.isnan(highest):
        return f"A Q-ball needs the vacuum u = 0, but the potential of {equation!r} is NaN there."
    if highest <= 0:
        return (
            f"{equation!r} has no Q-ball at any frequency. A ball lives in the vacuum u = 0, whose "
            f"squared mass V′(0) must be positive, but is {highest:.6g}."
        )
    dtype = jax.dtypes.canonicalize_dtype(float)
    if lowest >= highest * (1 - 100 * ulp(dtype)):
        return (
            f"{equation!r} has no Q-ball at any frequency. V(ρ) − V(0) must somewhere fall below "
            f"V′(0) ρ = {highest:.6g} ρ, and never does."
        )
    # As for the logarithm at ε = 0, V′ may grow until the field underflows.
    is_unbounded = equation.slope(jnp.zeros(())) > highest * (1 + ulp(dtype) ** 0.5)
    low = math.sqrt(lowest) if lowest > ulp(dtype) ** 2 * highest else 0
    reason = " Beyond that, the field of a ball is too small to hold." if is_unbounded else ""
    return (
        f"No Q-ball exists at omega = {omega:.10g}. Those of {equation!r} have "
        f"{'0 ≤' if lowest < 0 else f'{low:.7g} <'} |omega| < {math.sqrt(highest):.7g}.{reason}"
    )
