"""Writing LLVM's assembly language, with Python's operators for indices and addresses.

Plain text is many times quicker to write than llvmlite's objects, and it is written in every
process, since its hash is the key of the cache.
"""

import contextlib
import dataclasses
import itertools
import struct
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

TYPES = {"bool": "i1", "int32": "i32", "int64": "i64", "float32": "float", "float64": "double"}


def _arithmetic(instruction: str) -> Callable[["Value", "Index"], "Value"]:
    return lambda a, b: a.function.emit(a.type, f"{instruction} {a}, {a.function.index(b).name}")


def _comparison(predicate: str) -> Callable[["Value", "Index"], "Value"]:
    return lambda a, b: a.function.emit("i1", f"icmp {predicate} {a}, {a.function.index(b).name}")


@dataclasses.dataclass(frozen=True, eq=False)
class Value:
    """A register or a constant. It prints as an operand, with its type."""

    function: "Function"
    type: str
    name: str

    __add__ = __radd__ = _arithmetic("add")
    __mul__ = __rmul__ = _arithmetic("mul")
    __sub__, __floordiv__, __mod__ = map(_arithmetic, ("sub", "udiv", "urem"))
    __and__, __or__ = map(_arithmetic, ("and", "or"))
    __lt__, __le__, __gt__, __ge__ = map(_comparison, ("slt", "sle", "sgt", "sge"))
    equals = _comparison("eq")

    def __invert__(self) -> "Value":
        return self.function.emit(self.type, f"xor {self}, true")

    def __str__(self) -> str:
        return f"{self.type} {self.name}"

    def at(self, index: "Index", kind: str = "i64") -> "Value":
        """The address so many items of this `kind` further on."""
        step = self.function.index(index)
        return self.function.emit("ptr", f"getelementptr {kind}, {self}, {step}")

    def load(self, kind: str = "i64") -> "Value":
        """What is at this address."""
        return self.function.emit(kind, f"load {kind}, {self}, align 1")

    def store(self, value: "Index") -> None:
        """Put `value` at this address."""
        self.function.do(f"store {self.function.index(value)}, {self}, align 1")

    def where(self, if_true: "Index", if_false: "Index") -> "Value":
        """One of the two, by this condition."""
        a, b = self.function.index(if_true), self.function.index(if_false)
        return self.function.emit(a.type, f"select {self}, {a}, {b}")

    def at_least(self, other: "Index") -> "Value":
        return (self < other).where(other, self)

    def at_most(self, other: "Index") -> "Value":
        return (self > other).where(other, self)

    def cast(self, instruction: str, kind: str) -> "Value":
        return self.function.emit(kind, f"{instruction} {self} to {kind}")


Index = Value | int


class Module:
    """Functions and declarations."""

    def __init__(self) -> None:
        self.declarations: dict[str, None] = {}
        self._names: dict[str, str] = {}

    def define(self, function: "Function", attributes: str = "") -> Value:
        """The address of a finished function. Equal ones are compiled once."""
        name = self._names.setdefault(function.text(attributes), f"@f{len(self._names)}")
        return Value(function, "ptr", name)

    def text(self, entry: Value) -> str:
        """The assembly, of which only `entry` can be seen from outside."""
        functions = [
            f"define {'' if name == entry.name else 'internal '}{text.replace('@_', name, 1)}"
            for text, name in self._names.items()
        ]
        return "\n".join([*self.declarations, *functions])


class Function:
    """The instructions of one function, in the order in which they are written."""

    def __init__(self, module: Module, types: Sequence[str], returns: str = "void") -> None:
        self.module, self._returns = module, returns
        self.arguments = [Value(self, kind, f"%a{i}") for i, kind in enumerate(types)]
        self._stack: list[str] = []
        self._lines: list[str] = []
        self._numbers = itertools.count()

    def text(self, attributes: str) -> str:
        """Its definition. One that returns a pointer ends by returning null."""
        head = f"{self._returns} @_({', '.join(map(str, self.arguments))}) nounwind {attributes}"
        end = "ret void" if self._returns == "void" else "ret ptr null"
        return "\n".join([f"{head} {{", *self._stack, *self._lines, end, "}"])

    def do(self, instruction: str) -> None:
        """An instruction with no result."""
        self._lines.append(instruction)

    def emit(self, kind: str, instruction: str) -> Value:
        """An instruction whose result has the type `kind`."""
        name = f"%v{next(self._numbers)}"
        self._lines.append(f"{name} = {instruction}")
        return Value(self, kind, name)

    def index(self, value: Index) -> Value:
        """A value, or a Python integer as one."""
        return value if isinstance(value, Value) else Value(self, "i64", str(value))

    def constant(self, number: Any, dtype: np.dtype) -> Value:
        """A number of any type."""
        text = "0x" + struct.pack(">d", number).hex() if dtype.kind == "f" else str(int(number))
        return Value(self, TYPES[dtype.name], text)

    def call(self, returns: str, function: str | Value, *args: Index) -> Value:
        """Call an address, or by name a function of LLVM or of the C library."""
        values = [self.index(each) for each in args]
        if isinstance(function, str):
            types = ", ".join(each.type for each in values)
            self.module.declarations[f"declare {returns} @{function}({types})"] = None
        callee = f"@{function}" if isinstance(function, str) else function.name
        text = f"call {returns} {callee}({', '.join(map(str, values))})"
        if returns != "void":
            return self.emit(returns, text)
        self.do(text)
        return self.index(0)

    def allocate(self, count: int = 1, kind: str = "i64") -> Value:
        """Room on the stack."""
        name = f"%v{next(self._numbers)}"
        self._stack.append(f"{name} = alloca {kind}, i64 {count}")
        return Value(self, "ptr", name)

    def variable(self, first: Index) -> Value:
        """The address of a value that can change."""
        address = self.allocate(1, self.index(first).type)
        address.store(first)
        return address

    def record(self, values: Sequence[Index], address: Value | None = None) -> Value:
        """The address of these values, each in a word of its own."""
        address = address or self.allocate(len(values))
        for i, value in enumerate(values):
            address.at(i).store(value)
        return address

    def received(self, record: Value, values: Sequence[Value]) -> list[Value]:
        """The `values` that another function has put in a `record`."""
        return [record.at(i).load(value.type) for i, value in enumerate(values)]

    @contextlib.contextmanager
    def when(self, condition: Value) -> Iterator[None]:
        """What is written inside runs only if `condition` holds."""
        then, after = self._label(), self._label()
        self.do(f"br {condition}, label %{then}, label %{after}\n{then}:")
        yield
        self.do(f"br label %{after}\n{after}:")

    @contextlib.contextmanager
    def as_long_as(self, condition: Callable[[], Value]) -> Iterator[None]:
        """A while loop."""
        test, body, after = self._label(), self._label(), self._label()
        self.do(f"br label %{test}\n{test}:")
        self.do(f"br {condition()}, label %{body}, label %{after}\n{body}:")
        yield
        self.do(f"br label %{test}\n{after}:")

    @contextlib.contextmanager
    def each(self, start: Index, stop: Index, step: Index = 1) -> Iterator[Value]:
        """A loop over a range."""
        counter = self.variable(start)
        with self.as_long_as(lambda: counter.load() < stop):
            yield (index := counter.load())
            counter.store(index + step)

    def _label(self) -> str:
        return f"b{next(self._numbers)}"
