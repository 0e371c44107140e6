"""How far a run's energy has strayed."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike

from logkg_jax.base.arrays import Numeric, namespace
from logkg_jax.base.errors import warn

_TOLERATED = 0.03
# Leapfrog's bounded error is (ωτ)²/4, so a step that resolves the field stays below this.
_GROSS = 0.3


class EnergyRange(NamedTuple):
    """The first, lowest and highest energy seen, and the scale of its errors.

    That is the largest sum of the energy's |terms|, of the work done, or of the energy lost.
    """

    first: Numeric
    lowest: Numeric
    highest: Numeric
    scale: Numeric

    @classmethod
    def empty(cls, dtype: DTypeLike) -> "EnergyRange":
        """The range before any energy has been seen."""
        return cls(*np.array([0, np.inf, -np.inf, 0], jnp.finfo(dtype).dtype))

    def joined(self, later: "EnergyRange") -> "EnergyRange":
        """The range of this part of a run and a later one together."""
        xp = namespace(self, later)
        return EnergyRange(
            first=xp.where(self.lowest > self.highest, later.first, self.first),
            lowest=xp.minimum(self.lowest, later.lowest),
            highest=xp.maximum(self.highest, later.highest),
            scale=xp.maximum(self.scale, later.scale),
        )

    def including(self, amount: Numeric) -> "EnergyRange":
        """This range, with a scale no smaller than an `amount` of work or loss."""
        amount = jnp.abs(lax.stop_gradient(amount)).astype(self.scale.dtype)
        return self._replace(scale=jnp.maximum(self.scale, amount))

    @property
    def is_gross(self) -> Numeric:
        """Whether the drift shows that the field is wrong."""
        # While a pulse is still far off, some terms of the balance underflow and others do not.
        precision = jnp.finfo(self.scale.dtype)
        return (self.drift > _GROSS) & (self.scale > precision.tiny / precision.eps)

    def warn_if_drifting(self) -> None:
        """Warn if a concrete run's energy has strayed far."""
        if self.drift > _TOLERATED:
            warn(
                f"The energy has drifted by {self.drift:.0%} of the size of its terms. With "
                "Leapfrog, reduce dt or use DiscreteGradient; in float32, use float64."
            )

    @property
    def drift(self) -> Numeric:
        """The largest change of the energy over its scale, with 0/0 as 0."""
        xp = namespace(self)
        first, lowest, highest, scale = map(xp.asarray, self)
        return xp.maximum(highest - first, first - lowest) / xp.where(scale == 0, 1, scale)
