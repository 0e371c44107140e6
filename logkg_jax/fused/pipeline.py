"""A pass as native code: memory for it, its tiles shared among threads, and its reductions."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from logkg_jax.fused.graph import Node, unique
from logkg_jax.fused.layout import Layout
from logkg_jax.fused.llvm import Value
from logkg_jax.fused.passes import Pass
from logkg_jax.fused.reductions import Reduction
from logkg_jax.fused.runtime import is_null
from logkg_jax.fused.stages import Target
from logkg_jax.fused.threads import in_parallel
from logkg_jax.fused.tiles import LineTiles, Repeats, SlabTiles, Tiles


class Workspace(NamedTuple):
    """What the passes of one member share.

    Attributes:
        memory: Where a block from `malloc` is noted, with its size, or −1 after a failure.
    """

    team: Value
    threads: Value
    memory: Value
    nodes: list[Value]


def run_pass(
    work: Pass,
    target: Target,
    space: Workspace,
    buffers: Mapping[Node, tuple[int, Value]],
    repeats: Sequence[Repeats],
) -> list[Value]:
    """Write the pass, for fields with these buffers' numbers and addresses. Give its reductions."""
    f, fields = space.team.function, unique([*work.reads, *work.writes])
    overwritten = {buffers[field][0] for field in work.writes}
    early = (place for stage in work.stages[:-1] for place in stage.loads.values())
    saved = unique(x.field for x in early if not x.is_ring and buffers[x.field][0] in overwritten)

    def tiles_for(threads: Value, memory: Value, *rest: Value) -> Tiles:
        values = iter(rest)
        layout = Layout(target, [next(values) for _ in space.nodes])
        addresses = {field: next(values) for field in fields}
        own = [Repeats(next(values), next(values)) for _ in repeats]
        kind = LineTiles if target.ndim == 1 else SlabTiles
        return kind(work, layout, threads, memory, addresses, saved, own)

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
                in_parallel(space.team, tiles.tasks, shared, lambda i, *x: tiles_for(*x).save(i))
        in_parallel(space.team, tiles.tasks, shared, lambda i, *x: tiles_for(*x).step(i))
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
