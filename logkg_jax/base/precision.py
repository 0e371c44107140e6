"""The floating-point type of a run, and the range of fields that it can hold."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from logkg_jax.base.arguments import must_be


def has_float64() -> bool:
    """Whether JAX has double precision switched on."""
    return jax.dtypes.canonicalize_dtype(np.float64) == np.float64


def run_dtype(dtype: DTypeLike | None) -> np.dtype:
    """The real type that `dtype` asks for. `None` is float64."""
    try:
        real = np.dtype(np.float64 if dtype is None else dtype)
    except TypeError:
        real = np.dtype(object)
    if real not in (np.float32, np.float64):
        requirement = "jnp.float64 or jnp.float32 (complex data make the field complex)"
        raise ValueError(must_be("dtype", requirement, dtype))
    if real == np.float64 and not has_float64():
        raise ValueError(
            "JAX has float64 switched off. Add this line at the top of your program:\n\n"
            '    jax.config.update("jax_enable_x64", True)\n\n'
            "solve and sweep can instead work in single precision, with dtype=jnp.float32."
        )
    return real


def cast(tree: Any, dtype: DTypeLike) -> Any:
    """Every leaf in the precision of `dtype`. Real leaves stay real, and complex ones complex."""
    real = jnp.finfo(dtype).dtype

    def cast_leaf(leaf: Any) -> jax.Array:
        return jnp.asarray(leaf, np.result_type(real, 1j) if jnp.iscomplexobj(leaf) else real)

    return jax.tree.map(cast_leaf, tree)


def ulp(dtype: DTypeLike) -> float:
    """The relative spacing of floating-point numbers."""
    return float(jnp.finfo(dtype).eps)


def log_floor(dtype: DTypeLike) -> float:
    """What is added to ε² + |u|² to keep its logarithm finite.

    XLA flushes subnormal numbers to zero. From here up, no difference of two values is one.
    """
    return float(jnp.finfo(dtype).tiny) / ulp(dtype)


def amplitude_range(dtype: DTypeLike) -> tuple[float, float]:
    """The sizes of field for which the floor is below round-off and sums of |u|² are finite."""
    return math.sqrt(log_floor(dtype) / ulp(dtype)), math.sqrt(jnp.finfo(dtype).max * ulp(dtype))
