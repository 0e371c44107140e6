"""How far a run's energy has strayed."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from logkg_jax.base.arrays import Numeric, namespace
from logkg_jax.base.cautions import caution

_TOLERATED = 0.03


class EnergyRange(NamedTuple):
    """The first, lowest and highest energy seen, and the largest sum of its terms' magnitudes."""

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

    def caution_if_drifting(self) -> None:
        """Warn if a concrete run's energy has strayed far."""
        if self.drift > _TOLERATED:
            caution(
                f"The energy has drifted by {self.drift:.0%} of the size of its terms. With "
                "Leapfrog, reduce dt or use DiscreteGradient; in float32, use float64."
            )

    @property
    def drift(self) -> Numeric:
        """The largest change of the energy over its scale, with 0/0 as 0."""
        xp = namespace(self)
        first, lowest, highest, scale = map(xp.asarray, self)
        return xp.maximum(highest - first, first - lowest) / xp.where(scale == 0, 1, scale)
