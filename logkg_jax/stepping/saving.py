"""What a run keeps, and when."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jax import lax

from logkg_jax.base.arguments import integer, must_be, numbers
from logkg_jax.base.arrays import Numeric, is_traced, namespace
from logkg_jax.model.problem import Problem
from logkg_jax.schemes.state import State
from logkg_jax.stepping.clock import Clock, tolerance


class Events(NamedTuple):
    """Times at which to look at a run: each lies `offset` after `step`."""

    t: Numeric
    step: Numeric
    offset: Numeric
    valid: Numeric | np.bool_ | bool


class SaveAt(eqx.Module):
    """When to keep whole fields. With no argument: at the first and the last time.

    Args:
        every: Every this many steps, counted from t = 0, and at both ends of the run.
        ts: At just these times, in this order. A time between steps is interpolated.
    """

    every: int | None = eqx.field(static=True)
    ts: Numeric | None
    slack: float = eqx.field(static=True, repr=False)

    def __init__(self, *, every: int | None = None, ts: Any = None) -> None:
        if every is not None and ts is not None:
            raise ValueError("Give one of every and ts, but got both.")
        self.every = None if every is None else integer("every", every, at_least=1)
        self.ts = None if ts is None else numbers("ts", ts, real=True)
        self.slack = tolerance(ts)
        if self.ts is not None and self.ts.ndim != 1:
            raise ValueError(must_be("ts", "a list of times", ts))

    def count(self, clock: Clock) -> int:
        """How many times there are, without listing them."""
        if self.ts is not None:
            return len(self.ts)
        return len(self._inner_steps(clock)) + min(clock.steps, 1) + 1

    def events(self, clock: Clock) -> Events:
        """Where the times fall among the steps."""
        if self.ts is not None:
            return _locate(self.ts, clock, self.slack)
        inner = self._inner_steps(clock)
        end = [clock.last] if clock.steps else []
        steps = np.r_[clock.first, inner.start : inner.stop : inner.step, end].astype(np.int32)
        return Events(clock.times(steps), steps, np.zeros(len(steps)), True)

    def _inner_steps(self, clock: Clock) -> range:
        if self.every is None or self.every > clock.last:
            return range(0)
        return range((clock.first // self.every + 1) * self.every, clock.last, self.every)


class Record(eqx.Module):
    """Keep `fn(problem, state)` as the run goes, without keeping the fields.

    Args:
        fn: A function that JAX can trace. It returns an array, or a pytree of them. Integers and
            booleans are kept as floats, so that a failed run can make them NaN.
        every: As for `SaveAt`. With neither this nor `ts`, every step is recorded.
        ts: As for `SaveAt`.
    """

    fn: Callable[[Problem, State], Any]
    when: SaveAt

    def __init__(
        self, fn: Callable[[Problem, State], Any], *, every: int | None = None, ts: Any = None
    ) -> None:
        if not callable(fn):
            raise TypeError(must_be("fn", "a function of (problem, state)", fn))
        self.fn = fn
        self.when = SaveAt(every=1 if every is None and ts is None else every, ts=ts)


class Series(NamedTuple):
    """What a `Record` kept: `values` has one leading entry for each time in `t`."""

    t: Numeric
    values: Any


def _locate(ts: Numeric, clock: Clock, slack: float) -> Events:
    xp = namespace(ts, clock)
    traced = is_traced(ts, clock)
    slack = max(slack, tolerance(clock.dt))
    inside = (ts >= clock.t_start * (1 - slack)) & (ts <= clock.t_final * (1 + slack))
    if not is_traced(inside) and not inside.all():
        within = f"within the run, from {clock.t_start:g} to {clock.t_final:g}"
        raise ValueError(must_be("every time in ts", within, ts[~inside][0]))

    position = lax.stop_gradient(ts / clock.dt) if traced else ts / clock.dt
    nearest = xp.round(position)
    on_step = abs(position - nearest) <= slack * position
    steps = xp.where(on_step, nearest, xp.floor(position))
    steps = xp.clip(xp.nan_to_num(steps), clock.first, clock.last).astype(np.int32)
    offset = ts - steps * clock.dt
    # A traced offset is kept even on a step: it carries the derivatives by ts and dt.
    return Events(ts, steps, offset if traced else np.where(on_step, 0, offset), inside.all())
