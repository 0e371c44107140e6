"""Expansion for the schemes of three time levels.

The field w = a^(3/2) u feels no Hubble friction, but a real mass that depends on the time:

    w_tt − Δw/a² + (V′(|w|²/a³) − μ) w = a^(3/2) (f − γ u_t),      μ = (a^(3/2))″ / a^(3/2).

So a scheme steps w with its own residual, and keeps its charge. Each step holds a at its middle
level, and takes w in units of a^(3/2) there. With r± = (a±/a)^(3/2) the levels are then

    w± = r± u ± τ (v ± τ/2 · b),

where the state's v is u_t, and its acceleration b is u_tt + 3H u_t. A table has no a″, so μ is the
second difference of r over its mean r̄ = (r₊ + r₋)/2. That makes δ_t²w − μ w̄ = b/r̄.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

from jaxtyping import Array

from logkg_jax.base.arrays import Field, Scalar, modulus_squared
from logkg_jax.base.precision import cast
from logkg_jax.model.problem import Problem
from logkg_jax.schemes.forcing import damping_for, source_at
from logkg_jax.schemes.implicit import Background, Levels
from logkg_jax.schemes.scale_factor import scale_at, scaled
from logkg_jax.schemes.scheme import Energy, potential_of
from logkg_jax.schemes.state import State
from logkg_jax.space.grid import Grid
from logkg_jax.space.norms import inner

GradientEnergy = Callable[[Grid, Field, Field], Array]


class Stretch(NamedTuple):
    """r₋ − 1 and r₊ − 1."""

    before: Array
    after: Array

    @classmethod
    def at(cls, problem: Problem, t: Scalar, dt: Array) -> Self:
        return cls(*(cast(_ratio(problem, t, span) - 1, dt.dtype) for span in (-dt, dt)))


class StretchedBackground(Background):
    """The scale factor at a step's three levels."""

    stretch: Stretch

    def levels(self, u: Levels) -> Levels:
        """Those of w, from the levels that the same state would have with no expansion."""
        before, after = self.stretch
        mean = (before + after) / 2
        return u._replace(
            previous=u.previous + before * u.current,
            next=u.next + after * u.current,
            mean=u.mean + mean * u.current,
            acceleration=u.acceleration / (1 + mean),
        )


def background_at(problem: Problem, t: Scalar, dt: Array) -> Background:
    """That of the step which is centred on `t`."""
    stretch = Stretch.at(problem, t, dt)
    # A bad scale factor at any level shows in this one.
    a = scale_at(problem, t) + 0 * (stretch.before + stretch.after)
    return StretchedBackground(cast(a, dt.dtype), stretch)


def carried(
    problem: Problem, state: State, span: Array, moving: Field, v: Field
) -> tuple[Field, Field]:
    """u a time `span` after the state's, at the mean velocity `moving`; and `v`, diluted so far."""
    if problem.expansion is None:
        return state.u + span * moving, v
    ratio = _ratio(problem, state.t, span)
    span, dilution = cast((span / ratio, ratio**-2), state.u.dtype)
    return state.u + span * moving, dilution * v


def energy_towards(
    gradient_energy: GradientEnergy, problem: Problem, state: State, dt: Array, side: int
) -> Energy:
    """The scheme's energy, from the state's level and the next or, on the `side` −1, the last.

    It is that of a static universe for those two levels of w, with the kinetic term of u. One more
    term centres it on the state's time.
    """
    grid, u, b, span = problem.grid, state.u, state.acceleration, side * dt
    stretch = cast(_ratio(problem, state.t, span) - 1, u.dtype)
    velocity = state.v + span / 2 * b
    other = u + (stretch * u + span * velocity)
    kinetic = grid.integrate(modulus_squared(velocity))
    gradient = scaled(problem, state.t, -2, gradient_energy(grid, *(u, other)[::side]))
    here, there = potential_of(problem, u), potential_of(problem, other)
    total = kinetic + gradient + (here.total + there.total) / 2 + stretch * inner(grid, b, u).real
    scale = kinetic + abs(gradient) + (here.scale + there.scale) / 2
    return scaled(problem, state.t, 3, Energy(total, scale))


def with_expansion_work(
    gradient_energy: GradientEnergy, problem: Problem, old: State, new: State, dt: Array
) -> State:
    """`new`, with the work that the expansion has done in the step from `old`.

    The two states see the same two levels of w under different values of a. The rest is what the
    scheme's equation, times w₊ − w₋, has beyond the work of the source and the loss to damping.
    """
    grid, u, v, b = problem.grid, new.u, new.v, new.acceleration
    moved = energy_towards(gradient_energy, problem, new, dt, -1).total
    moved -= energy_towards(gradient_energy, problem, old, dt, 1).total
    before, after = Stretch.at(problem, new.t, dt)
    mean, stretched = (before + after) / 2, (after - before) * u
    rest = mean / (1 + mean) * inner(grid, b, stretched + 2 * dt * v).real
    if (source := source_at(problem, new.t, u)) is not None:
        rest += inner(grid, source, stretched).real
    if (damping := damping_for(problem, u)) is not None:
        rest -= inner(grid, damping * v, stretched).real
    return new.replace(work_done=new.work_done + (moved + scaled(problem, new.t, 3, rest)))


def _ratio(problem: Problem, t: Scalar, span: Scalar) -> Array:
    return (scale_at(problem, t + span) / scale_at(problem, t)) ** 1.5
