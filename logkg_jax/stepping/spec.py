"""What stays the same throughout a run, and what changes from step to step."""

import dataclasses
import functools
from collections import OrderedDict
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from logkg_jax.base.arguments import check_type, must_be
from logkg_jax.base.arrays import Numeric, select
from logkg_jax.base.closure import Closure, must_trace
from logkg_jax.base.modes import trace_without_mesh
from logkg_jax.model.problem import Problem, with_traced_source
from logkg_jax.schemes.scheme import Scheme
from logkg_jax.schemes.state import Cause, State
from logkg_jax.stepping.accuracy import NEVER, round_off_time
from logkg_jax.stepping.clock import Clock
from logkg_jax.stepping.energy import EnergyRange
from logkg_jax.stepping.expansion_checks import with_start_checked
from logkg_jax.stepping.rows import RowShape
from logkg_jax.stepping.saving import Record, Recorder, SaveAt, record_at


class RunSpec(eqx.Module):
    """What to solve, how, for how long, and what to keep: the arguments of `solve`.

    The *outputs* of a run are numbered: 0 is the frames, and the records follow in their order.

    Attributes:
        interpolates: Whether the loop is compiled to serve times between steps.
        row_shape: How an accelerator takes the blocks. With `None` it takes them as a CPU does.
        engine: `"fused"` or `"xla"`, from `choose_engine`.
    """

    problem: Problem = eqx.field(converter=with_traced_source)
    scheme: Scheme
    clock: Clock
    saveat: SaveAt = eqx.field(default_factory=SaveAt)
    # JAX would sort a plain dict.
    record: Mapping[str, Record] = eqx.field(converter=OrderedDict, default_factory=OrderedDict)
    stop_when: Recorder | None = None
    interpolates: bool = eqx.field(static=True, default=True)
    row_shape: RowShape | None = eqx.field(static=True, default=None)
    engine: str = eqx.field(static=True, default="xla")

    def replace(self, **changes: Any) -> Self:
        """A copy with some attributes changed."""
        return dataclasses.replace(self, **changes)

    @property
    def output_times(self) -> list[SaveAt]:
        """When each output is due."""
        return [self.saveat, *(each.when for each in self.record.values())]

    def stops_between_steps(self, state: State) -> bool:
        """Whether `stop_when` gives a real number for such a state, and not true or false."""
        if self.stop_when is None:
            return False
        return _stop_value.eval_shape(self.stop_when, self.problem, state).dtype != bool

    def with_closures(self, state: State) -> Self:
        """With the user's functions traced for states like this one, and so made pytrees."""
        record = {
            name: record_at(self._closure(f"record[{name!r}]", each.fn, state), each.when)
            for name, each in self.record.items()
        }
        if self.stop_when is None:
            return self.replace(record=record)
        condition = functools.partial(_one_value, self.stop_when)
        return self.replace(record=record, stop_when=self._closure("stop_when", condition, state))

    def specialize(self) -> Self:
        """What the loop compiles: the scheme with its choices made, and of all times only `dt`.

        The other times reach the loop as arrays, so that new ones compile nothing.
        """
        dt = self.clock.dt
        return self.replace(
            scheme=self.scheme.specialize(self.problem.grid, dt),
            clock=Clock.of_no_steps(dt),
            saveat=SaveAt(),
            record={name: Record(each.fn) for name, each in self.record.items()},
        )

    def _closure(self, name: str, function: Recorder, state: State) -> Closure:
        with must_trace(name):
            # On the problem as given, where a function can refuse what is concrete and wrong.
            trace_without_mesh(functools.partial(function, self.problem), state)
            return Closure(function, self.problem, state)


