"""Keeps the processes that share the rounds of one run in step with each other.

Every process holds the whole state and computes the same update, so only the objective's outputs
travel. All must therefore begin from the same state, and take the same decisions on the host.
"""

import dataclasses
from collections.abc import Sequence

import jax
import numpy as np
from jax.experimental import multihost_utils

from jaxes.utils.pytree import PyTree


@dataclasses.dataclass(frozen=True)
class Team:
    """The processes that step one run together. By default that is this process alone.

    Attributes:
        devices: The devices of all processes, or nothing for a process that works alone.
    """

    devices: tuple = ()

    @staticmethod
    def of(devices: Sequence) -> "Team":
        """Return the team of the processes that own these devices."""
        owners = {device.process_index for device in devices}
        if len(owners) < 2:
            return Team()
        if len(owners) < jax.process_count():
            raise ValueError(
                f"devices belong to {len(owners)} of {jax.process_count()} processes. Name devices "
                "of every process, such as jax.devices(), or only those of this one."
            )
        return Team(tuple(devices))

    @property
    def is_led_here(self) -> bool:
        """Whether this process is the one that writes the checkpoint."""
        return not self.devices or jax.process_index() == 0

    def gathered(self, value: int) -> list[int]:
        """Return every process's `value`, which is below 2⁶⁴. All must call this at one point."""
        if not self.devices:
            return [value]
        words = multihost_utils.process_allgather(np.array([value], np.uint64).view(np.uint32))
        return np.ascontiguousarray(words).view(np.uint64).ravel().tolist()

    def require_same(self, digests: dict[str, str]) -> None:
        """Raise an error in every process if any of these hexadecimal digests differs in one."""
        for name, digest in digests.items():
            if len(set(self.gathered(int(digest[:16], 16)))) > 1:
                raise ValueError(
                    f"The processes that share this run differ in {name}. All must make the same "
                    "call and see the same checkpoint. For a run of its own, a process passes "
                    "devices=jax.local_devices()."
                )


def device_put(tree: PyTree, target: jax.Device | jax.sharding.Sharding) -> PyTree:
    """Move arrays to a device, or copy them to all devices of a mesh, without any communication.

    For a mesh of several processes, `jax.device_put` would send each array round to compare it.
    """
    if getattr(target, "is_fully_addressable", True):
        return jax.device_put(tree, target)

    def copied(leaf: PyTree) -> jax.Array:
        if getattr(leaf, "sharding", None) == target:
            return leaf
        copies = [jax.device_put(leaf, device) for device in target.addressable_devices]
        return jax.make_array_from_single_device_arrays(np.shape(leaf), target, copies)

    return jax.tree.map(copied, tree)
