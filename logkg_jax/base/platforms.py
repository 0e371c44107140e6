"""Control flow for accelerators, where every branch and every test of a loop waits for the host."""

import importlib.util
from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import ClosedJaxpr, Literal, Primitive, jaxpr_as_fun
from jax.interpreters import batching, mlir
from jaxtyping import Array

from logkg_jax.base.arrays import Tree, is_traced, select

# `lax.cond`, or what stands in for it.
Cond = Callable[..., Any]

_HAS_PLUGIN = any(importlib.util.find_spec(name) for name in ("jax_plugins", "libtpu"))
# Values of up to this many numbers are worth computing before a loop. Fields are not.
_FEW = 8


def has_accelerator() -> bool:
    """Whether this JAX can compile for anything but a CPU. The device need not be there."""
    return _HAS_PLUGIN


def by_platform(*, cpu: Callable[[], Tree], accelerator: Callable[[], Tree]) -> Tree:
    """Whichever suits the device that the program is compiled for. Both must be right on any.

    Tracing takes time, so a JAX with no plugin traces only the first.
    """
    return lax.platform_dependent(cpu=cpu, default=accelerator) if has_accelerator() else cpu()


def cond_by_select(
    condition: Any, if_true: Callable[..., Tree], if_false: Callable[..., Tree], *operands: Any
) -> Tree:
    """`lax.cond` that computes both. An `if_true` that is not chosen spoils no derivative."""

    def gated(x: Any) -> Any:
        is_moving = is_traced(x) and eqx.is_inexact_array(x)
        return jnp.where(condition, x, lax.stop_gradient(x)) if is_moving else x

    return select(condition, if_true(*jax.tree.map(gated, operands)), if_false(*operands))


def cond_for_members(
    condition: Any, if_true: Callable[..., Tree], if_false: Callable[..., Tree], *operands: Any
) -> Tree:
    """`lax.cond` that stays a branch under `vmap`, where JAX's own could not be transposed."""
    chosen = partial(cond_by_select, condition, if_true, if_false)
    return lax.cond(any_member(condition), chosen, if_false, *operands)


def any_member(condition: Any) -> Array:
    """Whether `condition` holds for any member of a `vmap`. A `cond` on that runs one branch."""
    return _any_member.bind(jnp.asarray(condition))


_any_member = Primitive("any_member")
_any_member.def_impl(lambda x: x)
_any_member.def_abstract_eval(lambda x: x)
mlir.register_lowering(_any_member, lambda context, x: [x])
batching.primitive_batchers[_any_member] = lambda xs, axes: (any_member(xs[0].any(axes[0])), None)


def repeat(body: Callable[[Tree], Tree], carry: Tree, count: int, *, unroll: int) -> Tree:
    """`body`, `count` times, with the numbers that do not depend on `carry` computed beforehand.

    XLA leaves those in the loop, where on a GPU each costs a kernel.
    """
    leaves, structure = jax.tree.flatten(carry)
    traced = jax.make_jaxpr(body)(carry)
    jaxpr = traced.jaxpr
    known, before, inside = dict.fromkeys(jaxpr.constvars), [], []
    for eqn in jaxpr.eqns:
        is_fixed = all(isinstance(x, Literal) or x in known for x in eqn.invars)
        types: list[Any] = [x.aval for x in eqn.outvars]
        if is_fixed and not eqn.effects and all(x.size <= _FEW for x in types):
            before.append(eqn)
            known.update(dict.fromkeys(eqn.outvars))
        else:
            inside.append(eqn)
    first = jaxpr.replace(invars=[], eqns=before, outvars=list(known))
    numbers = jaxpr_as_fun(ClosedJaxpr(first, traced.consts))()
    rest = jaxpr_as_fun(ClosedJaxpr(jaxpr.replace(constvars=list(known), eqns=inside), numbers))
    leaves, _ = lax.scan(lambda x, _: (rest(*x), None), leaves, length=count, unroll=unroll)
    return jax.tree.unflatten(structure, leaves)
