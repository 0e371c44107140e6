"""The scale factor as every scheme reads it: a³ in an integral, 1/a² in Δ, and the checks.

With no expansion each function gives its argument back, and so adds nothing to a program.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from logkg_jax.base.arrays import Numeric, Scalar, Tree, is_traced
from logkg_jax.base.precision import cast
from logkg_jax.model.expansion import Expansion, SampledExpansion
from logkg_jax.model.problem import Problem
from logkg_jax.schemes.state import Cause, State
from logkg_jax.space.operators import largest_eigenvalue

# At this scale factor no wave on the grid limits the step.
_VAST = np.array(1e15)


def scale_at(problem: Problem, t: Scalar) -> Array:
    """a(t) in the precision of the time, or NaN where it is not positive and finite."""
    if problem.expansion is None:
        return jnp.ones((), float)
    a = problem.expansion.a(t)
    return a * jnp.where((a > 0) & (a < np.inf), 1, np.nan)


def scaled(problem: Problem, t: Scalar, power: int, tree: Tree) -> Tree:
    """Each array times this power of a(t), in its own precision."""
    if problem.expansion is None:
        return tree
    factor = scale_at(problem, t) ** power
    return jax.tree.map(lambda x: cast(factor, x.dtype) * x, tree)


def time_of(problem: Problem, state: Any) -> Scalar:
    """The time of a state or a frame. Only with an expansion must it have one."""
    if problem.expansion is not None and not hasattr(state, "t"):
        raise TypeError("With an expansion, state must have a time t for each of its fields.")
    return getattr(state, "t", 0.0)


def with_scale_checked(state: State, *scales: Array) -> State:
    """`state`, failed unless these values of `scale_at` are numbers."""
    is_valid = ~jnp.isnan(sum(scales))
    return state.replace(status=state.status.require(is_valid, Cause.INVALID_INPUT, state.step))


def shortest_wave(problem: Problem, t: Scalar = 0.0) -> Numeric:
    """The largest eigenvalue of −Δ_h/a², in NumPy if all is concrete. It has no derivative by a."""
    eigenvalue = largest_eigenvalue(problem.grid)
    if problem.expansion is None:
        return eigenvalue
    return eigenvalue / _values(problem.expansion, t) ** 2


def frozen_at(problem: Problem, t: Scalar) -> Problem:
    """`problem` with a(t) for its scale factor at all times, for the checks of a start at `t`.

    A concrete a(t) that is not positive is refused.
    """
    if problem.expansion is None:
        return problem
    if complaint := bad_scale(problem, t):
        raise ValueError(complaint)
    return _frozen(problem, _values(problem.expansion, t))


def at_any_time(problem: Problem) -> Problem:
    """`problem` with only those step limits that hold whatever a is, unless it is `frozen_at`."""
    if problem.expansion is None or isinstance(problem.expansion, SampledExpansion):
        return problem
    return _frozen(problem, _VAST)


def bad_scale(problem: Problem, times: Scalar) -> str | None:
    """What to say if a(t) is known not to be positive and finite at one of these times."""
    if problem.expansion is None or is_traced(problem.expansion, times):
        return None
    values = np.ravel(_values(problem.expansion, times))
    if not (is_bad := ~((values > 0) & (values < np.inf))).any():
        return None
    first = is_bad.argmax()
    return (
        "The expansion's scale factor a(t) must be positive and finite, but is "
        f"{values[first]:g} at t = {np.ravel(times)[first]:g}."
    )


def _frozen(problem: Problem, a: Numeric) -> Problem:
    return eqx.tree_at(lambda each: each.expansion, problem, SampledExpansion([(0.0, a)]))


def _values(expansion: Expansion, times: Scalar) -> Numeric:
    if is_traced(expansion, times):
        return _a(*lax.stop_gradient((expansion, times)))
    with jax.ensure_compile_time_eval():
        return np.asarray(_a(expansion, np.asarray(times, float)))


@jax.jit
def _a(expansion: Expansion, times: Any) -> Array:
    return expansion.a(times)
