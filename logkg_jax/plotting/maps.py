"""Values as a map of colours, without aliasing where there are more cells than pixels.

Keeping one cell in many would show a fast oscillation as a slow one, and averaging the values would
erase it. So each cell gets its colour, and the colours pass a Gaussian filter.
"""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.collections import QuadMesh
from matplotlib.image import AxesImage
from matplotlib.transforms import Affine2D
from scipy import sparse, spatial, special

from logkg_jax.plotting.values import ColourScale, RowArray, row_blocks

MapArtist: TypeAlias = "QuadMesh | _AntialiasedImage"

# Up to this many cells each way, each has pixels of its own even in a small panel.
_MAX_CRISP_CELLS = 64

# The filter's width in pixels. It passes 0.1% of a wave one pixel long, which would alias to the
# longest period.
_SIGMA = 0.6
_REACH = 4 * _SIGMA

# About the pixels across a printed panel. A map is kept this fine between drawings.
_MAX_CELLS = 1200

# A map explains itself once this share of its pixels lies this far from its scale, in RGB bytes.
_NOTICED_SHARE, _OFF_SCALE = 0.02, 40
_NOTE = "Mixed colours: detail finer than a pixel"


def draw_map(
    ax: Axes,
    x_edges: np.ndarray,
    y_edges: np.ndarray,
    values: RowArray,
    colours: ColourScale,
    *,
    transposed: bool = False,
) -> MapArtist:
    """Colour the cells by `values[x, y]`, or `[y, x]`, as pixels even in a vector file."""
    if max(values.shape) > _MAX_CRISP_CELLS:
        image = _AntialiasedImage(ax, x_edges, y_edges, colours, transposed)
        image.show(values)
        return image
    blank = np.zeros((len(y_edges) - 1, len(x_edges) - 1))
    style: dict[str, Any] = {"cmap": colours.cmap, "norm": colours.norm, "rasterized": True}
    mesh = ax.pcolormesh(x_edges, y_edges, blank, **style)
    set_map_data(mesh, np.transpose(values) if transposed else np.asarray(values), colours)
    return mesh


def set_map_data(drawn: MapArtist, values: np.ndarray, colours: ColourScale) -> None:
    """Give a map new values, or RGBA bytes."""
    if isinstance(drawn, _AntialiasedImage):
        drawn.show(values)
    elif values.ndim == 3:
        drawn.set(alpha=None, array=values.swapaxes(0, 1) / 255)
    else:
        drawn.set_array(np.ma.masked_invalid(colours.quantity.of(values.T)))
        if colours.quantity.part == "phase":
            drawn.set(alpha=colours.opacity(values.T))


def gaussian_weights(edges: np.ndarray, centres: np.ndarray) -> sparse.csc_array:
    """The share [pixel, cell] of each cell between rising `edges`, in pixels one unit apart."""
    first = np.searchsorted(edges[1:], centres - _REACH)
    last = np.searchsorted(edges[:-1], centres + _REACH)
    pixels = np.repeat(np.arange(len(centres)), last - first)
    cells = np.concatenate([np.arange(*ends) for ends in zip(first, last, strict=True)])
    below, above = (special.ndtr((edges[cells + i] - centres[pixels]) / _SIGMA) for i in (0, 1))
    shares = (above - below) / np.bincount(pixels, above - below)[pixels]
    shape = (len(centres), len(edges) - 1)
    return sparse.csc_array((shares.astype(np.float32), (pixels, cells)), shape=shape)


def filter_colours(
    values: RowArray,
    rgba: Callable[[np.ndarray], np.ndarray],
    rows: sparse.csc_array,
    columns: sparse.csc_array,
) -> np.ndarray:
    """The colours of `values`, as bytes, mixed by weights along its first two axes."""
    used_rows, used_columns = _used(rows), _used(columns)
    columns = columns[:, used_columns]
    shape = (rows.shape[0], columns.shape[0], *rgba(values[used_rows.start][None, :1]).shape[2:])
    total = np.zeros((shape[0], math.prod(shape[1:])), np.float32)
    for block in row_blocks(values, used_rows.start, used_rows.stop):
        colours = rgba(values[block][:, used_columns]).swapaxes(0, 1).astype(np.float32, order="C")
        # The colour of a transparent cell must count for nothing.
        colours[..., :3] *= colours[..., 3:] / 255
        mixed = (columns @ colours.reshape(len(colours), -1)).reshape(-1, *colours.shape[1:])
        weights = rows[:, block]
        pixels = np.unique(weights.indices)
        total[pixels] += weights[pixels] @ mixed.swapaxes(0, 1).reshape(-1, total.shape[1])
    image = total.reshape(shape)
    image[..., :3] *= 255 / np.maximum(image[..., 3:], 1e-6)
    return image.round().clip(0, 255).astype(np.uint8)


