"""Running one batch of a sweep, in chunks driven from the host as a single run is."""

from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future
from functools import partial
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh

from logkg_jax.base.arrays import Numeric
from logkg_jax.base.closure import Closure
from logkg_jax.base.compiling import tuned_jit
from logkg_jax.base.devices import sharded_vmap
from logkg_jax.model.problem import Problem, box_requirements
from logkg_jax.schemes.scheme import Scheme
from logkg_jax.schemes.state import Cause
from logkg_jax.stepping.chunks import chunk_width, chunks, through_chunk
from logkg_jax.stepping.legs import FRAMES, NO_STREAM, Legs
from logkg_jax.stepping.march import Buffers, Recorder, Task, Track, needs_interpolation
from logkg_jax.stepping.store import Store
from logkg_jax.sweeping.layouts import Layouts, Outcome, with_leading_axis
from logkg_jax.sweeping.members import Members, stacked, take
from logkg_jax.sweeping.packing import Group
from logkg_jax.sweeping.tiling import OnFirstTile, Tiled, first_tile, tiled, widest


class Watchers(eqx.Module):
    """What the members of a group share: each kind's records' functions, and when to stop."""

    recorders: tuple[tuple[Closure, ...], ...]
    stop_when: Closure | None
    interpolates: bool = eqx.field(static=True)


class Cohort(eqx.Module):
    """The members of a batch. Every leaf has one leading entry per member.

    In a tiled batch each kind of problem has its own record streams, which see its `originals`.
    Tiling hides the edges of the box, so `fits_box` says whether the data fitted it.
    """

    problem: Problem
    scheme: Scheme
    dt: Numeric
    last: Numeric
    owner: Numeric
    originals: tuple[Problem, ...]
    fits_box: Numeric

    def task(self, watchers: Watchers) -> Task:
        """The task of one member."""
        streams: tuple[Recorder, ...] = watchers.recorders[0]
        if self.originals:
            kinds = zip(watchers.recorders, self.originals, strict=True)
            streams = tuple(OnFirstTile(fn, problem) for fns, problem in kinds for fn in fns)
        return Task(
            self.problem,
            self.scheme,
            self.dt,
            self.last,
            streams,
            self.owner,
            watchers.stop_when,
            watchers.interpolates,
        )


@partial(jax.jit, static_argnames=["mesh", "dtype", "strict"])
def start_cohort(
    cohort: Cohort, watchers: Watchers, mesh: Mesh, dtype: np.dtype, strict: bool
) -> Track:
    """Each member at t = 0."""

    def start(member: Cohort, watchers: Watchers) -> Track:
        state = member.scheme.init(member.problem, member.dt, dtype=dtype, strict=strict)
        status = state.status.require(member.fits_box, Cause.INVALID_INPUT, state.step)
        state = state.replace(status=status)
        return Track.starting(member.task(watchers), state)

    return sharded_vmap(start, mesh)(cohort, watchers)


@partial(tuned_jit, static_argnames=["mesh"])
def march_cohort(
    cohort: Cohort, watchers: Watchers, track: Track, legs: Legs, start: Any, mesh: Mesh
) -> tuple[Track, Buffers]:
    """Each member through one chunk."""

    def march(member: tuple[Cohort, Track], shared: tuple) -> tuple[Track, Buffers]:
        return through_chunk(member[0].task(shared[0]), member[1], *shared[1:])

    return sharded_vmap(march, mesh)((cohort, track), (watchers, legs, start))


