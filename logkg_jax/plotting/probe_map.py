"""The data of many probes as maps over position and time."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from logkg_jax.fitting.observations import Observations
from logkg_jax.fitting.result import FitResult
from logkg_jax.plotting.colours import Colours
from logkg_jax.plotting.marks import draw_map, edges
from logkg_jax.plotting.quantity import CARTESIAN, quantities
from logkg_jax.plotting.sheet import Row, Sheet
from logkg_jax.plotting.waveforms import Waveforms, alarm, misfit_parts


def probe_map(
    result: Observations | FitResult,
    *,
    probes: Any = None,
    part: Any = None,
    cmap: Any = None,
    limits: Any = None,
) -> Sheet:
    """The data over position and time. For a fit, the model and the residuals stand beside."""
    waves = Waveforms.of(result, probes)
    parts = quantities("$u$", waves.data, part, CARTESIAN)
    scales = [Colours.suiting(quantity, [waves.data], cmap, limits) for quantity in parts]
    if waves.model is None:
        return Sheet([[partial(_draw_probe_map, waves, waves.data, "", each) for each in scales]])
    misfit = waves.misfit[0]
    rows: list[Row] = [
        [
            partial(_draw_probe_map, waves, waves.data, "data", colours),
            partial(_draw_probe_map, waves, waves.model, "model", colours),
            partial(_draw_probe_map, waves, misfit, "data − model", Colours.suiting(q, [misfit])),
        ]
        for colours, q in zip(scales, misfit_parts(waves, parts), strict=True)
    ]
    return Sheet(rows, [1.15] * len(rows), alarm=alarm(result))


def _draw_probe_map(
    waves: Waveforms, values: np.ndarray, title: str, colours: Colours, ax: Axes
) -> Colours:
    t, means = _merge_repeats(waves.t, values)
    if waves.x.shape[1] == 1 and (np.diff(waves.x[:, 0]) > 0).all():
        across = edges(waves.x[:, 0], overhang=True)
        ax.set_xlabel("$x$")
    else:
        across = np.arange(len(waves.x) + 1) - 0.5
        ax.set_xlabel("probe")
        ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
        names: dict[float, str] = dict(enumerate(map(str, waves.numbers)))
        ax.xaxis.set_major_formatter(lambda place, _: names.get(place, ""))
    draw_map(ax, across, edges(t), means.T, colours)
    ax.set_ylabel("$t$")
    ax.set_title(title, fontsize="medium")
    return colours


def _merge_repeats(t: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct ones of sorted times, and the mean of the values present at each."""
    times, starts = np.unique(t, return_index=True)
    present = np.isfinite(values)
    counts = np.add.reduceat(present.astype(int), starts)
    sums = np.add.reduceat(np.where(present, values, 0), starts)
    return times, sums * (1 / np.where(counts, counts, np.nan))
