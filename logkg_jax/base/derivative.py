"""A rule for a derivative that JAX cannot lose.

Reverse mode through `lax.scan` inlines `jax.custom_jvp` functions. The next derivative then sees
their implementation instead of their rule, and is silently wrong. A primitive is never inlined,
so the rule here rides on one: an identity, which costs nothing at run time.
"""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from logkg_jax.base.arrays import Tree
from logkg_jax.base.modes import standard_promotion

Push = Callable[[Callable[..., Any]], Any]
# From the values, the inputs and their tangents to the values and their tangents. `None` is zero.
_FlatRule = Callable[[list[Array], list[Array], list[Array | None]], tuple[list[Array], list[Any]]]
# `jax.jvp` of a function of the inputs.
_Jvp = Callable[[Callable[..., Any]], tuple[Any, Any]]


def with_derivative(value: Array, rule: Callable[..., Array], *inputs: Any) -> Array:
    """`value`, whose derivatives of every order, in every mode, come from `rule`.

    `rule(push, value, *inputs)` returns the tangent of `value`, where `push(fn)` is the tangent
    of `fn(*inputs)`. The inputs are pytrees, and the rule must close over no traced value.
    """

    def with_tangent(jvp: _Jvp, own: list[Array], *inputs: Any) -> tuple[list, list]:
        return own, [rule(lambda fn: jvp(fn)[1], *own, *inputs)]

    (value,) = _with_rule([value], with_tangent, inputs)
    return value


def with_derivative_of(
    value: Tree, function: Callable[..., Tree], *inputs: Any, keep_value: bool = True
) -> Tree:
    """`value`, with the derivatives of `function(*inputs)`, which is another way to compute it.

    Without `keep_value`, a derivative takes the value from `function` too, and so computes it once.
    """
    is_wanted = eqx.is_inexact_array if keep_value else eqx.is_array
    wanted, rest = eqx.partition(value, is_wanted)
    values, structure = jax.tree.flatten(wanted)

    def rule(jvp: _Jvp, own: list[Array], *_: Any) -> tuple[list, list]:
        # JAX would make arrays of the zero tangents, and then differentiate whatever uses those.
        is_moving: list[bool] = []

        def observed(*inputs: Any) -> list[Array]:
            results = jax.tree.leaves(eqx.filter(function(*inputs), is_wanted))
            is_moving[:] = have_tangents(results)
            return results

        results, tangents = jvp(observed)
        pairs = zip(tangents, is_moving, strict=True)
        return own if keep_value else results, [x if moves else None for x, moves in pairs]

    return eqx.combine(jax.tree.unflatten(structure, _with_rule(values, rule, inputs)), rest)


def nan_derivative(x: Array, where: Any) -> Array:
    """Zeros like `x`. Their derivative is NaN `where` it is asked for, and otherwise zero.

    A product with NaN would also spoil reverse mode for results that do not use them.
    """

    def rule(push: Push, _: Array, x: Array, where: Array) -> Array:
        def spoil(_: Any, change: Array) -> Array:
            return jnp.where(where & (change != 0), jnp.nan, jnp.zeros_like(change))

        # JAX transposes a solve by calling it on the cotangent, and never looks inside.
        return lax.custom_linear_solve(lambda y: y, push(lambda x, _: x), spoil, symmetric=True)

    return with_derivative(jnp.zeros_like(x), rule, x, where)


def have_tangents(arrays: list[Array]) -> list[bool]:
    """Directly inside `jax.jvp`: which of these arrays depend on what is differentiated."""
    found = [False] * len(arrays)

    def rule(primals: tuple, tangents: tuple) -> tuple:
        found[:] = (not isinstance(x, SymbolicZero) for x in tangents)
        return (), ()

    probe = jax.custom_jvp(lambda *_: ())
    probe.defjvp(rule, symbolic_zeros=True)
    probe(*arrays)
    return found


def _with_rule(values: list[Array], rule: Callable[..., tuple], inputs: Any) -> list[Array]:
    leaves, structure = jax.tree.flatten(inputs)

    def flat_rule(values: list[Array], leaves: list[Array], tangents: list[Array | None]) -> tuple:
        moving = {i: tangent for i, tangent in enumerate(tangents) if tangent is not None}

        def jvp(fn: Callable[..., Any]) -> tuple[Any, Any]:
            def of_moving(moved: dict[int, Array]) -> Any:
                merged = [moved.get(i, leaf) for i, leaf in enumerate(leaves)]
                return fn(*jax.tree.unflatten(structure, merged))

            return jax.jvp(of_moving, ({i: leaves[i] for i in moving},), (moving,))

        return rule(jvp, values, *jax.tree.unflatten(structure, leaves))

    return _identity.bind(*lax.stop_gradient(values), *leaves, rule=flat_rule, count=len(values))


@standard_promotion
def _jvp(
    primals: Sequence[Array], tangents: Sequence[Any], *, rule: _FlatRule, count: int
) -> tuple:
    values = _identity.bind(*primals, rule=rule, count=count)
    moving = [None if isinstance(each, ad.Zero) else each for each in tangents[count:]]
    values, changes = rule(values, list(primals[count:]), moving)
    found = zip(values, changes, strict=True)
    return values, [ad.Zero(jax.typeof(x).to_tangent_aval()) if t is None else t for x, t in found]


def _batch(
    operands: Sequence[Array], axes: Sequence[int | None], *, rule: _FlatRule, count: int
) -> tuple:
    size = next(x.shape[axis] for x, axis in zip(operands, axes, strict=True) if axis is not None)
    values = jax.vmap(lambda *x: x, in_axes=axes[:count], axis_size=size)(*operands[:count])
    batched_rule = jax.vmap(rule, (0, list(axes[count:]), list(axes[count:])))
    return _identity.bind(*values, *operands[count:], rule=batched_rule, count=count), [0] * count


_identity = Primitive("with_derivative")
_identity.multiple_results = True
_identity.def_impl(lambda *operands, rule, count: operands[:count])
_identity.def_abstract_eval(lambda *operands, rule, count: operands[:count])
mlir.register_lowering(_identity, lambda context, *operands, rule, count: operands[:count])
ad.primitive_jvps[_identity] = _jvp
batching.primitive_batchers[_identity] = _batch
