"""Pictures of observations and fits: the probes' traces or their map, and fitted fields."""

import dataclasses
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from logkg_jax.base.arguments import must_be
from logkg_jax.fitting.observations import Observations
from logkg_jax.fitting.result import FitResult
from logkg_jax.plotting.axes import cell_edges, even_indices, format_number, symbol
from logkg_jax.plotting.frames import Cut, Frames, plane_cuts
from logkg_jax.plotting.maps import draw_map
from logkg_jax.plotting.picture import LEGEND_ABOVE, FigureSpec, Panel, Row, add_legend, wrap_panels
from logkg_jax.plotting.solutions import colour_scale, draw_plane, planes_spec
from logkg_jax.plotting.values import (
    CARTESIAN,
    PARTS,
    ColourScale,
    Quantity,
    choices,
    finite_range,
    quantities,
)

# More traces than the first number are stacked, and more than the second make a map by default.
_MAX_OVERLAID, MAX_STACKED = 3, 16

# More dots than this become pixels in a vector file.
_MAX_VECTOR_DOTS = 3000


@dataclasses.dataclass(frozen=True)
class ProbeData:
    """Arrays of shape (times, probes), in order of time. `numbers` are the probes' indices."""

    t: np.ndarray
    x: np.ndarray
    numbers: np.ndarray
    data: np.ndarray
    sigma: np.ndarray | None
    residuals: np.ndarray | None
    coordinate: str

    @classmethod
    def of(cls, result: Observations | FitResult, probes: Any) -> "ProbeData":
        """The chosen probes, which in one dimension are put in order of position."""
        seen = result.observations if isinstance(result, FitResult) else result
        x = seen.x.reshape(len(seen.x), -1)
        chosen = _checked_probes(probes, len(x))
        if x.shape[1] == 1:
            chosen = chosen[np.argsort(x[chosen, 0], kind="stable")]
        order = np.argsort(seen.t, kind="stable")
        index = np.ix_(order, chosen)
        sigma = None if seen.sigma is None else np.broadcast_to(seen.sigma, seen.u.shape)[index]
        residuals = np.asarray(result.residuals)[index] if isinstance(result, FitResult) else None
        first = result.problem.grid.axes[0] if isinstance(result, FitResult) else "x"
        return cls(seen.t[order], x[chosen], chosen, seen.u[index], sigma, residuals, first)

    @property
    def model(self) -> np.ndarray | None:
        """Known only where there are data, but without a run of the solver."""
        return None if self.residuals is None else self.data - self.residuals

    @property
    def misfit(self) -> tuple[np.ndarray, str]:
        """The residuals, in units of σ if that is known, and their name."""
        assert self.residuals is not None
        if self.sigma is None:
            return self.residuals, "residual"
        weights = 1 / np.where(self.sigma > 0, self.sigma, np.nan)
        return self.residuals * weights, r"residual / $\sigma$"

    @property
    def position_name(self) -> str:
        """What `positions` give."""
        return (symbol(self.coordinate), "$(x, y)$", "$(x, y, z)$")[self.x.shape[1] - 1]

    @property
    def positions(self) -> list[str]:
        """Each probe's position, as text."""
        texts = [", ".join(format_number(round(value, 12), 3) for value in each) for each in self.x]
        return texts if self.x.shape[1] == 1 else [f"({text})" for text in texts]


def traces(result: Observations | FitResult, *, probes: Any = None, part: Any = None) -> FigureSpec:
    """A trace for each probe. For a fit the data are dots, and the residuals stand below."""
    probed = ProbeData.of(result, probes)
    parts = quantities("$u$", probed.data, part, CARTESIAN)
    height = float(np.clip(0.11 * len(probed.x), 1, 2))
    top = [partial(_draw_traces, probed, quantity) for quantity in parts]
    if probed.residuals is None:
        return FigureSpec([top], [height])
    below = [
        partial(_draw_residuals, probed, quantity) for quantity in _misfit_parts(probed, parts)
    ]
    return FigureSpec([top, below], [height, 0.4], shared_x=2, warning=_fit_warning(result))


def probe_map(
    result: Observations | FitResult,
    *,
    probes: Any = None,
    part: Any = None,
    cmap: Any = None,
    limits: Any = None,
) -> FigureSpec:
    """The data over position and time. For a fit, the model and the residuals stand beside."""
    probed = ProbeData.of(result, probes)
    parts = quantities("$u$", probed.data, part, CARTESIAN)
    scales = [ColourScale.from_values(quantity, [probed.data], cmap, limits) for quantity in parts]
    draw = partial(_draw_probe_map, probed)
    if probed.model is None:
        return FigureSpec([[partial(draw, probed.data, "", each) for each in scales]])
    misfit = probed.misfit[0]
    rows: list[Row] = [
        [
            partial(draw, probed.data, "data", colours),
            partial(draw, probed.model, "model", colours),
            partial(draw, misfit, "data − model", ColourScale.from_values(quantity, [misfit])),
        ]
        for colours, quantity in zip(scales, _misfit_parts(probed, parts), strict=True)
    ]
    return FigureSpec(rows, [1.15] * len(rows), warning=_fit_warning(result))


