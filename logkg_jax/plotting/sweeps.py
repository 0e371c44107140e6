"""Pictures of a sweep: its measures as lines or maps, and how its members ended."""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch

from logkg_jax.base.arguments import choice
from logkg_jax.base.labels import AXES, RADIUS
from logkg_jax.plotting.axes import (
    CROSS,
    AxisScale,
    draw_crosses,
    escape,
    explain_crosses,
    format_value,
    join_labels,
    label_yaxis,
    set_log_yscale,
    status_label,
    status_labels,
)
from logkg_jax.plotting.maps import draw_map
from logkg_jax.plotting.picture import LEGEND_ABOVE, FigureSpec, Panel, add_legend, wrap_panels
from logkg_jax.plotting.values import (
    MISSING_COLOUR,
    WARNING_COLOUR,
    ColourScale,
    Quantity,
    checked_limits,
    choices,
    finite_range,
    ordered_colours,
    quantities,
)

# With more values than this in its second dimension, a measure becomes a map.
_MAX_LINES = 6

# On a finer map, crosses would run together, so grey alone marks the failures.
_MAX_CROSSED_CELLS = 30

_RING: dict[str, Any] = {"marker": "o", "ms": 9, "mfc": "none", "mec": WARNING_COLOUR, "ls": ""}
_RINGED = "runaway, value kept"

# Any other status is a failure, and takes the next of the failures' colours.
_STATUS_COLOURS = {"ok": "#9ecae1", "stopped": "#3182bd", "pending": MISSING_COLOUR}
_FAILURE_COLOURS = ["#b2182b", "#ef8a3c", "#762a83", "#f2cf4a", "#7f3b08", "#e78ac3", "0.2"]

# The arrays that every sweep has, beside the user's measures.
_STATUS_NAMES = ("ok", "status")
_BUILT_IN_NAMES = (*_STATUS_NAMES, "failed_step", "energy_drift")

# A third dimension with up to this many values gets a panel for each.
_MAX_FACETS = 6


def measures(
    style: str | None,
    runs: xr.Dataset | xr.DataArray,
    *,
    name: Any = None,
    x: Any = None,
    part: Any = None,
    log: bool | None = None,
    cmap: Any = None,
    limits: Any = None,
) -> FigureSpec:
    """Panels for each measure, in the `style` "lines" or "map", or whichever suits it."""
    panels: list[Panel] = []
    legends: set[tuple[str, ...]] = set()
    for measure in _chosen_measures(runs, name):
        if measure.name in _STATUS_NAMES:
            panels += _status_panels(measure, x)
            continue
        if measure.dtype.kind not in "biufc":
            raise TypeError(f"{measure.name} must hold numbers to be drawn, not {measure.dtype}.")
        tables = _tables_of(measure, _status_of(runs), x)
        if style == "map" and tables[0].other is None:
            raise ValueError(
                f'A map needs two dimensions, but {measure.name} has one. Use "lines".'
            )
        is_map = style == "map" or (style is None and len(tables[0].names) > _MAX_LINES)
        arrays = [table.values for table in tables]
        label = "energy drift" if measure.name == "energy_drift" else escape(measure.name)
        for quantity in quantities(label, arrays[0], part, ["modulus"]):
            low, high = finite_range(*map(quantity.of, arrays))
            is_log = (low > 0 and high / 100 > low) if log is None else bool(log)
            if is_log and high <= 0:
                raise ValueError(f"log must be false, as {measure.name} has no positive value.")
            if is_map:
                centred = low < 0 < high
                colours = ColourScale.from_values(
                    quantity, arrays, cmap, limits, centred=centred, log=is_log
                )
                panels += [partial(_draw_map, table, colours) for table in tables]
            else:
                ends = checked_limits(limits)
                legends.add(tuple(tables[0].names))
                panels += [partial(_draw_lines, each, quantity, is_log, ends) for each in tables]
    return FigureSpec(wrap_panels(panels), shared_legend=len(legends) == 1)


def statuses(runs: xr.Dataset | xr.DataArray, *, x: Any = None) -> FigureSpec:
    """A cell for each member, coloured by how its run ended."""
    status = _status_of(runs)
    if status is None:
        raise ValueError('kind="status" needs the whole dataset of a sweep, or its status.')
    return FigureSpec(wrap_panels(_status_panels(status.rename("status"), x)))


