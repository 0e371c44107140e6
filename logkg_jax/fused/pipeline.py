"""A pass as native code: its stages as a wavefront through each thread's tile of the first axis.

Each stage follows the one before it by the stencil's reach, so that a field is read from memory and
written once, however many stencils the pass has. A tile needs no other tile's results: its earlier
stages also cover a halo, whose inputs are saved beforehand if the pass overwrites them. A grid that
is small, or thinner than the halos, is taken whole instead, one stage after the other.

No result depends on the tiles. Sums are kept slab by slab, or on a line by tiles of fixed size.
"""

from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from functools import partial
from typing import NamedTuple

from logkg_jax.fused.graph import Node, unique
from logkg_jax.fused.layout import PADDING, Layout
from logkg_jax.fused.llvm import Index, Value
from logkg_jax.fused.passes import Group, Pass, Place, Stage
from logkg_jax.fused.reductions import Reduction
from logkg_jax.fused.runtime import in_parallel, is_null
from logkg_jax.fused.stages import Target, arguments_of, define_stage, slabs_of

# On a line, a tile of this many points keeps all its stages in the nearest caches.
_TILE = 1024
# Each thread has at least so many points. With fewer, handing them over costs more than it saves.
POINTS_PER_THREAD = 4096


class Workspace(NamedTuple):
    """What the passes of one member share.

    Attributes:
        memory: Where a block from `malloc` is noted, with its size, or −1 after a failure.
    """

    frame: Value
    threads: Value
    memory: Value
    nodes: list[Value]


class Repeats(NamedTuple):
    """How often a group of stages runs, and for each time and stage, the record of its numbers."""

    times: Value
    numbers: Value


def run_pass(
    work: Pass,
    target: Target,
    space: Workspace,
    buffers: Mapping[Node, tuple[int, Value]],
    repeats: Sequence[Repeats],
) -> list[Value]:
    """Write the pass, for fields with these buffers' numbers and addresses. Give its reductions."""
    f, fields = space.frame.function, unique([*work.reads, *work.writes])
    overwritten = {buffers[field][0] for field in work.writes}
    early = (place for stage in work.stages[:-1] for place in stage.loads.values())
    saved = unique(x.field for x in early if not x.is_ring and buffers[x.field][0] in overwritten)

    def tiles_for(threads: Value, memory: Value, *rest: Value) -> _Tiles:
        values = iter(rest)
        layout = Layout(target, [next(values) for _ in space.nodes])
        addresses = {field: next(values) for field in fields}
        own = [Repeats(next(values), next(values)) for _ in repeats]
        return _Tiles(work, layout, threads, memory, addresses, saved, own)

    shared = [
        *space.nodes,
        *(buffers[x][1] for x in fields),
        *(x for each in repeats for x in each),
    ]
    tiles = tiles_for(space.threads, space.memory, *shared)
    memory = _reserve(space.memory, tiles.size * target.dtype.itemsize)
    totals = [Reduction(f, node, lanes=1) for node in work.reductions]
    with f.when(~is_null(memory)):
        shared = [space.threads, memory, *shared]
        if saved:
            with f.when(~tiles.is_whole):
                in_parallel(space.frame, tiles.tasks, shared, lambda i, *x: tiles_for(*x).save(i))
        in_parallel(space.frame, tiles.tasks, shared, lambda i, *x: tiles_for(*x).step(i))
        with f.each(0, tiles.parts) as part:
            for i, total in enumerate(totals):
                own = memory.at(part * len(totals) + i, target.real).load(total.nothing.type)
                total.include(own, total.nothing)
    return [total.result() for total in totals]


def _reserve(memory: Value, size: Value) -> Value:
    """So many aligned bytes, or null. The block only grows, so that its pages stay mapped."""
    f, held = memory.function, memory.at(1).load()
    with f.when((held >= 0) & (held < size + 64)):
        f.call("void", "free", memory.load("ptr"))
        block = f.call("ptr", "malloc", size + 64)
        f.record([block, is_null(block).where(-1, size + 64)], memory)
    start = (memory.load("ptr").cast("ptrtoint", "i64") + 63) // 64 * 64
    return start.cast("inttoptr", "ptr")


