"""Several devices in a row."""

import time
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import AxisType, Mesh, PartitionSpec

from logkg_jax.base.arguments import must_be

ROW = "devices"
_SECONDS_BETWEEN_MEETINGS = 20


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


class Hosts:
    """The processes that share some work through `mesh`, and meet now and then while it lasts.

    A collective fails if one host comes much later than another, and the first one soonest, since
    it makes the connections. So none is left until the work is done.
    """

    def __init__(self, mesh: Mesh) -> None:
        hosts = sorted({device.process_index for device in mesh.devices})
        if hosts not in ([jax.process_index()], list(range(jax.process_count()))):
            raise ValueError(
                "devices must be this process's own, or include some of every process's."
            )
        self.count, self.rank = len(hosts), hosts.index(jax.process_index())
        self._due = 0.0

    def meet_if_due(self) -> None:
        """Tell the others that this host is still at work."""
        if time.monotonic() >= self._due:
            self._meet(is_done=False)

    def wait_for_all(self) -> None:
        """Go to every meeting until all the hosts are done."""
        while not self._meet(is_done=True):
            pass

    def _meet(self, *, is_done: bool) -> bool:
        if self.count > 1:
            is_done = bool(np.all(multihost_utils.process_allgather(np.bool_(is_done))))
        self._due = time.monotonic() + _SECONDS_BETWEEN_MEETINGS
        return is_done