@dataclasses.dataclass(frozen=True)
class _Table:
    """`values[across, other]`, and each one's `status`. `names` are those of the `other` axis."""

    values: np.ndarray
    status: np.ndarray
    across: AxisScale
    other: AxisScale | None
    names: list[str]
    title: str

    @property
    def missing(self) -> np.ndarray:
        """Where there is no value."""
        return ~np.isfinite(self.values)

    @property
    def running_away(self) -> np.ndarray:
        """Where there is a value, but of a field that was running away."""
        return (self.status == "runaway") & ~self.missing

    @property
    def reasons(self) -> np.ndarray:
        """Why each missing value is missing."""
        status = self.status[self.missing]
        return np.where(status == "ok", "no value", status)


def _chosen_measures(runs: xr.Dataset | xr.DataArray, name: Any) -> list[xr.DataArray]:
    """The chosen arrays. By default they are the user's measures, or else the energy drift."""
    runs = _as_dataset(runs)
    names = [str(each) for each in runs.data_vars]
    # A sweep with no measure holds frames, which are drawn only if they are named.
    frames = {"t", *AXES, RADIUS} - {*runs["ok"].dims} if "ok" in runs else set()
    own = [
        each for each in names if each not in _BUILT_IN_NAMES and frames.isdisjoint(runs[each].dims)
    ]
    fallback = [each for each in reversed(_BUILT_IN_NAMES) if each in names][:1]
    if not names:
        raise ValueError("The dataset has no arrays to draw.")
    return [runs[each] for each in choices("name", name, names, own or fallback)]


def _status_of(runs: xr.Dataset | xr.DataArray) -> xr.DataArray | None:
    """Each member's outcome as a word, if that is known."""
    runs = _as_dataset(runs)
    if "status" in runs:
        return runs["status"].astype(str)
    return xr.where(runs["ok"], "ok", "failed") if "ok" in runs else None


def _tables_of(measure: xr.DataArray, status: xr.DataArray | None, x: Any) -> list[_Table]:
    """One table, or one for each value of a third dimension. `x` names what runs across."""
    if not measure.ndim or not measure.size:
        raise ValueError(
            f"{measure.name} must have values along a dimension to be drawn, but had shape "
            f"{measure.shape}. Select fewer of the swept values."
        )
    if status is None or not set(status.dims) <= set(measure.dims):
        status = xr.DataArray("ok")
    status = status.broadcast_like(measure)
    moving = {str(dim): _names_along(measure, dim) for dim in measure.dims}
    dims = sorted(moving, key=lambda dim: -measure.sizes[dim])
    owners = {name: dim for dim in dims for name in moving[dim]}
    across = moving[dims[0]][0] if x is None else choice("x", x, owners)
    rest = [dim for dim in dims if dim != owners[across] and measure.sizes[dim] > 1]
    if len(rest) > 2 or (len(rest) == 2 and measure.sizes[rest[1]] > _MAX_FACETS):
        sizes = ", ".join(f"{dim}: {n}" for dim, n in measure.sizes.items())
        raise ValueError(
            f"A picture can show two dimensions and a third of up to {_MAX_FACETS} values, but "
            f"{measure.name} has ({sizes}). Select first, as in plot(runs.isel({rest[-1]}=0)), "
            "or choose another measure with name=."
        )

    scales = {owners[across]: _axis_scale(measure, across)}
    scales |= {dim: _axis_scale(measure, moving[dim][0]) for dim in rest}
    order = {dim: scale.order for dim, scale in scales.items()}
    shape = [*map(len, order.values()), 1, 1][:3]
    values, outcomes = (
        each.isel(order).transpose(*scales, ...).to_numpy().reshape(shape)
        for each in (measure, status)
    )
    texts = [_describe(measure.isel(order), moving[dim]) for dim in rest] + [[""], [""]]
    other = scales[rest[0]] if rest else None
    return [
        _Table(values[..., i], outcomes[..., i], scales[owners[across]], other, texts[0], title)
        for i, title in enumerate(texts[1])
    ]


def _as_dataset(runs: xr.Dataset | xr.DataArray) -> xr.Dataset:
    if isinstance(runs, xr.Dataset):
        return runs
    return runs.to_dataset(name="value" if runs.name in (None, *runs.coords) else runs.name)


def _names_along(measure: xr.DataArray, dim: Any) -> list[str]:
    """The coordinates that move together along a dimension, or else its own name."""
    found = [str(name) for name, coord in measure.coords.items() if coord.dims == (dim,)]
    # A dimension of several names may also have an index of tuples, under its own name.
    return [name for name in found if name != dim or len(found) == 1] or [str(dim)]


def _axis_scale(measure: xr.DataArray, name: str) -> AxisScale:
    return AxisScale.from_values(_axis_name(name), measure[name].to_numpy())


def _describe(measure: xr.DataArray, names: list[str]) -> list[str]:
    columns = [
        [format_value(_axis_name(n), value) for value in measure[n].to_numpy()] for n in names
    ]
    return [join_labels(*texts) for texts in zip(*columns, strict=True)]


