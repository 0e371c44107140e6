"""Laying out a graph in as few passes over memory as its reductions allow.

A pass is a pipeline of stages. A stage is pointwise, but may read the neighbours of what an earlier
one has made. Stages hand values on in rings: short circular buffers that stay in the cache. A loop
of stencils whose count depends on no field, such as a relaxation, is a repeated part of a pipeline.
"""

import dataclasses
import functools
from collections.abc import Iterable
from typing import NamedTuple

from logkg_jax.fused.graph import REDUCTIONS, Body, Node, fields_of, unique


class Place(NamedTuple):
    """Where a field is kept: in its own ring, or else in its buffer of the grid's size."""

    field: Node
    is_ring: bool


@dataclasses.dataclass
class Stage:
    """One loop over the points of a slab.

    Attributes:
        nodes: What it computes, in order, from its `loads` and `scalars`.
        rings: For each field whose neighbours it reads, its place.
    """

    nodes: list[Node] = dataclasses.field(default_factory=list)
    loads: dict[Node, Place] = dataclasses.field(default_factory=dict)
    rings: dict[Node, Place] = dataclasses.field(default_factory=dict)
    scalars: list[Node] = dataclasses.field(default_factory=list)
    stores: dict[Place, Node] = dataclasses.field(default_factory=dict)
    reductions: list[Node] = dataclasses.field(default_factory=list)

    @property
    def places(self) -> list[Place]:
        """All that it reads or writes."""
        return list(dict.fromkeys([*self.loads.values(), *self.rings.values(), *self.stores]))


class Group(NamedTuple):
    """Stages that run once, or once for each iteration of `loop`."""

    stages: list[Stage]
    loop: Node | None = None


@dataclasses.dataclass
class Pass:
    """A pipeline. Only its last stage writes to buffers."""

    groups: list[Group]

    @property
    def stages(self) -> list[Stage]:
        return [stage for group in self.groups for stage in group.stages]

    @property
    def reductions(self) -> list[Node]:
        return [node for stage in self.stages for node in stage.reductions]

    @property
    def reads(self) -> list[Node]:
        """The fields that it reads from buffers."""
        places = (place for stage in self.stages for place in stage.loads.values())
        return unique(place.field for place in places if not place.is_ring)

    @property
    def writes(self) -> list[Node]:
        """The fields that it writes to buffers."""
        return [place.field for place in self.stages[-1].stores if not place.is_ring]

    @classmethod
    def copying(cls, pairs: Iterable[tuple[Node, Node]]) -> "Pass":
        """From the buffer of each pair's first field to that of its second, all at once."""
        stores = {Place(new, False): old for old, new in pairs}
        loads = {old: Place(old, False) for old in stores.values()}
        return cls([Group([Stage(loads=loads, stores=stores)])])


def schedule(body: Body) -> list[Node | Pass]:
    """The body's work in order: operations on single numbers, loops, and passes."""
    nodes = body.live()
    # The number of the first pass that can use each node.
    ready: dict[Node, int] = {}
    stored = [node for node in fields_of(body.results) if not _is_given(node, body)]

    def in_buffer(node: Node) -> int:
        if not node.is_field or _is_given(node, body):
            return ready.get(node, 0)
        stored.append(node)
        return ready[node] + 1

    for node in nodes:
        direct = len(node.args)
        if node.op == "loop":
            direct = len(node.detail.parameters) if is_pipelined(node) else 0
        times = [
            *(ready.get(x, 0) for x in node.args[:direct]),
            *map(in_buffer, node.args[direct:]),
        ]
        ready[node] = max(times, default=0) + (node.op in REDUCTIONS)
    for node in nodes:
        # Anything else that a later pass needs, it computes again.
        own = ready[node] - (node.op in REDUCTIONS)
        stored += [x for x in fields_of(node.args) if _is_from_pipeline(x, body) and ready[x] < own]

    steps: list[Node | Pass] = []
    stored, done = unique(stored), set[Node]()
    for phase in range(max(ready.values(), default=0) + 1):
        scalars = (x for x in nodes if not x.is_field and x.op not in REDUCTIONS)
        steps += [x for x in scalars if ready[x] == phase]
        writes = [x for x in nodes if x in stored and ready[x] == phase]
        reductions = [x for x in nodes if x.op in REDUCTIONS and ready[x] == phase + 1]
        if writes or reductions:
            steps.append(_Pipeline(body, done).of(writes, reductions))
        done.update(writes)
    return steps


def is_pipelined(loop: Node) -> bool:
    """Whether a loop is part of a pass."""
    return _iteration(loop.detail) is not None


