"""The small vibrations of a ball, as the eigenproblem (L − 2ωΩ SM − Ω²M) (a, b) = 0.

M is the mass matrix, S is +1 on a and −1 on b, and

    L = M (−Δ + V′ + ρV″ − ω²) on each of a and b, with M ρV″ between them.

Beyond the ball the mesh goes on into empty space. A growing mode of an excited ball may radiate
there, and any wall would send its waves back. So for those the radius turns into the complex plane,
where outgoing waves decay.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from logkg_jax.model.equation import Equation
from logkg_jax.solitons import elements
from logkg_jax.solitons.profile import Profile

# The edges beyond the ball, in decay lengths of its tail, and their angle in the complex plane.
_EXTERIOR, _ANGLE = (1.5, 5.0, 15.0, 40.0, 100.0, 250.0), 0.7


class Sector(eqx.Module):
    """The modes of one angular number. Most numbers share their static fields, and so compile once.

    Attributes:
        starts: For a and b, the first unknown. Only a part with no angle is free at r = 0.
        symmetry: l, if a change of the phase or of the position has it.
    """

    angular: np.ndarray
    starts: tuple[int, int] = eqx.field(static=True)
    symmetry: int | None = eqx.field(static=True)

    def __init__(self, angular: int, winding: int) -> None:
        self.angular = np.asarray(float(angular))
        self.starts = int(winding + angular != 0), int(winding - angular != 0)
        self.symmetry = angular if abs(angular) <= 1 else None

    def to_unknowns(self, values: Array) -> Array:
        """From a and b within the ball. The last value of all is fixed at zero."""
        inner = jax.vmap(elements.to_modal)(values)
        whole = jnp.pad(inner, ((0, 0), (0, elements.DEGREE * len(_EXTERIOR) - 1)))
        return jnp.append(whole[0, self.starts[0] :], whole[1, self.starts[1] :])

    def to_values(self, unknowns: Array) -> Array:
        """For each row, a and b within the ball."""
        size = (unknowns.shape[1] + sum(self.starts)) // 2
        parts = zip(jnp.split(unknowns, [size - self.starts[0]], 1), self.starts, strict=True)
        whole = jnp.stack([jnp.pad(x, ((0, 0), (start, 0))) for x, start in parts], 1)
        inner = whole[:, :, : size + 1 - elements.DEGREE * len(_EXTERIOR)]
        return jax.vmap(jax.vmap(elements.from_modal))(inner)


class Pencil(NamedTuple):
    """L, 2ωSM and M, for the coefficients that no boundary condition fixes."""

    stiffness: Array
    gyroscopic: Array
    mass: Array

    def at(self, frequency: Array) -> Array:
        """The matrix of the eigenproblem."""
        return self.stiffness - frequency * self.gyroscopic - frequency**2 * self.mass

    def times(self, frequency: Array, x: Array) -> Array:
        """Its product with `x`, without forming it."""
        return self.stiffness @ x - frequency * (self.gyroscopic @ x + frequency * (self.mass @ x))


def pencil_of(equation: Equation, ball: Profile, sector: Sector) -> tuple[Pencil, Array]:
    """It is scaled so that M's diagonal has the size 1. Each unknown is in its `units`."""
    inner, values = jnp.asarray(ball.edges), jnp.asarray(ball.values)
    f, _ = elements.at_points(inner, values)
    f = jnp.concatenate([f, jnp.full((len(_EXTERIOR), f.shape[1]), values[-1])])
    slope, change = jax.jvp(equation.slope, (f,), (f,))
    coupling = (change / 2).at[-len(_EXTERIOR) :].set(0)

    length = lax.stop_gradient(slope[-1, -1] - ball.omega**2) ** -0.5
    turn = complex(np.exp(-1j * _ANGLE)) if ball.nodes or ball.winding else 1.0
    edges = jnp.concatenate([inner, inner[-1] + turn * length * jnp.array(_EXTERIOR)])
    r, weights = elements.quadrature(edges, ball.dim)
    where, size = elements.indices(len(r)), elements.DEGREE * len(r) + 1
    basis, slopes = elements.modal_basis()
    a, b = (slice(start, -1) for start in sector.starts)

    def matrix(weights: Array, functions: Array = basis) -> Array:
        blocks = functions.T[None] @ (weights[:, :, None] * functions[None])
        zeros = jnp.zeros((size, size), blocks.dtype)
        return zeros.at[where[:, :, None], where[:, None, :]].add(blocks)

    def own(k: Array) -> Array:
        barrier = abs(k) * (abs(k) + ball.dim - 2) / r**2
        return gradient + matrix(weights * (slope + coupling - ball.omega**2 + barrier))

    gradient = matrix(weights / jnp.diff(edges)[:, None] ** 2, slopes)
    mass, cross = matrix(weights), matrix(weights * coupling)
    scales = lax.stop_gradient(abs(mass.diagonal())) ** -0.5
    units = jnp.append(scales[a], scales[b])

    def joined(on_a: Array, between: Array, on_b: Array) -> Array:
        whole = jnp.block([[on_a[a, a], between[a, b]], [between[b, a], on_b[b, b]]])
        return units[:, None] * whole * units[None]

    zero, gyroscopic = jnp.zeros_like(mass), 2 * ball.omega * mass
    angular = jnp.asarray(sector.angular)
    stiffness = joined(own(ball.winding + angular), cross, own(ball.winding - angular))
    return Pencil(stiffness, joined(gyroscopic, zero, -gyroscopic), joined(mass, zero, mass)), units
