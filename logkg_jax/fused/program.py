"""A whole kernel: the program's loops and single numbers around its passes, for each member."""

import contextlib
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

from logkg_jax.fused import runtime
from logkg_jax.fused.buffers import Buffers, Loop, Step
from logkg_jax.fused.graph import Body, Node, UnsupportedError, fields_of
from logkg_jax.fused.layout import Layout
from logkg_jax.fused.llvm import TYPES, Function, Module, Value
from logkg_jax.fused.operations import operate
from logkg_jax.fused.passes import Group, Pass
from logkg_jax.fused.pipeline import Workspace, run_pass
from logkg_jax.fused.stages import Target, arguments_of
from logkg_jax.fused.threads import dismiss, fetch_and_add, in_parallel, new_team, threads_in
from logkg_jax.fused.tiles import POINTS_PER_THREAD, Repeats

# With fewer members for each thread, the threads share each large member instead.
_MEMBERS_PER_THREAD = 4


class Kernel(NamedTuple):
    """The assembly of a function for XLA to call, with any leading axes for a batch.

    Its arguments are the program's parameters, and its results the program's, followed by `scratch`
    more fields. The fields among its results are in the buffers of its first fields.
    """

    assembly: str
    entry: str
    scratch: int


def write_kernel(program: Body, target: Target) -> Kernel:
    """The kernel of a program with at least one field among its parameters."""
    buffers, module = Buffers(program), Module()
    f, frame = runtime.begin_handler(module)
    first = program.parameters.index(next(fields_of(program.parameters)))
    rank, dims = (runtime.buffer(frame, "args", first, name) for name in ("rank", "dims"))
    nodes = [dims.at(rank - (target.ndim - axis)).load() for axis in range(target.ndim)]
    members = f.variable(1)
    with f.each(0, rank - target.ndim) as axis:
        members.store(members.load() * dims.at(axis).load())
    members, points, threads = members.load(), Layout(target, nodes).points, threads_in(f)

    are_shared = (points >= threads * POINTS_PER_THREAD) & (members < threads * _MEMBERS_PER_THREAD)
    workers = are_shared.where(1, threads.at_most(members))
    team, taken, failures = new_team(frame), f.variable(0), f.variable(0)

    def work(worker: Value, team: Value, threads: Value, members: Value, *rest: Value) -> None:
        (taken, failures, *nodes), g = rest, team.function
        space, member = Workspace(team, threads, g.record([0, 0]), nodes), g.variable(0)

        def has_claimed() -> Value:
            member.store(fetch_and_add(taken, 1))
            return member.load() < members

        with g.as_long_as(has_claimed):
            _Member(program, buffers, target, space, member.load(), worker).run()
        g.call("void", "free", space.memory.load("ptr"))
        with g.when(space.memory.at(1).load() < 0):
            fetch_and_add(failures, 1)

    shared = [team, are_shared.where(threads, 1), members, taken, failures, *nodes]
    in_parallel(team, workers, shared, work)
    dismiss(team)
    with f.when(failures.load() > 0):
        runtime.return_out_of_memory(frame)
    entry, scratch = module.define(f), buffers.count - len([*fields_of(program.parameters)])
    return Kernel(module.text(entry), entry.name.removeprefix("@"), scratch)


