"""Functions of one state, applied to saved frames and to batches."""

import contextlib
import functools
import math
import types
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from logkg_jax.base.arguments import check_type, is_from, must_be
from logkg_jax.base.arrays import is_traced
from logkg_jax.base.modes import entry_point
from logkg_jax.model.problem import Problem

Function = TypeVar("Function", bound=Callable[..., Any])

# What a density may read of each frame, where the frames have it.
_FIELDS, _SCALARS = ("u", "v", "acceleration"), ("t", "step", "energy_lost", "work_done")
_VALUES_AT_ONCE = 2**22


def over_frames(function: Function) -> Function:
    """`function(..., problem, state)`, with the leading axes of any members and frames.

    `state` may be a `Solution`, a batch of those or of states, or whatever else has `u` and `v`.
    The members of a batched `problem` belong to the first axes.
    """
    is_method = function.__name__ == "__call__"

    @entry_point
    def apply(one: Callable[..., Any], problem: Problem, state: Any) -> Any:
        check_type("problem", problem, Problem, "a Problem")
        if not hasattr(state, "u"):
            raise TypeError(must_be("state", "a State or a Solution", state))
        is_one = np.shape(state.u) == problem.grid.shape and not members_of(problem)
        if is_one and all(isinstance(getattr(state, name, state.u), jax.Array) for name in "uv"):
            return one(problem, state)
        return _for_each(one, problem, state)

    def method(self: Any, problem: Problem, state: Any) -> Any:
        return apply(functools.partial(function, self), problem, state)

    def plain(problem: Problem, state: Any) -> Any:
        return apply(function, problem, state)

    return functools.wraps(function)(method if is_method else plain)  # type: ignore[return-value]


def frames_at(state: Any, rows: Any) -> dict[str, Any]:
    """What a density may read of some of a solution's frames, by name."""
    return {name: x[rows] if np.ndim(x) else x for name, x in _arrays_of(state).items()}


def _arrays_of(state: Any) -> dict[str, Any]:
    return {n: x for n in (*_FIELDS, *_SCALARS) if (x := getattr(state, n, None)) is not None}


def members_of(problem: Problem) -> tuple[int, ...]:
    """The shape of a batch of problems, of which a user may have stacked only some numbers."""
    return max([problem.grid.batch_shape, *(x.shape for x in _numbers(problem))], key=len)


def _numbers(problem: Problem) -> list[Any]:
    """The parameters that are single numbers in one problem."""
    own = [x for name, x in problem.equation.parameters.items() if name not in problem.media]
    if problem.expansion is not None:
        own += [problem.expansion.p, problem.expansion.hubble]
    return [x for x in own if eqx.is_array(x)]


def _for_each(function: Callable[..., Any], problem: Problem, state: Any) -> Any:
    grid, members = problem.grid, members_of(problem)
    arrays = _arrays_of(state)
    if _is_large_and_on_disk(state.u, grid.ndim):
        size = max(1, _VALUES_AT_ONCE // math.prod(grid.shape))
        blocks = (
            types.SimpleNamespace(**frames_at(state, slice(row, row + size)))
            for row in range(0, len(state.u), size)
        )
        return jnp.concatenate([_for_each(function, problem, block) for block in blocks])

    frames = {n: grid.as_field(f"state.{n}", arrays[n]) for n in _FIELDS if n in arrays}
    shape = frames["u"].shape[: -grid.ndim]
    is_one_run = np.shape(state.status.code) == () if hasattr(state, "records") else not shape
    if members and is_one_run:
        shape = members + shape
    if shape[: len(members)] != members:
        raise ValueError(
            f"state must begin with the shape {members} of the batch of problems, but its fields "
            f"begin with {shape}."
        )
    frames = {name: jnp.broadcast_to(x, shape + grid.shape) for name, x in frames.items()}
    for name in arrays.keys() & _SCALARS:
        with contextlib.suppress(ValueError):
            value = arrays[name] if is_traced(arrays[name]) else np.asarray(arrays[name])
            frames[name] = jnp.broadcast_to(value, shape)

    def of_frame(problem: Problem, frame: dict[str, Array]) -> Array:
        # After a stop, the NaN of a frame that was never reached must not spoil any derivative.
        is_reached = ~jnp.isnan(frame.get("t", 0.0))
        frame = {name: jnp.where(is_reached, x, 1) for name, x in frame.items()}
        return jnp.where(is_reached, function(problem, types.SimpleNamespace(**frame)), np.nan)

    mapped = of_frame
    for axis in reversed(range(len(shape))):
        mapped = jax.vmap(mapped, (_batched(problem) if axis < len(members) else None, 0))
    return mapped(problem, frames)


def _batched(problem: Problem) -> Any:
    """The `in_axes` of a batch of problems."""
    if problem.grid.batch_shape:
        return 0
    stacked = {id(x) for x in _numbers(problem) if x.ndim}
    return jax.tree.map(lambda x: 0 if id(x) in stacked else None, problem)


def _is_large_and_on_disk(u: Any, ndim: int) -> bool:
    in_memory = isinstance(u, jax.Array | np.ndarray | list) or is_from("xarray", u, "DataArray")
    shape = np.shape(u)
    return not in_memory and len(shape) == ndim + 1 and math.prod(shape) > _VALUES_AT_ONCE
