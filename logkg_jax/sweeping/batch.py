"""Running the batches of a sweep: the loop of a single run, in the same chunks, under `vmap`.

A batch's states and saved entries stay on the devices. Only its members' outcomes leave them.
"""

import dataclasses
import math
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array

from logkg_jax.base.arrays import Numeric
from logkg_jax.base.compiling import tuned_jit
from logkg_jax.base.devices import shard, sharded_vmap, sharding_of
from logkg_jax.model.parameters import is_inexact
from logkg_jax.model.problem import Problem
from logkg_jax.schemes.scheme import Scheme
from logkg_jax.schemes.state import Cause, State
from logkg_jax.stepping.chunks import BLOCKS_IN_ROWS, chunks
from logkg_jax.stepping.clock import Clock
from logkg_jax.stepping.engine_choice import choose_engine, engine_of
from logkg_jax.stepping.loop import integrate, zero_buffers
from logkg_jax.stepping.outputs import Entries, entry_shapes
from logkg_jax.stepping.resolution import Spectrum, spectrum_of, warn_of_spectra
from logkg_jax.stepping.rows import RowShape
from logkg_jax.stepping.saving import Record, Recorder
from logkg_jax.stepping.schedule import FRAMES, NOT_DUE, Blocks
from logkg_jax.stepping.spec import Carry, RunSpec
from logkg_jax.sweeping.measures import Measures, MemberOutcome, Outcome
from logkg_jax.sweeping.members import MEMBERS_TO_CHECK, Members, evenly_spread, repeated, take
from logkg_jax.sweeping.packing import Bucket
from logkg_jax.sweeping.tiling import OnFirstTile, Tiled, first_tile, tile_batch

# The blocks in a chunk. Those that a short run leaves idle still take time.
_FEWEST_BLOCKS, _MOST_BLOCKS = 4, 128
# An idle block costs about a step, so a large batch gets few. Were they to fill a chunk's time,
# each chunk would take a single step.
_POINTS_IN_BLOCKS = 2**21
# Fewer members are tiled in Python sooner than that is compiled.
FEWEST_TO_TILE_ON_DEVICES = 64


class Shared(eqx.Module):
    """What the members of a batch share: each structure's recorders, and when to stop."""

    recorders: list[list[Recorder]]
    stop_when: Recorder | None
    interpolates: bool = eqx.field(static=True)
    engine: str = eqx.field(static=True)
    row_shape: RowShape | None = eqx.field(static=True, default=None)


class Batch(eqx.Module):
    """The members that run at once. Every leaf has one leading entry per member.

    Attributes:
        problem: What is stepped, which may be tiled.
        schedule: The index of the member's `Schedule`, which says which blocks are its own.
        originals: If they are tiled, the problems as given, for each structure in the bucket.
        fits_box: Whether the data fitted the box, whose edges tiling hides.
    """

    problem: Problem
    scheme: Scheme
    dt: Numeric
    last: Numeric
    schedule: Numeric
    originals: tuple[Problem, ...]
    fits_box: Numeric

    def spec(self, shared: Shared) -> RunSpec:
        """The spec of one member, under `vmap`."""
        functions = shared.recorders[0]
        if self.originals:
            pairs = zip(shared.recorders, self.originals, strict=True)
            functions = [OnFirstTile(fn, problem) for own, problem in pairs for fn in own]
        return RunSpec(
            self.problem,
            self.scheme,
            Clock.of_no_steps(self.dt),
            record={str(place): Record(fn) for place, fn in enumerate(functions)},
            stop_when=shared.stop_when,
            interpolates=shared.interpolates,
            row_shape=shared.row_shape,
            engine=shared.engine,
        )


