"""The optimisers. Each improves a search's best point, and says whether it came to rest.

`tolerance` is a change of χ² that no longer matters. They are SciPy's, which honour bounds and run
on the host, where a fit can show its progress and be interrupted.
"""

import contextlib
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

from logkg_jax.base.arguments import choice, integer, must_be
from logkg_jax.fitting.linearised import FEW_UNKNOWNS
from logkg_jax.fitting.misfit import Misfit
from logkg_jax.fitting.search import Search
from logkg_jax.fitting.uncertainty import gauss_newton_step, remaining_gain
from logkg_jax.fitting.unknowns import Unknowns

Minimiser = Callable[[Search, float], bool]

_MAX_HALVINGS = 30


class _AtRest(Exception):
    """Ends SciPy's search, which has no callback before release 1.16."""


def choose_minimiser(
    method: Any, unknowns: Unknowns, max_iterations: int | None
) -> tuple[str, Minimiser]:
    """The name of the method and its function, for `fit`'s arguments."""
    if max_iterations is not None:
        integer("max_iterations", max_iterations, at_least=1)
    if not isinstance(method, str):
        if not (hasattr(method, "init") and hasattr(method, "update")):
            raise TypeError(
                must_be("method", "'auto', 'lm', 'lbfgs' or an optax optimiser", method)
            )
        return "optax", partial(descend, optimiser=method, limit=max_iterations or 1000)
    if choice("method", method, ["auto", "lm", "lbfgs"]) == "auto":
        few = not unknowns.fields and sum(each.size for each in unknowns.members) <= FEW_UNKNOWNS
        method = "lm" if few else "lbfgs"
    if method == "lm":
        return method, partial(levenberg_marquardt, limit=max_iterations or 100)
    return method, partial(lbfgs, limit=max_iterations or 1000)


def levenberg_marquardt(search: Search, tolerance: float, *, limit: int) -> bool:
    """In its trust-region form, which honours bounds and shortens a step whose run fails."""
    at_rest = _trust_region(search, tolerance, limit)
    if at_rest and _leap_in_eps(search):
        return _trust_region(search, tolerance, limit)
    return at_rest


def _leap_in_eps(search: Search) -> bool:
    """A tiny ε has no slope in ln ε to follow. Try the Gauss–Newton step in ε² instead."""
    logarithmic, before = search.misfit.unknowns.where("is_logarithmic"), search.cost
    if not logarithmic.any():
        return False
    step = gauss_newton_step(np.nan_to_num(search.linearised().jacobian()), search.residuals)
    if (step[logarithmic] > 1).all():
        step[logarithmic] = np.log1p(2 * step[logarithmic]) / 2
        search.evaluate(search.best + step)
    return search.cost < before


def _trust_region(search: Search, tolerance: float, limit: int) -> bool:
    # SciPy's first step is as long as its starting point, so that point is all ones.
    origin = search.best - search.sizes

    def residuals(z: np.ndarray) -> np.ndarray:
        return search.evaluate(origin + search.sizes * z)

    def jacobian(z: np.ndarray) -> np.ndarray:
        vector = np.clip(origin + search.sizes * z, search.lower, search.upper)
        slopes = np.nan_to_num(search.linearised(vector).jacobian()) * search.sizes
        # A small gain may only mean a short step. What a full step would gain does not.
        if remaining_gain(slopes, search.residuals) <= 0.01 * tolerance * _variance(search):
            raise _AtRest
        return slopes

    with np.errstate(all="ignore"), contextlib.suppress(_AtRest):
        found = optimize.least_squares(
            residuals,
            np.ones_like(origin).clip(*_scaled_limits(search, origin, search.sizes)),
            jacobian,
            bounds=_scaled_limits(search, origin, search.sizes),
            ftol=1e-14,
            xtol=1e-14,
            gtol=1e-15,
            max_nfev=limit + 1,
        )
        return found.status > 0
    return True


def lbfgs(search: Search, tolerance: float, *, limit: int) -> bool:
    """L-BFGS-B, in variables that even out the scales of the unknowns and of the penalty."""
    near, costs = search.linearised(), [search.cost]
    origin = search.best

    def cost_and_gradient(z: np.ndarray) -> tuple[float, np.ndarray]:
        cost, gradient = search.cost_and_gradient(origin + near.precondition(z))
        # The line search backs away from a finite wall, but gives up at an infinite one.
        return min(cost, 10 * costs[0]), near.precondition(gradient) * (cost < 10 * costs[0])

    def stop_at_rest(_: np.ndarray) -> None:
        costs.append(search.cost)
        if _at_rest(search, costs, tolerance, patience=10):
            raise StopIteration

    optimize.minimize(  # type: ignore[call-overload]
        cost_and_gradient,
        np.zeros_like(origin),
        jac=True,
        method="L-BFGS-B",
        bounds=optimize.Bounds(*_scaled_limits(search, origin, 1 / np.sqrt(near.stiffness))),
        callback=stop_at_rest,
        options={"maxiter": limit, "maxcor": 30, "ftol": 0, "gtol": 0},
    )
    return len(costs) <= limit


def descend(search: Search, tolerance: float, *, optimiser: Any, limit: int) -> bool:
    """Any optax optimiser, on a dict of each unknown's entries. Steps are clipped to the bounds."""
    vector, costs = search.best, [search.cost]
    cost, gradient = search.cost_and_gradient(vector)
    state = optimiser.init(_by_name(search.misfit, jnp.asarray(vector)))
    for _ in range(limit):
        step, state = _optax_step(optimiser, search.misfit, state, vector, cost, gradient)
        for halvings in range(_MAX_HALVINGS):
            trial = np.clip(vector + jax.device_get(step) / 2**halvings, search.lower, search.upper)
            cost, gradient = search.cost_and_gradient(trial)
            if np.isfinite(cost):
                break
        else:
            return False
        vector = trial
        # Not the best cost, which stands still while momentum swings about the minimum.
        costs.append(cost)
        if _at_rest(search, costs, tolerance, patience=50):
            return True
    return False


@partial(jax.jit, static_argnums=0)
def _optax_step(
    optimiser: Any, misfit: Misfit, state: Any, vector: Any, cost: Any, gradient: Any
) -> tuple:
    import optax

    def joined(parts: dict[str, Any]) -> Any:
        return jnp.concatenate([parts[each.name] for each in misfit.unknowns.members])

    def cost_of(parts: dict[str, Any]) -> Any:
        return jnp.nan_to_num(jnp.sum(misfit(joined(parts))[0] ** 2), nan=np.inf)

    slope = _by_name(misfit, gradient)
    step, state = optax.with_extra_args_support(optimiser).update(
        slope, state, _by_name(misfit, vector), value=cost, grad=slope, value_fn=cost_of
    )
    return joined(step), state


def _by_name(misfit: Misfit, vector: Any) -> dict[str, Any]:
    return {each.name: vector[part] for each, part in misfit.unknowns}


def _scaled_limits(search: Search, origin: np.ndarray, scale: np.ndarray) -> tuple:
    return (search.lower - origin) / scale, (search.upper - origin) / scale


def _at_rest(search: Search, costs: list[float], tolerance: float, *, patience: int) -> bool:
    change = np.ptp(costs[-1 - patience :]) if len(costs) > patience else np.inf
    return bool(change <= tolerance * _variance(search))


def _variance(search: Search) -> float:
    """χ² is measured against the noise: the stated one, or the residuals if they are smaller."""
    return min(1, search.cost / search.count)
