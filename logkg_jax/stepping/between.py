"""A run between its last step and the next: its state there, and the zero of `stop_when`."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array

from logkg_jax.base.arrays import Numeric, Tree, select
from logkg_jax.base.derivative import Push, with_derivative
from logkg_jax.base.precision import cast, ulp
from logkg_jax.schemes.state import State
from logkg_jax.stepping.spec import Carry, RunSpec, stop_sign


class LastStep(NamedTuple):
    """The step from `before` in which a run ends.

    Attributes:
        after: The step's result, for a scheme that does not interpolate by stepping. Without it,
            the energy's account would stand still within the step, and v would jump at its end.
    """

    spec: RunSpec
    before: State
    after: State | None

    @classmethod
    def of(cls, spec: RunSpec, state: State) -> "LastStep":
        """The step that follows `state`."""
        problem, scheme = spec.problem, spec.scheme
        is_forced = any(x is not None for x in (problem.damping, problem.source, problem.expansion))
        if scheme.interpolates_by_stepping or not (is_forced or spec.stops_between_steps(state)):
            return cls(spec, state, None)
        # It may reach past t_final, where its failure is not the run's.
        after = scheme.advance(problem, state, spec.clock.dt)
        return cls(spec, state, select(after.status.ok, after, state))

    def at(self, offset: Array, is_continuous: ArrayLike = True) -> State:
        """The state so far into the step. Unless it `is_continuous`, v is as at a saved time."""
        spec, before, after = self
        state = spec.scheme.interpolate(spec.problem, before, offset)
        if after is None:
            return state
        jump = after.v - spec.scheme.interpolate(spec.problem, before, spec.clock.dt).v
        weight = cast(jnp.where(is_continuous, offset / spec.clock.dt, 0) ** 2, jump.dtype)
        lost, work = self.blend(offset, lambda each: (each.energy_lost, each.work_done))
        return state.replace(v=state.v + weight * jump, energy_lost=lost, work_done=work)

    def blend(self, offset: Array, function: Callable[[State], Tree]) -> Tree:
        """`function` of the two states, interpolated linearly."""
        assert self.after is not None
        share = offset / self.spec.clock.dt
        return jax.tree.map(
            lambda a, b: a + share.astype(a.dtype) * (b - a),
            function(self.before),
            function(self.after),
        )

    def first_zero(self, halted: Carry, planned: Numeric) -> tuple[Array, Array]:
        """Whether `stop_when` has a zero before the next step or t_final, and its offset."""
        step, halted, planned = lax.stop_gradient((self, halted, planned))
        spec, state, dt = step.spec, step.before, step.spec.clock.dt
        reach = jnp.where(halted.stopped, dt, planned).astype(state.t.dtype)

        def bisect(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            near, far = bracket
            middle = jnp.minimum((near + far) / 2, reach)
            sign = stop_sign(spec.stop_when, spec.problem, step.at(middle))
            return select(sign == halted.sign, (middle, far), (near, middle))

        # The first trial is at `reach`, and where it finds no change of sign, so are all.
        is_open = state.status.ok & (halted.sign != 0) & (reach > 0)
        trials = jnp.where(is_open, jnp.finfo(state.u.dtype).nmant + 2, 0)
        _, far = lax.fori_loop(0, trials, bisect, (0 * reach, 2 * reach))
        stopped = halted.stopped | (is_open & (far <= reach))
        # Just past the zero, so that a run that goes on from there finds the next one.
        zero = jnp.where(is_open, jnp.minimum(far + ulp(state.u.dtype) ** 0.75 * dt, reach), 0)
        return stopped, with_derivative(zero, _tangent, self, stopped)


def restarted(spec: RunSpec, state: State, has_moved: Array) -> State:
    """An interpolated `state`, made fit to step from. Later steps count from its time."""
    state, dt = state.with_step(spec.clock.dt), spec.clock.dt
    origin = dataclasses.replace(state.origin, is_restart=state.origin.is_restart | has_moved)
    return spec.scheme.with_acceleration(spec.problem, state.replace(origin=origin), dt)


def _tangent(push: Push, offset: Array, step: LastStep, stopped: Array) -> Array:
    """The implicit function theorem for stop_when(state at `offset`) = 0."""

    def condition(offset: Array, step: LastStep, _: Array) -> Array:
        assert step.spec.stop_when is not None
        return step.spec.stop_when(step.spec.problem, step.at(offset))

    _, rate = jax.jvp(lambda s: condition(s, step, stopped), (offset,), (offset * 0 + 1,))
    return (-push(partial(condition, offset)) / jnp.where(stopped, rate, 1)).astype(offset.dtype)