class Carry(NamedTuple):
    """What the loop carries from step to step. After a failure, only the status moves on.

    Attributes:
        last: The step at which this run ends. In a batch, other members may go on.
        losses: On an accelerator, the rows taken step by step since a bet last held.
        stopped: Whether `stop_when` holds, or has a zero before the next step.
        sign: Its `stop_sign`.
        round_off_time: When the run fails, since round-off has grown out of an unstable vacuum.
        owner: Which of the blocks are this run's own.
    """

    state: State
    energies: EnergyRange
    last: Numeric | np.int32
    losses: Numeric | np.int32 = np.int32(0)
    stopped: Numeric | np.bool_ = np.False_
    round_off_time: Numeric = NEVER
    owner: Numeric | np.int32 = np.int32(0)
    sign: Numeric | np.float32 = np.float32(1)

    @classmethod
    def at_start(cls, spec: RunSpec, state: State, last: Numeric | np.int32) -> "Carry":
        """The carry of a run from `state` to the step `last`."""
        problem, dt, dtype = spec.problem, spec.clock.dt, jnp.finfo(state.u.dtype).dtype
        if problem.expansion is not None:
            state = with_start_checked(problem, spec.scheme, state, dt)
        carry = cls(state, EnergyRange.empty(dtype), last)
        if spec.stop_when is not None:
            sign = stop_sign(spec.stop_when, problem, state)
            status = state.status.require(~jnp.isnan(sign), Cause.INVALID_INPUT, state.step)
            stopped = status.ok & (sign == 0)
            if spec.stops_between_steps(state):
                # A run that goes on from one zero looks for the next.
                stopped &= (state.step == 0) & ~state.origin.is_restart
            carry = carry._replace(state=state.replace(status=status), sign=sign, stopped=stopped)
        if state.strict:
            time = round_off_time(problem, spec.scheme, dt, last * dt, dtype, spec.clock.origin)
            carry = carry._replace(round_off_time=time)
        return carry

    def checked_for_stop(self, spec: RunSpec, before: State) -> "Carry":
        """After a step from `before`. One that has passed a zero of `stop_when` is taken back."""
        state, sign = self.state, stop_sign(spec.stop_when, spec.problem, self.state)
        status = state.status.require(~jnp.isnan(sign), Cause.INVALID_INPUT, state.step)
        stopped = status.ok & (sign != self.sign) & (self.sign != 0)
        if spec.stops_between_steps(state):
            state = select(stopped & (sign != 0), before, state)
        sign = jnp.where((stopped & (sign == 0)) | (self.sign == 0), sign, self.sign)
        return self._replace(state=state.replace(status=status), stopped=stopped, sign=sign)


def checked_saving(
    saveat: SaveAt | None, record: Mapping[str, Record] | None, stop_when: Recorder | None
) -> tuple[SaveAt, Mapping[str, Record], Recorder | None]:
    """These arguments of `solve`, with their defaults."""
    saveat, record = SaveAt() if saveat is None else saveat, {} if record is None else record
    if stop_when is not None and not callable(stop_when):
        raise TypeError(must_be("stop_when", "a function of (problem, state)", stop_when))
    check_type("saveat", saveat, SaveAt, "a SaveAt, such as SaveAt(every=10)")
    if not isinstance(record, Mapping) or not all(isinstance(name, str) for name in record):
        raise TypeError(must_be("record", 'a dict such as {"name": Record(fn)}', record))
    for name, each in record.items():
        check_type(f"record[{name!r}]", each, Record, "a Record, such as Record(fn, every=10)")
    return saveat, record, stop_when


@jax.jit
def stop_sign(stop_when: Recorder, problem: Problem, state: State) -> Array:
    """The sign of a real `stop_when`. A true-or-false one has 1 until it is true, and then 0."""
    value = _stop_value(stop_when, *lax.stop_gradient((problem, state)))
    return (~value if value.dtype == bool else jnp.sign(lax.stop_gradient(value))).astype("float32")


@jax.jit
def _stop_value(stop_when: Recorder, problem: Problem, state: State) -> Array:
    return stop_when(problem, state)


def _one_value(stop_when: Recorder, problem: Problem, state: State) -> Array:
    result = jnp.asarray(stop_when(problem, state))
    if result.shape or not (result.dtype == bool or jnp.issubdtype(result.dtype, jnp.floating)):
        raise TypeError(
            "stop_when must return one boolean, such as jnp.abs(state.u).max() > 10, or one real "
            "number, such as jnp.abs(state.u).max() - 10, but returned "
            f"{result.dtype}{list(result.shape)}."
        )
    return result
