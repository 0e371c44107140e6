"""How well a run kept its invariants."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from logkg_jax.plotting.frames import failure, good_rows
from logkg_jax.plotting.sheet import Sheet, add_legend
from logkg_jax.stepping.solution import Solution


def drift(solution: Solution) -> Sheet:
    """The change of each invariant since the first frame, over the size of its terms."""
    lost, work = np.asarray(solution.energy_lost), np.asarray(solution.work_done)
    balance = np.asarray(solution.energy_balance)
    rows = good_rows(solution, balance)
    is_closed = not (np.nan_to_num(lost).any() or np.nan_to_num(work).any())

    scale, charge_scale = _scales(solution, rows)
    changes = {"energy" if is_closed else "energy + lost − work": _change(balance[rows], scale)}
    if is_closed and np.iscomplexobj(solution.u):
        charge = np.asarray(solution.charge)[rows]
        changes["charge"] = _change(charge, max(charge_scale, abs(charge).max()))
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


def _scales(solution: Solution, rows: np.ndarray) -> tuple[Any, float]:
    """What to divide the energy and the charge by. Each may itself be zero, by cancellation."""
    u, v = np.asarray(solution.u), np.asarray(solution.v)
    cell = math.prod(map(float, solution.problem.grid.spacing))
    with np.errstate(over="ignore"):
        squares = [[np.sum(np.abs(f[row]) ** 2, dtype=float) for row in rows] for f in (u, v)]
        uu, vv = np.nan_to_num(cell * np.array(squares))
        # A failed run has no scale of its own, so take the size that its field has reached.
        reached = np.maximum.accumulate(np.maximum(uu + vv, abs(float(solution.energy[rows[0]]))))
    scale = np.float64(solution.energy_range.scale)
    return scale if np.isfinite(scale) else reached, (np.sqrt(uu) * np.sqrt(vv)).max()
