"""How well a run kept its invariants."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from logkg_jax.files.document import StoredArray
from logkg_jax.plotting.frames import failure, rows_to_draw, stack_of
from logkg_jax.plotting.marks import spread
from logkg_jax.plotting.sheet import Sheet, add_legend
from logkg_jax.schemes.state import Cause
from logkg_jax.stepping.solution import Solution

# Of frames on disk, at most this many are read to find a scale.
_MAX_READ = 16


def drift(solution: Solution) -> Sheet:
    """The change of each invariant since the first frame, over the size of its terms."""
    lost, work = np.asarray(solution.energy_lost), np.asarray(solution.work_done)
    balance = np.asarray(solution.energy_balance)
    rows = rows_to_draw(solution, balance)
    is_closed = not (np.nan_to_num(lost).any() or np.nan_to_num(work).any())

    scale = _energy_scale(solution, rows)
    changes = {"energy" if is_closed else "energy + lost − work": _change(balance[rows], scale)}
    if is_closed and np.iscomplexobj(solution.u):
        charge = np.asarray(solution.charge)[rows]
        # The charge itself may be zero, by cancellation.
        size = np.sqrt(_squared_norms(solution, rows)).prod(axis=0).max()
        changes["charge"] = _change(charge, max(size, abs(charge).max()))
    t = np.asarray(solution.t)[rows]
    round_off = 10.0 ** np.floor(np.log10(float(np.finfo(solution.u.dtype).eps)))

    def draw(ax: Axes) -> None:
        for label, change in changes.items():
            ax.plot(t, change, label=label, lw=1.2, marker="o" if len(t) < 25 else "", ms=4)
        # Logarithmic down to round-off, yet with room for a change of exactly zero.
        ax.set_yscale("symlog", linthresh=round_off, linscale=0.5)
        top = max(10 * round_off, ax.dataLim.ymax)
        ax.set_ylim(-0.1 * round_off, 3 * top)
        powers = np.arange(round(np.log10(round_off)), np.log10(ax.get_ylim()[1]))
        ax.set_yticks([0, *10.0 ** powers[:: math.ceil(len(powers) / 8)]])
        ax.set_yticks([], minor=True)
        ax.set(xlabel="$t$", ylabel="relative drift")
        add_legend(ax)

    return Sheet([[draw]], alarm=failure(solution))


def _change(values: np.ndarray, scale: Any) -> np.ndarray:
    return np.abs(values - values[0]).astype(float) / np.where(scale > 0, scale, 1)


def _energy_scale(solution: Solution, rows: np.ndarray) -> Any:
    scale = np.float64(solution.energy_range.scale)
    if np.isfinite(scale) and solution.status.cause is not Cause.RUNAWAY:
        return scale
    # A failed run has no scale of its own, and a runaway's would hide all but its end. So take
    # the size that the field has reached.
    with np.errstate(over="ignore"):
        size = _squared_norms(solution, rows).sum(axis=0)
    return np.maximum.accumulate(np.maximum(size, abs(float(solution.energy[rows[0]]))))


def _squared_norms(solution: Solution, rows: np.ndarray) -> np.ndarray:
    """∫|u|² and ∫|v|² in each of the rows. On disk, most rows get them by interpolation."""
    cell = math.prod(map(float, solution.problem.grid.spacing))
    read = spread(len(rows), _MAX_READ if isinstance(solution.u, StoredArray) else len(rows))
    norms = []
    with np.errstate(over="ignore"):
        for stack in (stack_of(solution, "u"), stack_of(solution, "v")):
            sums = np.array([np.sum(np.abs(stack[row]) ** 2, dtype=float) for row in rows[read]])
            # In the logarithm, as a runaway grows by orders of magnitude.
            logs = np.log(np.nan_to_num(cell * sums) + np.finfo(float).tiny)
            norms.append(np.exp(np.interp(np.arange(len(rows)), read, logs)))
    return np.nan_to_num(np.array(norms))
