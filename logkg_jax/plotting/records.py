"""Recorded values against time."""

from functools import partial
from typing import Any

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from logkg_jax.files.document import StoredArray
from logkg_jax.plotting.blocks import Rows, extremes, gathered
from logkg_jax.plotting.colours import Colours
from logkg_jax.plotting.frames import failure
from logkg_jax.plotting.labels import verbatim
from logkg_jax.plotting.marks import curve, draw_map, edges, label_values, span_decades
from logkg_jax.plotting.options import choices
from logkg_jax.plotting.quantity import CARTESIAN, Quantity, extent, quantities
from logkg_jax.plotting.sheet import Panel, Sheet, add_legend, wrapped
from logkg_jax.stepping.saving import Series
from logkg_jax.stepping.solution import Solution

# As many as matplotlib has colours for. A record with more entries becomes a map.
_MAX_LINES = 10


def records(solution: Solution, *, name: Any = None, part: Any = None) -> Sheet:
    """A panel for each array that the run recorded."""
    if not solution.records:
        raise ValueError('The solution has no records. Solve with record={"name": Record(...)}.')
    names = choices("name", name, solution.records, solution.records)
    panels = [panel for each in names for panel in _panels(each, solution.records[each], part)]
    return _sheet(panels, failure(solution))


def series(record: Series, *, part: Any = None) -> Sheet:
    """A panel for each array of one record."""
    return _sheet(_panels("", record, part), "")


def _sheet(panels: list[Panel], alarm: str) -> Sheet:
    if not panels:
        raise ValueError("The record has no values to draw.")
    if len(panels) > 3:
        return Sheet(wrapped(panels), alarm=alarm)
    heights = [1 if len(panels) == 1 else 0.65] * len(panels)
    return Sheet([[panel] for panel in panels], heights, shared_x=len(panels), alarm=alarm)


def _panels(name: str, record: Series, part: Any) -> list[Panel]:
    t, rows = np.unique(np.asarray(record.t, float), return_index=True)
    panels: list[Panel] = []
    for path, leaf in jax.tree.leaves_with_path(record.values):
        if not np.size(leaf):
            continue
        keys = jax.tree_util.keystr(path, simple=True, separator=" ")
        label = " ".join(filter(None, [name, keys]))
        stack = leaf if isinstance(leaf, StoredArray) else np.asarray(leaf)
        values = gathered(partial(_flat_rows, stack), rows)
        for quantity in quantities(verbatim(label or "value"), values, part, CARTESIAN):
            draw = _draw_lines if values.shape[1] <= _MAX_LINES else _draw_entries
            panels.append(partial(draw, t, values, quantity))
    return panels


def _flat_rows(stack: Rows, rows: np.ndarray) -> np.ndarray:
    return stack[rows].reshape(len(rows), -1)


def _draw_lines(t: np.ndarray, values: Rows, quantity: Quantity, ax: Axes) -> None:
    # Every point is drawn, so nothing can alias.
    values, count = np.asarray(values), values.shape[1]
    low, high = extent(quantity.of(values))
    if low > 0 and high / 1e6 > low:
        span_decades(ax, low, high)
    for entry, column in enumerate(values.T):
        label, marker = str(entry) if count > 1 else "", "o" if len(t) < 25 else ""
        ax.plot(*curve(t, column, quantity), label=label, marker=marker, ms=4, lw=1.2)
    ax.set_xlabel("$t$")
    label_values(ax, quantity)
    if count > 1:
        outside: dict[str, Any] = {
            "loc": "center left",
            "bbox_to_anchor": (1, 0.5),
            "labelspacing": 0.2,
        }
        add_legend(ax, title="entry", title_fontsize="small", handlelength=1.2, **outside)


def _draw_entries(t: np.ndarray, values: Rows, quantity: Quantity, ax: Axes) -> Colours:
    ends = extremes(values)
    colours = Colours.suiting(quantity, [ends], centred=extent(quantity.of(ends))[0] < 0)
    draw_map(ax, edges(t), np.arange(values.shape[1] + 1) - 0.5, values, colours)
    ax.set(xlabel="$t$", ylabel="entry")
    ax.yaxis.set_major_locator(MaxNLocator("auto", integer=True))
    return colours
