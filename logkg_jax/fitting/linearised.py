"""The misfit near one point: its Jacobian J, and solves with H = JᵀJ that never form it."""

import functools
import math

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from logkg_jax.fitting.misfit import Misfit, pulled, pushed, smoothed

# Up to this many numbers, a run for each is cheap.
FEW_UNKNOWNS = 32
_COLUMNS_AT_ONCE = 32
_POINTS_AT_ONCE = 2**20


class Linearised:
    """`misfit` near `vector`. Each entry has a typical size, and may be `bounded`."""

    def __init__(
        self, misfit: Misfit, vector: np.ndarray, sizes: np.ndarray, bounded: np.ndarray
    ) -> None:
        self.misfit, self.vector, self.sizes, self.bounded = misfit, vector, sizes, bounded
        self.rows = len(misfit.in_use)
        self.length = self.rows + sum(each.size for each, _ in misfit.unknowns.fields) + len(vector)

    def jacobian(self) -> np.ndarray:
        """J in full."""
        count = len(self.vector)
        room = max(1, _POINTS_AT_ONCE // math.prod(self.misfit.grid.shape))
        width = min(count, _COLUMNS_AT_ONCE, room)
        blocks = [np.eye(width, count, k) for k in range(0, count, width)]
        return np.concatenate([pushed(self.misfit, self.vector, d) for d in blocks])[:count].T

    def push(self, direction: np.ndarray) -> np.ndarray:
        """J times a direction."""
        return pushed(self.misfit, self.vector, direction[None])[0]

    def pull(self, change: np.ndarray) -> np.ndarray:
        """Jᵀ times a change of the residuals, or of just the data's."""
        change = np.pad(change, (0, self.length - len(change)))
        return pulled(self.misfit, self.vector, 0.0, change)[1]

    def noise(self, seed: int) -> np.ndarray:
        """Unit noise on the data in use."""
        return np.random.default_rng(seed).choice([-1.0, 1.0], self.rows) * self.misfit.in_use

    @functools.cached_property
    def stiffness(self) -> np.ndarray:
        """For each entry, H's typical eigenvalue on what the data see of its unknown."""
        seen = self.pull(self.noise(seed=0))
        stiffness = 1 / self.sizes**2
        for unknown, whole in self.misfit.unknowns:
            few = unknown.size <= FEW_UNKNOWNS and not unknown.is_field
            for part in range(whole.start, whole.stop) if few else [whole]:
                direction = np.zeros_like(seen)
                direction[part] = seen[part]
                if direction.any():
                    response = self.push(direction / np.linalg.norm(direction))[: self.rows]
                    stiffness[part] = response @ response
        # An entry that the data hardly see must not take huge steps.
        is_field = self.misfit.unknowns.where("is_field")
        return np.where(is_field, stiffness, np.maximum(stiffness, 1 / self.sizes**2))

    def precondition(self, vector: np.ndarray) -> np.ndarray:
        """P vector, for a symmetric P with P H P near 1. On bounded entries P is diagonal."""
        cell = math.prod(self.misfit.grid.spacing)
        fields = zip(self.misfit.smoothness, self.misfit.unknowns.fields, strict=True)
        areas = [
            0.0 if self.bounded[part].any() else math.sqrt(weight * cell / self.stiffness[part][0])
            for weight, (_, part) in fields
        ]
        if any(areas):
            vector = smoothed(self.misfit, np.array(areas), vector)
        return vector / np.sqrt(self.stiffness)

    def solve(
        self, rhs: np.ndarray, tolerance: float, limit: int, free: np.ndarray | bool = True
    ) -> tuple[np.ndarray, bool]:
        """H⁻¹ rhs on the `free` entries by conjugate gradients, and whether they converged."""

        def product(z: np.ndarray) -> np.ndarray:
            return self.precondition(free * self.pull(self.push(free * self.precondition(z))))

        operator = LinearOperator(dtype=float, shape=(len(rhs), len(rhs)), matvec=product)
        with np.errstate(divide="ignore", invalid="ignore"):
            z, failed = cg(operator, self.precondition(free * rhs), rtol=tolerance, maxiter=limit)
        return free * self.precondition(z), not failed and bool(np.isfinite(z).all())

    def freedoms(self) -> np.ndarray:
        """An estimate of diag(H⁻¹ J_dataᵀ J_data).

        Its sum over an unknown is how many of that unknown's numbers the data determine.
        """
        seen = self.pull(self.noise(seed=1))
        return seen * self.solve(seen, tolerance=0.1, limit=15)[0]
