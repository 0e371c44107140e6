"""Runs whose end is not known in advance: by `stop_when`, or within `max_steps`.

The loop halts at the last step that is not past the end. What lies beyond that step is found here,
once, after the loop.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from logkg_jax.base.arrays import Numeric, select
from logkg_jax.base.derivative import nan_derivative
from logkg_jax.base.masking import maskable
from logkg_jax.base.varying import varying_alike
from logkg_jax.schemes.state import State
from logkg_jax.stepping.between import LastStep, restarted
from logkg_jax.stepping.clock import Clock
from logkg_jax.stepping.engine import invariants
from logkg_jax.stepping.outputs import Entries, observe
from logkg_jax.stepping.saving import SaveAt, SaveTimes
from logkg_jax.stepping.schedule import Blocks
from logkg_jax.stepping.spec import Carry, RunSpec

# An end within this share of a step lies on that step.
_NEAR = 1e-6


class End(NamedTuple):
    """A run at its end, which lies `offset` after its last step, with an entry of each output."""

    carry: Carry
    offset: Numeric
    entries: Entries


def end_of(spec: RunSpec, clock: Clock, halted: Carry) -> End:
    """The end of a run along `clock`, whose loop has `halted`."""
    is_between = clock.is_bound or spec.stops_between_steps(halted.state)
    spec = spec.replace(clock=clock, interpolates=is_between).specialize()
    return _end_of(spec, halted, clock.end()[1])


def with_end(
    spec: RunSpec, clock: Clock, halted: Carry, entries: Entries
) -> tuple[Clock, Carry, list[Numeric], Entries]:
    """The clock, carry, times and entries of a traced run, whose shapes cannot follow its end.

    Entries that it did not reach are NaN, except the latest of each output, which holds the end.
    """
    end = end_of(spec, clock, halted)
    state, stopped = end.carry.state, end.carry.stopped
    t_final = jnp.where(stopped, state.t, clock.t_final)
    if spec.stop_when is not None and not spec.stops_between_steps(state):
        jump = _jump(spec, halted)
        t_final, moved, last = _moved_by(jump, (t_final, state, end.entries))
        state = moved.replace(origin=state.origin)
        end = End(end.carry._replace(state=state), end.offset, last)

    # A run that failed keeps its planned times.
    step = jnp.where(stopped, state.step, halted.last)
    offset = jnp.where(stopped, end.offset, jnp.inf)
    outputs = []
    for when, series, entry in zip(spec.output_times, entries, end.entries, strict=True):
        times = when.locate(clock)
        reached = _is_reached(times, step, offset)
        holds_end = _is_latest(when, times) & (~reached | (when.ts is None))
        # An end that is there twice would spoil a mean in silence.
        is_twice = times.on_step & (times.step == step) & (jnp.abs(end.offset) < _NEAR * clock.dt)
        reached &= ~(is_twice & holds_end.any())
        outputs.append(_filled(reached, holds_end, (times.t, series), (t_final, entry)))
    clock = dataclasses.replace(clock, t_final=t_final, origin=state.origin.t, is_bound=False)
    return clock, end.carry, [t for t, _ in outputs], tuple(series for _, series in outputs)


def _is_reached(times: SaveTimes, step: Any, offset: Any) -> Numeric:
    """Which of the times lie no later than `offset` after `step`."""
    return (times.step < step) | ((times.step == step) & (times.on_step | (times.offset <= offset)))


@jax.jit
@maskable(lambda end: ~end.carry.state.status.ok)
@varying_alike
def _end_of(spec: RunSpec, halted: Carry, planned: Numeric) -> End:
    """`planned` is the offset of t_final."""
    state, stopped = halted.state, halted.stopped
    offset = jnp.where(stopped, 0, planned).astype(state.t.dtype)

    def observed(carry: Carry, *, checks_energy: bool) -> tuple[Carry, Entries]:
        due, owner = jnp.zeros(len(spec.output_times), jnp.int32), jnp.asarray(carry.owner)
        block = Blocks(state.step, 0 * offset, due, jnp.bool_(checks_energy), owner)
        return observe(spec.replace(interpolates=False), carry, block)

    if not spec.interpolates:
        carry, entries = observed(halted, checks_energy=True)
        return End(carry, offset, entries)

    step = LastStep.of(spec, state)
    if spec.stops_between_steps(state):
        stopped, zero = step.first_zero(halted, planned)
        offset = jnp.where(stopped, zero, offset)
    end = step.at(offset, is_continuous=stopped)
    if spec.scheme.interpolates_by_stepping:
        carry, entries = observed(halted._replace(state=end), checks_energy=True)
    else:
        # Only a step has the scheme's invariants.
        carry, (frame, *_) = observed(halted, checks_energy=True)
        end = end.replace(status=carry.state.status)
        _, (_, *records) = observed(carry._replace(state=end), checks_energy=False)
        frame = frame._replace(u=end.u, v=end.v)
        if step.after is not None:

            def totals(each: State) -> dict[str, Array]:
                energy, charge = invariants(spec, each)
                return {
                    "energy": energy.total,
                    "charge": charge,
                    "energy_lost": each.energy_lost.astype(frame.energy.dtype),
                    "work_done": each.work_done.astype(frame.energy.dtype),
                }

            frame = frame._replace(**step.blend(offset, totals))
        entries = (end.status.nan_if_failed(frame), *records)
    end = restarted(spec, end.replace(status=carry.state.status), offset > 0)
    state = select(end.status.ok, end, state).replace(status=end.status)
    return End(carry._replace(state=state, stopped=stopped), offset, entries)


def _jump(spec: RunSpec, halted: Carry) -> Array:
    """Zero. If a true-or-false test ended the run, its derivative by all that this read is NaN."""
    arguments = (spec.stop_when, spec.problem, halted.state)
    program = jax.make_jaxpr(lambda test, *rest: test(*rest))(*arguments).jaxpr
    used = {id(operand) for step in program.eqns for operand in step.invars}
    leaves = zip(program.invars, map(jnp.asarray, jax.tree.leaves(arguments)), strict=True)
    read = [x for name, x in leaves if id(name) in used and jnp.issubdtype(x.dtype, jnp.inexact)]
    return sum((nan_derivative(x, halted.stopped).real.sum() for x in read), jnp.zeros(()))


def _moved_by(jump: Array, tree: Any) -> Any:
    """Number by number, or derivatives of opposite signs could cancel before they became NaN."""

    def moved(x: Numeric) -> Numeric:
        if not jnp.issubdtype(x.dtype, jnp.inexact):
            return x
        return x + nan_derivative(jnp.full(x.shape, jump, x.dtype), np.True_)

    return jax.tree.map(moved, tree)


def _is_latest(when: SaveAt, times: SaveTimes) -> Array:
    entries = jnp.arange(len(times.step))
    order = entries if when.ts is None else jnp.argsort(jnp.asarray(times.t))
    return jnp.isin(entries, order[-1:])


def _filled(reached: Numeric, holds_end: Array, series: Any, end: Any) -> Sequence[Any]:
    def fill(values: Numeric, last: Array) -> Array:
        values, shape = jnp.asarray(values), (-1,) + (1,) * last.ndim
        is_end, is_missing = holds_end.reshape(shape), ~(reached | holds_end).reshape(shape)
        nan = complex(np.nan, np.nan) if jnp.iscomplexobj(values) else np.nan
        filled = jnp.where(is_end, last.astype(values.dtype), jnp.where(is_missing, nan, values))
        return filled + nan_derivative(values, is_missing)

    return jax.tree.map(fill, series, end)