class _AntialiasedImage(AxesImage):
    """A map that is filtered anew for each size and view, so a closer view shows more.

    Its values are indexed [x, y], or [y, x] if `transposed`. They may also be RGBA bytes.
    """

    def __init__(
        self, ax: Axes, x: np.ndarray, y: np.ndarray, colours: ColourScale, transposed: bool
    ) -> None:
        style: dict[str, Any] = {"origin": "lower", "interpolation": "nearest", "mouseover": False}
        super().__init__(ax, cmap=colours.cmap, norm=colours.norm, **style)
        self._edges, self._colours, self._transposed = (x, y), colours, transposed
        ax.add_image(self)
        self.set_clip_path(ax.patch)
        self.set_extent((x[0], x[-1], y[0], y[-1]))
        box = {"facecolor": "white", "edgecolor": "none", "alpha": 0.85, "pad": 2}
        self._note = ax.text(0.02, 0.02, "", transform=ax.transAxes, va="bottom", bbox=box)
        self._note.set(fontsize="x-small", color="0.2", in_layout=False)

    def show(self, values: RowArray) -> None:
        """Take new values."""
        self._values, self._key = values, None
        self._keep(self._view() or [(each[0], each[-1]) for each in self._edges])

    def make_image(
        self, renderer: Any, magnification: float = 1.0, unsampled: bool = False
    ) -> tuple[Any, float, float, Affine2D]:
        """The pixels of what is in view, and their lower left corner."""
        if (view := self._view()) is None:
            return None, 0, 0, Affine2D()
        self._keep(view)
        weights, corner = [], []
        for i, edges in enumerate(self._kept_edges):
            points = np.full((len(edges), 2), [view[0][0], view[1][0]], float)
            points[:, i] = edges
            places = magnification * self.get_transform().transform(points)[:, i]
            centres = np.arange(math.floor(places.min()), math.ceil(places.max())) + 0.5
            if not centres.size:
                return None, 0, 0, Affine2D()
            direction = np.sign(places[-1] - places[0])
            weights.append(gaussian_weights(direction * places, direction * centres))
            corner.append((centres[0] - 0.5) / magnification)
        image = filter_colours(np.asarray(self.get_array()), np.asarray, weights[1], weights[0])
        is_mixed = self._values.ndim == 2 and self._share_off_scale(image) > _NOTICED_SHARE
        self._note.set_text(_NOTE if is_mixed else "")
        return image, corner[0], corner[1], Affine2D()

    def _view(self) -> list[tuple[float, float]] | None:
        """The range of each axis that the map covers, if it is in view at all."""
        view = []
        for axis, edges in zip(self._axis_pair(), self._edges, strict=True):
            low, high = sorted(axis.get_view_interval())
            view.append((max(low, edges[0]), min(high, edges[-1])))
        return view if all(low < high for low, high in view) else None

    def _axis_pair(self) -> tuple[Axis, Axis]:
        assert self.axes is not None
        return self.axes.xaxis, self.axes.yaxis

    def _keep(self, view: list[tuple[float, float]]) -> None:
        """Hold the colours of this view, so that drawing it again reads no values."""
        scales = [axis.get_scale() for axis in self._axis_pair()]
        key: Any = view, scales, self.get_clim(), self.cmap
        if key == self._key:
            return
        (x, across), (y, up) = map(_coarsened, self._axis_pair(), self._edges, view)
        if self._transposed:
            self.set_data(filter_colours(self._values, self._rgba, up, across))
        else:
            self.set_data(filter_colours(self._values, self._rgba, across, up).swapaxes(0, 1))
        self._kept_edges, self._key = (x, y), key

    def _share_off_scale(self, image: np.ndarray) -> float:
        """Of the opaque pixels, those whose colour is nowhere on the colour bar."""
        colours = image[image[..., 3] > 127, :3]
        if not colours.size:
            return 0.0
        scale = self.cmap(np.r_[np.linspace(0, 1, 256), np.nan], bytes=True)[:, :3]
        # A prime, so that the sample seldom follows a column.
        distances, _ = spatial.KDTree(scale).query(colours[::53])
        return float(np.mean(distances > _OFF_SCALE))

    def _rgba(self, values: np.ndarray) -> np.ndarray:
        return values if values.ndim == 3 else self._colours.rgba(values, self.cmap)


def _coarsened(
    axis: Axis, edges: np.ndarray, view: tuple[float, float]
) -> tuple[np.ndarray, sparse.csc_array]:
    """The edges of at most `_MAX_CELLS` cells that span the view, and their weights."""
    first = int(np.searchsorted(edges, view[0], "right")) - 1
    last = int(np.searchsorted(edges, view[1]))
    edges = np.clip(edges, *view)
    if last - first <= _MAX_CELLS:
        picked = sparse.eye_array(last - first, len(edges) - 1, k=first, dtype=np.float32)
        return edges[first : last + 1], picked.tocsc()
    scale = axis.get_transform()
    places = scale.transform(edges)
    even, width = np.linspace(places[0], places[-1], _MAX_CELLS + 1, retstep=True)
    weights = gaussian_weights((places - places[0]) / width, np.arange(_MAX_CELLS) + 0.5)
    # The cells outside the view have no width, and need not be read.
    weights.eliminate_zeros()
    return scale.inverted().transform(even), weights


def _used(weights: sparse.csc_array) -> slice:
    cells = np.flatnonzero(np.diff(weights.indptr))
    return slice(int(cells[0]), int(cells[-1]) + 1)
