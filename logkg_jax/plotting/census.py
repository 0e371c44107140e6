"""The picture of a table of lumps: a histogram of their charges."""

import math
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from logkg_jax.base.arguments import choice, integer, must_be, numbers
from logkg_jax.plotting.axes import format_value
from logkg_jax.plotting.picture import FigureSpec, add_legend


def histogram(table: pd.DataFrame, *, name: Any = None, bins: Any = None) -> FigureSpec:
    """How many lumps have each size of charge, on a logarithmic axis, with a curve for each sign.

    The lumps of a real field have no charge, so their energies are shown. Of a table with several
    times, the last is.
    """
    if not {"charge", "energy", "radius"} <= set(table.columns):
        raise TypeError(must_be("a DataFrame to draw", "from diagnostics.lumps", list(table)))
    title = ""
    if "t" in table and len(table):
        table, title = table[table["t"] == table["t"].max()], format_value("t", table["t"].max())
    if name is None:
        name = "charge" if table["charge"].any() else "energy"
    values = table[choice("name", name, ["charge", "energy", "radius"])].to_numpy(float)
    if not values.any():
        raise ValueError(f"The table has no lump with any {name}. Try a lower threshold.")
    edges = _edges(abs(values[values != 0]), bins)
    return FigureSpec([[partial(_draw, name, values, edges, title)]])


def _edges(sizes: np.ndarray, bins: Any) -> np.ndarray:
    if np.ndim(bins) == 0:
        count = math.ceil(2 * len(sizes) ** (1 / 3)) if bins is None else bins
        count = integer("bins", count, at_least=1)
        return np.geomspace(sizes.min() / 1.1, sizes.max() * 1.1, count + 1)
    edges = np.asarray(numbers("bins", bins, real=True))
    if edges.ndim > 1 or len(edges) < 2 or (np.diff(edges, prepend=0) <= 0).any():
        raise ValueError(must_be("bins", "a count, or positive edges in rising order", bins))
    return edges


def _draw(name: str, values: np.ndarray, edges: np.ndarray, title: str, ax: Axes) -> None:
    is_signed = bool((values < 0).any())
    for label, sign, style in [("positive", 1, "-"), ("negative", -1, "--")]:
        if (sizes := abs(values[sign * values > 0])).size:
            counts, _ = np.histogram(sizes, edges)
            ax.stairs(counts, edges, lw=1.5, ls=style, label=label if is_signed else "")
    ax.set(xscale="log", xlabel=f"|{name}|" if is_signed else name, ylabel="lumps")
    ax.set_title(title, fontsize="medium")
    ax.yaxis.set_major_locator(MaxNLocator("auto", integer=True))
    add_legend(ax)
