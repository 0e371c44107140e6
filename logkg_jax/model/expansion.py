"""An expanding universe."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array


class Expansion(eqx.Module):
    """The scale factor a(t)."""

    def is_valid(self) -> Array:
        """The constructor's checks, for traced numbers."""
        return jnp.bool_(True)
