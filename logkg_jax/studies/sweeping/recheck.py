"""Whether saved members belong to this sweep, told by running some of them again."""

import math
from collections.abc import Callable

import numpy as np

from logkg_jax.studies.sweeping.ledger import Ledger
from logkg_jax.studies.sweeping.members import Members

# From the saved members to how they differ from this sweep's, if they do.
Recheck = Callable[[Ledger], str | None]

# As many run again as take this many steps of one point, within these limits.
_WORK, _FEWEST, _MOST = 10**8, 8, 4096
# In units of round-off: the changes of λ and m² that show how much of a measure is noise.
_CHANGES = (16, -64)
_NOISE_MARGIN = 100


def first_mismatch(
    stored: Ledger, members: Members, run: Callable[[np.ndarray, float], Ledger], dtype: np.dtype
) -> str | None:
    """A sentence on the first member that now gives other numbers than those `stored`.

    `run(chosen, change)` runs members with that relative change in λ and m².
    """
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
    differing = [(name, member) for name in now for member in chosen[is_ok].tolist()]

    def differs(name: str, member: int, noise: float) -> bool:
        old, new = before[name][member], now[name][member]
        rounding = eps ** (2 / 3) * _largest(new) if new.dtype.kind in "fc" else 0
        return not np.allclose(1.0 * old, 1.0 * new, 0, rounding + noise, equal_nan=True)

    differing = [each for each in differing if differs(*each, 0)]
    # In a chaotic run, or in a measure of round-off itself, another machine gives other numbers.
    for change in _CHANGES:
        if differing:
            other = _numbers(run(np.unique([member for _, member in differing]), change * eps))
            differing = [
                (name, i)
                for name, i in differing
                if differs(name, i, _NOISE_MARGIN * _largest(1.0 * other[name][i] - now[name][i]))
            ]
    if not differing:
        return None
    name, member = differing[0]
    return f"its member {members.axes.values(member)} now gives another {name!r}."


def _sample(stored: Ledger, members: Members) -> np.ndarray:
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


def _is_ok(ledger: Ledger) -> np.ndarray:
    return ledger.outcomes[1]["failed_step"] < 0


def _numbers(ledger: Ledger) -> dict[str, np.ndarray]:
    """The measures, or where there are none, the only other number that a run leaves."""
    return ledger.measures or {"energy_drift": ledger.outcomes[1]["energy_drift"]}


def _largest(values: np.ndarray) -> float:
    return float(np.max(abs(values), initial=0, where=np.isfinite(values)))
