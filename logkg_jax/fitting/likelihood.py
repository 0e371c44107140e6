"""The likelihood of a fit's data, for samplers."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from logkg_jax.base.arguments import choice, must_be
from logkg_jax.base.arrays import Numeric
from logkg_jax.fitting.misfit import Misfit
from logkg_jax.fitting.setup import Setup


@dataclasses.dataclass(frozen=True)
class Likelihood:
    """ln of the data's Gaussian density, as a function of any of the unknowns.

    Attributes:
        best: The vector that gives the other unknowns.
        noise: The noise's standard deviation, in the units of the misfit's residuals.
    """

    setup: Setup
    best: np.ndarray
    noise: float

    @classmethod
    def of(cls, setup: Setup, best: np.ndarray, reduced_chi2: float) -> Self:
        """With the noise that `reduced_chi2` estimates, if the data have no σ."""
        return cls(
            setup, best, 1.0 if setup.noise_is_known else reduced_chi2**0.5 / setup.sigma_unit
        )

    def __call__(self, values: Mapping[str, Any]) -> Array:
        if not isinstance(values, Mapping):
            raise TypeError(must_be("values", 'a dict such as {"lam": -0.5}', values))
        if not self.noise > 0:
            raise ValueError("The data have no sigma, and the fit could not estimate their noise.")
        unknowns = self.setup.unknowns
        by_name = {each.name: each for each in unknowns.members}
        for name, value in values.items():
            if not by_name[choice("each name in values", name, by_name)].has_form_of(value):
                raise ValueError(
                    f"values[{name!r}] must have the shape of the fit's value, with any keys that "
                    "it has, and be real if that is. For many values, use jax.vmap."
                )
        vector = unknowns.vector({**unknowns.values(self.best), **values})
        weights = self.setup.weights[self.setup.weights > 0] / self.noise
        return np.log(weights / np.sqrt(2 * np.pi)).sum() - _chi2(self._misfit, vector) / 2

    @functools.cached_property
    def _misfit(self) -> Misfit:
        with jax.ensure_compile_time_eval():
            return self.setup.misfit().replace(weights=self.setup.weights / self.noise)


@jax.jit
def _chi2(misfit: Misfit, vector: Numeric) -> Array:
    r, readings = misfit(jnp.asarray(vector))
    chi2 = jnp.sum(r[: misfit.data_rows] ** 2)
    return jnp.where(readings.status.ok.all() & ~jnp.isnan(chi2), chi2, jnp.inf)
