"""The logarithmic Klein–Gordon equation."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array

from logkg_jax.base.arguments import must_be, real_number
from logkg_jax.base.arrays import Field, Numeric, is_traced, modulus_squared, namespace
from logkg_jax.base.precision import amplitude_range, cast
from logkg_jax.model.equation import Equation
from logkg_jax.model.logarithm import log, mean_log, mean_log_up_to
from logkg_jax.model.parameters import as_parameter, is_medium, is_pytree


class LogKG(Equation):
    """u_tt − Δu + m² u + λ u ln(ε² + |u|²) = 0.

    Its potential is V(ρ) = m² ρ + λ F(ρ), with ρ = |u|² and F(ρ) = ∫₀^ρ ln(ε² + s) ds. Each
    parameter is a number, or a medium: a function of the coordinates, or an array on the grid.

    Args:
        lam: λ, of either sign.
        eps: ε ≥ 0, in the units of u. Zero gives the unregularised equation.
        m2: m², of either sign.
    """

    lam: Numeric
    eps: Numeric
    m2: Numeric

    def __init__(self, lam: Any, eps: Any, m2: Any = 1.0) -> None:
        self.lam, self.eps, self.m2 = _own("lam", lam), _own("eps", eps), _own("m2", m2)
        self._digest = ""

    def potential(self, rho: Array) -> Array:
        """V at each entry of the array ρ = |u|²."""
        mass, logarithm = self._terms(jnp.asarray(rho, jnp.result_type(rho, float)))
        return mass + logarithm

    def potential_terms(self, u: Field) -> tuple[Array, ...]:
        """m² |u|² and λ F(|u|²), whose sum is the potential."""
        return self._terms(modulus_squared(u))

    def mean_slope(self, z1: Field, z2: Field) -> Array:
        """(V(|z₁|²) − V(|z₂|²)) / (|z₁|² − |z₂|²) = m² + λ L(z₁, z₂)."""
        lam, eps, m2 = cast((self.lam, self.eps, self.m2), z1.dtype)
        return m2 + lam * mean_log(z1, z2, eps)

    def slope(self, u: Field) -> Array:
        """V′(|u|²) = m² + λ ln(ε² + |u|²): the squared mass that the field feels."""
        lam, eps, m2 = cast((self.lam, self.eps, self.m2), u.dtype)
        return m2 + lam * log(u, eps)

    def slope_at(self, modulus: Numeric) -> Numeric:
        """V′ for a field of this size, in NumPy if all is concrete. ε or it is > 0."""
        xp, (lam, eps, m2) = namespace(self, modulus), self._numbers_for(modulus)
        return m2 + 2 * lam * xp.log(xp.hypot(eps, modulus))

    def curvature(self, modulus: Numeric) -> Numeric:
        """V′ + 2ρV″, the squared frequency of small vibrations of a field of this size."""
        xp, (lam, eps, _) = namespace(self, modulus), self._numbers_for(modulus)
        return self.slope_at(modulus) + 2 * lam * (modulus / xp.hypot(eps, modulus)) ** 2

    def amplitude_range(self, dtype: DTypeLike) -> tuple[float, float]:
        return amplitude_range(dtype)

    @property
    def is_logarithm(self) -> bool:
        return not any(map(is_medium, (self.lam, self.eps, self.m2)))

    def is_valid(self) -> Array:
        return super().is_valid() & jnp.all(self.eps >= 0)

    def with_potential_checked(self) -> Self:
        return self if type(self).potential is LogKG.potential else super().with_potential_checked()

    def _checked(self, parameters: dict[str, Any]) -> dict[str, Any]:
        own = {name: _own(name, parameters[name]) for name in _NAMES if name in parameters}
        return super()._checked({n: x for n, x in parameters.items() if n not in own}) | own

    def _numbers_for(self, modulus: Numeric) -> tuple[Numeric, Numeric, Numeric]:
        """For a whole field of a run they are in its precision, and ε is not zero."""
        if not (is_traced(modulus) and modulus.ndim):
            return self.lam, self.eps, self.m2
        lam, eps, m2 = cast((self.lam, self.eps, self.m2), modulus.dtype)
        return lam, jnp.maximum(eps, amplitude_range(modulus.dtype)[0]), m2

    def _terms(self, rho: Array) -> tuple[Array, Array]:
        lam, eps, m2 = cast((self.lam, self.eps, self.m2), rho.dtype)
        # F in closed form overflows in ρ/ε² for a tiny ε; ρ times its mean slope does not.
        return m2 * rho, lam * rho * mean_log_up_to(rho, eps)


_NAMES = ("lam", "eps", "m2")


def _own(name: str, value: Any) -> Any:
    value = real_number(name, value) if is_pytree(value) else as_parameter(name, value)
    if name == "eps" and not (callable(value) or is_traced(value)) and np.min(value) < 0:
        raise ValueError(must_be("eps", "zero or positive", np.min(value)))
    return value