def _axis_name(name: str) -> str:
    return "entry" if name.endswith("_axis_0") else name


def _status_panels(measure: xr.DataArray, x: Any) -> list[Panel]:
    status = _status_of(measure)
    assert status is not None
    seen = [str(word) for word in np.unique(status)]
    failures = [word for word in seen if word not in _STATUS_COLOURS]
    palette = {word: colour for word, colour in _STATUS_COLOURS.items() if word in seen}
    palette |= dict(zip(failures, itertools.cycle(_FAILURE_COLOURS)))
    return [partial(_draw_statuses, table, palette) for table in _tables_of(status, status, x)]


def _draw_lines(
    table: _Table, quantity: Quantity, is_log: bool, limits: tuple[float, float] | None, ax: Axes
) -> None:
    x, missing = table.across.positions, table.missing
    is_ordered = table.other is not None and table.other.values.dtype.kind in "iuf"
    colours = ordered_colours(len(table.names)) if is_ordered else [None] * len(table.names)
    style: dict[str, Any] = {"marker": "o", "ms": 4 if len(x) <= 40 else 1.5, "lw": 1.2}
    if table.across.values.dtype.kind not in "iuf":
        style["ls"] = ""  # Nothing lies between two names.
    shown = quantity.of(table.values)
    if is_log and (shown > 0).any():
        set_log_yscale(ax, *finite_range(shown[shown > 0]))
    lines, rows_of_crosses = [], 0
    for i, (name, colour) in enumerate(zip(table.names, colours, strict=True)):
        (line,) = ax.plot(x, shown[:, i], color=colour, label=name, **style)
        lines.append(line)
        if missing[:, i].any():
            draw_crosses(ax, x[missing[:, i]], line.get_color(), rows_of_crosses)
            rows_of_crosses += 1
    if (ringed := table.running_away).any():
        ax.plot(x[ringed.nonzero()[0]], shown[ringed], label=_RINGED, **_RING)
    table.across.apply(ax.xaxis)
    if rows_of_crosses:
        explain_crosses(ax, table.reasons, rows_of_crosses)
    label_yaxis(ax, quantity, limits)
    ax.set_title(table.title, fontsize="medium")
    add_legend(ax, lines if table.other else [], ncols=1 + len(table.names) // 9)


def _draw_map(table: _Table, colours: ColourScale, ax: Axes) -> ColourScale:
    assert table.other is not None
    draw_map(ax, table.across.edges, table.other.edges, table.values, colours)
    _label_cells(table, ax)
    keys: list[Artist] = []
    if table.missing.any():
        if max(table.values.shape) <= _MAX_CROSSED_CELLS:
            i, j = np.nonzero(table.missing)
            ax.plot(table.across.positions[i], table.other.positions[j], color="0.2", **CROSS)
        keys.append(Patch(color=MISSING_COLOUR, label=status_labels(table.reasons)))
    if table.running_away.any():
        i, j = np.nonzero(table.running_away)
        style = {**_RING, "mfc": "white", "ms": min(6, 150 / max(table.values.shape))}
        keys += ax.plot(table.across.positions[i], table.other.positions[j], label=_RINGED, **style)
    if keys:
        _legend_above(ax, keys, table)
    return colours


def _draw_statuses(table: _Table, palette: dict[str, str], ax: Axes) -> None:
    codes = np.vectorize([*palette].index)(table.status)
    vertical = np.array([0, 1]) if table.other is None else table.other.edges
    cmap = ListedColormap([*palette.values()])
    style: dict[str, Any] = {"vmin": -0.5, "vmax": len(palette) - 0.5, "rasterized": True}
    if max(codes.shape) <= _MAX_CROSSED_CELLS:
        style |= {"edgecolors": "white", "lw": 0.5, "rasterized": False}
    ax.pcolormesh(table.across.edges, vertical, codes.T, cmap=cmap, **style)
    _label_cells(table, ax)
    keys = [Patch(color=colour, label=status_label(word)) for word, colour in palette.items()]
    _legend_above(ax, keys, table)


def _label_cells(table: _Table, ax: Axes) -> None:
    table.across.apply(ax.xaxis)
    if table.other is None:
        ax.set_yticks([])
    else:
        table.other.apply(ax.yaxis)
    ax.set_title(table.title, fontsize="medium")


def _legend_above(ax: Axes, keys: Sequence[Artist], table: _Table) -> None:
    add_legend(ax, handles=keys, ncols=min(len(keys), 3), **LEGEND_ABOVE)
    ax.set_title(table.title, fontsize="medium", pad=8 + 14 * math.ceil(len(keys) / 3))
