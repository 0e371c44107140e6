"""What a scheme steps."""

import dataclasses
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from logkg_jax.base.arrays import Field, Numeric
from logkg_jax.schemes.status import Status


class State(eqx.Module):
    """A run at one instant.

    Attributes:
        t: The time.
        u: The field.
        v: Its velocity u_t.
        acceleration: Its acceleration u_tt, as the scheme has it.
        energy_lost: The energy that damping has taken since t = 0.
        work_done: The energy that the source has given since t = 0.
        step: The number of steps taken since t = 0.
        status: Whether the run has failed, and if so why and when.
        stats: The `newton_iterations` and `linear_iterations` taken so far.
        strict: The `strict` with which the run was started or resumed.
    """

    t: Array
    u: Field
    v: Field
    acceleration: Field
    energy_lost: Array
    work_done: Array
    step: Array
    status: Status
    stats: dict[str, Array]
    strict: bool = eqx.field(static=True, default=True)

    def replace(self, **changes: Any) -> Self:
        """A copy with some attributes changed."""
        return dataclasses.replace(self, **changes)

    def ticked(self, dt: Numeric) -> Self:
        """With the step count and the time one step on. The time is never a running sum."""
        step = self.step + 1
        return self.replace(step=step, t=step * jnp.asarray(dt, self.t.dtype))

    def spoiled(self) -> Self:
        """This state if it is good, and otherwise NaN."""
        names = ("u", "v", "acceleration", "energy_lost", "work_done")
        return self.replace(**self.status.spoil({name: getattr(self, name) for name in names}))