@partial(jax.jit, static_argnames=["mesh", "dtype", "strict", "counts"])
def start_batch(
    batch: Batch, shared: Shared, mesh: Mesh, dtype: np.dtype, strict: bool, counts: tuple[int, ...]
) -> tuple[State, Carry, Entries]:
    """Each member's first state, its carry, and room for `counts` entries of its outputs."""

    def start(member: Batch, shared: Shared) -> tuple[State, Carry, Entries]:
        spec = member.spec(shared)
        state = member.scheme.init(member.problem, member.dt, dtype=dtype, strict=strict)
        status = state.status.require(member.fits_box, Cause.INVALID_INPUT, state.step)
        carry = Carry.at_start(spec, state.replace(status=status), member.last)
        buffers = zero_buffers(entry_shapes(spec, state), counts)
        return carry.state, carry._replace(owner=member.schedule), buffers

    return sharded_vmap(start, mesh)(batch, shared)


@partial(tuned_jit, static_argnames=["mesh"], donate_argnames=["carry", "buffers"])
def integrate_batch(
    batch: Batch,
    shared: Shared,
    carry: Carry,
    buffers: Entries,
    blocks: Blocks,
    first: Array,
    mesh: Mesh,
) -> tuple[Carry, Entries]:
    """Each member through one chunk."""

    def integrate_member(own: tuple, common: tuple) -> tuple[Carry, Entries]:
        (member, carry, buffers), (shared, blocks, first) = own, common
        spec = member.spec(shared)
        return integrate(engine_of(spec).advance_member, spec, carry, buffers, blocks, first)

    return sharded_vmap(integrate_member, mesh)((batch, carry, buffers), (shared, blocks, first))


@partial(jax.jit, static_argnames=["mesh", "counts"])
def measure_batch(
    outcome: MemberOutcome,
    run: tuple[Problem, State, Carry, Entries],
    clocks: list[Array],
    rows: Array | None,
    mesh: Mesh,
    counts: tuple[int, ...],
) -> Outcome:
    """The outcomes of these `rows` of a batch, or of all. They have saved `counts` entries."""

    def measure(own: tuple, outcome: MemberOutcome) -> Outcome:
        (problem, start, end, buffers), clock = own
        frames, *records = (take(each, slice(n)) for each, n in zip(buffers, counts, strict=True))
        untiled = partial(first_tile, shape=problem.grid.shape)
        end = end._replace(state=untiled(end.state))
        return outcome(problem, clock, untiled(start), end, (untiled(frames), *records))

    return sharded_vmap(measure, mesh)((run if rows is None else take(run, rows), clocks), outcome)


@jax.jit
def _spectra(problems: Problem, first: Array, last: Array) -> Spectrum:
    """Those of a sample of the members, with an axis for the members and one for the two ends."""
    rows = evenly_spread(len(first), MEMBERS_TO_CHECK)
    fields = jnp.stack([first[rows], last[rows]], axis=1)
    return jax.vmap(jax.vmap(spectrum_of, (None, 0)))(take(problems, rows), fields)


