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
from logkg_jax.stepping.checkpoints import grouped, march_groups
from logkg_jax.stepping.clock import Clock
from logkg_jax.stepping.legs import FRAMES, Legs
from logkg_jax.stepping.march import Task, Track, needs_interpolation
from logkg_jax.stepping.probes import Probes
from logkg_jax.stepping.saving import SaveAt


class ForwardModel(eqx.Module):
    """What the probes would see of a problem, at each observed time."""

    scheme: Scheme
    dt: Numeric
    probes: Probes
    groups: Legs
    row_slots: np.ndarray
    row_steps: np.ndarray
    longest: int = eqx.field(static=True)
    slots: int = eqx.field(static=True)
    interpolates: bool = eqx.field(static=True)
    strict: bool = eqx.field(static=True)

    def __init__(
        self, scheme: Scheme, observations: Observations, dt: Numeric, *, strict: bool
    ) -> None:
        times, self.row_slots = np.unique(observations.t, return_inverse=True)
        clock = Clock.from_two(None, dt, math.ceil(times[-1] / dt))
        events = SaveAt(ts=times).events(clock)
        legs = Legs.visiting(events, FRAMES + 1)
        self.groups, self.longest = grouped(legs, clock.first, clock.last)
        self.scheme, self.dt, self.probes = scheme, clock.dt, Probes(observations.x)
        self.interpolates, self.strict = needs_interpolation(scheme, legs), strict
        self.row_steps, self.slots = np.asarray(events.step)[self.row_slots], len(times)

    def __call__(self, problem: Problem, last: Numeric) -> tuple[Array, Status]:
        """The readings, of which those after the step `last` mean nothing."""
        start = self.scheme.init(problem, self.dt, strict=self.strict)
        probes = (self.probes,)
        task = Task(problem, self.scheme, self.dt, last, probes, interpolates=self.interpolates)
        track = Track.starting(task, start)
        end, (_, readings) = march_groups(
            task, track, self.groups, np.int32(0), self.longest, (0, self.slots)
        )
        return readings[self.row_slots], end.state.status
