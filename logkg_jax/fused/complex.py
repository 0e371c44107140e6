"""Complex arithmetic in real operations. A part that is zero by construction costs nothing."""

from typing import NamedTuple

import numpy as np

from logkg_jax.fused.graph import Body, Node, UnsupportedError


class Complex(NamedTuple):
    """The two parts of a complex value."""

    real: Node
    imag: Node


Value = Node | Complex


def parts_of(value: Value) -> tuple[Node, ...]:
    """One node for a real value, and two for a complex one."""
    return tuple(value) if isinstance(value, Complex) else (value,)


def converted(body: Body, value: Value, dtype: np.dtype) -> Value:
    """`value` in another type."""
    if dtype.kind != "c":
        return body.apply("convert", parts_of(value)[0], dtype=dtype)
    real = np.finfo(dtype).dtype
    parts = (*parts_of(value), body.constant(0, real))[:2]
    return Complex(*(body.apply("convert", part, dtype=real) for part in parts))


def apply_complex(body: Body, op: str, *args: Complex) -> Value:
    """The operation that JAX calls `op`."""
    x, y = args[0], args[-1]
    match op:
        case "real" | "imag":
            return getattr(x, op)
        case "conj":
            return Complex(x.real, _negative(body, x.imag))
        case "neg":
            return Complex(*(_negative(body, part) for part in x))
        case "add" | "sub":
            return Complex(*(body.apply(op, a, b) for a, b in zip(x, y, strict=True)))
        case "mul":
            real = body.apply("sub", _times(body, x.real, y.real), _times(body, x.imag, y.imag))
            imag = body.apply("add", _times(body, x.real, y.imag), _times(body, x.imag, y.real))
            return Complex(real, imag)
        case "div" if y.imag.equals(0):
            return Complex(*(body.apply("div", part, y.real) for part in x))
    raise UnsupportedError(f"{op} of a complex number")


def _negative(body: Body, x: Node) -> Node:
    return x if x.equals(0) else body.apply("neg", x)


def _times(body: Body, a: Node, b: Node) -> Node:
    return body.constant(0, a.dtype) if a.equals(0) or b.equals(0) else body.apply("mul", a, b)
