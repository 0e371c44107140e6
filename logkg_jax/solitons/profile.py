"""A ball's profile as the root of Galerkin's equations, with its derivatives and its integrals."""

from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from logkg_jax.base.arrays import Numeric
from logkg_jax.base.derivative import Push, with_derivative
from logkg_jax.base.precision import ulp
from logkg_jax.base.results import brief
from logkg_jax.model.equation import Equation
from logkg_jax.solitons import elements
from logkg_jax.solitons.existence import survey
from logkg_jax.solitons.shooting import Path, Shooting
from logkg_jax.space.shells import UNIT_BALL

_MOST_ITERATIONS = 20


class Profile(eqx.Module):
    """f(r) of the field f exp(iωt + inθ), as `values` on the elements between `edges`."""

    omega: Numeric
    edges: Numeric
    values: Numeric
    dim: int = eqx.field(static=True)
    nodes: int = eqx.field(static=True)
    winding: int = eqx.field(static=True)

    @property
    def kind(self) -> str:
        """The arguments of `find_qball` beside ω, without those that are zero."""
        own = {"dim": self.dim, "nodes": self.nodes, "winding": self.winding}
        return ", ".join(f"{name}={count}" for name, count in own.items() if count)

    @property
    def description(self) -> str:
        """Those, with ω."""
        return f"omega={brief(self.omega)}, {self.kind}"

    @jax.jit
    def at(self, r: Array) -> Array:
        """f, which is zero beyond the last edge."""
        edges, values = jnp.asarray(self.edges), jnp.asarray(self.values)
        is_outside = r > edges[-1]
        inner = elements.evaluate(edges, values, jnp.where(is_outside, edges[-1], r))
        if not self.winding:
            inner -= elements.cone(edges, values, r)
        return jnp.where(is_outside, 0, inner)

    def residual(self, equation: Equation) -> tuple[Array, Array]:
        """The radial equation against each basis function, and the size of its terms."""
        edges = jnp.asarray(self.edges)
        r, weights, f, slope = self._at_points()
        mass = equation.slope(f) + (self.winding / r) ** 2
        flux = weights * slope / jnp.diff(edges)[:, None]
        functions, slopes = elements.basis()
        own = flux @ slopes + (weights * (mass - self.omega**2) * f) @ functions
        sizes = (weights * (abs(mass) + self.omega**2) * abs(f)) @ abs(functions)
        where, zeros = elements.indices(len(edges) - 1), jnp.zeros_like(self.values)
        total = zeros.at[where].add(own)
        return total.at[0].set(0) if self.winding else total, zeros.at[where].add(sizes)

    @jax.jit
    def solves(self, equation: Equation) -> Array:
        """Whether it is a ball of this equation, which has no medium, to within its accuracy."""
        residual, sizes = self.residual(equation)
        return abs(residual).sum() <= max(1e-9, 1e3 * ulp(residual.dtype)) * sizes.sum()

    @jax.jit
    def integrals(self, equation: Equation) -> "Integrals":
        """Over all of space."""
        r, weights, f, slope = self._at_points()
        weights *= self.dim * UNIT_BALL[self.dim]
        norm = (weights * f**2).sum()
        gradient = (weights * (slope**2 + (self.winding * f / r) ** 2)).sum()
        potential = (weights * f**2 * equation.mean_slope(f, jnp.zeros_like(f))).sum()
        kinetic = self.omega**2 * norm
        return Integrals(
            charge=2 * self.omega * norm,
            energy=kinetic + gradient + potential,
            radius=jnp.sqrt((weights * (r * f) ** 2).sum() / norm),
            virial=((self.dim - 2) * gradient + self.dim * (potential - kinetic)) / gradient,
        )

    def _at_points(self) -> tuple[Array, Array, Array, Array]:
        edges, values = jnp.asarray(self.edges), jnp.asarray(self.values)
        return *elements.quadrature(edges, self.dim), *elements.at_points(edges, values)


class Integrals(NamedTuple):
    """`radius` is the root mean square of r, and `virial` vanishes by Derrick's identity."""

    charge: Array
    energy: Array
    radius: Array
    virial: Array


class Search(NamedTuple):
    """How a search went. Balls exist for `lowest` < ω² < `highest`."""

    lowest: Array
    highest: Array
    exists: Array
    has_arrived: Array
    has_converged: Array
    error: Array
    is_accurate: Array


class _Mesh(NamedTuple):
    """Elements that move with the nodes of f, where V′ may be singular, and with its outer wall.

    The values at these `pins` are fixed. Among the unknowns, their shifts stand in their place.
    """

    start: Profile
    pins: Array
    motion: Array

    def profile(self, omega: Array, unknowns: Array) -> Profile:
        start, scale = self.start, jnp.abs(self.start.values).max()
        edges = start.edges + self.motion @ unknowns[self.pins]
        values = (scale * unknowns).at[self.pins].set(start.values[self.pins])
        values = values.at[0].set(0) if start.winding else values
        return Profile(omega, edges, values, start.dim, start.nodes, start.winding)


