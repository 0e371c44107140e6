"""Random initial data that do not depend on the grid."""

import math

import equinox as eqx
import numpy as np

from logkg_jax.base.arguments import choice, instance, integer, positive_number
from logkg_jax.base.arrays import Numeric, Scalar
from logkg_jax.base.memory import require_memory
from logkg_jax.model.equation import LogKG
from logkg_jax.model.initial import InitialData, InitialState, require_start
from logkg_jax.space.grid import Grid


class Noise(InitialState):
    """A sum of the box's standing waves with random weights, to add to other initial data.

    It is one smooth function, so a finer grid samples the same field. It obeys the walls.

    Args:
        amplitude: Its root mean square over the box.
        seed: Chooses the field.
        modes: The most wavelengths across the box on each axis. All waves up to that are equally
            strong. A grid needs about four times as many cells to resolve them.
        complex: Whether it has an imaginary part, independent of the real one.
        field: `"u"`, or `"v"` to disturb the velocity.
    """

    amplitude: Numeric
    seed: int = eqx.field(static=True)
    modes: int = eqx.field(static=True)
    complex: bool = eqx.field(static=True)
    field: str = eqx.field(static=True)

    def __init__(
        self,
        amplitude: Scalar,
        *,
        seed: int = 0,
        modes: int = 16,
        complex: bool = False,
        field: str = "u",
    ) -> None:
        instance("complex", complex, bool, "True or False")
        self.amplitude = positive_number("amplitude", amplitude, or_zero=True)
        self.seed = integer("seed", seed, at_least=0)
        self.modes = integer("modes", modes, at_least=1)
        self.complex = complex
        self.field = choice("field", field, ["u", "v"])

    def at(self, equation: LogKG, grid: Grid, t: Scalar) -> tuple[Numeric, Numeric]:
        require_start(self, t)
        count = 2 * self.modes + 1
        size = 32 * max(count**grid.ndim, count * max(grid.shape))
        require_memory(size, f"Noise with {self.modes} modes", "Use fewer modes.")
        waves = [wall.waves(n, self.modes) for wall, n in zip(grid.walls, grid.cells, strict=True)]
        # Unlike NumPy's newer generators, this one keeps its stream in every release.
        generator = np.random.RandomState(np.random.MT19937(self.seed))
        draws = generator.standard_normal((2, *map(len, waves)))
        values = draws[0] + 1j * draws[1] if self.complex else draws[0]
        values = values / math.sqrt(np.sum(abs(values) ** 2))
        for axis_waves in waves:
            values = np.tensordot(values, axis_waves, (0, 0))
        noise, zero = self.amplitude * values, np.zeros(grid.shape)
        return (noise, zero) if self.field == "u" else (zero, noise)

    def prepared(self, equation: LogKG, grid: Grid) -> InitialData:
        return self.sample(equation, grid)
