"""Running the batches of a sweep: the loop of a single run, in the same chunks, under `vmap`."""

from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future
from functools import partial
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array

from logkg_jax.base.arrays import Numeric
from logkg_jax.base.closure import Closure
from logkg_jax.base.compiling import tuned_jit
from logkg_jax.base.devices import sharded_vmap
from logkg_jax.model.problem import Problem, box_requirements
from logkg_jax.schemes.scheme import Scheme
from logkg_jax.schemes.state import Cause
from logkg_jax.stepping.chunks import Chunk, chunk_width, chunks, integrate_chunk
from logkg_jax.stepping.clock import Clock
from logkg_jax.stepping.engine import advance_member
from logkg_jax.stepping.loop import Entries
from logkg_jax.stepping.saving import Record, Recorder
from logkg_jax.stepping.schedule import FRAMES, NOT_DUE, Blocks
from logkg_jax.stepping.sink import MemorySink, write_entries
from logkg_jax.stepping.spec import Carry, RunSpec
from logkg_jax.sweeping.measures import Layouts, Outcome, with_leading_axis
from logkg_jax.sweeping.members import Members, stacked, take
from logkg_jax.sweeping.packing import Group
from logkg_jax.sweeping.tiling import OnFirstTile, Tiled, first_tile, tiled, widest


class Shared(eqx.Module):
    """What the members of a batch share: each kind's records' functions, and when to stop."""

    recorders: list[list[Recorder]]
    stop_when: Recorder | None
    interpolates: bool = eqx.field(static=True)


class Batch(eqx.Module):
    """The members that run at once. Every leaf has one leading entry per member.

    In a tiled batch each kind of problem has its own records, which see its `originals`.
    Tiling hides the edges of the box, so `fits_box` says whether the data fitted it.
    """

    problem: Problem
    scheme: Scheme
    dt: Numeric
    last: Numeric
    owner: Numeric
    originals: tuple[Problem, ...]
    fits_box: Numeric

    def spec(self, shared: Shared) -> RunSpec:
        """The spec of one member, under `vmap`."""
        functions = shared.recorders[0]
        if self.originals:
            kinds = zip(shared.recorders, self.originals, strict=True)
            functions = [OnFirstTile(fn, problem) for own, problem in kinds for fn in own]
        return RunSpec(
            self.problem,
            self.scheme,
            Clock.of_no_steps(self.dt),
            record={str(place): Record(fn) for place, fn in enumerate(functions)},
            stop_when=shared.stop_when,
            interpolates=shared.interpolates,
        )


@partial(jax.jit, static_argnames=["mesh", "dtype", "strict"])
def start_batch(batch: Batch, shared: Shared, mesh: Mesh, dtype: np.dtype, strict: bool) -> Carry:
    """Each member at t = 0."""

    def start(member: Batch, shared: Shared) -> Carry:
        state = member.scheme.init(member.problem, member.dt, dtype=dtype, strict=strict)
        status = state.status.require(member.fits_box, Cause.INVALID_INPUT, state.step)
        carry = Carry.at_start(member.spec(shared), state.replace(status=status), member.last)
        return carry._replace(owner=member.owner)

    return sharded_vmap(start, mesh)(batch, shared)


@partial(tuned_jit, static_argnames=["mesh"])
def integrate_batch(
    batch: Batch, shared: Shared, carry: Carry, blocks: Blocks, first: Array, mesh: Mesh
) -> tuple[Carry, Entries]:
    """Each member through one chunk."""

    def integrate(own: tuple[Batch, Carry], common: tuple) -> tuple[Carry, Entries]:
        (member, carry), (shared, blocks, first) = own, common
        return integrate_chunk(advance_member, member.spec(shared), carry, blocks, first)

    return sharded_vmap(integrate, mesh)((batch, carry), (shared, blocks, first))


@jax.jit
def _outcomes(outcome: Closure, leaves: list[Array]) -> Outcome:
    """It takes bare leaves, since the structure of a clock holds its number of steps."""
    return jax.vmap(lambda own: outcome(own))(leaves)


