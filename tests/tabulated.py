"""One set of observations in the shapes that files take, and a user who follows advice."""

import re

import numpy as np
import pandas as pd

import logkg_jax as lk

T, X = np.array([0, 0.25, 1.125]), np.array([-0.5, 1.375])
U = np.array([[1 / 3, -2.125], [1e-7, 1234.5], [-0.1, 4]])
LONG = pd.DataFrame({"t": T.repeat(2), "x": np.tile(X, 3), "u": U.ravel()})
WIDE = LONG.pivot(index="t", columns="x", values="u")

KEYWORD = r"(?:skiprows|t_\w+)=(?:\.\.\.|-?\d+(?:\.\d+)?)|columns=(?:\[.*?\]|\{.*?\})"
# What a user takes from the instrument's settings.
KNOWN = {"t_start": -0.25, "t_step": 0.25}


def assert_holds(observations, t=T, x=X, u=U, sigma=None):
    np.testing.assert_array_equal(observations.t, np.asarray(t, float), strict=True)
    np.testing.assert_array_equal(observations.x, np.asarray(x, float), strict=True)
    np.testing.assert_array_equal(observations.u, np.asarray(u) + 0.0, strict=True)
    np.testing.assert_array_equal(observations.sigma, sigma)


def first_advice(pattern, message):
    """The first run of keywords or flags in a message."""
    run = re.search(rf"(?:{pattern})(?:,? (?:{pattern}))*", message)
    assert run, message
    return run[0]


def following_advice(path, **keywords):
    """The observations, and the errors on the way to them."""
    messages = []
    while len(messages) < 4:
        try:
            return lk.Observations.read(path, **keywords), messages
        except ValueError as error:
            messages.append(str(error))
        advice = eval(f"dict({first_advice(KEYWORD, messages[-1])})")
        keywords |= {key: KNOWN[key] if value is ... else value for key, value in advice.items()}
    raise AssertionError(messages)
