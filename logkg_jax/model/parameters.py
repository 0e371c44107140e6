"""An equation's parameters. Each is a number, a medium, or a pytree that is passed as it is."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from logkg_jax.base.arguments import must_be, numbers, real_number
from logkg_jax.base.arrays import Numeric, Tree, is_key, to_scalar
from logkg_jax.base.labels import dimensions_of
from logkg_jax.base.precision import cast
from logkg_jax.base.results import brief
from logkg_jax.base.weights import for_jit, with_arrays
from logkg_jax.model.sampling import on_grid
from logkg_jax.space.grid import Grid

# What sweeps, fits and run files name beside the parameters.
KEYWORDS = (
    *("u0", "v0", "damping", "source", "expansion", "cells", "t_final", "dt", "steps"),
    *("equation", "initial", "rho", "t", "x", "y", "z", "r"),
)


def check_name(name: str) -> None:
    """Refuse a parameter whose name would mean two things."""
    if name in KEYWORDS:
        raise ValueError(
            f"A parameter cannot be named {name}, which is already a keyword of problems, sweeps "
            f"or formulas. Rename it. The names that are taken are {', '.join(KEYWORDS)}."
        )


def as_parameter(name: str, value: Any) -> Any:
    """`value` in a form that JAX takes. A function or a labelled array waits for its grid."""
    if is_pytree(value):
        try:
            return with_arrays(for_jit(value))
        except TypeError as error:
            raise TypeError(f"{must_be(name, 'a pytree of numbers', value)} {error}") from None
    if callable(value) or dimensions_of(value) or is_key(value):
        return value
    return numbers(name, value, real=True) if np.ndim(value) else real_number(name, value)


def is_pytree(value: Any) -> bool:
    """Whether it is a container such as a tuple or an equinox module."""
    return value is not None and not jax.tree_util.all_leaves([value])


def is_medium(value: Any) -> bool:
    """Whether a parameter varies in space."""
    return not is_pytree(value) and (callable(value) or bool(np.ndim(value)))


def is_inexact(leaf: Any) -> bool:
    """Whether a leaf is a real or complex number, or an array of them."""
    return isinstance(leaf, float | complex) or eqx.is_inexact_array(leaf)


def medium_on_grid(name: str, medium: Any, grid: Grid) -> Numeric:
    """Its values at the nodes."""
    try:
        return on_grid(name, medium, grid, real=True)
    except ValueError as error:
        if callable(medium) or np.shape(medium) == grid.shape:
            raise
        raise ValueError(
            f"{error} An array is a medium, with a value at each node. To run several values, use "
            "sweep or jax.vmap. To hand an array to the potential as it is, put it in a tuple."
        ) from None


def in_precision(tree: Tree, dtype: DTypeLike) -> Tree:
    """`tree` with its floating-point leaves in the precision of `dtype`."""

    def convert(leaf: Any) -> Any:
        return cast(leaf, dtype) if is_inexact(leaf) else leaf

    return jax.tree.map(convert, tree)


def shown(parameters: Mapping[str, Any]) -> list[str]:
    """Each as `name=value`, in a few words."""

    def text(value: Any) -> str:
        if isinstance(value, eqx.Module):
            return f"{type(value).__name__}(…)"
        if is_pytree(value):
            return repr(jax.tree.map(to_scalar, value)) if _is_small(value) else "(…)"
        return getattr(value, "__name__", "function") if callable(value) else brief(value)

    return [f"{name}={text(value)}" for name, value in parameters.items()]


def _is_small(tree: Any) -> bool:
    return sum(jnp.size(x) for x in jax.tree.leaves(tree) if is_inexact(x)) <= 8
