"""The force on the field, and the account of what damping takes and a source gives."""

from jaxtyping import Array

from logkg_jax.base.arrays import Field, Scalar, modulus_squared
from logkg_jax.base.precision import cast
from logkg_jax.model.problem import Problem
from logkg_jax.schemes.scale_factor import scaled
from logkg_jax.schemes.state import State
from logkg_jax.space.norms import inner
from logkg_jax.space.operators import laplacian, pin


def damping_for(problem: Problem, u: Field) -> Array | None:
    """γ in the precision of `u`, if there is any."""
    return cast(problem.damping, u.dtype)


def source_at(problem: Problem, t: Scalar, u: Field) -> Field | None:
    """f(t) in the precision of `u`, if there is any."""
    source = problem.sampled_source
    return None if source is None else pin(problem.grid, cast(source.at(t), u.dtype))


def force(problem: Problem, u: Field, source: Field | None, t: Scalar | None = None) -> Field:
    """Δ_h u/a² − V′(|u|²) u + f. Only an expansion needs the time `t`."""
    bend = laplacian(problem.grid, u)
    if t is not None:
        bend = scaled(problem, t, -2, bend)
    elif problem.expansion is not None:
        raise TypeError("With an expansion, force needs the time: force(problem, u, source, t).")
    own = bend - problem.equation.slope(u) * u
    return own if source is None else own + source


def with_loss(problem: Problem, state: State, share: Array | None, v: Field) -> State:
    """`state`, after damping has taken this `share` of |v|² at each node."""
    if share is None:
        return state
    lost = problem.grid.integrate(share * modulus_squared(v))
    return state.replace(energy_lost=state.energy_lost + lost)


def with_work(problem: Problem, state: State, source: Field | None, displacement: Field) -> State:
    """`state`, after the source has pushed the field through `displacement`."""
    if source is None:
        return state
    work = 2 * inner(problem.grid, source, displacement).real
    return state.replace(work_done=state.work_done + work)