class Runner:
    """Runs the batches of one group. They step with the relative `change` in λ and m²."""

    def __init__(
        self,
        members: Members,
        layouts: Layouts,
        group: Group,
        mesh: Mesh,
        dtype: np.dtype,
        background: Executor,
        change: float = 0.0,
    ) -> None:
        self.members, self.layouts, self.group = members, layouts, group
        self.mesh, self.dtype, self.change = mesh, dtype, change
        self.kinds = np.unique(members.kind[group.members]).tolist()
        self.watchers = Watchers(
            tuple(layouts.recorders[kind] for kind in self.kinds),
            layouts.conditions[self.kinds[0]],
            any(
                needs_interpolation(layouts.scheme, each.plan.legs) for each in layouts.all.values()
            ),
        )
        self.example = (
            widest(members.examples) if group.is_tiled else members.examples[self.kinds[0]]
        )
        self.scheme = members.suited_scheme(layouts.scheme, group.members)
        shapes = {layout.kind: layout.shapes for layout in layouts.all.values()}
        frame = shapes[self.kinds[0]][FRAMES]
        field = jax.ShapeDtypeStruct(self.example.grid.shape, frame.u.dtype)
        streams = (frame._replace(u=field, v=field), *(shapes[kind][1:] for kind in self.kinds))
        self.width = chunk_width(streams, group.size)
        # The measures compile while the members step.
        self.measures: dict[int, tuple[int, Future]] = {}
        for owner in dict.fromkeys(layouts.index[group.members].tolist()):
            size = min(group.size, len(layouts.all[owner].members))
            arguments = with_leading_axis(size, layouts.all[owner].outcome_arguments)
            lowered = jax.jit(jax.vmap(layouts.outcome)).lower(*arguments)
            self.measures[owner] = (size, background.submit(lowered.compile))

    def run(
        self, batch: np.ndarray, keep: Callable[[np.ndarray, Outcome], None]
    ) -> Iterator[float]:
        """Yield the share of the work done, and `keep` members' outcomes as soon as they finish."""
        cohort = eqx.tree_at(
            lambda each: (each.problem.equation.lam, each.problem.equation.m2),
            self._cohort(_filled(batch, self.group.size)),
            replace_fn=lambda value: value * (1 + self.change),
        )
        start = start_cohort(cohort, self.watchers, self.mesh, self.dtype, self.layouts.strict)
        owners = self.layouts.index[batch]
        rows = {int(owner): np.flatnonzero(owners == owner) for owner in np.unique(owners)}
        stores = {owner: self._store(owner, len(own)) for owner, own in rows.items()}
        own_legs, legs = self._legs(list(rows))

        def stepper(track: Track, legs: Legs, step: np.int32) -> tuple[Track, Buffers]:
            return march_cohort(track.state.u.size)(
                cohort, self.watchers, track, legs, step, self.mesh
            )

        for chunk in chunks(stepper, start, legs, 0, self.width):
            finished = own_legs.take(chunk.finished)
            for owner in list(stores):
                streams = np.where(finished.owner == owner, finished.stream, NO_STREAM)
                seen = self._own_streams(owner, chunk.seen, rows[owner])
                stores[owner].put(finished._replace(stream=streams), seen)
                if chunk.all_failed or owner not in legs.owner[chunk.finished.stop :]:
                    began, ended = take(jax.device_get((start, chunk.track)), rows[owner])
                    members = batch[rows[owner]]
                    keep(members, self._outcome(owner, members, began, ended, stores.pop(owner)))
            yield 1 if chunk.all_failed else (chunk.step + 1) / (int(legs.stop[-1]) + 1)

    def _cohort(self, batch: np.ndarray) -> Cohort:
        members, scheme = self.members, stacked([self.scheme] * len(batch))
        dt = np.array([members.clocks[i].dt for i in members.clock_index[batch]])
        timing = (
            dt,
            members.steps[batch].astype(np.int32),
            self.layouts.index[batch].astype(np.int32),
        )
        if not self.group.is_tiled:
            return Cohort(members.stack(batch), scheme, *timing, (), np.ones(len(batch), bool))
        own = [take(members.stack(member[None]), 0) for member in batch]
        kinds = members.kind[batch]
        originals = tuple(
            stacked(
                [
                    p if k == kind else members.examples[kind]
                    for p, k in zip(own, kinds, strict=True)
                ]
            )
            for kind in (self.kinds if self.layouts.outputs.record else [])
        )
        periods = np.array([problem.grid.cells for problem in own], np.int32)
        problems = stacked([tiled(problem, self.example) for problem in own])
        fits_box = np.array([not self.layouts.strict or _fits_box(problem) for problem in own])
        return Cohort(problems, Tiled(scheme, periods), *timing, originals, fits_box)

    def _records_of(self, owner: int) -> slice:
        """Where the record streams of a layout lie among those of the batch."""
        count = len(self.layouts.outputs.record)
        first = FRAMES + 1 + count * self.kinds.index(self.layouts.all[owner].kind)
        return slice(first, first + count)

    def _legs(self, owners: list[int]) -> tuple[Legs, Legs]:
        """All the layouts' legs: with each one's own numbers for its streams, and the batch's."""
        own, shared = [], []
        for owner in owners:
            legs = self.layouts.all[owner].plan.legs
            own.append(legs._replace(owner=np.full_like(legs.owner, owner)))
            shift = (legs.stream != FRAMES) * (self._records_of(owner).start - FRAMES - 1)
            shared.append(own[-1]._replace(stream=(legs.stream + shift).astype(np.int32)))
        return Legs.merged(*own), Legs.merged(*shared)

    def _store(self, owner: int, count: int) -> Store:
        layout = self.layouts.all[owner]
        return Store(with_leading_axis(count, layout.shapes), layout.plan.slots)

    def _own_streams(self, owner: int, seen: Buffers, rows: np.ndarray) -> Buffers:
        streams = (self._untiled(owner, seen[FRAMES]), *seen[self._records_of(owner)])
        return jax.tree.map(lambda x: x[rows].swapaxes(0, 1), streams)

    def _untiled(self, owner: int, tree: Any) -> Any:
        shape = self.members.examples[self.layouts.all[owner].kind].grid.shape
        return first_tile(tree, self.example.grid.shape, shape)

    def _outcome(
        self, owner: int, members: np.ndarray, start: Track, end: Track, store: Store
    ) -> Outcome:
        first, last = (self._untiled(owner, track.state) for track in (start, end))
        good = last.status.ok
        self.members.check_resolution(
            self.layouts.scheme, members[good], first.u[good], last.u[good]
        )
        arguments = (
            self.members.stack(members),
            self.members.stack_clocks(members),
            first,
            end._replace(state=last),
            jax.tree.map(lambda x: x.swapaxes(0, 1), store.padded()),
        )
        size, measure = self.measures[owner]
        outcome = measure.result()(*take(arguments, _filled(np.arange(len(members)), size)))
        return take(jax.device_get(outcome), slice(len(members)))


def _fits_box(problem: Problem) -> bool:
    try:
        return all(each.holds for each in box_requirements(problem))
    except ValueError:
        # An exact state that does not exist for this member.
        return False


def _filled(indices: np.ndarray, size: int) -> np.ndarray:
    return np.pad(indices, (0, size - len(indices)), "edge")
