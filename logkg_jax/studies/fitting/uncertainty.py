"""What the curvature of the misfit at its minimum says about the unknowns."""

import dataclasses
from collections.abc import Callable

import numpy as np

from logkg_jax.studies.fitting.linearised import Linearised
from logkg_jax.studies.fitting.search import Search

# Up to here the whole Jacobian costs about as much as the fit, and fits in memory.
_MAX_DENSE_UNKNOWNS = 2100
_MAX_DENSE_ENTRIES = 2**27
# A combination of unknowns that moves the residuals this much less than its members is unseen.
_UNSEEN = 1e-7


@dataclasses.dataclass(frozen=True)
class Curvature:
    """The inverse of H = JᵀJ, as far as it can be had.

    Attributes:
        known: The entries of the vector for which `columns` has H⁻¹'s column.
        unseen: The entries that the residuals do not determine at all.
        freedoms: For each entry, the share of it that the data determine, not the penalty.
        gradient: Jᵀr.
        response: How the best vector moves when the data's residuals change.
        remaining: How much further the cost could fall by moving the given entries.
    """

    known: np.ndarray
    columns: np.ndarray
    unseen: np.ndarray
    freedoms: np.ndarray
    gradient: np.ndarray
    response: Callable[[np.ndarray], np.ndarray]
    remaining: Callable[[np.ndarray], float]

    @classmethod
    def at_best(cls, search: Search) -> "Curvature":
        """For the search's best point."""
        near, count = search.linearised(), len(search.best)
        dense = count <= _MAX_DENSE_UNKNOWNS and count * near.length <= _MAX_DENSE_ENTRIES
        return (_dense if dense else _matrix_free)(near, search.residuals)


def remaining_gain(jacobian: np.ndarray, residuals: np.ndarray) -> float:
    """How much a Gauss–Newton step would lower the sum of the squared residuals."""
    return float(np.sum((jacobian @ gauss_newton_step(jacobian, residuals)) ** 2))


def gauss_newton_step(jacobian: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """The step to the minimum of the linearised residuals, in the directions that they see."""
    lengths = _column_lengths(jacobian)
    return -np.linalg.lstsq(jacobian / lengths, residuals, rcond=_UNSEEN)[0] / lengths


def _column_lengths(jacobian: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(jacobian, axis=0)
    return np.where(lengths < 1e-150, 1, lengths)


def _dense(near: Linearised, residuals: np.ndarray) -> Curvature:
    jacobian = np.nan_to_num(near.jacobian())
    lengths = _column_lengths(jacobian)
    jacobian /= lengths
    left, values, right = np.linalg.svd(jacobian, full_matrices=False)
    seen = values > _UNSEEN
    # J⁺ = root · leftᵀ, and H⁻¹ = root · rootᵀ.
    root, data = right[seen].T / values[seen] / lengths[:, None], left[: near.rows, seen]

    return Curvature(
        known=np.arange(len(lengths)),
        columns=root @ root.T,
        unseen=np.linalg.norm(right[~seen], axis=0) > 1e-3,
        freedoms=np.sum(root * (jacobian[: near.rows].T @ data), axis=1) * lengths,
        gradient=residuals @ jacobian * lengths,
        response=lambda change: -root @ (change @ data),
        remaining=lambda free: remaining_gain(jacobian[:, free], residuals),
    )


def _matrix_free(near: Linearised, residuals: np.ndarray) -> Curvature:
    """Only the columns of the unknowns that are not arrays."""
    count, gradient = len(near.vector), near.pull(residuals)
    (known,) = np.nonzero(near.misfit.unknowns.where("size") <= 2)
    columns, unseen = np.zeros((count, len(known))), near.pull(near.noise(seed=0)) == 0
    unseen &= ~near.misfit.unknowns.where("is_field")
    for column, entry in enumerate(known.tolist()):
        solved, converged = near.solve(np.eye(1, count, entry)[0], 1e-2, 200)
        columns[:, column] = solved if converged else np.nan
    return Curvature(
        known=known,
        columns=columns,
        unseen=unseen,
        freedoms=near.freedoms(),
        gradient=gradient,
        response=lambda change: -near.solve(near.pull(change), 1e-2, 200)[0],
        remaining=lambda free: float(gradient @ near.solve(gradient, 0.1, 30, free)[0]),
    )
