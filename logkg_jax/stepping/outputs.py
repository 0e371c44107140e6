"""What the loop does after a block: check the energy, and compute the frame and the records."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from logkg_jax.base.arrays import Field, select
from logkg_jax.base.platforms import Cond
from logkg_jax.base.precision import cast
from logkg_jax.base.varying import varying_like
from logkg_jax.model.problem import Problem
from logkg_jax.schemes.state import Cause, State, Status
from logkg_jax.stepping.energy import EnergyRange
from logkg_jax.stepping.engine_choice import engine_of
from logkg_jax.stepping.saving import Record, Recorder
from logkg_jax.stepping.schedule import FRAMES, NOT_DUE, Blocks
from logkg_jax.stepping.spec import Carry, RunSpec

# For each output, a pytree of arrays: one entry, or entries along a leading axis.
Entries = tuple[Any, ...]


class Frame(NamedTuple):
    """What is kept at a saved time."""

    u: Field
    v: Field
    energy: Array
    charge: Array
    energy_lost: Array
    work_done: Array


def observe(
    spec: RunSpec,
    carry: Carry,
    block: Blocks,
    *,
    outputs: np.ndarray | None = None,
    cond: Cond = lax.cond,
) -> tuple[Carry, Entries]:
    """Check the energy after a block, and give an entry of each output: zeros if not due.

    `outputs` may say which to compute. The others give `None`, and the check goes with the frames.
    """
    wanted = np.ones(block.output_count, bool) if outputs is None else outputs
    offset, is_due = jnp.where(carry.stopped, 0, block.offset), block.indices != NOT_DUE
    state, shapes = carry.state, entry_shapes(spec, carry.state)

    def interpolated(spec: RunSpec, state: State, offset: Array) -> State:
        return spec.scheme.interpolate(spec.problem, state, offset)

    # `state` has the invariants, and `at_offset` the fields. Each output computes those itself,
    # unless that takes a step: this has invariants of its own, and is too slow to compile twice.
    is_stepped = spec.interpolates and spec.scheme.interpolates_by_stepping
    at_offset = interpolated if spec.interpolates and not is_stepped else _unchanged
    if is_stepped:
        is_needed = block.checks_energy | is_due.any()
        state = cond(is_needed, interpolated, _unchanged, spec, state, offset)

    def frame(spec: RunSpec, state: State, offset: Array) -> tuple:
        return _frame(spec, state, at_offset(spec, state, offset), carry.energies)

    def no_frame(*_: Any) -> tuple:
        return state.status, carry.energies, varying_like(zeros(shapes[FRAMES]), state)

    status, energies, fields = state.status, carry.energies, None
    if wanted[FRAMES]:
        status, energies, fields = cond(block.checks_energy, frame, no_frame, spec, state, offset)
    is_own = jnp.equal(block.owner, carry.owner)
    status, energies = select(is_own, (status, energies), (carry.state.status, carry.energies))

    def recorded(fn: Recorder, spec: RunSpec, state: State, offset: Array) -> Any:
        return _recorded(fn, spec.problem, at_offset(spec, state, offset).replace(status=status))

    def record(output: int, own: Record) -> Any:
        def blank(*_: Any) -> Any:
            return varying_like(zeros(shapes[output]), state)

        operands = (own.fn, spec.replace(record={}), state, offset)
        return cond(is_due[output], recorded, blank, *operands) if wanted[output] else None

    records = [record(*each) for each in enumerate(spec.record.values(), FRAMES + 1)]
    carry = carry._replace(state=carry.state.replace(status=status), energies=energies)
    return carry, (fields, *records)


def entry_shapes(spec: RunSpec, state: State) -> Entries:
    """The shapes and types of one entry of each output."""
    field: Any = jax.ShapeDtypeStruct(state.u.shape, state.u.dtype)
    scalar: Any = jax.ShapeDtypeStruct((), jnp.finfo(state.u.dtype).dtype)
    records = (_recorded.eval_shape(each.fn, spec.problem, state) for each in spec.record.values())
    return Frame(field, field, *[scalar] * 4), *records


def zeros(shapes: Any, leading: tuple[int, ...] = ()) -> Any:
    """Zeros of these shapes, after the `leading` axes."""
    return jax.tree.map(lambda x: jnp.zeros((*leading, *x.shape), x.dtype), shapes)


def _unchanged(spec: RunSpec, state: State, offset: Array) -> State:
    return state


def _frame(
    spec: RunSpec, state: State, shown: State, energies: EnergyRange
) -> tuple[Status, EnergyRange, Frame]:
    """The fields of `shown` with the invariants of `state`, and what those say of the run."""
    (energy, scale), charge = engine_of(spec).invariants(spec, state)
    status = state.status.require(jnp.isfinite(scale), Cause.OVERFLOW, state.step)
    lost, work = cast((state.energy_lost, state.work_done), energy.dtype)
    balance = energy + (lost - work)
    seen = status.nan_if_failed(lax.stop_gradient(EnergyRange(balance, balance, balance, scale)))
    energies = energies.joined(seen).including(jnp.maximum(lost, abs(work)))
    if state.strict:
        status = status.require(~energies.is_gross, Cause.DRIFT, state.step)
    frame = Frame(shown.u, shown.v, energy, charge, lost, work)
    return status, energies, status.nan_if_failed(frame)


@jax.jit
def _recorded(fn: Recorder, problem: Problem, state: State) -> Any:
    def as_float(value: Any) -> Array:
        value = jnp.asarray(value)
        return value if jnp.issubdtype(value.dtype, jnp.inexact) else value.astype(float)

    return state.status.nan_if_failed(jax.tree.map(as_float, fn(problem, state)))
