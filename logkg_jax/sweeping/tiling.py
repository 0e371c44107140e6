"""Nested periodic meshes as one shape.

A periodic problem on N nodes, repeated to fill kN nodes of the same spacing, is the same problem.
"""

import itertools
from collections.abc import Sequence
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array

from logkg_jax.base.arguments import Requirement
from logkg_jax.base.arrays import Field, Numeric, Scalar, Tree, namespace
from logkg_jax.base.devices import shard, sharded_vmap
from logkg_jax.fused.grid import KernelGrid
from logkg_jax.model.box import box_requirements
from logkg_jax.model.initial import InitialData
from logkg_jax.model.parameters import is_inexact
from logkg_jax.model.problem import Problem
from logkg_jax.schemes.scheme import Energy, Scheme
from logkg_jax.schemes.state import State
from logkg_jax.space.grid import Grid
from logkg_jax.stepping.saving import Recorder
from logkg_jax.sweeping.members import Members, stacked


def why_not_tiled(examples: Sequence[Problem]) -> str | None:
    """What keeps these problems from sharing one shape, if anything does."""
    grids = [example.grid for example in examples]
    if not all(wall.wraps for grid in grids for wall in grid.walls):
        return "every axis must be periodic"
    if len({(p.grid.ndim, p.grid.laplacian, p.initial_fields()[0].dtype) for p in examples}) > 1:
        return (
            "the members must share their dimension and Laplacian, and be all real or all complex"
        )
    if any(type(grid) is not Grid for grid in grids):
        return "the grid must be a Grid, and no subclass"
    if media := [name for example in examples for name in example.media]:
        return f"the equation must have no medium, but {media[0]} varies in space"
    if any(example.expansion is not None for example in examples):
        return "the problem must have no expansion"
    equations = [jax.tree.flatten(example.equation) for example in examples]
    if len({(structure, *map(np.shape, leaves)) for leaves, structure in equations}) > 1:
        return "the members must share their type of equation, and the shapes of its parameters"
    if any(example.source is not None for example in examples):
        return "the problem must have no source"
    if len({example.damping is None for example in examples}) > 1:
        return "all members or none must have damping"
    cells = np.array([grid.cells for grid in grids])
    if (cells.max(axis=0) % cells).any():
        return f"the cells must each divide the largest, but were {np.squeeze(cells).tolist()}"
    return None


def tile_batch(
    members: Members, chosen: np.ndarray, structures: list[int], mesh: Mesh, are_many: bool
) -> tuple[Problem, Numeric, tuple[Problem, ...]]:
    """The `chosen` members on the widest mesh of `structures`, stacked on the devices.

    If they `are_many`, the devices also do the tiling.

    Returns:
        The tiled problems; whether each one's data fit its box; and for each structure the problems
        as given, in which one of them stands in for the members of other structures.
    """
    like = _widest([members.examples[each] for each in structures])
    places = np.searchsorted(structures, members.structure[chosen])

    def of_structure(place: int, structure: int) -> Problem:
        stand_in = np.argmax(members.structure == structure)
        return members.stack(np.where(places == place, chosen, stand_in), mesh)

    originals = tuple(itertools.starmap(of_structure, enumerate(structures)))
    if are_many:
        problems, fits = _tile_on_devices(originals, places, like, mesh)
    else:
        problems, fits = shard(stacked([_tile_on_host(members.one(i), like) for i in chosen]), mesh)
    return problems, fits, originals


def _widest(examples: Sequence[Problem]) -> Problem:
    """A problem of the shape that all these are tiled to."""
    grid = examples[0].grid.replace(cells=np.max([p.grid.cells for p in examples], axis=0))
    empty = np.zeros(grid.shape, examples[0].initial_fields()[0].dtype)
    damping = None if examples[0].damping is None else empty.real
    return Problem(examples[0].equation, grid, InitialData(empty, empty), damping=damping)


@partial(jax.jit, static_argnames=["mesh"])
def _tile_on_devices(
    originals: tuple[Problem, ...], places: Array, like: Problem, mesh: Mesh
) -> tuple[Problem, Numeric]:
    def tile(own: tuple, like: Problem) -> tuple[Problem, Numeric]:
        problems, place = own
        return jax.tree.map(lambda *x: jnp.stack(x)[place], *(_tiled(p, like) for p in problems))

    return sharded_vmap(tile, mesh)((originals, places), like)


def _tile_on_host(problem: Problem, like: Problem) -> tuple[Problem, Numeric]:
    try:
        return _tiled(problem, like)
    except ValueError:
        # An exact state that does not exist for this member, which will fail as invalid.
        return jax.tree.map(lambda x: np.nan * x if is_inexact(x) else x, like), np.array(False)


