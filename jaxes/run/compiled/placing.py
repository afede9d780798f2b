"""Finds the user's computations in a pytree, and the device mesh that they may have to run on."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxes.run.compiled.tracing import Computation
from jaxes.run.team import device_put
from jaxes.utils import settings
from jaxes.utils.pytree import PyTree


def is_computation(node: PyTree) -> bool:
    """Return whether a node is a `Computation`. This serves as `is_leaf` in `jax.tree`."""
    return isinstance(node, Computation)


def computations(tree: PyTree) -> list[Computation]:
    """Return the traced functions in a pytree, such as the objective and the metrics of a `Job`."""
    return list(filter(is_computation, jax.tree.leaves(tree, is_leaf=is_computation)))


def has_effects(tree: PyTree) -> bool:
    """Return whether any computation in a pytree has a side effect, such as a callback."""
    return any(computation.program.has_effects for computation in computations(tree))


@dataclasses.dataclass(frozen=True)
class ObjectiveMesh:
    """The mesh over which the user's functions spread each evaluation, as under `jit(vmap(f))`.

    Attributes:
        mesh: That mesh, or None if the functions bring none and jaxes chooses the devices.
        is_set: Whether a function was traced within `jax.set_mesh`, which must then be in force
            whenever it is compiled.
    """

    mesh: Mesh | None = None
    is_set: bool = False

    @staticmethod
    def of(tree: PyTree, chosen_devices: Sequence = ()) -> "ObjectiveMesh":
        """Return the mesh of the computations in `tree`.

        If the caller has chosen other devices and only the functions' data lie on the mesh, the
        mesh is ignored, so that the data are copied to those devices.

        Raises:
            ValueError: If the functions themselves need a mesh that differs from `chosen_devices`,
                or if the mesh spans several processes.
        """
        on_mesh = [each for each in computations(tree) if each.mesh is not None]
        if not on_mesh or (mesh := on_mesh[0].mesh) is None:
            return ObjectiveMesh()
        is_set = any(computation.in_mesh for computation in on_mesh)
        if chosen_devices and set(chosen_devices) != set(mesh.devices.flat):
            if is_set or any(computation.program.meshes for computation in on_mesh):
                raise ValueError(
                    "The objective computes on a mesh, but devices= names other devices. Leave "
                    "devices out, or pass that mesh."
                )
            return ObjectiveMesh()
        if mesh.is_multi_process:
            raise ValueError(
                "The objective computes on a mesh of several processes, but jaxes keeps each "
                "evaluation within one. Give it a mesh of jax.local_devices(), or call minimize "
                "under jax.jit."
            )
        return ObjectiveMesh(mesh, is_set)

    @property
    def whole(self) -> NamedSharding | None:
        """The sharding that copies an array to every device of the mesh, or None without one."""
        return None if self.mesh is None else NamedSharding(self.mesh, PartitionSpec())

    def entered(self) -> Any:
        """Return a context that sets the mesh again, if it was set during the trace."""
        return settings.on_mesh(self.mesh if self.is_set else None)

    def put(self, tree: PyTree, target: Any) -> PyTree:
        """Move arrays to a device or a sharding. Those that lie on the mesh stay as they are."""

        def is_on_mesh(leaf: Any) -> bool:
            return getattr(sharding_of(leaf), "mesh", None) == self.mesh

        if self.mesh is None:
            return device_put(tree, target)
        leaves, treedef = jax.tree.flatten(tree)
        targets = [sharding_of(leaf) if is_on_mesh(leaf) else target for leaf in leaves]
        return jax.tree.unflatten(treedef, jax.device_put(leaves, targets))

    def layout_of(self, tree: PyTree) -> tuple:
        """Return how the arrays from `put` are split over the mesh, as part of a cache's key."""
        return (self, *map(sharding_of, jax.tree.leaves(tree))) if self.mesh else ()


def sharding_of(leaf: Any) -> Any:
    """Return the sharding of a JAX array, or None for a NumPy array or a Python number."""
    return getattr(leaf, "sharding", None)
