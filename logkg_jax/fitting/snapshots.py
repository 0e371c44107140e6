"""Whole snapshots as the readings of a lattice of probes."""

import math
from typing import Any

import numpy as np

from logkg_jax.base.arguments import must_be, numbers
from logkg_jax.base.labels import AXES, RADIUS, Dimension, Labelled
from logkg_jax.space.grid import Grid
from logkg_jax.stepping.solution import Solution


def as_traces(frames: Any, t: Any, grid: Any, sigma: Any) -> tuple[Any, ...]:
    """The arguments of `Observations` for those of its `from_frames`."""
    if isinstance(frames, Solution):
        if t is not None or grid is not None:
            raise ValueError("A Solution has its own t and grid. To give others, pass its u.")
        frames, t, grid = _frames_of(frames)
    field = Labelled.of("frames", frames, gaps=True)
    if not 2 <= field.values.ndim <= 1 + len(AXES):
        raise ValueError(
            "frames must have the times first and then 1, 2 or 3 axes of space, but had shape "
            f"{field.values.shape}. For a single snapshot, give [u] and [t]."
        )
    names = _axis_names(field)
    given = [None if t is None else _line("t", t), *_lines_of(grid, len(names))]
    targets: list[Dimension] = [{k: c} for k, c in zip(["t", *names], given, strict=True)]
    field = field.arranged(targets)
    field.require_coordinates(targets)
    times, *lines = map(_coordinates, ["t", *names], given, field.dimensions)
    shape = tuple(map(len, [times, *lines]))
    if field.values.shape != shape:
        raise ValueError(
            f"frames must have the shape {shape} of t and the grid, but had shape "
            f"{field.values.shape}."
        )
    if sigma is not None:
        targets = [a | b for a, b in zip(targets, field.dimensions, strict=True)]
        sigma = _sigma_by_probe(sigma, targets, shape)
    positions = _lattice(lines)
    u = np.reshape(field.values, (len(times), len(positions)))
    return times, positions[:, 0] if len(lines) == 1 else positions, u, sigma


def lattice_axes(x: np.ndarray) -> tuple[np.ndarray, ...] | None:
    """The positions on each axis, if the probes are all their combinations, the last fastest."""
    positions = x.reshape(len(x), -1)
    firsts = [np.sort(np.unique(column, return_index=True)[1]) for column in positions.T]
    lines = [column[first] for column, first in zip(positions.T, firsts, strict=True)]
    if math.prod(map(len, lines)) != len(positions):
        return None
    return tuple(lines) if np.array_equal(_lattice(lines), positions) else None


def _lattice(lines: list[np.ndarray]) -> np.ndarray:
    return np.stack([axis.ravel() for axis in np.meshgrid(*lines, indexing="ij")], axis=1)


def _frames_of(solution: Solution) -> tuple[np.ndarray, np.ndarray, Grid]:
    if np.ndim(solution.ok):
        raise ValueError("frames must be of one run, but are of a batch. Pass one member's u.")
    t = np.asarray(solution.t)
    # A run that ended early inside `jit` has no times for the frames that it did not reach.
    reached = ~np.isnan(t)
    return np.asarray(solution.u)[reached], t[reached], solution.problem.grid


def _axis_names(field: Labelled) -> list[str]:
    named, ndim = {key for each in field.dimensions for key in each}, field.values.ndim - 1
    if ndim > 1:
        return list(AXES[:ndim])
    # A line may have been cut along any axis.
    return [next((name for name in ("x", RADIUS, "y", "z") if name in named), "x")]


def _lines_of(grid: Any, ndim: int) -> list[np.ndarray | None]:
    if grid is None:
        return [None] * ndim
    if isinstance(grid, Grid):
        lines = [np.ravel(line) for line in grid.coords]
    else:
        is_per_axis = isinstance(grid, list | tuple) and any(map(np.ndim, grid))
        lines = list(grid) if is_per_axis else [grid]
    if len(lines) != ndim:
        raise ValueError(f"grid has {len(lines)} axes, but the frames have {ndim} after the times.")
    return [_line("each axis of grid", line) for line in lines]


def _line(name: str, value: Any) -> np.ndarray:
    line = np.asarray(numbers(name, value, real=True))
    # `Grid.coords` are lines that broadcast.
    if line.ndim == 0 or line.size != max(line.shape):
        raise ValueError(must_be(name, "a list of numbers", value))
    return line.ravel()


def _coordinates(name: str, given: np.ndarray | None, dimension: Dimension) -> np.ndarray:
    if given is not None:
        return given
    if dimension.get(name) is None:
        missing = "t" if name == "t" else "grid"
        raise ValueError(f"{missing} must be given, since the frames have no coordinate {name}.")
    return _line(f"the frames' coordinate {name}", dimension[name])


def _sigma_by_probe(given: Any, targets: list[Dimension], shape: tuple[int, ...]) -> np.ndarray:
    labelled = Labelled.of("sigma", given, real=True, gaps=True).arranged(targets)
    labelled.require_coordinates(targets)
    sigma = np.asarray(labelled.values)
    if sigma.ndim == 0:
        return sigma
    try:
        # Too few axes could belong to either end, so only a whole frame may leave out the times.
        fits = sigma.ndim >= len(shape) - 1 and np.broadcast_shapes(sigma.shape, shape) == shape
    except ValueError:
        fits = False
    if not fits:
        raise ValueError(
            "sigma must be a number, or broadcast to one frame or to all, of shape "
            f"{shape}, but had shape {sigma.shape}."
        )
    return np.broadcast_to(sigma, shape).reshape(shape[0], -1).copy()
