"""Giving each stored field a buffer. A pass overwrites what it is the last to read."""

import itertools
from collections.abc import Iterable
from typing import NamedTuple

from logkg_jax.fused.graph import Body, Node, fields_of
from logkg_jax.fused.passes import Pass, is_pipelined, schedule


class Loop(NamedTuple):
    """A loop that is no part of a pass, with the work of one iteration."""

    node: Node
    steps: list["Step"]


Step = Node | Pass | Loop


class Buffers:
    """The work of `program`, and where its fields are.

    The buffers are numbered: first those of its results, which begin with its first fields; then
    those of its other fields, which it only reads; and then scratch space.
    """

    def __init__(self, program: Body) -> None:
        given, results = [*fields_of(program.parameters)], [*fields_of(program.results)]
        self.of: dict[Node, int] = {field: number for number, field in enumerate(given)}
        self.count = len(given)
        self.steps = self._assign(
            program, given[: len(results)], set(range(len(results), len(given)))
        )

    def _assign(self, body: Body, carried: list[Node], reserved: set[int]) -> list[Step]:
        """The steps of a body whose results end in the buffers of its `carried` fields."""
        work, results = schedule(body), [*fields_of(body.results)]
        goals = [self.of[field] for field in carried]
        wanted = dict(zip(results, goals, strict=True))
        loops = [x for x in work if isinstance(x, Node) and x.op == "loop" and not is_pipelined(x)]
        for loop in reversed(loops):
            wanted |= {first: wanted[end] for first, end in _ends(loop, body) if end in wanted}

        steps: list[Step] = []
        for index, step in enumerate(work):
            later = [*results, *(x for each in work[index + 1 :] for x in _reads(each))]
            taken = reserved | self._numbers(later)
            if isinstance(step, Pass):
                self._place(step, wanted, taken)
                steps.append(step)
            elif step in loops:
                steps += self._loop(step, _ends(step, body), taken)
            else:
                steps.append(step)
        return steps + self._moves(zip(results, goals, strict=True))

    def _place(self, work: Pass, wanted: dict[Node, int], taken: set[int]) -> None:
        """Where its field is wanted in the end, or else in what the pass has just read."""
        taken, read = set(taken), sorted(self._numbers(work.reads))
        for field in sorted(work.writes, key=lambda field: field not in wanted):
            self.of[field] = self._take([wanted[field], *read] if field in wanted else read, taken)

    def _loop(self, loop: Node, ends: list[tuple[Node, Node]], taken: set[int]) -> list[Step]:
        body: Body = loop.detail
        pairs = [pair for pair in zip(body.parameters, loop.args, strict=False) if pair[0].is_field]
        reserved = taken | self._numbers(fields_of(body.captured()))
        taken = set(reserved)
        for parameter, first in pairs:
            self.of[parameter] = self._take([self.of[first]], taken)
        for _, end in ends:
            self.of[end] = self.of[body.parameters[end.detail]]
        moves = self._moves((first, self.of[parameter]) for parameter, first in pairs)
        return [*moves, Loop(loop, self._assign(body, [old for old, _ in pairs], reserved))]

    def _take(self, preferred: list[int], taken: set[int]) -> int:
        number = next(n for n in itertools.chain(preferred, itertools.count()) if n not in taken)
        self.count = max(self.count, number + 1)
        taken.add(number)
        return number

    def _moves(self, goals: Iterable[tuple[Node, int]]) -> list[Step]:
        """A pass that copies these fields to these buffers, unless they are there."""
        pairs = []
        for field, number in goals:
            if self.of[field] != number:
                pairs.append((field, Node("copy", (field,), field.dtype, True)))
                self.of[pairs[-1][1]] = number
        return [Pass.copying(pairs)] if pairs else []

    def _numbers(self, fields: Iterable[Node]) -> set[int]:
        return {self.of[field] for field in fields if field in self.of}


def _reads(step: Node | Pass) -> Iterable[Node]:
    if isinstance(step, Pass):
        return step.reads
    return fields_of(step.args) if step.op == "loop" and not is_pipelined(step) else ()


def _ends(loop: Node, body: Body) -> list[tuple[Node, Node]]:
    """For each field that `body` takes from a loop, what it is before and after that."""
    ends = (x for x in fields_of(body.live()) if x.op == "result" and x.args[0] is loop)
    return [(loop.args[end.detail], end) for end in ends]
