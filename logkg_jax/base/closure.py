"""A user's function as a pytree, so that compiled code is reused only when that is right.

As a static argument of `jit`, a fresh lambda compiles again, a function that reads a changed
global gives stale numbers, and one that closes over a traced value leaks it. So the function is
traced anew each time. Copies of its numbers become leaves, and the rest has a `Fingerprint`.
"""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, jaxpr_as_fun

from logkg_jax.base.arrays import is_traced
from logkg_jax.base.fingerprint import Fingerprint, is_key


@dataclasses.dataclass(frozen=True)
class _Program:
    fingerprint: Fingerprint
    output: Any
    jaxpr: Jaxpr = dataclasses.field(compare=False, repr=False)
    # For each constant, the generator of a random key, or None.
    generators: tuple[Any, ...]


class Closure(eqx.Module):
    """`function`, fixed as it behaves now on arguments shaped like `examples`."""

    captured: list[Any]
    program: _Program = eqx.field(static=True)

    def __init__(self, function: Callable[..., Any], *examples: Any) -> None:
        traced, result = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*examples)
        jaxpr, literals = _with_literals_as_arguments(_with_own_arrays(traced.jaxpr, {}))
        generators = tuple(jax.random.key_impl(x) if is_key(x) else None for x in traced.consts)
        # A key is kept as its bits, which can be stacked like any other array.
        with jax.ensure_compile_time_eval():
            arrays = [jax.random.key_data(x) if is_key(x) else x for x in traced.consts]
        self.captured = [*map(_copied, arrays), *literals]
        output = jax.tree.structure(result)
        self.program = _Program(Fingerprint.of(jaxpr), output, jaxpr, generators)

    def __call__(self, *args: Any) -> Any:
        program = self.program
        arrays = [
            x if generator is None else jax.random.wrap_key_data(x, impl=generator)
            for x, generator in zip(self.captured, program.generators, strict=False)
        ]
        evaluate = jaxpr_as_fun(ClosedJaxpr(program.jaxpr, arrays))
        results = evaluate(*jax.tree.leaves(args), *self.captured[len(arrays) :])
        return jax.tree.unflatten(program.output, results)


@contextlib.contextmanager
def must_trace(name: str) -> Iterator[None]:
    """Say in a user's terms why JAX cannot trace their function."""
    try:
        yield
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise TypeError(
            f"{name} must be a function that JAX can trace. Use jax.numpy in place of numpy, math "
            "and float(), and jnp.where, & and | in place of if, and and or."
        ) from error


def _copied(value: Any) -> Any:
    """Its owner may fill an array again, and on a CPU even JAX's may share NumPy's memory."""
    if isinstance(value, np.ndarray):
        return value.copy()
    if is_traced(value) or not isinstance(value, jax.Array):
        return value
    with jax.ensure_compile_time_eval():
        return jax.device_put(value, may_alias=False).block_until_ready()


def _with_own_arrays(jaxpr: Jaxpr, done: dict[int, Any]) -> Jaxpr:
    """`jaxpr` with copies of the numbers in its steps. Nested programs may be `done` already."""

    def nested(value: Any) -> Any:
        if not isinstance(value, Jaxpr | ClosedJaxpr):
            return value
        if id(value) not in done:
            own = _with_own_arrays(getattr(value, "jaxpr", value), done)
            is_closed = isinstance(value, ClosedJaxpr)
            done[id(value)] = ClosedJaxpr(own, [*map(_copied, value.consts)]) if is_closed else own
        return done[id(value)]

    def setting(value: Any) -> Any:
        has_program = any(isinstance(x, Jaxpr | ClosedJaxpr) for x in jax.tree.leaves(value))
        return jax.tree.map(nested, value) if has_program else value

    def operand(x: Any) -> Any:
        return Literal(_copied(x.val), x.aval) if isinstance(x, Literal) else x

    def own(step: JaxprEqn) -> JaxprEqn:
        settings = {key: setting(value) for key, value in step.params.items()}
        return step.replace(invars=[*map(operand, step.invars)], params=settings)

    return jaxpr.replace(eqns=[*map(own, jaxpr.eqns)], outvars=[*map(operand, jaxpr.outvars)])


def _with_literals_as_arguments(jaxpr: Jaxpr) -> tuple[Jaxpr, list[np.ndarray]]:
    """Functions that differ only in a number then share one program, and can be batched."""

    def is_number(operand: Any) -> bool:
        return isinstance(operand, Literal) and np.asarray(operand.val).dtype.kind in "fc"

    def is_lifted(step: Any, operand: Any) -> bool:
        # A traced exponent has a NaN derivative at a negative base.
        return is_number(operand) and step.primitive.name != "pow"

    lifted: list[Any] = [x for step in jaxpr.eqns for x in step.invars if is_lifted(step, x)]
    lifted += filter(is_number, jaxpr.outvars)
    values = [np.array(x.val, x.aval.dtype) for x in lifted]
    names = jax.make_jaxpr(lambda *_: None)(*values).jaxpr.invars
    unused = iter(names)
    steps = [
        step.replace(invars=[next(unused) if is_lifted(step, x) else x for x in step.invars])
        for step in jaxpr.eqns
    ]
    results = [next(unused) if is_number(x) else x for x in jaxpr.outvars]
    return jaxpr.replace(invars=[*jaxpr.invars, *names], eqns=steps, outvars=results), values
