"""One set of observations in the shapes that files take."""

import numpy as np
import pandas as pd

T, X = np.array([0, 0.25, 1.125]), np.array([-0.5, 1.375])
U = np.array([[1 / 3, -2.125], [1e-7, 1234.5], [-0.1, 4]])
LONG = pd.DataFrame({"t": T.repeat(2), "x": np.tile(X, 3), "u": U.ravel()})
WIDE = LONG.pivot(index="t", columns="x", values="u")


def assert_holds(observations, t=T, x=X, u=U, sigma=None):
    np.testing.assert_array_equal(observations.t, np.asarray(t, float), strict=True)
    np.testing.assert_array_equal(observations.x, np.asarray(x, float), strict=True)
    np.testing.assert_array_equal(observations.u, np.asarray(u) + 0.0, strict=True)
    np.testing.assert_array_equal(observations.sigma, sigma)