class BatchRunner:
    """Runs the batches of one bucket. They step with the relative `change` in λ and m²."""

    def __init__(
        self,
        members: Members,
        measures: Measures,
        bucket: Bucket,
        mesh: Mesh,
        background: Executor,
        change: float = 0.0,
    ) -> None:
        self.members, self.measures, self.bucket = members, measures, bucket
        self.mesh, self.background, self.change = mesh, background, change
        self.structures = np.unique(members.structure[bucket.members]).tolist()
        specs = [measures.specs[each] for each in self.structures]
        blocks = [each.saves.blocks for each in measures.schedules.values()]
        self.scheme = members.specialize(measures.scheme, self.structures)
        self.shared = Shared(
            [[each.fn for each in spec.record.values()] for spec in specs],
            specs[0].stop_when,
            any(each.need_interpolation(measures.scheme) for each in blocks),
            choose_engine(measures.engine, members.examples[self.structures[0]], self.scheme),
        )
        counts = np.ones(1 + sum(map(len, self.shared.recorders)), int)
        # For each schedule, the most of its members in a batch, as equal shares for the devices.
        self.sizes: dict[int, int] = {}
        indices, totals = np.unique(measures.schedule_index[bucket.members], return_counts=True)
        for index, count in zip(indices.tolist(), totals.tolist(), strict=True):
            self.sizes[index] = min(bucket.size, math.ceil(count / mesh.size) * mesh.size)
            np.maximum.at(counts, self._outputs(index), measures.schedules[index].saves.counts)
        # As powers of two, so that other saved times seldom compile the stepping again.
        self.counts = tuple(2 ** math.ceil(math.log2(count)) for count in counts)
        row_shape = RowShape.for_chunks(self._blocks(bucket.members), 0)
        self.shared = dataclasses.replace(self.shared, row_shape=row_shape)
        self.compiled: dict[int | str, Future] = {}

    def run(
        self, members: np.ndarray, keep: Callable[[np.ndarray, Outcome], None]
    ) -> Iterator[float]:
        """Yield the share of the steps done. Before the last time, `keep` the members' outcomes."""
        measures, mesh, indices = self.measures, self.mesh, self.measures.schedule_index[members]
        batch = stepped = self._batch(_filled(members, self.bucket.size))
        if self.change:
            changed = jax.tree.map(
                lambda x: x * (1 + self.change) if is_inexact(x) else x, batch.problem.equation
            )
            stepped = eqx.tree_at(lambda each: each.problem.equation, batch, changed)
        settings = (self.shared, mesh, measures.dtype, measures.strict, self.counts)
        if not self.compiled:
            self._compile(batch, start_batch.eval_shape(stepped, *settings))
        start, carry, buffers = start_batch(stepped, *settings)

        def call(carry: Carry, blocks: Blocks, first: np.int32) -> tuple[Carry, Entries]:
            nonlocal buffers
            carry, buffers = integrate_batch(start.u.size)(
                stepped, self.shared, carry, buffers, blocks, first, mesh=mesh
            )
            return carry, ()

        blocks = self._blocks(members)
        wanted = min(2 * max(self.counts), _POINTS_IN_BLOCKS // start.u.size)
        width = int(np.clip(wanted, _FEWEST_BLOCKS, _MOST_BLOCKS))
        if self.shared.row_shape is not None:
            width = BLOCKS_IN_ROWS
        for chunk in chunks(call, carry, blocks, 0, width):
            if not chunk.all_failed and chunk.done.stop < len(blocks.stop):
                yield chunk.step / max(int(blocks.stop[-1]), 1)

        end = chunk.carry
        for index in np.unique(indices).tolist():
            rows = np.flatnonzero(indices == index)
            arguments = self._arguments(index, members[rows], rows, batch, start, end, buffers)
            outcome = jax.device_get(self.compiled[index].result()(*arguments))
            own = rows if len(outcome.code) == self.bucket.size else slice(len(rows))
            keep(members[rows], take(outcome, own))
        if not measures.has_warned:
            measures.has_warned = self._warn_if_unresolved(batch, start, end.state)
        yield 1

    def _batch(self, chosen: np.ndarray) -> Batch:
        members, clocks, mesh = self.members, self.members.clocks, self.mesh
        scheme = repeated(self.scheme, len(chosen))
        originals: tuple[Problem, ...] = ()
        fits_box: Numeric = np.ones(len(chosen), bool)
        if self.bucket.is_tiled:
            are_many = len(self.bucket.members) >= FEWEST_TO_TILE_ON_DEVICES
            problems, fits, originals = tile_batch(members, chosen, self.structures, mesh, are_many)
            cells = np.array([members.examples[i].grid.cells for i in self.structures], np.int32)
            periods = cells[np.searchsorted(self.structures, members.structure[chosen])]
            scheme = Tiled(scheme, periods, (cells.max(axis=0) // periods).prod(axis=1))
            fits_box = fits if self.measures.strict else fits_box
        else:
            problems = members.stack(chosen, mesh)
        last = clocks.steps[chosen].astype(np.int32)
        schedule = self.measures.schedule_index[chosen].astype(np.int32)
        batch = Batch(problems, scheme, clocks.dt[chosen], last, schedule, originals, fits_box)
        return shard(batch, mesh)

    def _place(self, index: int) -> int:
        """The place of a schedule's structure among those of the bucket."""
        return self.structures.index(self.measures.schedules[index].structure)

    def _outputs(self, index: int) -> list[int]:
        """Where the outputs of a schedule lie among those of the batch."""
        count = len(self.shared.recorders[0])
        first = FRAMES + 1 + count * self._place(index)
        return [FRAMES, *range(first, first + count)]

    def _blocks(self, members: np.ndarray) -> Blocks:
        indices = np.unique(self.measures.schedule_index[members])
        return Blocks.joined(*map(self._blocks_of_schedule, indices)).in_order()

    def _blocks_of_schedule(self, index: int) -> Blocks:
        own = self.measures.schedules[index].saves.blocks
        indices = np.full((len(own.stop), len(self.counts)), NOT_DUE, np.int32)
        indices[:, self._outputs(index)] = own.indices
        return own._replace(indices=indices, owner=np.full_like(own.owner, index))

    def _compile(self, batch: Batch, shapes: tuple[State, Carry, Entries]) -> None:
        """The measures compile while the stepping compiles and runs."""
        sharding = sharding_of(self.mesh)
        start, carry, buffers = jax.tree.map(lambda x: x.update(sharding=sharding), shapes)
        indices = self.measures.schedule_index[self.bucket.members]
        for index in self.sizes:
            member, row = self.bucket.members[indices == index][:1], np.zeros(1, int)
            arguments = self._arguments(index, member, row, batch, start, carry, buffers)
            counts = self.measures.schedules[index].saves.counts
            lowered = measure_batch.lower(*arguments, mesh=self.mesh, counts=counts)
            self.compiled[index] = self.background.submit(lowered.compile)
        lowered = _spectra.lower(batch.problem, start.u, start.u)
        self.compiled["spectra"] = self.background.submit(lowered.compile)

    def _arguments(
        self,
        index: int,
        members: np.ndarray,
        rows: np.ndarray,
        batch: Batch,
        start: State,
        end: Carry,
        buffers: Entries,
    ) -> tuple:
        """Those of `measure_batch`, for the members of one schedule, which lie in these rows."""
        problems, size = (batch.originals or [batch.problem])[self._place(index)], self.sizes[index]
        run = (problems, start, end, tuple(buffers[each] for each in self._outputs(index)))
        outcome, clocks = self.measures.schedules[index].outcome, self.members.clocks
        if size < self.bucket.size:
            members, rows = _filled(members, size), _filled(rows, size)
            return outcome, run, jax.tree.leaves(clocks.stack(members)), rows
        # They can fill a batch. Measuring all of it spares compiling a gather of every array.
        placed = np.full(size, members[0])
        placed[rows] = members
        return outcome, run, jax.tree.leaves(clocks.stack(placed)), None

    def _warn_if_unresolved(self, batch: Batch, start: State, end: State) -> bool:
        """Warn as `solve` would of a sample of the good members, and say whether any drew one."""
        spectra = self.compiled["spectra"].result()(batch.problem, start.u, end.u)
        spectra, dts, bad_steps = jax.device_get((spectra, batch.dt, end.status.step))
        rows = evenly_spread(len(dts), MEMBERS_TO_CHECK)
        return any(
            warn_of_spectra(
                list(map(Spectrum, *ends)), self.measures.scheme, dts[row], batch.problem.grid.axes
            )
            for row, *ends in zip(rows, *spectra, strict=True)
            if bad_steps[row] < 0
        )


def _filled(indices: np.ndarray, size: int) -> np.ndarray:
    return indices.take(np.arange(size), mode="clip")
