"""The ways of differentiating along one axis: finite differences, or the Fourier series."""

import dataclasses
from typing import Any

import numpy as np


@dataclasses.dataclass(frozen=True)
class Stencil:
    """Central differences, given by the weights of the neighbours at 1, 2, … nodes away."""

    first: tuple[float, ...]
    second: tuple[float, ...]

    @property
    def reach(self) -> int:
        """How far away the last neighbour is."""
        return len(self.second)


STENCILS: dict[str, Stencil | None] = {
    "fd2": Stencil(first=(1 / 2,), second=(1.0,)),
    "fd4": Stencil(first=(2 / 3, -1 / 12), second=(4 / 3, -1 / 12)),
    "spectral": None,
}


def symbol(stencil: Stencil | None, phase: np.ndarray | float) -> Any:
    """The eigenvalue of −h² Δ_h for a wave whose phase steps by `phase` from node to node."""
    if stencil is None:
        return np.square(phase)
    terms = [4 * w * np.sin(k * phase / 2) ** 2 for k, w in enumerate(stencil.second, start=1)]
    return np.sum(terms, axis=0)