def fitted_fields(
    result: FitResult, *, name: Any = None, x: Any = None, y: Any = None, z: Any = None
) -> FigureSpec:
    """In 1D, each field in a band of two standard errors. Otherwise maps of it and its error."""
    names, grid = _field_names(result), result.problem.grid
    if not names:
        raise ValueError(f"The fit has no field to draw: its unknowns are {[*result.values]}.")
    groups: list[list[Panel]] = []
    for each in choices("name", name, names, names):
        frames = Frames.single(grid, symbol(each), result.values[each])
        node = frames.cut_node((x, y, z))
        cuts = (
            [Cut.through(frames, (0,), node)] if grid.ndim == 1 else plane_cuts(frames, (x, y, z))
        )
        for quantity in quantities(frames.symbol, frames.stack, None, CARTESIAN):
            stderr = Frames.single(grid, "", PARTS[quantity.part](result.stderr[each]))
            errors = [Cut.through(stderr, cut.axes, node) for cut in cuts]
            if grid.ndim == 1:
                groups.append([partial(_draw_error_band, cuts[0], errors[0].values[0], quantity)])
            else:
                groups += _field_maps(cuts, errors, quantity)
    if grid.ndim == 1:
        return FigureSpec(wrap_panels([panel for (panel,) in groups]), warning=_fit_warning(result))
    return planes_spec(groups, cuts, _fit_warning(result))


def with_fields_below(spec: FigureSpec, result: FitResult) -> FigureSpec:
    """A fit's picture with its fields added, if they are curves."""
    if result.problem.grid.ndim > 1 or not _field_names(result):
        return spec
    rows = fitted_fields(result).rows
    heights = [*(spec.heights or [1] * len(spec.rows)), *[0.7] * len(rows)]
    return dataclasses.replace(spec, rows=[*spec.rows, *rows], heights=heights)


def _checked_probes(probes: Any, count: int) -> np.ndarray:
    try:
        chosen = np.arange(count)[slice(None) if probes is None else probes]
    except (IndexError, TypeError, ValueError):
        chosen = np.array([])
    if not chosen.size:
        raise ValueError(must_be("probes", f"indices below {count}, or a slice", probes))
    return np.ravel(chosen)


def _fit_warning(result: Observations | FitResult) -> str:
    """A warning for a fit that is not at a minimum."""
    failed = isinstance(result, FitResult) and not result.converged
    return "The fit did not converge" if failed else ""


def _misfit_parts(probed: ProbeData, parts: list[Quantity]) -> list[Quantity]:
    """What to draw of the residuals. Their phase would say nothing of the misfit of a phase."""
    names = [each.part if each.part in CARTESIAN else "modulus" for each in parts]
    misfit, name = probed.misfit
    return quantities(name, misfit, names, ())


def _draw_traces(probed: ProbeData, quantity: Quantity, ax: Axes) -> None:
    data, count = quantity.of(probed.data), len(probed.x)
    model = None if probed.model is None else quantity.of(probed.model)
    is_stacked = count > _MAX_OVERLAID
    low, high = finite_range(data)
    step = (0.8 * (high - low) or 1.0) if is_stacked else 0.0
    # Each stacked trace has its zero on its tick, unless all values are far from zero.
    base = 0.0 if low - step <= 0 <= high + step or not is_stacked else (low + high) / 2
    dots: dict[str, Any] = {
        "marker": "o",
        "ms": 2.5,
        "mew": 0,
        "rasterized": data.size > _MAX_VECTOR_DOTS,
    }
    keys = []
    for i, position in enumerate(probed.positions):
        shift, colour = i * step - base, "C0" if is_stacked else f"C{i}"
        if model is None:
            ax.plot(*_line_with_gaps(probed.t, data[:, i] + shift), color=colour, lw=0.8, **dots)
        else:
            ax.plot(probed.t, data[:, i] + shift, ls="", color=colour, alpha=0.8, **dots)
            line = _line_with_gaps(probed.t, model[:, i] + shift)
            ax.plot(*line, color="0.1" if is_stacked else colour, lw=0.8)
        if not is_stacked:
            label = f"{probed.position_name} = {position}"
            keys.append(Line2D([], [], color=colour, marker="o", ms=4, ls="", label=label))
    ax.set_xlabel("$t$")
    if model is not None:
        if is_stacked:
            keys.append(Line2D([], [], color="C0", marker="o", ms=4, ls="", label="data"))
        keys.append(Line2D([], [], color="0.1", lw=0.8, label="model"))
    if is_stacked:
        _label_stack(ax, probed, quantity, step)
    else:
        ax.set_ylabel(quantity.label)
    columns = len(keys) if probed.x.shape[1] == 1 else 2
    add_legend(ax, handles=keys, ncols=columns, **LEGEND_ABOVE)


