"""What the energy says of a run: how far it has drifted, and whether the field runs away.

With I = ∫|u|², K = ∫|u_t|² and N = ∫|∇u|² + V′|u|², the equation gives I″/2 = K − N, and for ε = 0
that is 2K − λI − E. So for λ ≤ 0, once I′ > 0 and −λI > E, nothing can stop I from growing.
No such bound is known for another potential, whose runaway is an overflow like any other.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array

from logkg_jax.base.arrays import Numeric, modulus_squared, namespace
from logkg_jax.base.errors import warn
from logkg_jax.base.precision import ulp
from logkg_jax.model.problem import Problem
from logkg_jax.schemes.forcing import force
from logkg_jax.schemes.state import Cause, State, Status
from logkg_jax.space.norms import inner
from logkg_jax.space.radial import RadialGrid

_TOLERATED = 0.03
# Leapfrog's bounded error is (ωτ)²/4, so a step that resolves the field stays below this.
_GROSS = 0.3
_SYMPTOMS = (Cause.UNSTABLE, Cause.UNCONVERGED, Cause.NOT_UNIQUE, Cause.OVERFLOW, Cause.DRIFT)
# A step that fails before I has grown by this factor is at fault, whatever the field's fate.
_GROWTH = 100


class EnergyRange(NamedTuple):
    """The first, lowest and highest energy seen, and the scale of its errors.

    That is the largest sum of the energy's |terms|, of the work done, or of the energy lost.
    """

    first: Numeric
    lowest: Numeric
    highest: Numeric
    scale: Numeric

    @classmethod
    def empty(cls, dtype: DTypeLike) -> "EnergyRange":
        """The range before any energy has been seen."""
        return cls(*np.array([0, np.inf, -np.inf, 0], jnp.finfo(dtype).dtype))

    def joined(self, later: "EnergyRange") -> "EnergyRange":
        """The range of this part of a run and a later one together."""
        xp = namespace(self, later)
        return EnergyRange(
            first=xp.where(self.lowest > self.highest, later.first, self.first),
            lowest=xp.minimum(self.lowest, later.lowest),
            highest=xp.maximum(self.highest, later.highest),
            scale=xp.maximum(self.scale, later.scale),
        )

    def including(self, amount: Numeric) -> "EnergyRange":
        """This range, with a scale no smaller than an `amount` of work or loss."""
        amount = jnp.abs(lax.stop_gradient(amount)).astype(self.scale.dtype)
        return self._replace(scale=jnp.maximum(self.scale, amount))

    @property
    def is_gross(self) -> Numeric:
        """Whether the drift shows that the field is wrong."""
        # While a pulse is still far off, some terms of the balance underflow and others do not.
        precision = jnp.finfo(self.scale.dtype)
        return (self.drift > _GROSS) & (self.scale > precision.tiny / precision.eps)

    def warn_if_drifting(self) -> None:
        """Warn if a concrete run's energy has strayed far."""
        if self.drift > _TOLERATED:
            warn(
                f"The energy has drifted by {self.drift:.0%} of the size of its terms. With "
                "Leapfrog, reduce dt or use DiscreteGradient; in float32, use float64."
            )

    @property
    def drift(self) -> Numeric:
        """The largest change of the energy over its scale, with 0/0 as 0."""
        xp = namespace(self)
        first, lowest, highest, scale = map(xp.asarray, self)
        return xp.maximum(highest - first, first - lowest) / xp.where(scale == 0, 1, scale)


@jax.jit
def final_status(problem: Problem, last_good: State, balance: Numeric, stopped: Any) -> Status:
    """The state's status, with `RUNAWAY` for a cause where that is behind the failure.

    A good run that reached its end during a runaway gets that cause too, but no bad step.

    `balance` is the run's conserved energy, with what damping took and without the source's work.
    """
    code, step = last_good.status.code, last_good.status.step
    is_symptom = jnp.isin(code, jnp.array([cause.value for cause in _SYMPTOMS]))
    has_ended = last_good.status.ok & jnp.logical_not(stopped)
    if not _obeys_the_bound(problem):
        return last_good.status
    runaway = (is_symptom | has_ended) & _is_running_away(problem, last_good, balance)
    return Status(jnp.where(runaway, Cause.RUNAWAY.value, code), step)


def may_have_run_away(problem: Problem, end: State) -> bool:
    """A cheap test of a concrete run, so that most need not compile the real one."""
    slabs = problem.grid.slabs
    if not _obeys_the_bound(problem) or problem.equation.parameters["lam"] > 0:
        return False
    if isinstance(problem.grid, RadialGrid) or (slabs is not None and slabs.spans_hosts):
        return True
    first, last = (
        np.linalg.norm(np.ravel(np.asarray(u))) for u in (problem.initial_fields()[0], end.u)
    )
    return bool(last > (_GROWTH / 2**problem.grid.ndim) ** 0.5 * first)


def warn_if_running_away(status: Status, end: State) -> None:
    """Warn of a concrete run that reached its end only because that came before the overflow."""
    if status.cause is Cause.RUNAWAY:
        warn(
            f"The field is running away, as the equation demands: max|u| has reached "
            f"{float(abs(end.u).max()):.2g} and will grow without bound. The errors of "
            "the energy and the charge grow with it. To end a run sooner, use stop_when."
        )


def _obeys_the_bound(problem: Problem) -> bool:
    return problem.equation.is_logarithm and problem.expansion is None


@jax.jit
def _is_running_away(problem: Problem, state: State, balance: Numeric) -> Array:
    problem, state, balance = lax.stop_gradient((problem, state, balance))
    grid, u, lam = problem.grid, state.u, problem.equation.parameters["lam"]
    size = grid.integrate(modulus_squared(u))
    pull = inner(grid, u, force(problem, u, None)).real
    energy = balance - state.energy_lost + state.work_done
    # A wave that an explicit scheme amplifies is short, so its own force pulls it back.
    doomed = (lam <= 0) & (pull > 0) & (inner(grid, u, state.v).real > 0)
    doomed &= energy < -lam * size + ulp(u.dtype) ** 0.5 * pull
    return doomed & (size > _GROWTH * grid.integrate(modulus_squared(problem.initial_fields()[0])))
