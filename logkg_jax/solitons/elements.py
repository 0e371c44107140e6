"""Spectral elements in the radius: continuous polynomials of one degree, on any mesh.

A function is its values at the Lobatto points of all elements, whose ends neighbours share.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array
from numpy.polynomial import chebyshev, legendre

from logkg_jax.base.arrays import Numeric
from logkg_jax.base.precision import ulp

DEGREE = 10

_LOBATTO = np.concatenate([[-1], legendre.Legendre.basis(DEGREE).deriv().roots().real, [1]])
_TO_LEGENDRE = np.linalg.inv(legendre.legvander(_LOBATTO, DEGREE))
# On (0, 1), like all that follows.
_NODES = (_LOBATTO + 1) / 2

# Gauss's points, crowded towards the ends, where the logarithm's V′ is singular at a node of f.
_GAUSS, _GAUSS_WEIGHTS = legendre.leggauss(48)
_POINTS = np.sin(np.pi / 4 * (1 + _GAUSS)) ** 2
_WEIGHTS = np.pi / 4 * np.cos(np.pi / 2 * _GAUSS) * _GAUSS_WEIGHTS

# Each basis function, and its slope, at those points.
_BASIS = legendre.legvander(2 * _POINTS - 1, DEGREE) @ _TO_LEGENDRE
_SLOPES = 2 * legendre.legvander(2 * _POINTS - 1, DEGREE - 1) @ legendre.legder(_TO_LEGENDRE)

# From f − f(0) at the nodes to the Chebyshev series of (f − f(0))/t.
_TO_QUOTIENT = np.linalg.inv(_NODES[1:, None] * chebyshev.chebvander(_LOBATTO[1:], DEGREE - 1))

# Two hats, and between them the integrals of Legendre's polynomials, at the nodes. In that basis a
# smooth function's stiffness is no difference of large entries.
_POLYNOMIALS = legendre.legvander(_LOBATTO, DEGREE)
_MODAL = np.column_stack([1 - _NODES, _POLYNOMIALS[:, 2:] - _POLYNOMIALS[:, :-2], _NODES])

_CUTS = np.array([1 / 16, 1 / 4, 3 / 8, 1 / 2, 5 / 8, 3 / 4, 15 / 16])


def basis() -> tuple[Array, Array]:
    """Each basis function of an element of length 1, and its slope, in a row for each point."""
    return _table(_BASIS), _table(_SLOPES)


def modal_basis() -> tuple[Array, Array]:
    """Like `basis`, for the hats and the integrals of Legendre's polynomials."""
    return _table(_BASIS @ _MODAL), _table(_SLOPES @ _MODAL)


def to_modal(values: Array) -> Array:
    """A function's coefficients in `modal_basis`. Both bases have its values at the edges."""
    return _transformed(values, np.linalg.inv(_MODAL))


def from_modal(coefficients: Array) -> Array:
    """The inverse of `to_modal`."""
    return _transformed(coefficients, _MODAL)


def indices(count: int) -> np.ndarray:
    """For each of so many elements, where its values are."""
    return DEGREE * np.arange(count)[:, None] + np.arange(DEGREE + 1)[None]


