"""A stage as a function: the vector loop over one slab, where a kernel spends its time.

Its vectors are written out, so none can silently fail to vectorise. Several registers of points
take turns, since a logarithm is one long chain in which each operation waits for the last.
"""

import functools
from typing import NamedTuple

import numpy as np

from logkg_jax.fused.graph import Node
from logkg_jax.fused.llvm import TYPES, Function, Module, Value
from logkg_jax.fused.operations import compare, operate, splat, suffix, type_of
from logkg_jax.fused.passes import Place, Stage
from logkg_jax.fused.reductions import Reduction

# A stage with more numbers than this is a long one, and they would crowd its registers.
_FEW_NUMBERS = 6

# A place, and how many slabs away from the stage's own it is read.
Slab = tuple[Place, int]


class Target(NamedTuple):
    """What a kernel is written for, besides its program. The grid's size is not among it."""

    dtype: np.dtype
    boundary: tuple[str, ...]
    reach: int
    vector_bytes: int

    @property
    def ndim(self) -> int:
        return len(self.boundary)

    @property
    def real(self) -> str:
        """LLVM's name for the fields' type."""
        return TYPES[self.dtype.name]

    @property
    def lanes(self) -> int:
        """How many points a register holds."""
        return self.vector_bytes // self.dtype.itemsize


def slabs_of(stage: Stage, target: Target) -> list[Slab]:
    """The slabs that a stage takes."""
    slabs = [(place, 0) for place in stage.places]
    if target.ndim > 1:
        distances = [k for k in range(-target.reach, target.reach + 1) if k]
        slabs += [(place, k) for place in stage.rings.values() for k in distances]
    return slabs


def arguments_of(stage: Stage) -> list[Node]:
    """The single numbers that a stage takes."""
    return [node for node in stage.scalars if node.op != "constant"]


def define_stage(module: Module, stage: Stage, target: Target) -> Value:
    """The function of its numbers' record, where its reductions go, the slab's size, and slabs.

    The size is the rows, their length, and the distance between rows in a buffer and in a ring.
    """
    slabs, lanes = slabs_of(stage, target), target.lanes
    f = Function(module, ["ptr", "ptr", *["i64"] * 4, *["ptr"] * len(slabs)])
    record, totals, rows, length, buffer_row, ring_row, *starts = f.arguments
    numbers = {x: f.constant(x.detail, x.dtype) for x in stage.scalars if x.op == "constant"}
    for i, node in enumerate(arguments_of(stage)):
        numbers[node] = record.at(i).load(TYPES[node.dtype.name])
    loop = _VectorLoop(f, stage, target, numbers, ring_row)
    width = lanes * (4 if loop.in_memory else 2)

    with f.each(0, rows if target.ndim == 3 else 1) as row:
        addresses = {
            slab: start.at(row * (ring_row if slab[0].is_ring else buffer_row), target.real)
            for slab, start in zip(slabs, starts, strict=True)
        }
        whole = length - length % width
        with f.each(0, whole, width) as column:
            loop.visit(addresses, [column + i for i in range(0, width, lanes)], None)
        with f.each(whole, length, lanes) as column:
            left = splat((length - column).cast("trunc", "i32"), lanes)
            counts = Value(f, left.type, f"<{', '.join(f'i32 {i}' for i in range(lanes))}>")
            loop.visit(addresses, [column], compare("icmp sgt", left, counts, lanes))
    for i, node in enumerate(stage.reductions):
        totals.at(i, target.real).store(loop.totals[node].result())
    return module.define(f, "noinline")


class _VectorLoop:
    def __init__(
        self, f: Function, stage: Stage, target: Target, numbers: dict[Node, Value], ring_row: Value
    ) -> None:
        self.f, self.stage, self.target, self.ring_row = f, stage, target, ring_row
        self.kind = type_of(target.dtype, target.lanes)
        self.totals = {x: Reduction(f, x, target.lanes) for x in stage.reductions}
        self.numbers = {node: splat(number, target.lanes) for node, number in numbers.items()}
        # Small integers, such as the count of a shift, are part of an instruction.
        large = [
            x for x in numbers if x.dtype.kind == "f" or (x.op == "constant" and x.detail > 64)
        ]
        self.in_memory = {
            x: f.variable(self.numbers[x]) for x in large if len(large) > _FEW_NUMBERS
        }
        self.reciprocals = {
            x.args[1]: x for x in stage.nodes if x.op == "div" and x.args[0].equals(1)
        }

    def visit(self, rows: dict[Slab, Value], columns: list[Value], mask: Value | None) -> None:
        """A register of points from each of `columns` on, or those of them in `mask`."""
        f, stage, target = self.f, self.stage, self.target

        @functools.cache
        def field(node: Node) -> list[Value]:
            if node in stage.loads or node.op == "neighbour":
                return [self._load(self._address(rows, node, x), mask) for x in columns]
            if node.op == "div" and self.reciprocals.get(node.args[1], node) is not node:
                node = Node("mul", (node.args[0], self.reciprocals[node.args[1]]), node.dtype)
            args = [field(x) if x.is_field else None for x in node.args]

            def operands(i: int) -> list[Value]:
                pairs = zip(node.args, args, strict=True)
                return [self._number(x) if own is None else own[i] for x, own in pairs]

            return [operate(f, node, operands(i), target.lanes) for i in range(len(columns))]

        for node in [*stage.nodes, *stage.loads]:
            field(node)
        # Only now, since a stage may overwrite what it reads.
        for place, node in stage.stores.items():
            for column, value in zip(columns, field(node), strict=True):
                self._store(rows[place, 0].at(column, target.real), value, mask)
        for node, total in self.totals.items():
            values = field(node.args[0])
            if mask is not None:
                values = [mask.where(values[0], total.nothing), total.nothing]
            for pair in zip(values[::2], values[1::2], strict=True):
                total.include(*pair)

    def _number(self, node: Node) -> Value:
        if node not in self.in_memory:
            return self.numbers[node]
        # Read at each use. LLVM would otherwise load it once per iteration, and then spill it.
        kind = self.numbers[node].type
        return self.f.emit(kind, f"load volatile {kind}, {self.in_memory[node]}")

    def _address(self, rows: dict[Slab, Value], node: Node, column: Value) -> Value:
        real = self.target.real
        if node in self.stage.loads:
            return rows[self.stage.loads[node], 0].at(column, real)
        place, (axis, distance) = self.stage.rings[node.args[0]], node.detail
        if axis == self.target.ndim - 1:
            return rows[place, 0].at(column + distance, real)
        if axis == 0:
            return rows[place, distance].at(column, real)
        return rows[place, 0].at(column + self.ring_row * distance, real)

    def _load(self, address: Value, mask: Value | None) -> Value:
        if mask is None:
            return address.load(self.kind)
        zeros = Value(self.f, self.kind, "zeroinitializer")
        return self._masked("load", self.kind, address, Value(self.f, "i32", "1"), mask, zeros)

    def _store(self, address: Value, value: Value, mask: Value | None) -> None:
        if mask is None:
            address.store(value)
        else:
            self._masked("store", "void", value, address, Value(self.f, "i32", "1"), mask)

    def _masked(self, access: str, returns: str, *args: Value) -> Value:
        name = f"llvm.masked.{access}.{suffix(self.target.dtype, self.target.lanes)}.p0"
        return self.f.call(returns, name, *args)
