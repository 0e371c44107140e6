"""A function of a symmetric operator as a Chebyshev series, which needs no eigenvectors."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from logkg_jax.base.arrays import Field
from logkg_jax.base.platforms import any_member
from logkg_jax.base.precision import cast, ulp

# The terms are added in blocks of this many, up to the last block that matters.
_BLOCK = 32

# The sum so far, the next term Tₖ u, and its difference from the one before.
_Carry = tuple[Field, Field, Field]


def chebyshev_series(
    function: Callable[[Array], Array], operator: Callable[[Field], Field], u: Field, most: int
) -> Field:
    """function(A) u, where the `operator` A has its spectrum in [0, 1], in up to `most` terms."""
    count = -(-most // _BLOCK) * _BLOCK
    angles = np.pi * (np.arange(count) + 0.5) / count
    values = cast(function(cast(np.sin(angles / 2) ** 2, u.dtype)), u.dtype)
    values = jnp.broadcast_to(values, angles.shape)
    # The cosine transform, which gives the coefficients of Tₖ(1 − 2A).
    phases = np.exp(-0.5j * np.pi * np.arange(count) / count) / count
    phases[0] /= 2
    series = jnp.fft.fft(jnp.concatenate([values, values[::-1]]))[:count] * cast(phases, u.dtype)
    blocks = (series if jnp.iscomplexobj(values) else series.real).reshape(-1, _BLOCK)
    remaining = lax.cummax(lax.stop_gradient(abs(blocks).max(axis=1)), reverse=True)
    negligible = remaining <= ulp(u.dtype) * lax.stop_gradient(abs(values).max())
    matters = (~negligible).at[0].set(True)

    def add_term(carry: _Carry, coefficient: Array) -> tuple[_Carry, None]:
        # Reinsch's form of the recurrence loses no digits on long waves.
        total, term, change = carry
        change = change - 4 * operator(term)
        return (total + coefficient.astype(u.dtype) * term, term + change, change), None

    @jax.checkpoint
    def add_block(carry: _Carry, block: tuple[Array, Array]) -> tuple[_Carry, None]:
        coefficients, is_needed = block

        def added(carry: _Carry) -> _Carry:
            return lax.scan(add_term, carry, coefficients)[0]

        return lax.cond(any_member(is_needed), added, lambda carry: carry, carry), None

    return lax.scan(add_block, (jnp.zeros_like(u), u, 2 * operator(u)), (blocks, matters))[0][0]
