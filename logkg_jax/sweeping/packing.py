"""Which members run together: the strategy, and the size of each batch."""

import dataclasses
import math
from collections.abc import Iterator, Sequence

import numpy as np
from jax.sharding import Mesh

from logkg_jax.base.arguments import choice, integer
from logkg_jax.base.devices import available_memory
from logkg_jax.sweeping.measures import Layouts
from logkg_jax.sweeping.members import Members, has_users_class
from logkg_jax.sweeping.tiling import why_not_tiled, widest

# Costs on a CPU, in units of one point's step: a compilation, and a step of an empty batch.
_COMPILATION = 4e7
_OVERHEAD = 1500
# A CPU gains nothing from batches that outgrow its cache.
_CPU_POINTS = 2**17
# Members finish only with their batch. So a group with more point-steps than a batch takes in
# seconds is cut in several, although smaller batches are slower: but not below so many points per
# device, where the overhead would take over. The GPU's figure is an estimate.
_PARTS, _BATCH_STEPS = 4, 100_000
_LEAST_POINTS_ON_CPU, _LEAST_POINTS_ON_GPU = 2**13, 2**22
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
    layouts: Layouts,
    mesh: Mesh,
    strategy: str,
    batch_size: int | None,
    chosen: np.ndarray,
) -> Sequence[Group]:
    """The groups for the `chosen` members."""
    choice("strategy", strategy, ["auto", "grouped", "tiled"])
    if batch_size is not None:
        integer("batch_size", batch_size, at_least=1)
    # Only the user can know that their own class does the same on every tile.
    equations = [each.equation for each in members.examples]
    if strategy == "auto" and has_users_class(layouts.scheme, equations):
        strategy = "grouped"
    stops_early = layouts.specs[0].stop_when is not None
    obstacle = "there must be no stop_when" if stops_early else why_not_tiled(members.examples)
    if strategy == "tiled" and obstacle:
        raise ValueError(f"For strategy='tiled' {obstacle}. Use strategy='grouped'.")
    if not len(chosen):
        return []
    is_cpu = mesh.devices[0].platform == "cpu"
    frugal = is_cpu and strategy != "tiled"
    least_points = mesh.size * (_LEAST_POINTS_ON_CPU if is_cpu else _LEAST_POINTS_ON_GPU)

    def group(indices: np.ndarray, shape: tuple[int, ...], is_tiled: bool) -> Group:
        indices = indices[np.argsort(-members.steps[indices], kind="stable")]
        points = math.prod(shape)
        room = available_memory() // (
            2 * points * (_BYTES_PER_POINT + 3 * layouts.saved_bytes[indices].max())
        )
        steps = max(int(members.steps[indices[0]]), 1)
        quick = least_points * max(1, _BATCH_STEPS / steps) / points
        timely = math.ceil(max(quick, len(indices) / _PARTS))
        most = min(room, timely, _CPU_POINTS // points) if frugal else min(room, timely)
        most = min(len(indices), batch_size or most)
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
