"""The axis of a radial grid: its cells are shells, and its ends are the centre and a wall."""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from logkg_jax.space.walls import Mirror

# The volume of the unit ball in each dimension.
UNIT_BALL = {1: 2.0, 2: math.pi, 3: 4 * math.pi / 3}


@dataclasses.dataclass(frozen=True)
class Shells(Mirror):
    """Node j is at r = jh, and its cell reaches from (j − ½)h to (j + ½)h, within the ball.

    Lengths are in units of h. The field is even about the centre, and has `parity` at the wall.
    """

    dim: int
    parity: int

    @property
    def free(self) -> slice:  # type: ignore[override]
        return slice(None) if self.parity > 0 else slice(None, -1)

    def edges(self, cells: int) -> np.ndarray:
        """The radii between which the cells lie."""
        return np.clip(np.arange(cells + 2) - 0.5, 0, cells)

    def weights(self, cells: int) -> np.ndarray:
        return UNIT_BALL[self.dim] * np.diff(self.edges(cells) ** self.dim)

    def faces(self, cells: int) -> tuple[np.ndarray, np.ndarray]:
        between = self.edges(cells)[1:-1]
        areas = np.pad(self.dim * UNIT_BALL[self.dim] * between ** (self.dim - 1), 1)
        return areas[:-1] / self.weights(cells), areas[1:] / self.weights(cells)

    def matrix(self, cells: int) -> np.ndarray:
        """−h² Δ_h on the free nodes, in the symmetric form that acts on √weights · u."""
        behind, ahead = self.faces(cells)
        products = ahead[:-1] * behind[1:]
        means = np.sqrt(products)
        beside = np.diag(means, 1)
        return (np.diag(behind + ahead) - beside - beside.T)[self.free, self.free]

    def ghosts(self, u: Array, axis: int, depth: int) -> tuple[Array, Array]:
        cells = len(u) - 1
        factors = self._image_factor(cells + np.arange(1, depth + 1), cells)
        return u[depth:0:-1], u[-2 : -2 - depth : -1] * factors.astype(u.dtype)

    def unfold(self, u: Any, axis: int) -> Any:
        """The field along a diameter, continued across the wall."""
        xp = u.__array_namespace__()
        half = xp.concatenate([u, self.parity * u[-2:0:-1]])
        return half if self.parity > 0 else xp.concatenate([half, -half])

    def fold(self, index: Array, cells: int) -> tuple[Array, Array]:
        node = cells - abs(cells - abs(index))
        return node, jnp.where(
            index > cells, self._image_factor(jnp.maximum(index, cells), cells), 1
        )

    def shortest_wave(self, cells: int) -> float:
        return np.pi if self.parity > 0 else np.pi * (cells - 0.5) / cells

    def waves(self, cells: int, most: int) -> np.ndarray:
        """Cosines of r. The ball's own standing waves would pile up at the centre."""
        return self._cosines(np.arange(cells + 1) / cells, most)

    def wave_products(self, most: int) -> np.ndarray:
        """The mean over the ball of each product of two `waves`, which are not orthogonal."""
        nodes, weights = np.polynomial.legendre.leggauss(4 * most + 24)
        r = (nodes + 1) / 2
        waves = self._cosines(r, most)
        return (waves * weights / 2 * self.dim * r ** (self.dim - 1)) @ waves.T

    def _cosines(self, r: np.ndarray, most: int) -> np.ndarray:
        halves = np.arange(2 * most + 1) if self.parity > 0 else np.arange(2 * most) + 0.5
        return np.cos(np.pi * np.outer(halves, r))

    def _image_factor(self, index: Any, cells: int) -> Any:
        """What is odd about a Dirichlet wall is not u, but r^((dim − 1)/2) u."""
        power = 0.0 if self.parity > 0 else (self.dim - 1) / 2
        return self.parity * ((2 * cells - index) / index) ** power
