"""Results of the newer kinds of fit, made up without the solver."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import logkg_jax as lk

T, LINE = np.linspace(0, 2, 21), lk.Grid((-4, 4), 16)


def problem_on(grid=LINE, equation=None):
    return lk.Problem(equation or lk.LogKG(-0.5, 1e-3), grid, lk.InitialData(0.0))


def traces(x=(0.0, 1.0), height=1.0):
    return lk.Observations(T, x, height * np.cos(np.add.outer(T, np.arange(len(x)))), sigma=0.1)


def result_of(problem, observations, values, **changes):
    """Its residuals are a tenth of the data, and its errors a hundredth of the values."""

    def share(of, tree):
        return jax.tree.map(lambda x: x / of if eqx.is_inexact_array_like(x) else x, tree)

    is_listed = isinstance(observations, tuple)
    data = tuple(each.u for each in observations) if is_listed else observations.u
    parts = {
        "stderr": share(100, values),
        "covariance": pd.DataFrame([[0.5]], ["lam"], ["lam"]),
        "reduced_chi2": 1.25,
        "residuals": share(10, data),
        "converged": True,
        "message": "converged",
        "warnings": (),
        "history": pd.DataFrame({"run": [1], "gain[1]": [2.0]}),
        "smoothness": {},
        "stats": {"runs": 3},
        "method": "lm",
        "scheme": lk.Leapfrog(),
        "dt": 0.1,
        "engine": "xla",
        "_bias": share(1000, values),
    }
    result = lk.FitResult(
        problem=problem, observations=observations, values=values, **parts | changes
    )
    vars(result)["prediction"] = share(10 / 9, data)
    return result


def two_experiments():
    """They share a medium. The second has another grid's worth of u0, and an `observe`."""
    (x,), wide = LINE.coords, lk.RadialGrid(5, 10)
    medium = 1 + np.exp(-(x**2))
    problems = (problem_on(equation=lk.LogKG(-0.5, 1e-3, medium)), problem_on(wide))
    values = {"lam": -0.5, "m2": medium, "u0[1]": np.linspace(1, 0, 11), "gain[1]": 2.0}
    prior = {"m2": (np.ones(16), np.full(16, 0.5)), "gain[1]": (1.5, 0.25)}
    observations = (traces(), traces([0.5, 1, 2], 3.0))
    return result_of(problems, observations, values, prior=prior, observe_names=(None, "gained"))


def learned():
    """V = w ρ² + b ρ, from a module."""
    network = eqx.nn.MLP("scalar", "scalar", 1, depth=0, key=jax.random.key(0))
    network = eqx.tree_at(
        lambda x: jax.tree.leaves(x.layers), network, [np.array([[2.0]]), np.array([3.0])]
    )
    equation = lk.KleinGordon(lambda rho, net: rho * jnp.squeeze(net(rho)), net=network)
    return result_of(
        problem_on(equation=equation), traces(), {"net": network}, amplitudes=(0.1, 0.8)
    )