@functools.lru_cache(maxsize=8)
def _iteration(body: Body) -> list[Stage] | None:
    """A stage for each stencil in a row of a loop, if it may overwrite what it renews."""
    nodes = body.live()
    ops = {node.op for node in nodes}
    renewed = {new: old for old, new in zip(body.parameters, body.results, strict=True)}
    pairs = [(renewed[new], new) for new in fields_of(nodes) if new in renewed]
    has_each = len(pairs) == len([*fields_of(body.parameters)])
    if "neighbour" not in ops or ops & {"loop", *REDUCTIONS} or not has_each:
        return None
    pipeline, stages = _Pipeline(body, set()), []
    pipeline.carried = {old: Place(old, True) for old, _ in pairs}
    # The two parts of a complex field share a stage, and so all that they have in common.
    for level in sorted({pipeline.level(new) for _, new in pairs}):
        stage, own = Stage(), [pair for pair in pairs if pipeline.level(pair[1]) == level]
        for old, new in own:
            pipeline.keep(stage, new, pipeline.carried[old])
        reads_lost = any(not place.is_ring and place.field in body for place in stage.places)
        intact = {field for field, ring in pipeline.carried.items() if ring not in stage.stores}
        if reads_lost or stage.rings.keys() - intact:
            return None
        for old, new in own:
            pipeline.carried[new] = pipeline.carried.pop(old)
        stages.append(stage)
    return stages


def _is_given(node: Node, body: Body) -> bool:
    """Whether a field is in a buffer before any pass of this body writes it."""
    if node not in body or node.op == "parameter":
        return True
    return node.op == "result" and not is_pipelined(node.args[0])


def _is_from_pipeline(node: Node, body: Body) -> bool:
    return node.op == "result" and not _is_given(node, body)


class _Pipeline:
    """Makes the stages of one pass of `body`, which finds the fields `stored` in buffers."""

    def __init__(self, body: Body, stored: set[Node]) -> None:
        self.body, self.stored = body, stored
        # A ring holds only numbers of the run's own type.
        self.dtypes = {x.dtype for x in fields_of([*body.parameters, *body.captured()])}
        self.levels: dict[Node, int] = {}
        self.makers: dict[Node, Stage] = {}
        # The fields that a pipelined loop keeps in the rings of its parameters.
        self.carried: dict[Node, Place] = {}

    def of(self, writes: list[Node], reductions: list[Node]) -> Pass:
        last = max(map(self.level, [*writes, *reductions]))
        groups = []
        for level in range(last + 1):
            stage, loops = Stage(), []
            for node in [*self.levels]:
                if node.op == "neighbour" and self.levels[node.args[0]] == level:
                    self.keep(stage, node.args[0], Place(node.args[0], True))
                elif node.op in REDUCTIONS and self.levels[node] == level:
                    self._compute(stage, node.args[0])
                    stage.reductions.append(node)
                elif node.op == "loop" and self.levels[node] == level:
                    loops.append(self._repeated(stage, node))
            for node in writes if level == last else ():
                self.keep(stage, node, Place(node, False))
            groups += [Group([stage]), *loops]
        return Pass([each for each in groups if each.stages[0].places or each.stages[0].reductions])

    def level(self, node: Node) -> int:
        """How many stencils in a row lie between the pass's inputs and `node`."""
        if node not in self.levels:
            inputs = [*fields_of(node.args)]
            if node.is_field and self._is_in_buffer(node):
                inputs = []
            elif node.op == "result":
                inputs = [node.args[0]]
            follows = bool(inputs) and node.op in ("neighbour", "result")
            self.levels[node] = max(map(self.level, inputs), default=0) + follows
        return self.levels[node]

    def _is_in_buffer(self, node: Node) -> bool:
        return node in self.stored or _is_given(node, self.body)

    def keep(self, stage: Stage, node: Node, place: Place) -> None:
        """Have `stage` compute `node`, and store it in `place`."""
        self._compute(stage, node)
        stage.stores[place] = node

    def _compute(self, stage: Stage, node: Node) -> None:
        if node in stage.loads or node in stage.scalars or self.makers.get(node) is stage:
            return
        if not node.is_field:
            stage.scalars.append(node)
        elif node in self.carried:
            stage.loads[node] = self.carried[node]
        elif self._is_in_buffer(node):
            stage.loads[node] = Place(node, False)
        elif node in self.makers and node.dtype in self.dtypes:
            stage.loads[node] = place = Place(node, True)
            self.makers[node].stores[place] = node
        else:
            if node.op == "neighbour":
                field = node.args[0]
                stage.rings[field] = self.carried.get(field, Place(field, True))
            else:
                for each in node.args:
                    self._compute(stage, each)
            stage.nodes.append(node)
            self.makers[node] = stage

    def _repeated(self, before: Stage, loop: Node) -> Group:
        """The stages of a loop, whose first fields the stage `before` makes."""
        body: Body = loop.detail
        for parameter, first in zip(body.parameters, loop.args, strict=False):
            if parameter.is_field:
                self.keep(before, first, Place(parameter, True))
        for node in self.levels:
            if node.op == "result" and node.args[0] is loop:
                self.carried[node] = Place(body.parameters[node.detail], True)
        return Group(_iteration(body) or [], loop)
