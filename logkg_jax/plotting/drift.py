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
    lost, work = (np.asarray(getattr(solution, name, 0)) for name in ("energy_lost", "work_done"))
    balance = np.asarray(solution.energy) + lost - work
    rows = good_rows(solution, balance)
    is_closed = not (np.nan_to_num(lost).any() or np.nan_to_num(work).any())

    # A failed run has no scale of its own.
    scale = np.nan_to_num(float(solution.energy_range.scale), posinf=0) or abs(balance[rows]).max()
    changes = {"energy" if is_closed else "energy + lost − work": _change(balance[rows], scale)}
    if is_closed and np.iscomplexobj(solution.u):
        charge = np.asarray(solution.charge)[rows]
        changes["charge"] = _change(charge, max(_charge_scale(solution, rows), abs(charge).max()))
    t = np.asarray(solution.t)[rows]
    round_off = 10.0 ** np.floor(np.log10(float(np.finfo(solution.u.dtype).eps)))

    def draw(ax: Axes) -> None:
        for label, change in changes.items():
            ax.plot(t, change, label=label, lw=1.2, marker="o" if len(t) < 25 else "", ms=4)
        # Logarithmic down to round-off, yet with room for a change of exactly zero.
        ax.set_yscale("symlog", linthresh=round_off, linscale=0.5)
        top = max(10 * round_off, *map(np.max, changes.values()))
        ax.set_ylim(-0.1 * round_off, max(ax.get_ylim()[1], 3 * top))
        ax.set(xlabel="$t$", ylabel="relative drift")
        add_legend(ax)

    return Sheet([[draw]], alarm=failure(solution))


def _change(values: np.ndarray, scale: Any) -> np.ndarray:
    return np.abs(values - values[0]).astype(float) / (float(scale) or 1)


def _charge_scale(solution: Solution, rows: np.ndarray) -> float:
    """The largest ∫|u||v|. The charge itself may be zero, by cancellation."""
    u, v = np.asarray(solution.u), np.asarray(solution.v)
    cell = math.prod(map(float, solution.problem.grid.spacing))
    return cell * max(float((np.abs(u[row]).astype(float) * np.abs(v[row])).sum()) for row in rows)
