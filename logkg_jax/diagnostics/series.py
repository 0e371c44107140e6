"""Growth rates, periods and spectra of a recorded series.

With traced values they work inside JAX transformations, and give NaN in place of an error.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from logkg_jax.base.arguments import must_be, numbers, one_or_nan, real_number
from logkg_jax.base.arrays import Numeric, Scalar, is_traced, namespace
from logkg_jax.base.precision import ulp
from logkg_jax.space.grid import along

Window = tuple[Scalar | None, Scalar | None] | None

# A crossing counts once the series has gone this share of its swing beyond the level.
_MARGIN = 0.25
_SLACK = 1e-9


class Frequencies(NamedTuple):
    """Rising angular frequencies, and for each the amplitude of exp(iωt)."""

    omega: Numeric
    amplitude: Numeric


def growth_rate(series: Any, window: Window = None) -> Numeric:
    """The slope of the least-squares line through ln|values|, for each column of values.

    Args:
        series: A `Series`, or any pair of times and values.
        window: The times to use, as (from, to), with `None` for an open end.
    """
    t, values, used = _unpack(series, window)
    xp = namespace(t, values, used)
    t, used = along(t, 0, values.ndim), along(used, 0, values.ndim)
    size = abs(xp.where(used, values, 1))
    positive = one_or_nan((size != 0).all(), lambda: "A growth rate needs values that are not 0.")
    offsets = xp.where(used, t - (used * t).sum() / used.sum(), 0)
    return positive * (offsets * xp.log(size)).sum(0) / (offsets**2).sum()


def period(series: Any, window: Window = None, *, level: Scalar | None = None) -> Array:
    """The mean period, over the most whole periods that lie between two crossings of `level`.

    The series has one value per time. Of complex values the real part is used.

    Args:
        series: A `Series`, or any pair of times and values.
        window: The times to use, as (from, to), with `None` for an open end.
        level: The default is halfway between the extremes.
    """
    t, values, used = map(jnp.asarray, _unpack(series, window))
    if values.ndim != 1:
        raise ValueError(f"A period needs one value per time, but the shape was {values.shape}.")
    y, index = jnp.where(used, values.real, 0), jnp.arange(len(t))
    top, bottom = y.max(where=used, initial=-np.inf), y.min(where=used, initial=np.inf)
    middle = (top + bottom) / 2 if level is None else real_number("level", level)
    y -= middle
    noise = 64 * ulp(y.dtype) * jnp.maximum(abs(top), abs(bottom))
    margin = jnp.maximum(_MARGIN * jnp.minimum(top - middle, middle - bottom), noise)

    def latest(holds: Array) -> Array:
        return lax.cummax(jnp.where(holds & used, index, -1))

    def rises(signed: Array) -> tuple[Array, Array]:
        """The time from the first upward crossing to the last, and the periods between."""
        above, below = latest(signed > margin), latest(signed < -margin)
        rose = (above == index) & (jnp.append(-1, above[:-1]) < below)
        before = latest(signed <= 0)
        after = jnp.minimum(before + 1, len(t) - 1)
        share = signed[before] / jnp.where(rose, signed[before] - signed[after], 1)
        times = t[before] + share * (t[after] - t[before])
        first, last = times[rose.argmax()], times[len(t) - 1 - rose[::-1].argmax()]
        return last - first, rose.sum() - 1

    spans, counts = jax.vmap(rises)(jnp.stack([y, -y]))
    count = counts.max()
    complaint = (
        "A period needs two clear crossings of the level in one direction, but there were fewer. "
        "For a series that grows or decays, give the level, and a window of a few periods."
    )
    span = jnp.mean(spans, where=counts == count)
    return span / count * one_or_nan((count > 0) & jnp.isfinite(y).all(), lambda: complaint)


def frequency_spectrum(series: Any, window: Window = None) -> Frequencies:
    """The spectrum under a Hann window, for each column of values.

    The times must be evenly spaced, except that a shorter interval at either end is left out.

    Args:
        series: A `Series`, or any pair of times and values.
        window: The times to use, as (from, to), with `None` for an open end.

    Returns:
        The pair `(omega, amplitude)`: rising angular frequencies of either sign, and for each the
        amplitude of exp(iωt).
    """
    t, values, used = _unpack(series, window)
    xp = namespace(t, values, used)
    t, place = xp.asarray(t), xp.cumsum(used)
    gaps = xp.where(used & (place > 1), xp.diff(t, prepend=t[0]), 0)
    spacing = gaps.max()
    beats = (t - t[gaps.argmax()]) / spacing
    on_beat = abs(beats - xp.round(beats)) <= 1e-6
    is_inner = used & (place > 1) & (place < place[-1])
    even = one_or_nan((on_beat | ~is_inner).all(), lambda: "A spectrum needs evenly spaced times.")
    used = used & on_beat
    taper = xp.where(used, xp.sin(np.pi * (xp.cumsum(used) - 0.5) / used.sum()) ** 2, 0)
    tapered = along(taper, 0, values.ndim) * xp.where(along(used, 0, values.ndim), values, 0)
    amplitude = even * abs(xp.fft.fft(tapered, axis=0)) / taper.sum()
    omega = 2 * np.pi * xp.fft.fftfreq(len(t)) / spacing
    return Frequencies(xp.fft.fftshift(omega), xp.fft.fftshift(amplitude, 0))


def _unpack(series: Any, window: Window) -> tuple[Numeric, Numeric, Numeric]:
    """The times in order, their values, and which of them to use."""
    try:
        t, values = series
        start, end = (None, None) if window is None else window
    except (TypeError, ValueError):
        raise TypeError("Give a Series or a pair (t, values), and a window (from, to).") from None
    t, values = numbers("t", t, real=True), numbers("values", values, gaps=True)
    if t.ndim != 1 or values.shape[:1] != t.shape:
        raise ValueError(must_be("values", f"of shape ({t.size}, ...), like t", values.shape))
    xp = namespace(t, values, start, end)
    order = namespace(t).argsort(t, stable=True)
    t, values = xp.asarray(t)[order], xp.asarray(values)[order]
    # A traced run that stops early repeats its last entry.
    used = xp.diff(t, prepend=-np.inf) > 0
    slack = _SLACK * abs(t).max(initial=0)
    if start is not None:
        used &= t >= real_number("the window's start", start) - slack
    if end is not None:
        used &= t <= real_number("the window's end", end) + slack
    if not is_traced(used) and used.sum() < 2:
        raise ValueError(f"The window must hold two of the times, but held {used.sum()}.")
    if not is_traced(used, values) and np.isnan(values[used]).any():
        raise ValueError(
            "values must not be NaN within the window. Did the run fail before its end?"
        )
    return t, values, used
