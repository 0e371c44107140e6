"""Counting a series' cycles by its crossings of a level.

A crossing counts once the series has gone a margin beyond the level. Too narrow a margin counts
noise, and too wide a one skips weak cycles. Either makes the intervals irregular.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from logkg_jax.base.arrays import Numeric
from logkg_jax.base.precision import ulp

# As shares of the series' swing from the level.
_MARGINS = 0.25 / 2.0 ** np.arange(12)
# A skipped cycle doubles an interval, and a false crossing at least halves one.
_LARGEST_RATIO = 1.6


class _Cycles(NamedTuple):
    """The whole cycles from the first crossing in one direction to the last."""

    span: Array
    number: Array
    is_regular: Array


@jax.jit
def mean_period(
    t: Array, values: Array, used: Array, level: Numeric | None
) -> tuple[Array, Array, Array]:
    """The period, whether the series crosses often enough, and whether it does so regularly."""
    y = jnp.where(used, values, 0)
    top, bottom = y.max(where=used, initial=-np.inf), y.min(where=used, initial=np.inf)
    middle = (top + bottom) / 2 if level is None else level
    y -= middle
    rounding = 64 * ulp(y.dtype) * jnp.maximum(abs(top), abs(bottom))
    swing = jnp.minimum(top - middle, middle - bottom)
    margins = lax.stop_gradient(jnp.maximum(_MARGINS.astype(y.dtype) * swing, rounding))

    def with_margin(t: Array, y: Array, margin: Array) -> tuple[Array, Array, Array]:
        cycles = jax.vmap(lambda signed: _rises(t, signed, used, margin))(jnp.stack([y, -y]))
        most = cycles.number.max()
        span = jnp.mean(cycles.span, where=cycles.number == most)
        return span / most, most > 0, (most > 0) & cycles.is_regular.all()

    fixed = lax.stop_gradient((t, y))
    periods, crosses, is_regular = lax.map(lambda margin: with_margin(*fixed, margin), margins)
    # The narrowest regular margin skips least. A wider one that agrees has clearer crossings.
    shortest = periods[len(margins) - 1 - is_regular[::-1].argmax()]
    best = (is_regular & (periods < 1.2 * shortest)).argmax()
    period, _, _ = with_margin(t, y, margins[best])
    return period, crosses.any() & jnp.isfinite(y).all(), is_regular.any()


def _rises(t: Array, y: Array, used: Array, margin: Array) -> _Cycles:
    index = jnp.arange(len(t))

    def latest(holds: Array) -> Array:
        return lax.cummax(jnp.where(holds & used, index, -1))

    def delayed(indices: Array) -> Array:
        return jnp.append(-1, indices[:-1])

    above, below = latest(y > margin), latest(y < -margin)
    rose = (above == index) & (delayed(above) < below)
    before = latest(y <= 0)
    after = jnp.minimum(before + 1, len(t) - 1)
    share = y[before] / jnp.where(rose, y[before] - y[after], 1)
    times = t[before] + share * (t[after] - t[before])
    first, last = rose.argmax(), len(t) - 1 - rose[::-1].argmax()

    previous = delayed(latest(rose))
    intervals = times - times[previous]
    earlier = intervals[previous]
    is_alike = jnp.maximum(intervals, earlier) <= _LARGEST_RATIO * jnp.minimum(intervals, earlier)
    is_even = is_alike.all(where=rose & (previous > first))
    # Weak cycles may be skipped evenly, but the series then lies mostly within the margin.
    between = used & (index >= first) & (index < last)
    is_clear = 2 * (between & (abs(y) <= margin)).sum() <= between.sum()
    number = rose.sum() - 1
    return _Cycles(times[last] - times[first], number, (number < 1) | (is_even & is_clear))
