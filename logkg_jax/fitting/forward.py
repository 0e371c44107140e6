"""The run inside a fit."""

import math

import equinox as eqx
import numpy as np
from jaxtyping import Array

from logkg_jax.base.arrays import Numeric
from logkg_jax.fitting.observations import Observations
from logkg_jax.model.problem import Problem
from logkg_jax.schemes.scheme import Scheme
from logkg_jax.schemes.state import Status
from logkg_jax.stepping.clock import Clock
from logkg_jax.stepping.loop import integrate_differentiable
from logkg_jax.stepping.rows import RowShape
from logkg_jax.stepping.saving import Probes, Record, SaveAt
from logkg_jax.stepping.schedule import BlockRows, SaveSchedule
from logkg_jax.stepping.spec import Carry, RunSpec


class ForwardModel(eqx.Module):
    """What the probes would see of a problem, at each observed time.

    It is a traced `solve` whose schedule is made beforehand. So the times are leaves, and new data
    of one shape compile nothing.

    Attributes:
        row_entries: For each row of the data, its place among the distinct times.
        row_steps: For each row, the step at or before its time.
    """

    scheme: Scheme
    dt: Numeric
    probes: Probes
    rows: BlockRows
    row_entries: np.ndarray
    row_steps: np.ndarray
    interpolates: bool = eqx.field(static=True)
    row_shape: RowShape | None = eqx.field(static=True)
    strict: bool = eqx.field(static=True)
    engine: str = eqx.field(static=True)

    def __init__(
        self, scheme: Scheme, observations: Observations, dt: Numeric, *, strict: bool, engine: str
    ) -> None:
        times, self.row_entries = np.unique(observations.t, return_inverse=True)
        clock = Clock.from_two(None, dt, math.ceil(times[-1] / dt))
        schedule = SaveSchedule.of(clock, [SaveAt(ts=[]), SaveAt(ts=times)])
        self.scheme, self.dt, self.probes = scheme, clock.dt, Probes(observations.x)
        self.rows, self.strict, self.engine = schedule.in_rows(), strict, engine
        self.row_shape = RowShape.for_whole_run(schedule)
        self.interpolates = schedule.blocks.need_interpolation(scheme)
        self.row_steps = np.asarray(schedule.times[-1].step)[self.row_entries]

    def __call__(self, problem: Problem, last: Numeric) -> tuple[Array, Status]:
        """The readings, of which those after the step `last` mean nothing."""
        clock, record = Clock.of_no_steps(self.dt), {"probes": Record(self.probes)}
        spec = RunSpec(problem, self.scheme, clock, record=record, interpolates=self.interpolates)
        spec = spec.replace(row_shape=self.row_shape, engine=self.engine)
        start = Carry.at_start(spec, self.scheme.init(problem, self.dt, strict=self.strict), last)
        end, (_, readings) = integrate_differentiable(spec, start, self.rows)
        return readings[self.row_entries], end.state.status
