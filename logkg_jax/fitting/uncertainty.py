"""What the curvature of the misfit at its minimum says about the unknowns."""

import dataclasses
from collections.abc import Callable

import numpy as np

from logkg_jax.fitting.linearised import Linearised
from logkg_jax.fitting.search import Search

# Up to here the whole Jacobian costs about as much as the fit, and fits in memory.
_MAX_DENSE_UNKNOWNS = 2100
_MAX_DENSE_ENTRIES = 2**27
# A combination of unknowns that moves the residuals this much less than its members is unseen.
_UNSEEN = 1e-7
# The factors by which a penalty may be too strong.
_WEAKENINGS = np.logspace(0, -12, 121)


@dataclasses.dataclass(frozen=True)
class Curvature:
    """The inverse of H = JᵀJ, as far as it can be had.

    Attributes:
        known: The entries of the vector for which `columns` has H⁻¹'s column.
        unseen: The entries that the residuals do not determine at all.
        sensitivity: The length of each column of J in the data's rows, or NaN.
        freedoms: For each entry, the share of it that the data determine, not the penalty.
        gradient: Jᵀr.
        step: The Gauss–Newton step −J⁺r, for residuals r or for just the data's.
        push: J times a direction.
        remaining: How much further the cost could fall by moving the given entries.
        spread: The mean square errors of the `known` entries, for a variance of the noise and a
            factor by which to widen it.
    """

    known: np.ndarray
    columns: np.ndarray
    unseen: np.ndarray
    sensitivity: np.ndarray
    freedoms: np.ndarray
    gradient: np.ndarray
    step: Callable[[np.ndarray], np.ndarray]
    push: Callable[[np.ndarray], np.ndarray]
    remaining: Callable[[np.ndarray], float]
    spread: Callable[[float, float], np.ndarray]

    @classmethod
    def at_best(cls, search: Search) -> "Curvature":
        """For the search's best point."""
        near, count = search.linearised(), len(search.best)
        dense = count <= _MAX_DENSE_UNKNOWNS and count * near.length <= _MAX_DENSE_ENTRIES
        return (_dense if dense else _matrix_free)(near, search.residuals)

    def left_of(self, residuals: np.ndarray) -> np.ndarray:
        """The part of these residuals that no change of the unknowns removes."""
        return residuals + self.push(self.step(residuals))[: len(residuals)]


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
    root, left = right[seen].T / values[seen] / lengths[:, None], left[:, seen]
    data = jacobian[: near.rows]

    def spread(variance: float, widening: float) -> np.ndarray:
        """Under the weakest penalties that the data allow, and about the best point."""
        hessian, gradient = np.eye(left.shape[1]), residuals @ left
        start = near.rows
        for field, _ in near.misfit.unknowns.fields:
            rows, start = slice(start, start + field.size), start + field.size
            excess = 1 - _weakest_penalty(left, residuals, rows, variance)
            hessian -= excess * left[rows].T @ left[rows]
            gradient -= excess * residuals[rows] @ left[rows]
        solved = np.linalg.solve(hessian, root.T)
        shift = gradient @ solved
        return widening * variance * root @ solved + np.outer(shift, shift)

    return Curvature(
        known=np.arange(len(lengths)),
        columns=root @ root.T,
        unseen=np.linalg.norm(right[~seen], axis=0) > 1e-3,
        sensitivity=np.linalg.norm(data, axis=0) * lengths,
        freedoms=np.sum(root * (data.T @ left[: near.rows]), axis=1) * lengths,
        gradient=residuals @ jacobian * lengths,
        step=lambda change: -root @ (change @ left[: len(change)]),
        push=lambda direction: jacobian @ (direction * lengths),
        remaining=lambda free: remaining_gain(jacobian[:, free], residuals),
        spread=spread,
    )


def _weakest_penalty(
    left: np.ndarray, residuals: np.ndarray, rows: slice, variance: float
) -> float:
    """The least factor on the penalty in `rows` that leaves the data nearly as likely as any.

    The likeliest weight is itself uncertain, and most of all where the data say little. `left` is
    an orthonormal basis of J's columns, in which H is the identity.
    """
    shares, modes = np.linalg.eigh(left[rows].T @ left[rows])
    penalised = shares > 1e-13
    if not penalised.any():
        return 1.0
    shares, modes = shares[penalised].clip(max=1), modes[:, penalised]
    excess, own = 1 - _WEAKENINGS[:, None], residuals[rows]
    curvatures = 1 - excess * shares
    gradients = residuals @ left @ modes - excess * (own @ left[rows] @ modes)
    costs = -excess[:, 0] * (own @ own) - np.sum(gradients**2 / curvatures, axis=1)
    # This is −2 ln of the marginal likelihood, so 4 more is two standard errors away.
    deviances = costs / variance + np.log(curvatures / _WEAKENINGS[:, None]).sum(axis=1)
    return float(np.min(_WEAKENINGS, where=deviances <= deviances.min() + 4, initial=1))


def _matrix_free(near: Linearised, residuals: np.ndarray) -> Curvature:
    """Only the columns of the unknowns that are not arrays."""
    count, gradient = len(near.vector), near.pull(residuals)
    (known,) = np.nonzero(near.misfit.unknowns.where("size") <= 2)
    columns, unseen = np.zeros((count, len(known))), near.pull(near.noise(seed=0)) == 0
    unseen &= ~near.misfit.unknowns.where("is_field")
    for column, entry in enumerate(known.tolist()):
        solved, converged = near.solve(np.eye(1, count, entry)[0], 1e-2, 200)
        columns[:, column] = solved if converged else np.nan
    squared_shift = np.outer(gradient @ columns, gradient @ columns)
    return Curvature(
        known=known,
        columns=columns,
        unseen=unseen,
        sensitivity=np.full(count, np.nan),
        freedoms=near.freedoms(),
        gradient=gradient,
        step=lambda change: -near.solve(near.pull(change), 1e-2, 200)[0],
        push=near.push,
        remaining=lambda free: float(gradient @ near.solve(gradient, 0.1, 30, free)[0]),
        spread=lambda variance, widening: widening * variance * columns[known] + squared_shift,
    )
