"""Several devices in a row."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import AxisType, Mesh, PartitionSpec

from logkg_jax.base.arguments import must_be

ROW = "devices"


def row_of(devices: Sequence[Any] | None) -> Mesh:
    """A one-dimensional mesh of these devices, or of all that JAX has."""
    devices = jax.devices() if devices is None else devices
    valid = isinstance(devices, Sequence) and all(isinstance(each, jax.Device) for each in devices)
    if not valid or not devices or len(set(devices)) < len(devices):
        raise ValueError(must_be("devices", "distinct devices, such as jax.devices()", devices))
    return Mesh(np.array(devices), (ROW,), axis_types=(AxisType.Auto,))


def over_members(function: Callable[[Any, Any], Any], mesh: Mesh) -> Callable[[Any, Any], Any]:
    """`function(member, shared)` for a batch of members, of which each device takes an equal part.

    A sharded `vmap` would gather the whole batch for each FFT; `shard_map` around it does not.
    """
    batched = jax.vmap(function, in_axes=(0, None))
    if mesh.devices.tolist() == jax.devices()[:1]:
        return batched
    each, everyone = PartitionSpec(ROW), PartitionSpec()
    return jax.shard_map(
        batched, mesh=mesh, in_specs=(each, everyone), out_specs=each, check_vma=False
    )