class _Member:
    """Writes the program for one member. A worker has the same scratch space for all of its own."""

    def __init__(
        self,
        program: Body,
        buffers: Buffers,
        target: Target,
        space: Workspace,
        member: Value,
        worker: Value,
    ) -> None:
        self.program, self.buffers, self.target, self.space = program, buffers, target, space
        self.f, self.member, self.frame = member.function, member, space.team.load("ptr")
        self.values: dict[Node, Value] = {}
        points = Layout(target, space.nodes).points

        def fields(side: str, index: int, row: Value) -> Value:
            return runtime.buffer(self.frame, side, index, "data").at(row * points, target.real)

        given = [i for i, node in enumerate(program.parameters) if node.is_field]
        self.addresses = [fields("args", i, member) for i in given]
        scratch = range(buffers.count - len(given))
        self.addresses += [fields("rets", len(program.results) + i, worker) for i in scratch]

    def run(self) -> None:
        for i, node in enumerate(self.program.parameters):
            if not node.is_field:
                value = self._number("args", i, node).load(_stored_type(node))
                self.values[node] = value.cast("trunc", "i1") if node.dtype == bool else value
        self._steps(self.buffers.steps)
        for i, node in enumerate(self.program.results):
            if not node.is_field:
                value = self.values[node]
                value = value.cast("zext", "i8") if node.dtype == bool else value
                self._number("rets", i, node).store(value)

    def _number(self, side: str, index: int, node: Node) -> Value:
        data = runtime.buffer(self.frame, side, index, "data")
        return data.at(self.member, _stored_type(node))

    def _steps(self, steps: list[Step]) -> None:
        for step in steps:
            if isinstance(step, Pass):
                self._pass(step)
            elif isinstance(step, Loop):
                self._loop(step.node, partial(self._steps, step.steps))
            elif step.op == "loop":
                self._numbers_of(step, lambda: None)
            elif step.op == "result":
                self.values[step] = self.values[step.args[0].detail.parameters[step.detail]]
            elif step.op != "parameter":
                self.values[step] = operate(self.f, step, [self.values[x] for x in step.args])

    def _loop(self, loop: Node, iterate: Callable[[], None]) -> None:
        """Afterwards its parameters have their last values."""
        body: Body = loop.detail
        carries = zip(body.parameters, loop.args, body.results, strict=False)
        variables = {
            old: (self.f.variable(self.values[first]), new)
            for old, first, new in carries
            if not old.is_field
        }

        def goes_on() -> Value:
            for old, (address, _) in variables.items():
                self.values[old] = address.load(TYPES[old.dtype.name])
            return self.values[body.parameters[0]]

        with self.f.as_long_as(goes_on):
            iterate()
            for address, new in variables.values():
                address.store(self.values[new])

    def _numbers_of(self, loop: Node, each_time: Callable[[], None]) -> None:
        """A pipelined loop without its fields."""

        def iterate() -> None:
            self._steps([node for node in loop.detail.live() if not node.is_field])
            each_time()

        self._loop(loop, iterate)

    def _pass(self, work: Pass) -> None:
        places = [place for stage in work.stages for place in stage.places]
        nodes = [*(place.field for place in places), *work.reductions]
        if any(node.dtype != self.target.dtype for node in nodes):
            raise UnsupportedError("a field in another precision than the run's")
        numbers = {x.field: self.buffers.of[x.field] for x in places if not x.is_ring}
        buffers = {field: (number, self.addresses[number]) for field, number in numbers.items()}
        with _own_stack(self.f):
            repeats = [*map(self._repeats, work.groups)]
            totals = run_pass(work, self.target, self.space, buffers, repeats)
        self.values.update(zip(work.reductions, totals, strict=True))

    def _repeats(self, group: Group) -> Repeats:
        """A loop is run twice without its fields: to count, and to note each stage's numbers."""
        f, arguments = self.f, [x for stage in group.stages for x in arguments_of(stage)]
        if group.loop is None:
            return Repeats(f.index(1), f.record([self.values[x] for x in arguments]))
        count, row = f.variable(0), f.variable(0)
        self._numbers_of(group.loop, lambda: count.store(count.load() + 1))
        table = f.emit("ptr", f"alloca i64, {count.load() * len(arguments)}")

        def note() -> None:
            f.record([self.values[x] for x in arguments], table.at(row.load() * len(arguments)))
            row.store(row.load() + 1)

        self._numbers_of(group.loop, note)
        return Repeats(count.load(), table)


@contextlib.contextmanager
def _own_stack(f: Function) -> Iterator[None]:
    top = f.call("ptr", "llvm.stacksave.p0")
    yield
    f.call("void", "llvm.stackrestore.p0", top)


def _stored_type(node: Node) -> str:
    return "i8" if node.dtype == bool else TYPES[node.dtype.name]
