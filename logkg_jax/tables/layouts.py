"""From a long or a wide table to one row for each time and one column for each probe."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from logkg_jax.tables import refusals
from logkg_jax.tables.columns import AXES
from logkg_jax.tables.refusals import Refusal, refuse_any
from logkg_jax.tables.times import Timing


class Traces(NamedTuple):
    """The arguments of `Observations`, and whether sorting moved any time or probe."""

    t: np.ndarray
    x: np.ndarray
    u: np.ndarray
    sigma: np.ndarray | None
    reordered: bool = False


def wide(
    quantities: Mapping[str, np.ndarray], x: np.ndarray, lines: np.ndarray | None, timing: Timing
) -> Traces:
    """Traces from t of shape (times,), values (times, probes) and `x` (probes, axes)."""
    t, u, sigma, _ = _checked(quantities, lines, timing)
    return Traces(t, x[:, 0] if x.shape[1] == 1 else x, u, sigma)


def long(quantities: Mapping[str, np.ndarray], lines: np.ndarray | None, timing: Timing) -> Traces:
    """Traces from one entry for each value, sorted by time and position.

    The second value for the same time and probe goes in a second row for that time, and so on.
    """
    t, u, sigma, kept = _checked(quantities, lines, timing)
    axes = [coordinate(axis, quantities[axis], lines)[kept] for axis in AXES if axis in quantities]
    probe, probe_entries = ranks(axes)
    row, row_entries = ranks([t, _repetitions(ranks([t, probe])[0])])
    shape = len(row_entries), len(probe_entries)
    if shape[0] * shape[1] > refusals.MAX_VALUES:
        raise Refusal(
            f"its {shape[0]:,} times and {shape[1]:,} probes would make more than "
            f"{refusals.MAX_VALUES:,} values and gaps, which is the limit. "
            "If the probes are fixed, round their positions."
        )

    def spread(values: np.ndarray) -> np.ndarray:
        table = np.full(shape, np.nan, values.dtype)
        table[row, probe] = values
        return table

    x = np.stack(axes, axis=1)[probe_entries]
    return Traces(
        t[row_entries],
        x[:, 0] if len(axes) == 1 else x,
        spread(u),
        None if sigma is None else spread(sigma),
        reordered=any((np.diff(entries) < 0).any() for entries in (row_entries, probe_entries)),
    )


def coordinate(name: str, values: np.ndarray, lines: np.ndarray | None) -> np.ndarray:
    """Times or positions, which can have no gaps."""
    cause = f"{name} is missing or infinite. Each row needs its own."
    refuse_any(~np.isfinite(values), cause, lines)
    return _real(name, values, lines)


def _real(name: str, values: np.ndarray, lines: np.ndarray | None) -> np.ndarray:
    """`numpy.savetxt` makes every column complex if one is."""
    if np.iscomplexobj(values):
        refuse_any((values.imag != 0) & ~np.isnan(values), f"{name} must be real.", lines)
    return values.real


def _checked(
    quantities: Mapping[str, np.ndarray], lines: np.ndarray | None, timing: Timing
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None, np.ndarray]:
    """t, u and sigma from the run's start on, and which rows those are."""
    t = timing.of_run(coordinate("t", quantities["t"], lines), lines)
    kept = t >= 0
    if "u" in quantities:
        u = quantities["u"]
    else:
        real, imag = (_real(part, quantities[part], lines) for part in ("real", "imag"))
        refuse_any(np.isnan(real) != np.isnan(imag), "u has only one of its two parts.", lines)
        u = real.astype(complex)
        u.imag = imag
    refuse_any(np.isinf(u), "u is infinite. Use nan for a gap.", lines)
    if np.isnan(u[kept]).all():
        raise Refusal("it has no values of u, only gaps.")
    if "sigma" not in quantities or np.isnan(quantities["sigma"]).all():
        return t[kept], u[kept], None, kept
    sigma = _real("sigma", quantities["sigma"], lines)
    usable = (sigma > 0) & np.isfinite(sigma)
    refuse_any(~usable & ~np.isnan(u), "sigma must be positive wherever u has a value.", lines)
    return t[kept], u[kept], np.where(usable, sigma, np.nan)[kept], kept


def ranks(keys: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Each entry's rank among the distinct combinations of `keys`, and each rank's first entry."""
    order = np.lexsort(keys[::-1])
    is_new = np.ones(len(order), bool)
    is_new[1:] = np.any([key[order[1:]] != key[order[:-1]] for key in keys], axis=0)
    rank = np.empty_like(order)
    rank[order] = np.cumsum(is_new) - 1
    return rank, order[is_new]


def _repetitions(labels: np.ndarray) -> np.ndarray:
    """How many earlier entries have the same label."""
    order = np.argsort(labels, kind="stable")
    counts = np.empty_like(order)
    counts[order] = np.arange(len(order)) - np.searchsorted(labels[order], labels[order])
    return counts
