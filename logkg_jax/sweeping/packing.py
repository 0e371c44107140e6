"""Which members run together: the strategy, and the size of each batch."""

import dataclasses
import math
from collections.abc import Iterator, Sequence

import numpy as np
from jax.sharding import Mesh

from logkg_jax.base.arguments import choice, integer
from logkg_jax.base.devices import available_memory
from logkg_jax.sweeping.members import Members
from logkg_jax.sweeping.tiling import why_not_tiled, widest

# Costs on a CPU, in units of one point's step: a compilation, and a step of an empty batch.
_COMPILATION = 4e7
_OVERHEAD = 1500
# A CPU gains nothing from batches that outgrow its cache.
_CPU_POINTS = 2**17
# A member's working memory per point: about this many complex numbers.
_BYTES_PER_POINT = 40 * 16


@dataclasses.dataclass(frozen=True)
class Group:
    """Members that share one compiled stepping, longest first, and how many run at once."""

    members: np.ndarray
    size: int
    is_tiled: bool
    cost: float

    def batches(self) -> Iterator[np.ndarray]:
        for start in range(0, len(self.members), self.size):
            yield self.members[start : start + self.size]


def pack(
    members: Members,
    chosen: np.ndarray,
    saved_bytes: np.ndarray,
    mesh: Mesh,
    strategy: str,
    batch_size: int | None,
    stops_early: bool,
) -> Sequence[Group]:
    """The groups for the `chosen` members, each of which saves so many bytes per point."""
    choice("strategy", strategy, ["auto", "grouped", "tiled"])
    if batch_size is not None:
        integer("batch_size", batch_size, at_least=1)
    obstacle = "there must be no stop_when" if stops_early else why_not_tiled(members.examples)
    if strategy == "tiled" and obstacle:
        raise ValueError(f"For strategy='tiled' {obstacle}. Use strategy='grouped'.")
    if not len(chosen):
        return []
    frugal = mesh.devices[0].platform == "cpu" and strategy != "tiled"

    def group(indices: np.ndarray, shape: tuple[int, ...], is_tiled: bool) -> Group:
        indices = indices[np.argsort(-members.steps[indices], kind="stable")]
        points = math.prod(shape)
        room = available_memory() // (
            2 * points * (_BYTES_PER_POINT + 3 * saved_bytes[indices].max())
        )
        most = min(
            len(indices), batch_size or (min(room, _CPU_POINTS // points) if frugal else room)
        )
        # Even batches waste the least on filling the last one.
        even = math.ceil(len(indices) / math.ceil(len(indices) / max(most, 1)))
        sizes = np.geomspace(1, even, 24).round() if frugal and not batch_size else [even]

        def priced(wanted: float) -> Group:
            each = math.ceil(wanted / mesh.size)
            steps = members.steps[indices[:: each * mesh.size]].sum()
            cost = _COMPILATION + float(steps) * (each * points + _OVERHEAD)
            return Group(indices, each * mesh.size, is_tiled, cost)

        return min(map(priced, reversed(sizes)), key=lambda group: group.cost)

    grouped = [
        group(chosen[members.kind[chosen] == kind], members.examples[kind].grid.shape, False)
        for kind in np.unique(members.kind[chosen])
    ]
    if strategy == "grouped" or obstacle or len(members.examples) == 1:
        return grouped
    single = group(chosen, widest(members.examples).grid.shape, True)
    return grouped if frugal and sum(each.cost for each in grouped) <= single.cost else [single]