class _Tiles:
    """The tiles of one pass. Its `memory` holds the reductions' parts, saved halos, and rings."""

    def __init__(
        self,
        work: Pass,
        layout: Layout,
        threads: Value,
        memory: Value,
        buffers: dict[Node, Value],
        saved: list[Node],
        repeats: list[Repeats],
    ) -> None:
        self.work, self.layout, self.memory, self.repeats = work, layout, memory, repeats
        self.buffers, self.saved, self.f = buffers, saved, layout.f
        self.is_line, self.slabs = layout.target.ndim == 1, layout.sizes[0]
        # How far behind the first stage the wavefront is before each group, and after the last.
        self.lags = [self.f.index(0)]
        for group, own in zip(work.groups, repeats, strict=True):
            self.lags.append(self.lags[-1] + own.times * sum(map(self._reach, group.stages)))
        self.halo = self.lags[-1]

        most = (layout.points // POINTS_PER_THREAD).at_most(threads).at_least(1)
        if self.is_line:
            self.count = (self.slabs // (self.halo * 8).at_least(_TILE)).at_least(1)
            self.is_whole, self.parts = self.count.equals(1), self.count
        else:
            self.is_whole = (layout.points < POINTS_PER_THREAD) | (self.slabs < self.halo * 2)
            thickest = (self.slabs // (self.halo * 2).at_least(1)).at_most(most)
            self.count, self.parts = self.is_whole.where(1, thickest), self.slabs
        self.tasks = self.count.at_most(most)
        self.wraps = ~self.is_whole if layout.walls[0].wraps else Value(self.f, "i1", "false")

        self.depths = {ring: self._depth(ring) for ring in self._rings()}
        self.saved_at = _padded(self.parts * len(work.reductions))
        self.saved_size = self.is_whole.where(0, self.halo * 2 * layout.slab)
        self.rings_at = self.saved_at + _padded(self.saved_size * self.count * len(saved))
        self.rings_size = layout.ring_slab * sum(self.depths.values(), self.f.index(0))
        self.size = self.rings_at + self.rings_size * self.tasks

    def save(self, task: Value) -> None:
        """Copy the halos of a task's tiles."""
        layout, size = self.layout, self.layout.target.dtype.itemsize
        with self._tiles_of(task) as tile:
            low, high = self._bound(tile), self._bound(tile + 1)
            for first, last in (
                (self._first(low, self.halo), low),
                (high, self._last(high, self.halo)),
            ):
                for field in self.saved:
                    to = self._saved(field, tile, first, low, high)
                    origin = layout.at(self.buffers[field], self._wrapped(first) * layout.slab)
                    origin = layout.at(origin, layout.first - layout.first % layout.slab)
                    self.f.call("ptr", "memcpy", to, origin, (last - first) * layout.slab * size)

    def step(self, task: Value) -> None:
        """Take a task's tiles through every stage."""
        f, layout = self.f, self.layout
        address = layout.at(self.memory, self.rings_at + self.rings_size * task + layout.ring_first)
        self.rings = {}
        for ring, depth in self.depths.items():
            self.rings[ring], address = address, layout.at(address, depth * layout.ring_slab)
        with self._tiles_of(task) as self.tile:
            self.low, self.high = self._bound(self.tile), self._bound(self.tile + 1)
            span = self.high - self.low + self.halo * 2
            stride = span if self.is_line else self.is_whole.where(span, 1)
            with f.each(self.low - self.halo, self.high + self.halo, stride) as front:
                for group, own, lag in zip(self.work.groups, self.repeats, self.lags, strict=False):
                    self._group(group, own, lag, front, stride)

    def _group(self, group: Group, own: Repeats, lag: Value, front: Value, stride: Value) -> None:
        f, counts = self.f, [len(arguments_of(stage)) for stage in group.stages]
        with f.each(0, own.times) as iteration:
            lag += iteration * sum(map(self._reach, group.stages))
            numbers = own.numbers.at(iteration * sum(counts))
            for stage, count in zip(group.stages, counts, strict=True):
                lag += self._reach(stage)
                first = self._first(self.low, self.halo - lag).at_least(front - lag)
                last = self._last(self.high, self.halo - lag).at_most(front - lag + stride)
                if self.is_line:
                    self._on_line(stage, numbers, first, last)
                else:
                    with f.each(first, last) as slab:
                        self._on_slab(stage, numbers, slab)
                numbers = numbers.at(count)

    def _on_line(self, stage: Stage, numbers: Value, first: Value, last: Value) -> None:
        """The halo before the tile, the tile, and the halo after it."""
        f = self.f
        self._fill_ends(stage, first, last - 1, 1)
        start = f.variable(first)
        with f.as_long_as(lambda: start.load() < last):
            here = start.load()
            stop = (here < self.low).where(self.low, (here < self.high).where(self.high, last))
            self._call(stage, numbers, here, stop - here)
            start.store(stop)

    def _on_slab(self, stage: Stage, numbers: Value, slab: Value) -> None:
        layout = self.layout
        self._fill_ends(stage, slab, slab, (layout.rows - 1) * layout.ring_row + layout.sizes[-1])
        self._call(stage, numbers, slab, layout.sizes[-1])
        with_ghosts = {ring for each in self.work.stages for ring in each.rings.values()}
        for ring in stage.stores:
            if ring in with_ghosts:
                layout.fill_within_slab(self._in_ring(ring, slab))

    def _fill_ends(self, stage: Stage, first: Value, last: Value, count: Index) -> None:
        """The ghosts of the first axis that a stage will read for these slabs."""
        reach = self.layout.target.reach

        def is_needed(ghost: Value) -> Value:
            return ~self.wraps & (ghost >= first - reach) & (ghost <= last + reach)

        for ring in stage.rings.values():
            self.layout.fill(0, partial(self._in_ring, ring), count, is_needed)

    def _call(self, stage: Stage, numbers: Value, slab: Value, length: Value) -> None:
        f, layout, target = self.f, self.layout, self.layout.target
        is_own = (slab >= self.low) & (slab < self.high)

        def address(place: Place, distance: int) -> Value:
            if place.is_ring:
                return self._in_ring(place, slab, distance)
            own = layout.at(
                self.buffers[place.field], self._wrapped(slab) * layout.slab + layout.first
            )
            if place.field not in self.saved:
                return own
            copy = self._saved(place.field, self.tile, slab, self.low, self.high)
            return is_own.where(own, layout.at(copy, layout.first % layout.slab))

        totals = f.allocate(len(stage.reductions))
        if stage.reductions:
            column = self.work.reductions.index(stage.reductions[0])
            row = (self.tile if self.is_line else slab) * len(self.work.reductions)
            totals = is_own.where(layout.at(self.memory, row + column), totals)
        size = (layout.rows, length, layout.row, layout.ring_row)
        slabs = [address(*each) for each in slabs_of(stage, target)]
        f.call("void", define_stage(f.module, stage, target), numbers, totals, *size, *slabs)

    def _in_ring(self, ring: Place, slab: Value, distance: int = 0) -> Value:
        if self.is_line:
            return self.layout.at(self.rings[ring], slab - self.low + _padded(self.halo + 2))
        # The division is the same for all of a slab's neighbours, and is slow in 64 bits.
        depth, reach = self.depths[ring], self.layout.target.reach
        index, divisor = (x.cast("trunc", "i32") for x in (slab + self.halo + reach, depth))
        index = (index % divisor).cast("zext", "i64") + distance
        if distance:
            index = (index < 0).where(index + depth, (index >= depth).where(index - depth, index))
        return self.layout.at(self.rings[ring], index * self.layout.ring_slab)

    def _saved(self, field: Node, tile: Value, slab: Value, low: Value, high: Value) -> Value:
        index = (slab < low).where(slab - low, slab - high) + self.halo
        start = self.saved_at + self.saved_size * (tile * len(self.saved) + self.saved.index(field))
        return self.layout.at(self.memory, start + index * self.layout.slab)

    def _rings(self) -> list[Place]:
        places = (place for stage in self.work.stages for place in stage.places)
        return list(dict.fromkeys(place for place in places if place.is_ring))

    def _depth(self, ring: Place) -> Value:
        """The slabs from the first stage that writes a ring to the last that reads it."""
        reach = self.layout.target.reach
        if self.is_line:
            return _padded(self.slabs // self.count + 2 * PADDING) + _padded(self.halo + 2) * 2
        groups = enumerate(self.work.groups)
        users = [i for i, group in groups if any(ring in stage.places for stage in group.stages)]
        first = users[0] + (self.work.groups[users[0]].loop is None)
        span = self.lags[users[-1] + 1] - self.lags[first] + (reach + 1)
        return self.is_whole.where(self.slabs + 2 * reach, span)

    def _reach(self, stage: Stage) -> int:
        return self.layout.target.reach if stage.rings else 0

    def _tiles_of(self, task: Value) -> AbstractContextManager[Value]:
        return self.f.each(task * self.count // self.tasks, (task + 1) * self.count // self.tasks)

    def _bound(self, tile: Value) -> Value:
        """Where a tile begins."""
        start = tile * self.slabs // self.count
        return (tile < self.count).where(start - start % PADDING, start) if self.is_line else start

    def _first(self, low: Value, halo: Value) -> Value:
        return self.wraps.where(low - halo, (low - halo).at_least(0))

    def _last(self, high: Value, halo: Value) -> Value:
        return self.wraps.where(high + halo, (high + halo).at_most(self.slabs))

    def _wrapped(self, slab: Value) -> Value:
        slabs = self.slabs
        return (slab < 0).where(slab + slabs, (slab >= slabs).where(slab - slabs, slab))


def _padded(points: Value) -> Value:
    return (points + (PADDING - 1)) // PADDING * PADDING
