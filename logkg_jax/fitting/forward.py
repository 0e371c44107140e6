"""The run inside a fit."""

import math
from typing import Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from logkg_jax.base.arrays import Numeric
from logkg_jax.model.problem import Problem
from logkg_jax.schemes.fixed_counts import with_each_newton
from logkg_jax.schemes.scheme import Scheme
from logkg_jax.schemes.state import State, Status
from logkg_jax.space.grid import Grid
from logkg_jax.stepping import engine as xla_engine
from logkg_jax.stepping.clock import Clock
from logkg_jax.stepping.engine_choice import engine_of
from logkg_jax.stepping.fused_newton import FusedNewton
from logkg_jax.stepping.loop import integrate, integrate_differentiable, zero_buffers
from logkg_jax.stepping.outputs import entry_shapes
from logkg_jax.stepping.rows import RowShape
from logkg_jax.stepping.saving import Probes, Record, Recorder, SaveAt
from logkg_jax.stepping.schedule import BlockRows, Blocks, SaveSchedule
from logkg_jax.stepping.spec import Carry, RunSpec

# The derivatives that a run must allow: none, those of forward mode, or all.
Mode = Literal["value", "forward", "reverse"]

# Fewer probes cost nothing to interpolate, and can then move without a new compilation.
_MANY_PROBES = 64


class ForwardModel(eqx.Module):
    """What probes would see of a problem, at each of some distinct and rising `times`.

    It is a traced `solve` whose schedule is made beforehand. So the times are leaves, and new data
    of one shape compile nothing.

    Attributes:
        blocks: In rows if it is `reversible`. The plain loop compiles in half the time.
        steps: For each time, the step at or before it.
    """

    scheme: Scheme
    dt: Numeric
    times: np.ndarray
    steps: np.ndarray
    blocks: Blocks | BlockRows
    interpolates: bool = eqx.field(static=True)
    row_shape: RowShape | None = eqx.field(static=True)
    strict: bool = eqx.field(static=True)
    engine: str = eqx.field(static=True)

    def __init__(
        self,
        scheme: Scheme,
        times: np.ndarray,
        dt: Numeric,
        *,
        strict: bool,
        engine: str,
        reversible: bool = False,
        shortest_dt: Numeric | None = None,
    ) -> None:
        """Models for `dt` and for `shortest_dt` have one shape, and so share their programs."""
        schedule = _schedule(times, dt)
        self.scheme, self.dt, self.strict, self.engine = scheme, schedule.clock.dt, strict, engine
        self.times, self.steps = times, np.asarray(schedule.times[-1].step)
        self.row_shape = RowShape.for_whole_run(schedule)
        self.interpolates = schedule.blocks.need_interpolation(scheme)
        if reversible or self.row_shape is not None:
            self.blocks = schedule.in_rows()
        else:
            longest = schedule if shortest_dt is None else _schedule(times, shortest_dt)
            length = max(len(schedule.blocks.stop), len(longest.blocks.stop))
            self.blocks = schedule.blocks.padded(length, schedule.clock.last)

    def __call__(
        self, problem: Problem, probes: Recorder, end: Numeric, mode: Mode
    ) -> tuple[Array, Status]:
        """The readings, of which those after the time `end` mean nothing."""
        clock, record = Clock.of_no_steps(self.dt), {"probes": Record(probes)}
        spec = RunSpec(problem, self.scheme, clock, record=record, interpolates=self.interpolates)
        spec = spec.replace(row_shape=self.row_shape, engine=self.engine)
        last = (self.steps * (self.times <= end)).max()
        start = Carry.at_start(spec, self.scheme.init(problem, self.dt, strict=self.strict), last)
        if isinstance(self.blocks, BlockRows):
            carry, (_, readings) = integrate_differentiable(spec, start, self.blocks)
            return readings, carry.state.status

        advance = engine_of(spec).advance
        if mode == "forward" and self.engine == "fused":
            # A whole kernel has no derivative, but XLA's step with kernels for its solves has.
            advance = xla_engine.advance
            spec = spec.replace(scheme=with_each_newton(self.scheme, FusedNewton), engine="xla")
        buffers = zero_buffers(entry_shapes(spec, start.state), (0, len(self.times)))
        first = jnp.int32(0)
        carry, (_, readings) = integrate(advance, spec, start, buffers, self.blocks, first)
        return readings, carry.state.status


class Nodes(eqx.Module):
    """Probes that all lie on nodes, as those of whole snapshots do, and so need no weights."""

    indices: tuple[np.ndarray, ...]

    def __call__(self, problem: Problem, state: State) -> Array:
        return state.u[self.indices]


def probes_at(x: np.ndarray, grid: Grid | None) -> Probes | Nodes:
    """What reads the field at `x`. `grid` is `None` if it moves with the unknowns."""
    probes = Probes(x)
    if grid is None or len(x) < _MANY_PROBES:
        return probes
    indices = []
    for places, coords, h in zip(np.asarray(probes.x).T, grid.coords, grid.spacing, strict=True):
        nodes = np.ravel(coords)
        nearest = np.rint((places - nodes[0]) / h).astype(np.int32).clip(0, len(nodes) - 1)
        if np.abs(nodes[nearest] - places).max() > 1e-11 * h:
            return probes
        indices.append(nearest)
    return Nodes(tuple(indices))


def _schedule(times: np.ndarray, dt: Numeric) -> SaveSchedule:
    clock = Clock.from_two(None, dt, math.ceil(times[-1] / dt))
    return SaveSchedule.of(clock, [SaveAt(ts=[]), SaveAt(ts=times)])
