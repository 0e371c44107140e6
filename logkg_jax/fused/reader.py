"""From a jaxpr to a graph. Whatever is not pointwise, a loop or a reduction is refused."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn, Literal

from logkg_jax.fused.complex import Complex, Value, apply_complex, converted, parts_of
from logkg_jax.fused.functions import FUNCTIONS, program_of
from logkg_jax.fused.graph import BOOL, COMPARISONS, FROM_C_LIBRARY, Body, Node, UnsupportedError

_POINTWISE = {
    *("add", "sub", "mul", "div", "rem", "neg", "abs", "max", "min", "and", "or", "xor", "not"),
    *("sqrt", "floor", "ceil", *FROM_C_LIBRARY, *COMPARISONS),
    *("shift_left", "shift_right_arithmetic", "shift_right_logical"),
}
# Their first operands are their results.
_IDENTITIES = {"broadcast_in_dim", "copy", "name", "reshard", "stop_gradient", "with_derivative"}
_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr", "remat2": "jaxpr"}
_TYPES = {"bool", "int32", "int64", "float32", "float64", "complex64", "complex128"}
_INDEX = np.dtype(np.int32)


def read_program(program: Any, shape: tuple[int, ...]) -> tuple[Body, list[Value], list[Value]]:
    """The graph of a closed jaxpr whose fields have this shape, with its inputs and its outputs."""
    reader = _Reader(Body(), shape, set())
    inputs = [reader.parameter(x.aval) for x in program.jaxpr.invars]
    outputs = reader.call(program, inputs)
    return reader.body, inputs, [*map(reader.shaped, outputs, program.out_avals)]


class _Reader:
    """An array of another shape than a field's is one number throughout, unless it is `opaque`."""

    def __init__(self, body: Body, shape: tuple[int, ...], opaque: set[Node]) -> None:
        self.body, self.shape, self.opaque = body, shape, opaque

    def parameter(self, kind: Any) -> Value:
        """An array of another shape than a field's can only be handed on."""
        is_field = kind.shape == self.shape
        value = _of_type(kind.dtype, lambda real, _: self.body.parameter(real, is_field))
        if not is_field and kind.size != 1:
            self.opaque.update(parts_of(value))
        return value

    def shaped(self, value: Value, kind: Any) -> Value:
        """Inside a program a uniform field is a single number. Where it is stored, it is not."""
        return _each_part(self.body.as_field, value) if kind.shape == self.shape else value

    def call(self, program: Any, operands: Sequence[Any]) -> list[Any]:
        jaxpr = getattr(program, "jaxpr", program)
        constants = map(self._constant, getattr(program, "consts", ()), jaxpr.constvars)
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *operands], strict=True))

        def read(x: Any) -> Any:
            return self._constant(x.val, x) if isinstance(x, Literal) else values[x]

        for step in jaxpr.eqns:
            results = self._step(step, [*map(read, step.invars)])
            values.update(zip(step.outvars, results, strict=True))
        return [*map(read, jaxpr.outvars)]

    def _constant(self, value: Any, variable: Any) -> Value | np.ndarray:
        """An array stays as it is. Only a scan may read it."""
        value, dtype = np.asarray(value), variable.aval.dtype
        if value.ndim:
            return value.astype(dtype)
        return _of_type(dtype, lambda real, part: self.body.constant(part(value), real))

    def _step(self, step: JaxprEqn, args: list[Any]) -> Sequence[Any]:
        op, settings, body = step.primitive.name, step.params, self.body
        if op in _CALLS:
            return self.call(settings[_CALLS[op]], args)
        if op in ("while", "scan"):
            return self._while(step, args) if op == "while" else self._scan(step, args)
        if op == "reduce":
            return self._maxima(step, args)
        if op == "optimization_barrier":
            return args
        kinds: list[Any] = [x.aval for x in (*step.invars, *step.outvars)]
        if not all(self._is_plain(x, kinds[-1].shape) for x in args):
            raise UnsupportedError(f"{op} of an array that is no field of the run")
        if op in _IDENTITIES or (op.startswith("reduce_") and kinds[0].size == 1):
            return args[: len(step.outvars)]
        match op:
            case "cond":
                ways = [self.call(branch, args[1:]) for branch in settings["branches"]]
                return [self._select(args[0], cases) for cases in zip(*ways, strict=True)]
            case "platform_index":
                suits = (names is None or "cpu" in names for names in settings["platforms"])
                return [body.constant([*suits].index(True), _INDEX)]
            case "neighbour":
                return [_each_part(functools.partial(body.neighbour, **settings), args[0])]
            case "total":
                return [body.reduce("reduce_sum", args[0])]
        return [self._pointwise(op, args, kinds[-1].dtype, settings)]

    def _is_plain(self, x: Any, result_shape: tuple[int, ...]) -> bool:
        if isinstance(x, np.ndarray) or (node := parts_of(x)[0]) in self.opaque:
            return False
        return not node.is_field or result_shape in (self.shape, ())

    def _pointwise(self, op: str, args: list[Any], dtype: np.dtype, settings: Any) -> Value:
        body, x = self.body, args[0]
        _check_type(dtype)
        match op:
            case "convert_element_type":
                return converted(body, x, dtype)
            case "select_n":
                return self._select(x, args[1:])
            case "complex":
                return Complex(*args)
            case "add_any":
                return self._pointwise("add", args, dtype, {})
            case "square" | "integer_pow":
                return self._power(x, settings.get("y", 2), dtype)
        if any(isinstance(each, Complex) for each in args):
            return apply_complex(body, op, *args)
        # A single number is worth no vector code.
        if op in FUNCTIONS and (x.is_field or op not in FROM_C_LIBRARY):
            return self.call(program_of(op, dtype), args)[0]
        match op:
            case "clamp":
                return body.apply("min", body.apply("max", args[1], x), args[2])
            case "bitcast_convert_type":
                return body.apply("bitcast", x, dtype=dtype)
            case "is_finite":
                return body.apply("lt", body.apply("abs", x), body.constant(np.inf, x.dtype))
            case "sign":
                zero, one, minus = (body.constant(n, dtype) for n in (0, 1, -1))
                rest = body.apply("select", body.apply("lt", x, zero), minus, x)
                return body.apply("select", body.apply("gt", x, zero), one, rest)
            case "pow":
                return body.apply(op, x, body.apply("convert", args[1], dtype=dtype))
        # LLVM leaves these undefined for some operands.
        is_partial = op.startswith("shift") or (op in ("div", "rem") and dtype.kind == "i")
        if op not in _POINTWISE or (is_partial and not _is_small_count(args[-1])):
            raise UnsupportedError(op)
        return body.apply(op, *args)

    def _power(self, x: Value, exponent: int, dtype: np.dtype) -> Value:
        one = converted(self.body, self.body.constant(1, _INDEX), dtype)
        if exponent < 0:
            # All the negative powers of a number then share one division.
            return self._power(self._pointwise("div", [one, x], dtype, {}), -exponent, dtype)
        if exponent < 2:
            return x if exponent else one
        halves = [self._power(x, n, dtype) for n in (exponent // 2, exponent - exponent // 2)]
        return self._pointwise("mul", halves, dtype, {})

    def _select(self, index: Node, cases: Sequence[Value]) -> Value:
        body = self.body

        def among(*nodes: Node) -> Node:
            chosen = nodes[0]
            for i, node in enumerate(nodes[1:], start=1):
                is_it = index
                if index.dtype != BOOL:
                    is_it = body.apply("eq", index, body.constant(i, index.dtype))
                chosen = body.apply("select", is_it, node, chosen)
            return chosen

        return _each_part(among, *cases)

    def _maxima(self, step: JaxprEqn, args: list[Any]) -> list[Node]:
        """`maxima` goes row by row. Its first reduction stands for both."""
        if {each.primitive.name for each in step.params["jaxpr"].eqns} != {"max"}:
            raise UnsupportedError("reduce")
        arrays = args[: len(step.outvars)]
        return [self.body.reduce("reduce_max", x) if x.is_field else x for x in arrays]

    def _while(self, step: JaxprEqn, args: list[Any]) -> list[Value]:
        test, body = step.params["cond_jaxpr"], step.params["body_jaxpr"]
        first = step.params["cond_nconsts"]
        second = first + step.params["body_nconsts"]

        def once(reader: _Reader, carry: list[Value]) -> list[Value]:
            carry = reader.call(body, [*args[first:second], *carry])
            return [*reader.call(test, [*args[:first], *carry]), *carry]

        start = [*self.call(test, [*args[:first], *args[second:]]), *args[second:]]
        if start[0].equals(True):
            # A first iteration that is certain can share a pass with what precedes the loop.
            start = once(self, start[1:])
        return self._loop(once, start, [x.aval for x in step.outvars])

    def _scan(self, step: JaxprEqn, args: list[Any]) -> list[Value]:
        program, length = step.params["jaxpr"], step.params["length"]
        columns = [x for x in args if isinstance(x, np.ndarray)]
        kinds: list[Any] = [x.aval for x in step.outvars]
        values = args[: len(args) - len(columns)]
        outer: list[Any] = [*(x.aval for x in step.invars[: len(values)]), *(x[0] for x in columns)]
        inner = [*program.in_avals, *program.out_avals]
        is_plain = [x.shape for x in inner] == [x.shape for x in (*outer, *kinds)]
        if not is_plain or step.params["reverse"]:
            raise UnsupportedError("a scan that keeps results, or reads what is not constant")
        fixed, start = values[: len(values) - len(kinds)], values[len(values) - len(kinds) :]

        def once(reader: _Reader, carry: list[Any]) -> list[Value]:
            body, index = reader.body, carry[0]
            row = [reader._select(index, [body.constant(x, c.dtype) for x in c]) for c in columns]
            index = body.apply("add", index, body.constant(1, _INDEX))
            goes_on = body.apply("lt", index, body.constant(length, _INDEX))
            return [goes_on, index, *reader.call(program, [*fixed, *carry[1:], *row])]

        counter = [self.body.constant(length > 0, BOOL), self.body.constant(0, _INDEX)]
        return self._loop(once, [*counter, *start], [np.zeros((), _INDEX), *kinds])[1:]

    def _loop(
        self, once: Callable[["_Reader", list[Any]], list[Value]], start: list[Value], kinds: list
    ) -> list[Value]:
        """`start` and the results of `once` begin with whether to go on."""
        inner, kinds = _Reader(Body(), self.shape, self.opaque), [np.True_, *kinds]
        carry = [*map(inner.parameter, kinds)]
        results = map(inner.shaped, once(inner, carry[1:]), kinds)
        inner.body.results = [part for x in results for part in parts_of(x)]
        first = [part for x in map(self.shaped, start, kinds) for part in parts_of(x)]
        ends = iter(self.body.loop(inner.body, first))

        def end_of(node: Node) -> Node:
            end = next(ends)
            if node in self.opaque:
                self.opaque.add(end)
            return end

        return [_each_part(end_of, x) for x in carry][1:]


def _check_type(dtype: np.dtype) -> None:
    if dtype.name not in _TYPES:
        raise UnsupportedError(f"numbers of type {dtype}")


def _of_type(dtype: np.dtype, make: Callable[[np.dtype, Callable[[Any], Any]], Node]) -> Value:
    """`make(real type, the function that takes this part of a number)` for each part."""
    _check_type(dtype)
    if dtype.kind == "c":
        real = np.finfo(dtype).dtype
        return Complex(make(real, np.real), make(real, np.imag))
    return make(np.dtype(dtype), np.real)


def _each_part(function: Callable[..., Node], *values: Any) -> Value:
    if isinstance(values[0], Complex):
        return Complex(*map(function, *values))
    return function(*values)


def _is_small_count(node: Node) -> bool:
    return node.op == "constant" and 0 < node.detail < 8 * node.dtype.itemsize