def _label_stack(ax: Axes, probed: ProbeData, quantity: Quantity, step: float) -> None:
    """Name each trace's zero line by its probe, and give the scale as a bar on the right."""
    named = even_indices(len(probed.x), 2 * MAX_STACKED)
    ax.set_yticks(step * named, np.array(probed.positions)[named])
    ax.set_ylabel(f"probe at {probed.position_name}")
    ax.grid(axis="y", color="0.9", lw=0.6)
    size = max(
        n for n in 10.0 ** np.floor(np.log10(step)) * np.array([1, 2, 5]) if n <= 1.01 * step
    )
    right = ax.get_yaxis_transform()
    ax.plot([1.02, 1.02], [0, size], color="0.1", lw=1.5, transform=right, clip_on=False)
    text = f"{quantity.label} = {format_number(size)}"
    ax.text(1.035, 0, text, transform=right, rotation=90, va="bottom", size="small")


def _line_with_gaps(t: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A line that bridges short gaps, as when probes are read in turn, but breaks at long ones."""
    kept = np.flatnonzero(np.isfinite(values))
    skips = np.diff(kept)
    breaks = np.flatnonzero(skips > 3 * np.median(skips)) + 1 if skips.size else kept[:0]
    return np.insert(t[kept], breaks, np.nan), np.insert(values[kept], breaks, np.nan)


def _draw_residuals(probed: ProbeData, quantity: Quantity, ax: Axes) -> None:
    values = quantity.of(probed.misfit[0])
    if probed.sigma is not None:
        ax.axhspan(-2, 2, color="0.92", lw=0)
    ax.axhline(0, color="0.1", lw=0.6, zorder=3)
    many = values.size > _MAX_VECTOR_DOTS
    for i, column in enumerate(values.T):
        colour = "C0" if len(probed.x) > _MAX_OVERLAID else f"C{i}"
        ax.plot(probed.t, column, "o", color=colour, ms=2.5, mew=0, alpha=0.7, rasterized=many)
    reach = 1.15 * max(finite_range(np.abs(values))[1], 0 if probed.sigma is None else 2.5) or 1.0
    ax.set(xlabel="$t$", ylabel=quantity.label)
    ax.set_ylim(0 if quantity.part == "modulus" else -reach, reach)


def _draw_probe_map(
    probed: ProbeData, values: np.ndarray, title: str, colours: ColourScale, ax: Axes
) -> ColourScale:
    t, means = _merge_repeats(probed.t, values)
    if probed.x.shape[1] == 1 and (np.diff(probed.x[:, 0]) > 0).all():
        across = cell_edges(probed.x[:, 0], overhang=True)
        ax.set_xlabel(probed.position_name)
    else:
        across = np.arange(len(probed.x) + 1) - 0.5
        ax.set_xlabel("probe")
        ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
        names: dict[float, str] = dict(enumerate(map(str, probed.numbers)))
        ax.xaxis.set_major_formatter(lambda place, _: names.get(place, ""))
    draw_map(ax, across, cell_edges(t), means.T, colours)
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


def _field_names(result: FitResult) -> list[str]:
    """The unknowns that have a value at each node."""
    shape = result.problem.grid.shape
    return [name for name, value in result.values.items() if np.shape(value) == shape]


def _field_maps(cuts: list[Cut], errors: list[Cut], quantity: Quantity) -> list[list[Panel]]:
    scales = [(cuts, colour_scale(cuts, quantity, None, None))]
    arrays = [cut.values for cut in errors]
    if any(np.isfinite(array).any() for array in arrays):
        error = Quantity("modulus", f"error of {quantity.label}")
        low, high = finite_range(*(array[array > 0] for array in arrays))
        scales.append((errors, ColourScale.from_values(error, arrays, log=high > 100 * low)))
    return [[partial(draw_plane, cut, 0, colours) for cut in each] for each, colours in scales]


def _draw_error_band(cut: Cut, error: np.ndarray, quantity: Quantity, ax: Axes) -> None:
    (x,), best = cut.nodes, quantity.of(cut.values[0])
    (line,) = ax.plot(x, best, label="fit")
    low, high = finite_range(best)
    size = high - low or abs(high) or 1.0
    if not np.isnan(error).all():
        # Where the data say little the band leaves the picture, rather than flatten the field.
        reach = np.minimum(2 * error, 100 * size)
        style: dict[str, Any] = {"color": line.get_color(), "alpha": 0.25, "lw": 0}
        ax.fill_between(x, best - reach, best + reach, label="± 2 standard errors", **style)
        bottom, top = ax.get_ylim()
        ax.set_ylim(max(bottom, low - size / 2), min(top, high + size / 2))
    cut.label(ax)
    ax.set_ylabel(quantity.label)
    add_legend(ax, ncols=2, **LEGEND_ABOVE)
