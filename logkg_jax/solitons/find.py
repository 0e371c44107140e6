"""`find_qball`."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from logkg_jax.base.arguments import check_type, integer, must_be, numbers
from logkg_jax.base.arrays import Numeric, is_traced
from logkg_jax.base.errors import SolverError
from logkg_jax.base.modes import entry_point
from logkg_jax.base.precision import has_float64
from logkg_jax.model.equation import Equation
from logkg_jax.model.klein_gordon import has_code
from logkg_jax.model.parameters import in_precision
from logkg_jax.solitons.ball import Ball, BallFamily
from logkg_jax.solitons.existence import no_ball
from logkg_jax.solitons.profile import Search, find_profile, tolerance

# A family is found in batches of one size, so that another length compiles nothing.
_BATCH = 8
# The matrices are dense.
_MOST_ELEMENTS = 500


@entry_point
def find_qball(
    equation: Equation,
    omega: Any,
    *,
    dim: int = 3,
    nodes: int = 0,
    winding: int = 0,
    elements: int | None = None,
) -> Any:
    """Find the Q-ball f(r) exp(iωt + inθ) of any equation. It needs no guess.

    The result is differentiable, to any order, by ω and by the equation's parameters. Where a bare
    call raises an error, one under `jit`, `vmap` or `grad` gives NaN.

    Args:
        equation: Any equation with no medium.
        omega: ω, which is negative for an anti-ball. A list gives a family.
        dim: The dimension of space: 1, 2 or 3.
        nodes: How often f changes its sign, in two or three dimensions.
        winding: n, in two dimensions. The ball then has the angular momentum −nQ.
        elements: The number of spectral elements, which are placed where f needs them. An error
            says so if the default is too few.

    Returns:
        A `Ball`, or for a list of frequencies a `BallFamily`.

    Raises:
        ValueError: If no ball exists at this frequency. It gives the range in which one does.
        SolverError: If the search fails.
    """
    equation = checked_equation(equation)
    kind = _checked_kind(dim, nodes, winding, elements)
    if isinstance(omega, bool | str) or omega is None:
        raise TypeError(must_be("omega", "a real number, or a list of them", omega))
    omega = numbers("omega", omega, real=True)
    if omega.ndim > 1 or not omega.size:
        raise ValueError(f"omega must be a number or a list of some, but had shape {omega.shape}.")

    # One type for all numbers, whether they are Python's, NumPy's or JAX's, compiles once.
    own = equation.with_values(**in_precision(equation.parameters, jnp.result_type(float)))
    find = _find_family if omega.ndim else find_profile
    found = find(own, jnp.asarray(omega, jnp.result_type(float)), *kind)
    profile, integrals, search = found if is_traced(found) else jax.tree.map(_on_host, found)
    if not is_traced(found) and not search.is_accurate.all():
        first = np.unravel_index(search.is_accurate.argmin(), omega.shape)
        raise _failure(equation, float(omega[first]), Search(*(x[first] for x in search)), kind[-1])
    result = BallFamily if omega.ndim else Ball
    return result(equation, profile, integrals.charge, integrals.energy, integrals.radius)


def checked_equation(equation: Equation) -> Equation:
    """Refuse what has no spherical solutions, or no potential."""
    check_type("equation", equation, Equation, "an equation, such as LogKG or KleinGordon")
    if media := [*equation.media]:
        raise ValueError(
            f"A Q-ball needs an equation that is the same everywhere, but {media[0]} is a medium. "
            f"Give it a number, as in equation.replace({media[0]}=1.0). For several, use jax.vmap."
        )
    if not has_code(equation):
        raise ValueError(
            f"The potential of {equation!r} is Python code, which a file or a pickle does not "
            "keep. Build the equation again, and find the ball with find_qball."
        )
    return equation.with_potential_checked()


def _on_host(x: Array) -> Any:
    return np.asarray(x)[()]


def _checked_kind(dim: int, nodes: int, winding: int, count: int | None) -> tuple[int, ...]:
    dim, nodes = integer("dim", dim, at_least=1), integer("nodes", nodes, at_least=0)
    winding = integer("winding", winding, at_least=-(2**31))
    if dim > 3:
        raise ValueError(must_be("dim", "1, 2 or 3", dim))
    if winding and dim != 2:
        raise ValueError(f"A ball with winding needs dim=2, but dim was {dim}.")
    if nodes and dim == 1:
        raise ValueError("In one dimension no Q-ball has a node, so nodes must be 0.")
    if count is None:
        count = 22 + 8 * nodes + (6 if winding else 0)
    if integer("elements", count, at_least=nodes + 2) > _MOST_ELEMENTS:
        raise ValueError(
            f"A ball can have at most {_MOST_ELEMENTS} elements, but this one would have {count}. "
            "Ask for fewer elements or nodes."
        )
    return dim, nodes, winding, int(count)


def _find_family(equation: Equation, omegas: Array, *kind: int) -> Any:
    if is_traced(equation, omegas):
        return _find_batch(equation, omegas, *kind)
    count = len(omegas)
    batches = np.pad(omegas, (0, -count % _BATCH), "edge").reshape(-1, _BATCH)
    found = jax.device_get([_find_batch(equation, batch, *kind) for batch in batches])
    return jax.tree.map(lambda *x: np.concatenate(x)[:count], *found)


@partial(jax.jit, static_argnums=(2, 3, 4, 5))
def _find_batch(equation: Equation, omegas: Numeric, *kind: int) -> Any:
    return jax.vmap(lambda omega: find_profile(equation, omega, *kind))(omegas)


def _failure(equation: Equation, omega: float, search: Search, count: int) -> Exception:
    lowest, highest = float(search.lowest), float(search.highest)
    if not search.exists:
        return ValueError(no_ball(equation, omega, lowest, highest))
    start = f"The search for a Q-ball at omega = {omega:.10g} failed"
    if not has_float64():
        return SolverError(
            f"{start} in single precision. Switch float64 on, with "
            'jax.config.update("jax_enable_x64", True).'
        )
    if search.has_converged:
        return SolverError(
            f"{start}: on {count} elements its error is about {search.error:.1g}, and at most "
            f"{tolerance(search.error.dtype):.1g} is accepted. Try elements={2 * count}. The "
            "potential must be smooth."
        )
    if min(omega**2 - lowest, highest - omega**2) < 0.01 * (highest - max(lowest, 0)):
        cause = "It is very near an end of the range of frequencies, where the ball is very wide."
    else:
        cause = (
            "There may be none, as when V falls like −ρ³ in three dimensions. Or the potential is "
            f"not smooth, or the ball needs elements={2 * count}."
        )
    stage = "Newton's iteration did not converge" if search.has_arrived else "no shot reached 0"
    return SolverError(f"{start}: {stage}. {cause}")