def _tiled(problem: Problem, like: Problem) -> tuple[Problem, Numeric]:
    """`problem`, repeated to the shape of `like`, and whether its data fit its own box."""
    xp, grid = namespace(problem), problem.grid
    copies = [wide // own for wide, own in zip(like.grid.cells, grid.cells, strict=True)]
    fields = jax.tree.map(
        lambda f: xp.tile(xp.broadcast_to(f, grid.shape), copies),
        (*problem.initial_fields(), problem.damping),
    )
    bounds = [(0.0 * n, k * n) for n, k in zip(grid.lengths, copies, strict=True)]
    leaves = jax.tree.leaves((problem.equation, bounds, fields))
    fits = xp.asarray([each.holds for each in box_requirements(problem)], bool).all()
    return jax.tree.unflatten(jax.tree.structure(like), leaves), fits


def first_tile(tree: Tree, shape: tuple[int, ...]) -> Tree:
    """`tree`, with the `u`, `v` and `acceleration` of a state or a frame cut back to `shape`."""
    names = [name for name in ("u", "v", "acceleration") if hasattr(tree, name)]
    cut = [getattr(tree, name)[(..., *map(slice, shape))] for name in names]
    return eqx.tree_at(lambda tree: [getattr(tree, name) for name in names], tree, cut)


class Tiled(Scheme):
    """`scheme` on a tiled grid, where each of so many `tiles` has `period` nodes on each axis."""

    scheme: Scheme
    period: Numeric
    tiles: Numeric

    @property
    def order_in_time(self) -> int:
        return self.scheme.order_in_time

    def coupling(self, dt: Numeric) -> Array | None:
        return self.scheme.coupling(dt)

    def is_local(self, grid: Grid, dt: Numeric) -> Numeric | bool:
        return self.scheme.is_local(grid, dt)

    @property
    def interpolates_by_stepping(self) -> bool:
        return self.scheme.interpolates_by_stepping

    def advance(self, problem: Problem, state: State, dt: Numeric) -> State:
        new = self._loss_per_tile(state, self.scheme.advance(problem, state, dt))
        if isinstance(problem.grid, KernelGrid):
            # A kernel rounds every point alike.
            return new
        u, v, acceleration = map(self._repeated, (new.u, new.v, new.acceleration))
        return new.replace(u=u, v=v, acceleration=acceleration)

    def energy_with_scale(self, problem: Problem, state: State, dt: Scalar) -> Energy:
        energy = self.scheme.energy_with_scale(problem, state, dt)
        return Energy(*(self._per_tile(part) for part in energy))

    def discrete_charge(self, problem: Problem, state: State, dt: Scalar) -> Array:
        return self._per_tile(self.scheme.discrete_charge(problem, state, dt))

    def first_derivatives(
        self, problem: Problem, u: Field, v: Field, dt: Array
    ) -> tuple[Field, Field]:
        v, acceleration = self.scheme.first_derivatives(problem, u, v, dt)
        return self._repeated(v), self._repeated(acceleration)

    def interpolate(self, problem: Problem, state: State, offset: Numeric) -> State:
        return self._loss_per_tile(state, self.scheme.interpolate(problem, state, offset))

    def initial_aux(self, problem: Problem, state: State, dt: Numeric) -> None:
        # It may hold integrals over the box, and nothing says how those depend on the tiles.
        if self.scheme.initial_aux(problem, state, dt) is not None:
            raise ValueError(
                "For strategy='tiled' the scheme must have no aux, but "
                f"{type(self.scheme).__name__} has one. Use strategy='grouped'."
            )

    def check_terms(self, problem: Problem, *, has_source: bool = False) -> None:
        self.scheme.check_terms(problem, has_source=has_source)

    def check(self, problem: Problem, dt: Numeric, dtype: np.dtype) -> None:
        self.scheme.check(problem, dt, dtype)

    def with_acceleration(self, problem: Problem, state: State, dt: Numeric) -> State:
        return self.scheme.with_acceleration(problem, state, dt)

    def step_requirements(
        self, problem: Problem, dt: Numeric, dtype: np.dtype
    ) -> list[Requirement]:
        return self.scheme.step_requirements(problem, dt, dtype)

    def _repeated(self, f: Field) -> Field:
        """Copies that differ by round-off would seed long waves, which one tile cannot hold."""
        for axis, nodes in enumerate(f.shape):
            f = jnp.take(f, jnp.arange(nodes) % self.period[axis], axis, mode="clip")
        return f

    def _loss_per_tile(self, old: State, new: State) -> State:
        loss = self._per_tile(new.energy_lost - old.energy_lost)
        return new.replace(energy_lost=old.energy_lost + loss)

    def _per_tile(self, total: Array) -> Array:
        return total / self.tiles.astype(total.dtype)


class OnFirstTile(eqx.Module):
    """A recorder that sees a member's own `problem`, and the state on its first tile."""

    recorder: Recorder
    problem: Problem

    def __call__(self, tiled_problem: Problem, state: State) -> object:
        return self.recorder(self.problem, first_tile(state, self.problem.grid.shape))