class GroupRunner:
    """Runs the batches of one group. They step with the relative `change` in λ and m²."""

    def __init__(
        self,
        members: Members,
        layouts: Layouts,
        group: Group,
        mesh: Mesh,
        background: Executor,
        change: float = 0.0,
    ) -> None:
        self.members, self.layouts, self.group = members, layouts, group
        self.mesh, self.change = mesh, change
        self.kinds = np.unique(members.kind[group.members]).tolist()
        specs = [layouts.specs[kind] for kind in self.kinds]
        self.shared = Shared(
            [[each.fn for each in spec.record.values()] for spec in specs],
            specs[0].stop_when,
            any(x.schedule.blocks.need_interpolation(layouts.scheme) for x in layouts.all.values()),
        )
        self.example = widest(members.examples) if group.is_tiled else specs[0].problem
        self.scheme = members.specialize(layouts.scheme, group.members)
        shapes = {layout.kind: layout.shapes for layout in layouts.all.values()}
        frame = shapes[self.kinds[0]][FRAMES]
        field = jax.ShapeDtypeStruct(self.example.grid.shape, frame.u.dtype)
        outputs = (frame._replace(u=field, v=field), *(shapes[kind][1:] for kind in self.kinds))
        self.width = chunk_width(outputs, group.size)
        # The measures compile while the members step.
        self.measures: dict[int, tuple[int, Future]] = {}
        for owner in dict.fromkeys(layouts.index[group.members].tolist()):
            layout = layouts.all[owner]
            size = min(group.size, len(layout.members))
            leaves = with_leading_axis(size, jax.tree.leaves(layout.arguments))
            lowered = _outcomes.lower(layout.outcome, leaves)
            self.measures[owner] = (size, background.submit(lowered.compile))

    def run(
        self, members: np.ndarray, keep: Callable[[np.ndarray, Outcome], None]
    ) -> Iterator[float]:
        """Yield the share of the steps done, and `keep` members' outcomes as they finish."""
        layouts, mesh = self.layouts, self.mesh
        batch = eqx.tree_at(
            lambda each: (each.problem.equation.lam, each.problem.equation.m2),
            self._batch(_filled(members, self.group.size)),
            replace_fn=lambda value: value * (1 + self.change),
        )
        start = start_batch(batch, self.shared, mesh, layouts.dtype, layouts.strict)
        owners = layouts.index[members]
        rows = {int(owner): np.flatnonzero(owners == owner) for owner in np.unique(owners)}
        sinks = {owner: self._sink(owner, len(own)) for owner, own in rows.items()}
        blocks = Blocks.joined(*map(self._blocks, rows)).in_order()
        ends = {owner: np.flatnonzero(blocks.owner == owner)[-1] for owner in rows}

        call = partial(integrate_batch(start.state.u.size), batch, self.shared, mesh=mesh)
        for chunk in chunks(call, start, blocks, 0, self.width):
            for owner in list(sinks):
                self._write(sinks[owner], owner, rows[owner], blocks, chunk)
                if chunk.all_failed or chunk.done.stop > ends[owner]:
                    began, ended = take(jax.device_get((start, chunk.carry)), rows[owner])
                    own = members[rows[owner]]
                    keep(own, self._outcome(owner, own, began, ended, sinks.pop(owner)))
            yield 1 if chunk.all_failed else chunk.step / max(int(blocks.stop[-1]), 1)

    def _batch(self, chosen: np.ndarray) -> Batch:
        members, scheme = self.members, stacked([self.scheme] * len(chosen))
        dt = np.array([members.clocks[i].dt for i in members.clock_index[chosen]])
        last, owner = (x[chosen].astype(np.int32) for x in (members.steps, self.layouts.index))
        if not self.group.is_tiled:
            fits_box = np.ones(len(chosen), bool)
            return Batch(members.stack(chosen), scheme, dt, last, owner, (), fits_box)
        own = [take(members.stack(member[None]), 0) for member in chosen]

        def of_kind(kind: int) -> Problem:
            pairs = zip(own, members.kind[chosen], strict=True)
            return stacked([p if k == kind else members.examples[kind] for p, k in pairs])

        originals = tuple(map(of_kind, self.kinds)) if self.shared.recorders[0] else ()
        periods = np.array([problem.grid.cells for problem in own], np.int32)
        problems = stacked([tiled(problem, self.example) for problem in own])
        fits_box = np.array([not self.layouts.strict or _fits_box(problem) for problem in own])
        return Batch(problems, Tiled(scheme, periods), dt, last, owner, originals, fits_box)

    def _outputs(self, owner: int) -> list[int]:
        """Where the outputs of a layout lie among those of the batch."""
        count = len(self.shared.recorders[0])
        first = FRAMES + 1 + count * self.kinds.index(self.layouts.all[owner].kind)
        return [FRAMES, *range(first, first + count)]

    def _blocks(self, owner: int) -> Blocks:
        own = self.layouts.all[owner].schedule.blocks
        outputs = 1 + sum(map(len, self.shared.recorders))
        index = np.full((len(own.stop), outputs), NOT_DUE, np.int32)
        index[:, self._outputs(owner)] = own.indices
        return own._replace(indices=index, owner=np.full_like(own.owner, owner))

    def _sink(self, owner: int, count: int) -> MemorySink:
        layout = self.layouts.all[owner]
        return MemorySink(with_leading_axis(count, layout.shapes), layout.schedule.counts)

    def _write(
        self, sink: MemorySink, owner: int, rows: np.ndarray, blocks: Blocks, chunk: Chunk
    ) -> None:
        done, outputs = blocks.take(chunk.done), self._outputs(owner)
        if owner not in done.owner:
            return
        index = np.where(done.owner[:, None] == owner, done.indices[:, outputs], NOT_DUE)
        frames, *records = (chunk.entries[output] for output in outputs)
        entries = (self._untiled(owner, frames), *records)
        times = [np.asarray(each.t) for each in self.layouts.all[owner].schedule.times]
        write_entries(sink, index, times, jax.tree.map(lambda x: x[rows].swapaxes(0, 1), entries))

    def _untiled(self, owner: int, tree: Any) -> Any:
        shape = self.members.examples[self.layouts.all[owner].kind].grid.shape
        return first_tile(tree, self.example.grid.shape, shape)

    def _outcome(
        self, owner: int, members: np.ndarray, start: Carry, end: Carry, sink: MemorySink
    ) -> Outcome:
        layout = self.layouts.all[owner]
        first, last = (self._untiled(owner, carry.state) for carry in (start, end))
        good = last.status.ok
        self.members.check_resolution(
            self.layouts.scheme, members[good], first.u[good], last.u[good]
        )
        entries = jax.tree.map(lambda x: x.swapaxes(0, 1), sink.finish(layout.schedule.counts))
        problems, clocks = self.members.stack(members), self.members.stack_clocks(members)
        leaves = jax.tree.leaves((problems, clocks, first, end._replace(state=last), entries))
        size, measure = self.measures[owner]
        rows = _filled(np.arange(len(members)), size)
        outcome = measure.result()(layout.outcome, take(leaves, rows))
        return take(jax.device_get(outcome), slice(len(members)))


def _fits_box(problem: Problem) -> bool:
    try:
        return all(each.holds for each in box_requirements(problem))
    except ValueError:
        # An exact state that does not exist for this member.
        return False


def _filled(indices: np.ndarray, size: int) -> np.ndarray:
    return np.pad(indices, (0, size - len(indices)), "edge")