def by_element(values: Array) -> Array:
    """The values with a row for each element."""
    return values[indices(len(values) // DEGREE)]


def radii(edges: Numeric) -> Array:
    """Where the values are."""
    edges = jnp.asarray(edges)
    return jnp.append(_within(edges[:-1], edges[1:], _NODES[:-1]), edges[-1])


def quadrature(edges: Array, dim: int) -> tuple[Array, Array]:
    """The points of each element, and their weights in ∫ r^(d − 1) dr."""
    r = _within(edges[:-1], edges[1:], _POINTS)
    return r, jnp.diff(edges)[:, None] * _table(_WEIGHTS)[None] * r ** (dim - 1)


def at_points(edges: Array, values: Array) -> tuple[Array, Array]:
    """A function and its slope at the points of `quadrature`."""
    own = by_element(values)
    # Differences keep the slope's rounding small where the function is flat.
    rise = own - own[:, :1]
    functions, slopes = basis()
    return own[:, :1] + rise @ functions.T, rise @ slopes.T / jnp.diff(edges)[:, None]


def evaluate(edges: Array, values: Array, r: Array) -> Array:
    """A function at any radii up to the last edge. One that is zero at 0 keeps its digits there."""
    element = jnp.searchsorted(edges[1:-1], r, side="right")
    t = (r - edges[element]) / jnp.diff(edges)[element]
    own = by_element(values)
    series = _table(_TO_QUOTIENT) @ (own[:, 1:] - own[:, :1]).T

    def clenshaw(sums: tuple[Array, Array], row: Array) -> tuple[tuple[Array, Array], None]:
        return (row[element] + (4 * t - 2) * sums[0] - sums[1], sums[0]), None

    zero = jnp.zeros_like(t, series.dtype)
    (first, second), _ = lax.scan(clenshaw, (zero, zero), series, reverse=True)
    return own[:, 0][element] + t * (first - (2 * t - 1) * second)


def cone(edges: Array, values: Array, r: Array) -> Array:
    """What the first element has of a slope at r = 0, which a smooth field cannot have."""
    rise = (-1.0) ** np.arange(DEGREE) @ _TO_QUOTIENT @ (values[1 : DEGREE + 1] - values[0])
    t = jnp.minimum(r / edges[1], 1)
    return rise * t * (1 - t) ** (4 * DEGREE)


def truncation(values: Array) -> Array:
    """From rows of an element's values, the size of its last two Legendre coefficients."""
    return abs(values @ _table(_TO_LEGENDRE[-2:].T)).sum(-1)


def fitted_mesh(function: Callable[[Array], Array], edges: Array, count: int) -> Array:
    """`count` elements for `function`, by cutting the worst of those between `edges` in turn."""
    end, peak = edges[-1], abs(function(jnp.linspace(0, edges[-1], 1000))).max()

    def errors(left: Array, right: Array) -> tuple[Array, Array]:
        """Of each element: plain, and weighted by how much it matters."""
        values, share = function(_within(left, right, _NODES)) / peak, (right - left) / end
        # Tiny elements round the noise of a shot would only spoil the matrices.
        size = abs(values).max(-1)
        plain = jnp.maximum(truncation(values) - 5e3 * ulp(values.dtype) * size, 0)
        # A flat interior needs some elements too, for the modes that live in it.
        length = 1e-9 * (6 * share) ** 8
        # A tail needs digits of its own, as V′ may be its logarithm. So does a thin wall's slope.
        weighted = plain / jnp.sqrt(size + 1e-20) / share**0.25
        return plain + length, jnp.where(share > 0, weighted + length, -1)

    def cut(index: int, edges: Array) -> Array:
        worst = errors(edges[:-1], edges[1:])[1].argmax()
        left, right = (jnp.full(len(_CUTS), edges[worst + side]) for side in (0, 1))
        cuts = left + (right - left) * _table(_CUTS)
        halves, _ = jax.vmap(errors)(jnp.stack([left, cuts]), jnp.stack([cuts, right]))
        # The spare edges lie at the end.
        return edges.at[-1].set(cuts[(halves**0.25).sum(0).argmin()]).sort()

    spare = count + 1 - len(edges)
    return lax.fori_loop(0, spare, cut, jnp.append(edges, jnp.full(spare, end)))


def _transformed(values: Array, matrix: np.ndarray) -> Array:
    return jnp.append(by_element(values) @ _table(matrix[:-1].T), values[-1])


def _within(left: Array, right: Array, shares: np.ndarray) -> Array:
    return left[:, None] + (right - left)[:, None] * _table(shares)[None]


def _table(values: np.ndarray) -> Array:
    """A copy, since JAX remembers the precision in which it first saw a NumPy array."""
    return jnp.asarray(values.astype(jnp.result_type(float)))
