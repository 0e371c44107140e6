"""The reference of a convergence study: a function, a run, or an exact state if it is exact."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from logkg_jax.base.arguments import numbers
from logkg_jax.base.arrays import Numeric
from logkg_jax.base.closure import must_trace
from logkg_jax.exact import ExactState
from logkg_jax.model.box import TAIL
from logkg_jax.model.logkg import LogKG
from logkg_jax.model.problem import Problem
from logkg_jax.model.sampling import check_arity, spread
from logkg_jax.solitons.states import OTHER_EQUATION, BallState
from logkg_jax.space.grid import Grid
from logkg_jax.space.interpolation import resample
from logkg_jax.stepping.solution import Solution

NOT_EXACT = {
    "_other_equation": OTHER_EQUATION,
    "_own_equation": "the equation is your own",
    "_forced": "the damping or the source acts on the field",
    "_cut_off": "the state reaches the edge of the box by t_final",
}
_FORCE_SAMPLES = 64
# A force or a wall may disturb an exact state by this share of the run's error, or of the field.
_OF_ERROR, _OF_FIELD = 0.03, 1e-12


@dataclasses.dataclass(frozen=True)
class ReferenceFunction:
    """A user's u(t, x, …), with the concrete grid of one of the runs."""

    function: Callable[..., Any]
    grid: Grid

    def at(self, t: Numeric, grid: Grid) -> tuple[Array, Array]:
        """The field on a run's traced grid, and whether it could be had."""
        check_arity("reference", self.function, ("t", *grid.axes), grid)
        with must_trace("reference"):
            try:
                values, is_right = self.function(t, *grid.coords), jnp.array(True)
            except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError):
                # Like a source, it may use NumPy on the coordinates.
                values = self.function(
                    t, *self.grid.replace(cells=grid.cells, boundary=grid.boundary).coords
                )
                is_right = _is_same_box(self.grid, grid)
        return jnp.asarray(spread("reference", numbers("reference", values), grid)), is_right


def frame_on_grid(reference: Solution, t: Numeric, grid: Grid) -> tuple[Array, Array]:
    """The reference at the time `t`, and whether it has that time and the same box."""
    fine, times = reference.problem.grid, jnp.asarray(reference.t)
    if fine.boundary != grid.boundary:
        raise ValueError(f"reference must have the walls {grid.boundary}, not {fine.boundary}.")
    frame = jnp.nanargmin(jnp.abs(times - t))
    matches = jnp.isclose(times[frame], t, 1e-12, 0) & _is_same_box(grid, fine)
    return resample(fine, jnp.asarray(reference.u)[frame], grid), matches


def no_reference(reason: str, refined: dict[str, list[Any]]) -> str:
    """The complaint, with values for a reference run that are well beyond the `refined` ones."""
    finer = {name: values[-1] for name, values in refined.items()}
    for name in refined.keys() & {"cells", "steps"}:
        finer[name] = (8 * np.array(max(refined[name], key=np.max))).tolist()
    for name in refined.keys() & {"dt", "eps"}:
        finer[name] = float(min(refined[name])) / 8
    return (
        f"reference must be given, as {reason}. For a fine run, pass its values, such as "
        f"reference={finer}."
    )


def exact_state(state: Any, problem: Problem, refined: dict[str, list[Any]]) -> ExactState:
    """`state`, unless it is no exact state or cannot be one of this problem."""
    if not isinstance(state, ExactState):
        reason = "the problem does not start from an exact state"
    elif problem.expansion is not None:
        reason = "no exact state holds under expansion"
    elif not (problem.equation.is_logarithm or isinstance(state, BallState)):
        reason = "the exact states are those of LogKG alone, with no medium and no other potential"
    else:
        return state
    raise ValueError(no_reference(reason, refined))


def doubts_about_exact_state(problem: Problem, t_final: Numeric, error: Array) -> dict[str, Any]:
    """What may be behind a run's `error`, which is a share of the field, beside the scheme.

    The problem has passed `exact_state`.
    """
    allowed = jnp.maximum(_OF_ERROR * error, _OF_FIELD)
    tails = partial(problem.initial.tails, problem.equation, problem.grid)
    shares = [share for t in (0.0, t_final) for _, share in tails(t)]
    if isinstance(problem.initial, BallState):
        force, doubts = allowed, {"_other_equation": ~problem.initial.solves(problem.equation)}
    else:
        # For λ > 0 a disturbance of empty space grows, and may itself be the error.
        grows = problem.equation.parameters["lam"] > 0
        force = jnp.where(grows, jnp.minimum(allowed, 1e-8), allowed)
        doubts = {"_own_equation": type(problem.equation) is not LogKG}
    return {
        **doubts,
        "_cut_off": jnp.asarray([0.0, *shares]).max() > jnp.minimum(allowed, TAIL),
        "_forced": _displacement(problem, t_final) > force,
    }


def _is_same_box(one: Grid, other: Grid) -> Array:
    return jnp.allclose(jnp.asarray(one.bounds), jnp.asarray(other.bounds), 1e-12, 0)


def _displacement(problem: Problem, t_final: Numeric) -> Array:
    """By what share of the exact state damping or a source may move it."""
    if problem.damping is None and problem.source is None:
        return jnp.zeros(())

    def relative_force(t: Array) -> Array:
        u, v = map(jnp.asarray, problem.initial.at(problem.equation, problem.grid, t))
        drag = 0 if problem.damping is None else problem.damping * v
        source = 0 if problem.sampled_source is None else problem.sampled_source.at(t)
        return jnp.abs(source - drag).max() / jnp.abs(u).max()

    # Uneven times, which no periodic source can slip between.
    times = t_final * np.sqrt(np.linspace(0, 1, _FORCE_SAMPLES))
    return lax.map(relative_force, times).max() * t_final**2 / 2
