"""Boundary conditions, one axis at a time."""

import abc
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array


class Wall(abc.ABC):
    """How a field continues beyond the two ends of an axis."""

    wraps: bool
    """Whether the two ends are the same place."""

    free: slice
    """The nodes that move. The others stay at zero."""

    parity: int = 1
    """The sign with which a node's value goes to its image beyond an end."""

    @property
    def pinned(self) -> int:
        """How many nodes at each end stay at zero."""
        return self.free.start or 0

    @abc.abstractmethod
    def nodes(self, cells: int) -> int:
        """The number of nodes on an axis of `cells` cells."""

    @abc.abstractmethod
    def weights(self, cells: int) -> np.ndarray:
        """Each node's share of a cell in a sum over the axis."""

    def faces(self, cells: int) -> tuple[Any, Any]:
        """The areas of each cell's faces behind and ahead, over its volume, in units of h."""
        return 1.0, 1.0

    @abc.abstractmethod
    def ghosts(self, u: Array, axis: int, depth: int) -> tuple[Array, Array]:
        """The `depth` layers of values just before the first node, and just after the last."""

    @abc.abstractmethod
    def unfold(self, u: Any, axis: int) -> Any:
        """One period of the periodic field that begins with `u`, in NumPy or in JAX as `u` is."""

    @abc.abstractmethod
    def fold(self, index: Array, cells: int) -> tuple[Array, Array]:
        """For an index that may lie beyond the ends, the node that holds its value, and a sign."""

    @abc.abstractmethod
    def shortest_wave(self, cells: int) -> float:
        """The largest phase step kh between nodes that the axis can hold."""

    @abc.abstractmethod
    def waves(self, cells: int, most: int) -> np.ndarray:
        """Rows of real standing waves of unit mean square, with up to `most` wavelengths."""


class Periodic(Wall):
    """u(b) = u(a). The node at b is not stored."""

    wraps = True
    free = slice(None)

    def nodes(self, cells: int) -> int:
        return cells

    def weights(self, cells: int) -> np.ndarray:
        return np.ones(cells)

    def ghosts(self, u: Array, axis: int, depth: int) -> tuple[Array, Array]:
        return _layers(u, axis, -depth, None), _layers(u, axis, 0, depth)

    def unfold(self, u: Any, axis: int) -> Any:
        return u

    def fold(self, index: Array, cells: int) -> tuple[Array, Array]:
        return index % cells, jnp.ones_like(index)

    def shortest_wave(self, cells: int) -> float:
        return 2 * np.pi * (cells // 2) / cells

    def waves(self, cells: int, most: int) -> np.ndarray:
        phases = 2 * np.pi * np.outer(np.arange(1, most + 1), np.arange(cells) / cells)
        return np.vstack([np.ones(cells), 2**0.5 * np.cos(phases), 2**0.5 * np.sin(phases)])


class Mirror(Wall):
    """A wall at each end, about which the field is even or odd."""

    wraps = False

    def nodes(self, cells: int) -> int:
        return cells + 1

    def weights(self, cells: int) -> np.ndarray:
        return np.pad(np.ones(cells - 1), 1, constant_values=0.5)

    def ghosts(self, u: Array, axis: int, depth: int) -> tuple[Array, Array]:
        return self._image(u, axis, 1, depth + 1), self._image(u, axis, -1 - depth, -1)

    def unfold(self, u: Any, axis: int) -> Any:
        return u.__array_namespace__().concatenate([u, self._image(u, axis, 1, -1)], axis)

    def fold(self, index: Array, cells: int) -> tuple[Array, Array]:
        node = cells - abs(cells - abs(index))
        return node, jnp.where(node == index, 1, self.parity)

    def _image(self, u: Array, axis: int, start: int, stop: int) -> Array:
        image = u.__array_namespace__().flip(_layers(u, axis, start, stop), axis)
        return image if self.parity > 0 else -image

    @staticmethod
    def _phases(cells: int, most: int) -> np.ndarray:
        return np.pi * np.outer(np.arange(1, 2 * most + 1), np.arange(cells + 1) / cells)


class Dirichlet(Mirror):
    """u(a) = u(b) = 0."""

    parity = -1
    free = slice(1, -1)

    def shortest_wave(self, cells: int) -> float:
        return np.pi * (cells - 1) / cells

    def waves(self, cells: int, most: int) -> np.ndarray:
        return 2**0.5 * np.sin(self._phases(cells, most))


class Neumann(Mirror):
    """u′(a) = u′(b) = 0."""

    free = slice(None)

    def shortest_wave(self, cells: int) -> float:
        return np.pi

    def waves(self, cells: int, most: int) -> np.ndarray:
        return np.vstack([np.ones(cells + 1), 2**0.5 * np.cos(self._phases(cells, most))])


def _layers(u: Array, axis: int, start: int, stop: int | None) -> Array:
    return u[(*[slice(None)] * (axis % u.ndim), slice(start, stop))]


WALLS: dict[str, Wall] = {"periodic": Periodic(), "dirichlet": Dirichlet(), "neumann": Neumann()}
