"""Whether saved members belong to this sweep, told by running some of them again."""

import itertools
import math
from collections.abc import Callable

import numpy as np

from logkg_jax.sweeping.ledger import SweepResults
from logkg_jax.sweeping.members import Members

# From the saved members to how they differ from this sweep's, if they do.
Recheck = Callable[[SweepResults], str | None]
# From some members, and a relative change in their λ and m², to their outcomes.
Run = Callable[[np.ndarray, float], SweepResults]

# As many run again as take this many steps of one point, within these limits.
_WORK, _FEWEST, _MOST = 10**8, 8, 4096
# In units of round-off: the changes of λ and m² that show how much of a measure is noise.
_CHANGES = (16, -16, 32, -32, 48, -48)
# A gap must exceed the noise of every trial by the first factor, or that of one by the second.
_NOISE_MARGIN, _SURE_MARGIN = 1e2, 1e8


def first_mismatch(stored: SweepResults, members: Members, run: Run, dtype: np.dtype) -> str | None:
    """A sentence on the first member that now gives other numbers than those `stored`."""
    chosen, eps = _sample(stored, members), float(np.finfo(dtype).eps)
    if not len(chosen):
        return None
    again = run(chosen, 0.0)
    was_ok, is_ok = _is_ok(stored)[chosen], _is_ok(again)[chosen]
    if (was_ok != is_ok).any():
        member = chosen[np.argmax(was_ok != is_ok)]
        values = members.axes.values(member)
        if _is_ok(again)[member]:
            return f"its member {values} failed, and now does not."
        return f"its member {values} now fails. If only strict fails it, strict=False goes on."

    before, now = _numbers(stored), _numbers(again)
    gaps = {}
    for name, member in itertools.product(now, chosen[is_ok].tolist()):
        old, new = before[name][member], now[name][member]
        size = np.max(abs(new), initial=0, where=np.isfinite(new)) if new.dtype.kind in "fc" else 0
        if (gap := _distance(old, new)) > eps ** (2 / 3) * size:
            gaps[name, member] = gap
    if not (found := _beyond_noise(gaps, now, run, eps)):
        return None
    name, member = found[0]
    return f"its member {members.axes.values(member)} now gives another {name!r}."


def _beyond_noise(
    gaps: dict[tuple[str, int], float], now: dict[str, np.ndarray], run: Run, eps: float
) -> list[tuple[str, int]]:
    """Those of the `gaps`, by measure and member, that rounding does not explain.

    It explains much in a chaotic run, and all of a measure that is itself round-off.
    """
    for change in _CHANGES:
        if not gaps:
            break
        other = _numbers(run(np.unique([member for _, member in gaps]), change * eps))
        noise = {(name, i): _distance(other[name][i], now[name][i]) for name, i in gaps}
        if far := [each for each in gaps if gaps[each] > _SURE_MARGIN * noise[each] > 0]:
            return far
        # Round-off takes few values, so by chance it may not move. Others then show its size.
        least = {
            name: min((x for (own, _), x in noise.items() if own == name and x > 0), default=0)
            for name in now
        }
        gaps = {
            (name, i): gap
            for (name, i), gap in gaps.items()
            if gap > _NOISE_MARGIN * (noise[name, i] or least[name])
        }
    return list(gaps)


def _sample(stored: SweepResults, members: Members) -> np.ndarray:
    """Finished members: some spread evenly, one of each status, and each measure's extremes."""
    (done,) = np.nonzero(stored.done)
    if not len(done):
        return done
    points = np.array([math.prod(example.grid.shape) for example in members.examples])
    work = np.mean(points[members.kind[done]] * (members.steps[done] + 1.0))
    count = min(len(done), _MOST, max(_FEWEST, int(_WORK / work)))
    chosen = [*done[np.linspace(0, len(done) - 1, count).round().astype(int)]]
    chosen += [*done[np.unique(stored.codes[done], return_index=True)[1]]]
    if len(good := done[_is_ok(stored)[done]]):
        for values in stored.measures.values():
            sizes = np.nan_to_num(values[good].real.reshape(len(good), -1).sum(axis=1))
            chosen += [good[sizes.argmin()], good[sizes.argmax()]]
    return np.unique(chosen)


def _is_ok(ledger: SweepResults) -> np.ndarray:
    return ledger.outcomes[1]["failed_step"] < 0


def _numbers(ledger: SweepResults) -> dict[str, np.ndarray]:
    """The measures, or where there are none, the only other number that a run leaves."""
    return ledger.measures or {"energy_drift": ledger.outcomes[1]["energy_drift"]}


def _distance(a: np.ndarray, b: np.ndarray) -> float:
    """The largest difference, which is infinite where only one is NaN."""
    a, b = np.atleast_1d(1.0 * a, 1.0 * b)
    differ = (a != b) & ~(np.isnan(a) & np.isnan(b))
    return float(
        np.nan_to_num(abs(a[differ] - b[differ]), nan=np.inf, posinf=np.inf).max(initial=0)
    )
