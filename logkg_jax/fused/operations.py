"""Each pointwise operation of a graph in LLVM, for single numbers and for vectors alike."""

from collections.abc import Sequence

import numpy as np

from logkg_jax.fused.graph import COMPARISONS, FROM_C_LIBRARY, Node
from logkg_jax.fused.llvm import TYPES, Function, Value

_FLOAT = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv", "rem": "frem"}
_INTEGER = {
    **{name: name for name in ("add", "sub", "mul", "and", "or", "xor")},
    **{"div": "sdiv", "rem": "srem", "shift_left": "shl"},
    **{"shift_right_arithmetic": "ashr", "shift_right_logical": "lshr"},
}
_INTRINSICS = {"abs": "fabs", "fma": "fmuladd"}


def type_of(dtype: np.dtype, lanes: int | None) -> str:
    """That of a number, or of a vector of so many."""
    return TYPES[dtype.name] if lanes is None else f"<{lanes} x {TYPES[dtype.name]}>"


def suffix(dtype: np.dtype, lanes: int | None) -> str:
    """How the name of an intrinsic spells that type."""
    return f"{'' if lanes is None else f'v{lanes}'}{dtype.kind}{8 * dtype.itemsize}"


def splat(number: Value, lanes: int) -> Value:
    """A vector with `number` in every lane."""
    f, kind = number.function, f"<{lanes} x {number.type}>"
    first = f.emit(kind, f"insertelement {kind} poison, {number}, i32 0")
    return f.emit(kind, f"shufflevector {first}, {kind} poison, <{lanes} x i32> zeroinitializer")


def compare(predicate: str, a: Value, b: Value, lanes: int | None) -> Value:
    """A comparison such as `"fcmp olt"`."""
    return a.function.emit(type_of(np.dtype(bool), lanes), f"{predicate} {a}, {b.name}")


def operate(f: Function, node: Node, args: Sequence[Value], lanes: int | None = None) -> Value:
    """The value of `node`."""
    op, kind = node.op, type_of(node.dtype, lanes)
    if op == "constant":
        return f.constant(node.detail, node.dtype)
    a, b, is_float = args[0], args[-1], node.args[-1].dtype.kind == "f"
    match op:
        case "copy":
            return a
        case "select":
            return a.where(args[1], b)
        case "bitcast":
            return a.cast("bitcast", kind)
        case "convert":
            return _converted(a, node.args[0].dtype, node.dtype, lanes)
        case "not":
            return f.emit(kind, f"xor {a}, {_uniform(f.constant(-1, node.dtype), lanes).name}")
        case "neg":
            return f.emit(
                kind, f"fneg {a}" if is_float else f"sub {kind} zeroinitializer, {a.name}"
            )
        case "abs" if not is_float:
            name = f"llvm.abs.{suffix(node.dtype, lanes)}"
            return f.call(kind, name, a, Value(f, "i1", "false"))
        case "max" | "min":
            order = _predicate("gt" if op == "max" else "lt", node.dtype)
            # As in XLA, NaN wins.
            chosen = compare(order, a, b, lanes).where(a, b)
            return compare("fcmp uno", a, a, lanes).where(a, chosen) if is_float else chosen
    if op in COMPARISONS:
        return compare(_predicate(op, node.args[0].dtype), a, b, lanes)
    if op in FROM_C_LIBRARY:
        return _from_c_library(f, op, node.dtype, args, lanes)
    if instruction := (_FLOAT if is_float else _INTEGER).get(op):
        return f.emit(kind, f"{instruction} {a}, {b.name}")
    return f.call(kind, f"llvm.{_INTRINSICS.get(op, op)}.{suffix(node.dtype, lanes)}", *args)


def _from_c_library(
    f: Function, op: str, dtype: np.dtype, args: Sequence[Value], lanes: int | None
) -> Value:
    real, name = type_of(dtype, None), op + ("f" if dtype == np.float32 else "")
    if lanes is None:
        return f.call(real, name, *args)
    result = Value(f, type_of(dtype, lanes), "poison")
    for lane in range(lanes):
        number = f.call(
            real, name, *(f.emit(real, f"extractelement {x}, i32 {lane}") for x in args)
        )
        result = f.emit(result.type, f"insertelement {result}, {number}, i32 {lane}")
    return result


def _uniform(number: Value, lanes: int | None) -> Value:
    return number if lanes is None else splat(number, lanes)


def _predicate(op: str, dtype: np.dtype) -> str:
    if dtype.kind == "f":
        return "fcmp une" if op == "ne" else f"fcmp o{op}"
    return f"icmp {op}" if op in ("eq", "ne") else f"icmp {'s' if dtype.kind == 'i' else 'u'}{op}"


def _converted(x: Value, old: np.dtype, new: np.dtype, lanes: int | None) -> Value:
    kind, widens = type_of(new, lanes), new.itemsize > old.itemsize
    match old.kind, new.kind:
        case _, "b":
            zero = Value(x.function, x.type, "zeroinitializer")
            return compare(_predicate("ne", old), x, zero, lanes)
        case "b", _:
            return x.cast("uitofp" if new.kind == "f" else "zext", kind)
        case "i", "i":
            return x.cast("sext" if widens else "trunc", kind)
        case "f", "f":
            return x.cast("fpext" if widens else "fptrunc", kind)
        case "i", "f":
            return x.cast("sitofp", kind)
    return x.function.call(kind, f"llvm.fptosi.sat.{suffix(new, lanes)}.{suffix(old, lanes)}", x)
