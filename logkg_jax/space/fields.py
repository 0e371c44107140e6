"""Labelled arrays as fields: with their dimensions in the grid's order, and on its nodes."""

from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from logkg_jax.base.arrays import is_traced
from logkg_jax.base.gaps import with_gaps
from logkg_jax.base.labels import AXES, UNNAMED, Dimension, Labelled, dimensions_of

if TYPE_CHECKING:
    from logkg_jax.space.grid import Grid

# The positions that an array gives for each axis. They are empty where it gives none.
Nodes: TypeAlias = tuple[tuple[float, ...], ...]

# As a share of the spacing.
_NODE_TOLERANCE = 0.01


def in_axis_order(given: Labelled, ndim: int) -> tuple[Labelled, Nodes]:
    """The array with x, y and z as its last dimensions, each rising, and their positions."""
    if not any(given.dimensions):
        return given, ()
    leading = max(given.values.ndim - ndim, 0)
    named = {key for dimension in given.dimensions for key in dimension}
    # A line may have been cut along any axis.
    axes = [dict.fromkeys(AXES)] if ndim == 1 else [{axis: None} for axis in AXES[:ndim]]
    if ndim == 1 and "x" in named:
        axes = [{"x": None}]
    before: list[Dimension] = [{"t": None} if i == 0 else {} for i in range(leading)]
    field = given.arranged([*before, *axes])

    nodes = []
    for axis, target in enumerate(axes, start=leading):
        dimension = field.dimensions[axis]
        if not dimension.keys() & target.keys() and dimension.keys() & {"t", *AXES}:
            raise ValueError(
                f"{given.name} has the dimensions {given.names}, but the grid has {AXES[:ndim]}. "
                f"Rename them, or pass {given.name}.values to use the numbers as they lie."
            )
        positions = _positions(dimension, target)
        if (np.diff(positions) < 0).any():
            field = field.take(np.argsort(positions), axis)
        nodes.append(tuple(np.sort(positions).tolist()))
    return field, tuple(nodes)


def require_nodes(name: str, given: Nodes, grid: "Grid") -> None:
    """Refuse a field whose positions are not the grid's, since it would be stretched or shifted."""
    if is_traced(grid):
        return
    for axis, positions, nodes in zip(AXES, given, grid.coords, strict=False):
        # A wrong shape gets a better message elsewhere.
        if len(positions) == nodes.size and not are_nodes(np.array(positions), nodes.ravel()):
            raise ValueError(
                f"{name} has its own {axis}, from {positions[0]:g} to {positions[-1]:g}, but the "
                f"grid's nodes run evenly from {nodes.min():g} to {nodes.max():g}. Interpolate it "
                f"to grid.coords, or pass {name}.values to put its numbers on those nodes."
            )


def are_nodes(positions: np.ndarray, nodes: Any) -> bool:
    """Whether `positions` are these nodes of one axis, but for rounding."""
    slack = _NODE_TOLERANCE * np.ptp(nodes) / len(np.unique(nodes)) + 1e-7 * abs(nodes).max()
    return positions.shape == nodes.shape and bool((abs(positions - nodes) <= slack).all())


def as_plain_fields(name: str, fields: Any, grid: "Grid") -> Any:
    """Fields in any container as an array that ends in the grid's axes, with NaN in any gaps."""
    dimensions = dimensions_of(fields)
    if not dimensions:
        may_be_masked = isinstance(fields, np.ma.MaskedArray | list | tuple)
        return with_gaps(fields) if may_be_masked and not is_traced(fields) else fields
    field, nodes = in_axis_order(Labelled(name, with_gaps(fields), dimensions), grid.ndim)
    require_nodes(name, nodes, grid)
    return field.values


def _positions(dimension: Dimension, target: Dimension) -> np.ndarray:
    for key in [*(key for key in dimension if key in target), UNNAMED]:
        labels = dimension.get(key)
        if labels is not None and labels.dtype.kind in "iuf":
            return labels.astype(float)
    return np.empty(0)