@partial(jax.jit, static_argnums=(2, 3, 4, 5))
def find_profile(
    equation: Equation, omega: Array, dim: int, nodes: int, winding: int, count: int
) -> tuple[Profile, Integrals, Search]:
    """The ball on `count` elements. Unless the search `is_accurate`, it is NaN."""
    with jax.default_matmul_precision("highest"):
        fixed = lax.stop_gradient((equation, omega))
        landscape = survey(*fixed)
        exists = (landscape.lowest < omega**2) & (omega**2 < landscape.highest)
        exists &= equation.is_valid()
        path = Shooting(*fixed, landscape, dim, nodes, winding).path(exists)

        mesh = _mesh(path, fixed[1], dim, nodes, winding, count)

        unknowns, change = _newton(*fixed, mesh, path.has_arrived)
        profile = mesh.profile(omega, with_derivative(unknowns, _tangent, equation, omega, mesh))
        integrals = profile.integrals(equation)

        has_converged = path.has_arrived & _is_like(profile, mesh.start)
        error = _error(profile, integrals, change)
        is_accurate = has_converged & (error < tolerance(omega.dtype))
    # A product, so that derivatives are NaN too.
    one = jnp.where(is_accurate, 1, jnp.nan)
    profile = Profile(omega, one * profile.edges, one * profile.values, dim, nodes, winding)
    outcome = exists, path.has_arrived, has_converged, lax.stop_gradient(error), is_accurate
    search = Search(landscape.lowest, landscape.highest, *outcome)
    return profile, Integrals(*(one * x for x in integrals)), search


def tolerance(dtype: Any) -> float:
    """The largest estimate of the relative error with which a ball is accepted."""
    return max(1e-6, 1e4 * ulp(dtype))


def _mesh(path: Path, omega: Array, dim: int, nodes: int, winding: int, count: int) -> _Mesh:
    starts = jnp.append(0, path.zeros(nodes))
    edges = elements.fitted_mesh(path.at, jnp.append(starts, path.samples[path.last, 0]), count)
    zeros = jnp.searchsorted(edges, starts[1:])
    values = path.at(elements.radii(edges)).at[elements.DEGREE * zeros].set(0)

    # The wall is where f falls most sharply after its last node.
    widths = jnp.diff(edges)
    slopes = elements.at_points(edges, values)[1][:, 0]
    wall = jnp.where(edges[:-1] > starts[-1], (-1) ** nodes * slopes / widths, 0).argmin()
    anchors, hats = jnp.append(starts, edges[wall]), jnp.eye(nodes + 2)[1:]
    motion = jax.vmap(lambda hat: jnp.interp(edges, anchors, hat), out_axes=1)(hats)
    start = Profile(omega, edges, values, dim, nodes, winding)
    return _Mesh(start, elements.DEGREE * jnp.append(zeros, wall), motion * widths[wall])


def _equations(equation: Equation, omega: Array, mesh: _Mesh, unknowns: Array) -> Array:
    """Each is scaled to its own element, whose volume may be tiny or huge."""
    start = mesh.start
    r, h = elements.radii(start.edges), jnp.diff(start.edges)
    h = jnp.append(jnp.repeat(h, elements.DEGREE), h[-1])
    scales = h / (r + h) ** (start.dim - 1) / jnp.abs(start.values).max()
    rows = scales * mesh.profile(omega, unknowns).residual(equation)[0]
    return rows.at[0].set(unknowns[0]) if start.winding else rows


def _newton(equation: Equation, omega: Array, mesh: _Mesh, is_wanted: Array) -> tuple[Array, Array]:
    """The root, and the size of the last step."""
    equations = partial(_equations, equation, omega, mesh)

    def is_moving(carry: tuple) -> Array:
        count, _, change = carry
        return is_wanted & (count < _MOST_ITERATIONS) & (change > ulp(omega.dtype) ** 0.7)

    def iterate(carry: tuple) -> tuple:
        count, unknowns, _ = carry
        jacobian, rows = jax.jacfwd(lambda x: (equations(x),) * 2, has_aux=True)(unknowns)
        step = jnp.linalg.solve(jacobian, rows)
        return count + 1, unknowns - step, abs(step).max()

    values = jnp.asarray(mesh.start.values)
    first = (values / abs(values).max()).at[mesh.pins].set(0)
    return lax.while_loop(is_moving, iterate, (0, first, jnp.ones_like(omega)))[1:]


def _tangent(push: Push, unknowns: Array, equation: Equation, omega: Array, mesh: _Mesh) -> Array:
    with jax.default_matmul_precision("highest"):
        jacobian = jax.jacfwd(partial(_equations, equation, omega, mesh))(unknowns)
        return -jnp.linalg.solve(jacobian, push(partial(_equations, unknowns=unknowns)))


def _is_like(profile: Profile, start: Profile) -> Array:
    """Whether Newton's iteration has stayed with the ball that was shot, and kept its nodes."""
    peak = jnp.abs(start.values).max()
    is_clear = jnp.abs(start.values) > 1e-3 * peak
    keeps_signs = ((profile.values * jnp.sign(start.values) > 0) | ~is_clear).all()
    is_near = jnp.abs(profile.values - start.values).max() < 0.3 * peak
    return keeps_signs & is_near & (jnp.diff(profile.edges) > 0).all()


def _error(profile: Profile, integrals: Integrals, change: Array) -> Array:
    """Of f beside its peak. The first coefficient that is left out is well below the last."""
    values = jnp.asarray(profile.values)
    truncation = elements.truncation(elements.by_element(values)).max() / abs(values).max()
    return jnp.stack([truncation / 10, abs(integrals.virial), change]).max()
