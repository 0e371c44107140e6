"""Reverse mode through a failed run whose results are not used.

The cotangents of such results are zero, but a product with the run's NaN or infinite residuals is
not. So the transpose of each result raises a flag, and that of the inputs obeys the sum of the
flags. Nothing is computed twice, and in values and in forward mode all this is the identity.

| The run | The result's cotangent | Its flag | The inputs' cotangents |
|---|---|---|---|
| is good | any | 0 | as computed |
| failed | zero | 1 | zero, if no flag is NaN |
| failed | any other | NaN | NaN |
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from logkg_jax.base.derivative import have_tangents, with_derivative_of
from logkg_jax.base.varying import varying_like

Function = TypeVar("Function", bound=Callable[..., Any])


def maskable(has_failed: Callable[[Any], Any]) -> Callable[[Function], Function]:
    """A decorator: results that `has_failed`, and have zero cotangents, add zero to a gradient.

    It belongs inside `jit`, which drops the value that a derivative does not use.
    """

    def decorate(function: Function) -> Any:
        @functools.wraps(function)
        def wrapped(*arguments: Any) -> Any:
            arrays, static = eqx.partition(arguments, eqx.is_array)

            def of_arrays(arrays: Any) -> Any:
                return function(*eqx.combine(arrays, static))

            gated = functools.partial(_gated, of_arrays, has_failed)
            value = of_arrays(lax.stop_gradient(arrays))
            # Under `vmap` a rule's inputs are still each member's own, even if they are shared.
            return with_derivative_of(value, gated, arrays, keep_value=False)

        return wrapped

    return decorate


def _gated(function: Callable[[Any], Any], has_failed: Callable[[Any], Any], inputs: Any) -> Any:
    token, inputs = varying_like((jnp.zeros((), jnp.float32), inputs))
    leaves, structure = jax.tree.flatten(inputs)
    moving = [i for i, has_one in enumerate(have_tangents(leaves)) if has_one]
    token, *gated = _enter.bind(token, *(leaves[i] for i in moving), *leaves, count=len(moving))
    own = dict(zip(moving, gated, strict=True))
    merged = [own.get(i, x) for i, x in enumerate(leaves)]
    results = function(jax.tree.unflatten(structure, merged))
    failed = varying_like(jnp.asarray(has_failed(results), token.dtype), token)

    # One by one, so that JAX can still drop the derivatives of those that are not used.
    def left(x: Any) -> Any:
        return _leave.bind(varying_like(x, token), token, failed) if eqx.is_inexact_array(x) else x

    return jax.tree.map(left, results)


def _is_zero(tangent: Any) -> bool:
    return isinstance(tangent, ad.Zero)


def _zero_like(x: Array) -> ad.Zero:
    return ad.Zero(jax.typeof(x).to_tangent_aval())


def _enter_jvp(primals: Sequence[Array], tangents: Sequence[Any], *, count: int) -> tuple:
    token, *values = _enter.bind(*primals, count=count)
    moving = {i: t for i, t in enumerate(tangents[1 : count + 1]) if not _is_zero(t)}
    if not moving:
        return [token, *values], [*map(_zero_like, [token, *values])]
    change, *changes = _enter.bind(token, *moving.values(), count=len(moving))
    own = dict(zip(moving, changes, strict=True))
    return [token, *values], [change, *(own.get(i, _zero_like(x)) for i, x in enumerate(values))]


def _enter_transpose(cotangents: Sequence[Any], _: Array, *operands: Any, count: int) -> list:
    flag, *own = cotangents
    if not _is_zero(flag):
        own = [x if _is_zero(x) else _drop.bind(x, flag) for x in own]
    pairs = zip(own, operands, strict=True)
    return [None, *(x if ad.is_undefined_primal(operand) else None for x, operand in pairs)]


def _enter_batch(operands: Sequence[Array], axes: Sequence[int | None], *, count: int) -> tuple:
    """The other operands only make sure that the gate is batched whenever the run is."""
    gated = _batched(operands, axes)[: count + 1]
    return _enter.bind(*gated, *operands[count + 1 :], count=count), [0] * len(gated)


def _leave_jvp(primals: Sequence[Array], tangents: Sequence[Any]) -> tuple:
    value, (change, token, _) = _leave.bind(*primals), tangents
    if _is_zero(change) or _is_zero(token):
        return value, change
    return value, _leave.bind(change, token, primals[2])


def _leave_transpose(cotangent: Any, x: Any, token: Any, failed: Array) -> list:
    if _is_zero(cotangent):
        return [None] * 3
    flag = _flag.bind(failed, cotangent) if ad.is_undefined_primal(token) else None
    return [cotangent if ad.is_undefined_primal(x) else None, flag, None]


def _flag_of(failed: Array, cotangent: Array) -> Array:
    is_used = jnp.any(cotangent != 0, axis=tuple(range(failed.ndim, cotangent.ndim)))
    return jnp.where(is_used & (failed != 0), jnp.nan, failed)


def _flag_jvp(primals: Sequence[Array], tangents: Sequence[Any]) -> tuple:
    """A cotangent that is zero only at this very point masks no second derivative."""
    flag, change = _flag.bind(*primals), tangents[1]
    return flag, _zero_like(flag) if _is_zero(change) else _flag.bind(primals[0], change)


def _dropped(cotangent: Array, flag: Array) -> Array:
    flag = flag.reshape(flag.shape + (1,) * (cotangent.ndim - flag.ndim))
    nan = complex(jnp.nan, jnp.nan) if jnp.iscomplexobj(cotangent) else jnp.nan
    return jnp.where(flag == 0, cotangent, jnp.where(flag > 0, jnp.zeros_like(cotangent), nan))


def _drop_jvp(primals: Sequence[Array], tangents: Sequence[Any]) -> tuple:
    value, flag, (change, further) = _drop.bind(*primals), primals[1], tangents
    if _is_zero(change):
        return value, change
    return value, _drop.bind(change, flag if _is_zero(further) else flag + further)


def _drop_transpose(cotangent: Any, x: Any, flag: Any) -> list:
    """A gradient is linear in its cotangents, but for a flag that is made of those themselves."""
    if not ad.is_undefined_primal(x):
        return [None, None]
    is_known = not (_is_zero(cotangent) or ad.is_undefined_primal(flag))
    return [_drop.bind(cotangent, flag) if is_known else cotangent, None]


def _batched(operands: Sequence[Array], axes: Sequence[int | None]) -> Sequence[Array]:
    """Each operand with the members first. So a token has one number for each member."""
    return jax.vmap(lambda *x: x, in_axes=tuple(axes))(*operands)


def _like_first(name: str, function: Callable[..., Array], jvp: Any, transpose: Any) -> Primitive:
    """A primitive whose result has the type of its first operand."""
    primitive = Primitive(name)
    primitive.def_impl(function)
    primitive.def_abstract_eval(lambda first, *_: first)
    mlir.register_lowering(primitive, mlir.lower_fun(function, multiple_results=False))
    ad.primitive_jvps[primitive], ad.primitive_transposes[primitive] = jvp, transpose
    batching.primitive_batchers[primitive] = lambda *own: (primitive.bind(*_batched(*own)), 0)
    return primitive


# (token, inputs, other operands) -> (token, inputs). The token's cotangent is the sum of the flags.
_enter = Primitive("enter_maskable")
_enter.multiple_results = True
_enter.def_impl(lambda *operands, count: operands[: count + 1])
_enter.def_abstract_eval(lambda *operands, count: operands[: count + 1])
mlir.register_lowering(_enter, lambda context, *operands, count: operands[: count + 1])
ad.primitive_jvps[_enter], ad.primitive_transposes[_enter] = _enter_jvp, _enter_transpose
batching.primitive_batchers[_enter] = _enter_batch

# (result, token, failed) -> result
_leave = _like_first("leave_maskable", lambda x, *_: x, _leave_jvp, _leave_transpose)
_flag = _like_first("flag_masked", _flag_of, _flag_jvp, lambda *_: [None, None])
_drop = _like_first("drop_masked", _dropped, _drop_jvp, _drop_transpose)
