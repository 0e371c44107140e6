"""Expansion for the schemes that step the pair (u, v).

With the momentum π = a³v the equation has no Hubble friction, and its energy is

    E = ‖π‖²/a³ + a ‖∇_h u‖² + a³ ∫ V.

What E gains from a alone, with u and π held, is the expansion's work. The state keeps v, so where
π stays the same v falls as a⁻³. A scheme can use this in two ways:

- It holds a at its value in the middle of each substep, and moves it in between with `rescaled`.
  A symmetric sequence of such substeps keeps its order.
- It kicks v by `force` at the kick's own time, and follows a(t) through each `Drift`.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from logkg_jax.base.arrays import Field, Scalar, modulus_squared
from logkg_jax.base.precision import cast
from logkg_jax.model.problem import Problem
from logkg_jax.schemes.forcing import with_loss
from logkg_jax.schemes.scale_factor import scale_at, with_scale_checked
from logkg_jax.schemes.state import State
from logkg_jax.space.norms import gradient_inner

# A drift reads a(t) at its ends and at three Gauss points, as shares of its length.
_GAP = 0.15**0.5
DRIFT_POINTS = (0.0, 0.5 - _GAP, 0.5, 0.5 + _GAP, 1.0)
# The weights of those five values in the slope, at the end, of the quartic through them.
_END_SLOPE = np.linalg.solve(np.vander(DRIFT_POINTS, increasing=True).T, np.arange(5)).tolist()


class Stored(NamedTuple):
    """‖∇_h u‖² and ∫ V, which have the weights a and a³ in the energy."""

    gradient: Array
    potential: Array

    @classmethod
    def of(cls, problem: Problem, u: Field) -> Self:
        potential = problem.grid.integrate(sum(problem.equation.potential_terms(u)))
        return cls(gradient_inner(problem.grid, u, u), potential)

    def work(self, old: Array, new: Array) -> Array:
        """What they gain as a moves from `old` to `new`."""
        return (new - old) * self.gradient + (new**3 - old**3) * self.potential


def rescaled(problem: Problem, state: State, start: Scalar, end: Scalar) -> State:
    """`state`, after a has moved from its value at one time to that at another, with u and π held.

    Its work is booked exactly.
    """
    old, new = scale_at(problem, start), scale_at(problem, end)
    dilution = (old / new) ** 3
    kinetic = old**3 * (dilution - 1) * problem.grid.integrate(modulus_squared(state.v))
    work = kinetic + Stored.of(problem, state.u).work(old, new)
    return with_scale_checked(state, old, new).replace(
        v=cast(dilution, state.v.dtype) * state.v, work_done=state.work_done + work
    )


class Drift(NamedTuple):
    """The flow of u_t = π/a³ and π_t = −γπ over a time `span`, with a at the `DRIFT_POINTS`."""

    span: Scalar
    scales: tuple[Array, ...]

    @classmethod
    def over(cls, problem: Problem, t: Scalar, span: Scalar) -> Self:
        """The drift from the time `t`."""
        return cls(span, tuple(scale_at(problem, t + share * span) for share in DRIFT_POINTS))

    @property
    def dilution(self) -> Array:
        """The factor by which the expansion changes v."""
        return (self.scales[0] / self.scales[-1]) ** 3

    def mean_dilution(self, decay: Array | float = 1.0) -> Array:
        """The mean of that factor so far, over the drift: u moves by this times `span` · v.

        Under damping the mean is weighted. The weight falls by `decay` between two Gauss points.
        """
        inner = tuple((self.scales[0] / a) ** 3 for a in self.scales[1:-1])
        first, middle, last = inner if isinstance(decay, float) else cast(inner, decay.dtype)
        total = 5 * first + 8 * decay * middle + 5 * decay**2 * last
        return total / (5 + 8 * decay + 5 * decay**2)

    def apply(self, problem: Problem, state: State, z: Array | None, mean: Array | None) -> State:
        """`state` after it. With damping, z is γ · span, and `mean` is (1 − exp(−z))/z."""
        u, v = state.u, state.v
        span, dilution, volume = cast((self.span, self.dilution, self.scales[0] ** 3), u.dtype)
        state = with_scale_checked(state, *self.scales)
        if z is None or mean is None:
            reach, kept, gain = cast(self.mean_dilution(), u.dtype), dilution, dilution - 1
        else:
            decay, taken = jnp.exp(-_GAP * z), z * mean * (2 - z * mean)
            reach, kept = mean * self.mean_dilution(decay), dilution * (1 - z * mean)
            lost = taken * self.mean_dilution(decay**2)
            gain = (dilution - 1) + (lost - taken * dilution)
            state = with_loss(problem, state, volume * lost, v)
        work = volume * problem.grid.integrate(gain * modulus_squared(v))
        return state.replace(u=u + span * reach * v, v=kept * v, work_done=state.work_done + work)

    def work_in_kick(self, share: Scalar, now: Stored, first: Stored) -> Array:
        """The work on what has been stored since a step began, in the kick after this drift.

        The kick is this `share` of the drift's length. Over a step, the kicks' sum of
        a′ ‖∇_h u‖² + (a³)′ ∫ V has the order of the splitting. The rates come from the five values
        of a, so that it needs no derivative.
        """

        def rise(power: int) -> Scalar:
            changes = [a**power - self.scales[0] ** power for a in self.scales]
            return share * sum(w * change for w, change in zip(_END_SLOPE, changes, strict=True))

        gradient, potential = now.gradient - first.gradient, now.potential - first.potential
        return rise(1) * gradient + rise(3) * potential
