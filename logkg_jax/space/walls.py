"""Boundary conditions, one axis at a time."""

import abc

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array


class Wall(abc.ABC):
    """How a field continues beyond the two ends of an axis."""

    wraps: bool
    """Whether the two ends are the same place."""

    free: slice
    """The nodes that move. The others stay at zero."""

    @abc.abstractmethod
    def nodes(self, cells: int) -> int:
        """The number of nodes on an axis of `cells` cells."""

    @abc.abstractmethod
    def weights(self, cells: int) -> np.ndarray:
        """Each node's share of a cell in a sum over the axis."""

    @abc.abstractmethod
    def ghosts(self, u: Array, axis: int) -> tuple[Array, Array]:
        """The layers of values just before the first node and just after the last."""

    @abc.abstractmethod
    def unfold(self, u: Array, axis: int) -> Array:
        """One period of the periodic field that begins with `u`, for the FFT."""

    @abc.abstractmethod
    def fold(self, index: Array, cells: int) -> tuple[Array, Array]:
        """For an index that may lie beyond the ends, the node that holds its value, and a sign."""

    @abc.abstractmethod
    def shortest_wave(self, cells: int) -> float:
        """The largest phase step kh between nodes that the axis can hold."""


class Periodic(Wall):
    """u(b) = u(a). The node at b is not stored."""

    wraps = True
    free = slice(None)

    def nodes(self, cells: int) -> int:
        return cells

    def weights(self, cells: int) -> np.ndarray:
        return np.ones(cells)

    def ghosts(self, u: Array, axis: int) -> tuple[Array, Array]:
        return lax.index_in_dim(u, -1, axis), lax.index_in_dim(u, 0, axis)

    def unfold(self, u: Array, axis: int) -> Array:
        return u

    def fold(self, index: Array, cells: int) -> tuple[Array, Array]:
        return index % cells, jnp.ones_like(index)

    def shortest_wave(self, cells: int) -> float:
        return 2 * np.pi * (cells // 2) / cells


class Dirichlet(Wall):
    """u(a) = u(b) = 0. The field is odd about each wall."""

    wraps = False
    free = slice(1, -1)

    def nodes(self, cells: int) -> int:
        return cells + 1

    def weights(self, cells: int) -> np.ndarray:
        return np.pad(np.ones(cells - 1), 1, constant_values=0.5)

    def ghosts(self, u: Array, axis: int) -> tuple[Array, Array]:
        return -lax.index_in_dim(u, 1, axis), -lax.index_in_dim(u, -2, axis)

    def unfold(self, u: Array, axis: int) -> Array:
        mirrored = -jnp.flip(lax.slice_in_dim(u, 1, -1, axis=axis), axis)
        return jnp.concatenate([u, mirrored], axis)

    def fold(self, index: Array, cells: int) -> tuple[Array, Array]:
        node = cells - abs(cells - abs(index))
        return node, jnp.where(node == index, 1, -1)

    def shortest_wave(self, cells: int) -> float:
        return np.pi * (cells - 1) / cells


WALLS: dict[str, Wall] = {"periodic": Periodic(), "dirichlet": Dirichlet()}
