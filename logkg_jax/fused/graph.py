"""A program as a graph of real operations, each on single numbers or on all of a field's points."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

BOOL = np.dtype(bool)
COMPARISONS = ("eq", "ne", "lt", "le", "gt", "ge")
FROM_C_LIBRARY = (
    *("log", "log1p", "exp", "exp2", "expm1", "pow", "cbrt", "erf", "erfc", "atan2"),
    *(f"{arc}{name}{h}" for arc in ("", "a") for name in ("sin", "cos", "tan") for h in ("", "h")),
)
REDUCTIONS = ("reduce_max", "reduce_sum")

_FOLDS: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "neg": np.negative,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "not": np.invert,
    "eq": np.equal,
    "lt": np.less,
    "convert": lambda x: x,
}


class UnsupportedError(TypeError):
    """The program does something that no kernel can."""


@dataclasses.dataclass(eq=False, repr=False)
class Node:
    """The result of one operation.

    Attributes:
        is_field: Whether it differs from point to point.
        detail: A constant's value, a neighbour's axis and distance, a result's index, or a `Body`.
    """

    op: str
    args: tuple["Node", ...]
    dtype: np.dtype
    is_field: bool = False
    detail: Any = None

    def equals(self, number: float) -> bool:
        """Whether it is this constant."""
        return self.op == "constant" and self.detail == number


class Body:
    """A whole program, or one pass through a loop: from `parameters` to `results`.

    It may also use the nodes of the bodies around it. A loop goes on while its first result holds.
    """

    def __init__(self) -> None:
        self.parameters: list[Node] = []
        self.results: list[Node] = []
        self._known: dict[tuple, Node] = {}
        # In the order of their making, in which each follows its arguments.
        self._nodes: dict[Node, None] = {}

    def __contains__(self, node: Node) -> bool:
        return node in self._nodes

    def parameter(self, dtype: np.dtype, is_field: bool) -> Node:
        """A new input."""
        self.parameters.append(self._node("parameter", (), dtype, is_field, len(self.parameters)))
        return self.parameters[-1]

    def constant(self, value: Any, dtype: np.dtype) -> Node:
        """A number."""
        with np.errstate(all="ignore"):
            return self._node("constant", (), dtype, False, np.asarray(value).astype(dtype).item())

    def apply(self, op: str, *args: Node, dtype: np.dtype | None = None) -> Node:
        """A pointwise operation, in its simplest form."""
        if dtype is None:
            dtype = BOOL if op in COMPARISONS else args[-1].dtype
        if op in _FOLDS and all(x.op == "constant" for x in args):
            with np.errstate(all="ignore"):
                return self.constant(_FOLDS[op](*(x.dtype.type(x.detail) for x in args)), dtype)
        is_field = any(x.is_field for x in args)
        return self._simpler(op, args, dtype, is_field) or self._node(op, args, dtype, is_field)

    def as_field(self, node: Node) -> Node:
        """`node`, or if it is a single number, a field that is filled with it."""
        return node if node.is_field else self._node("copy", (node,), node.dtype, True)

    def neighbour(self, field: Node, axis: int, distance: int) -> Node:
        """The field at so many nodes further along an axis."""
        return self._node("neighbour", (self.as_field(field),), field.dtype, True, (axis, distance))

    def reduce(self, op: str, field: Node) -> Node:
        """The maximum or the sum over all points."""
        return self._node(op, (self.as_field(field),), field.dtype, False)

    def loop(self, body: "Body", start: list[Node]) -> list[Node]:
        """The last results of a loop whose parameters begin as `start`."""
        loop = self._node("loop", (*start, *body.captured()), BOOL, False, body)
        pairs = zip(body.parameters, body.results, start, strict=True)
        return [
            first if new is old else self._node("result", (loop,), old.dtype, old.is_field, i)
            for i, (old, new, first) in enumerate(pairs)
        ]

    def live(self) -> list[Node]:
        """The body's own nodes that its results need, each after its arguments."""
        needed = set(self.results)
        for node in reversed(self._nodes):
            if node in needed:
                needed.update(node.args)
        return [node for node in self._nodes if node in needed]

    def captured(self) -> list[Node]:
        """What it uses of the bodies around it."""
        used = [*(x for node in self.live() for x in node.args), *self.results]
        return [node for node in unique(used) if node not in self]

    def _simpler(
        self, op: str, args: tuple[Node, ...], dtype: np.dtype, is_field: bool
    ) -> Node | None:
        first, last = args[0], args[-1]
        if op == "select" and first.op == "constant":
            return args[1] if first.detail else last
        if (op == "select" and args[1] is last) or (op == "convert" and first.dtype == dtype):
            return last
        if op == "mul" and first is last and first.op == "abs":
            return self.apply(op, first.args[0], first.args[0])
        neutral = 0 if op in ("add", "sub") else 1
        if op in ("add", "sub", "mul", "div") and last.equals(neutral):
            return first
        if op in ("add", "mul") and first.equals(neutral):
            return last
        if op not in ("add", "sub") or dtype.kind != "f":
            return None

        # Products join sums here and not in LLVM, so that a point rounds alike in any loop.
        def is_product(node: Node) -> bool:
            return node.op == "mul" and node in self and node.is_field == is_field

        def signed(node: Node) -> Node:
            return self.apply("neg", node) if op == "sub" else node

        if is_product(last):
            a, b = sorted(last.args, key=lambda x: x.is_field)
            return self.apply("fma", signed(a), b, first)
        return self.apply("fma", *first.args, signed(last)) if is_product(first) else None

    def _node(
        self, op: str, args: tuple[Node, ...], dtype: np.dtype, is_field: bool, detail: Any = None
    ) -> Node:
        key = (op, args, dtype, is_field, repr(detail) if op == "constant" else detail)
        if key not in self._known:
            self._known[key] = node = Node(op, args, np.dtype(dtype), is_field, detail)
            self._nodes[node] = None
        return self._known[key]


def unique(nodes: Iterable[Node]) -> list[Node]:
    """Each once, in a fixed order, so that one program always gives the same kernel."""
    return list(dict.fromkeys(nodes))


def fields_of(nodes: Iterable[Node]) -> Iterator[Node]:
    """Those that are fields."""
    return (node for node in nodes if node.is_field)
