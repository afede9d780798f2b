"""Where a user's computations run, if they bring a mesh of their own."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxes.run.compiled.tracing import Computation
from jaxes.utils import settings
from jaxes.utils.pytree import PyTree


def is_computation(node: Any) -> bool:
    return isinstance(node, Computation)


def computations(tree: PyTree) -> list[Computation]:
    return list(filter(is_computation, jax.tree.leaves(tree, is_leaf=is_computation)))


def has_effects(tree: PyTree) -> bool:
    return any(part.program.has_effects for part in computations(tree))


@dataclasses.dataclass(frozen=True)
class ObjectiveMesh:
    """Over `mesh`, as under `jit(vmap(f))`. Without one, the engine chooses the devices."""

    mesh: Mesh | None = None
    is_set: bool = False  # whether it was traced within `jax.set_mesh`

    @staticmethod
    def of(tree: PyTree, chosen: Sequence = ()) -> "ObjectiveMesh":
        """If the caller has `chosen` other devices, data are copied to those."""
        found = [part for part in computations(tree) if part.mesh is not None]
        if not found or (mesh := found[0].mesh) is None:
            return ObjectiveMesh()
        is_set = any(part.in_mesh for part in found)
        if chosen and set(chosen) != set(mesh.devices.flat):
            if is_set or any(part.program.meshes for part in found):
                raise ValueError(
                    "The objective computes on a mesh, but devices= names other devices. Leave "
                    "devices out, or pass that mesh."
                )
            return ObjectiveMesh()
        if mesh.is_multi_process:
            raise ValueError(
                "The objective computes on a mesh of several processes, but each process steps its "
                "runs alone. Give it a mesh of jax.local_devices(), or call minimize under jax.jit."
            )
        return ObjectiveMesh(mesh, is_set)

    @property
    def whole(self) -> NamedSharding | None:
        return None if self.mesh is None else NamedSharding(self.mesh, PartitionSpec())

    def entered(self) -> Any:
        return settings.on_mesh(self.mesh if self.is_set else None)

    def put(self, tree: PyTree, place: Any) -> PyTree:
        """Data that lie on the mesh stay as they are split."""

        def lies_there(leaf: Any) -> bool:
            return self.mesh is not None and getattr(sharding_of(leaf), "mesh", None) == self.mesh

        leaves, treedef = jax.tree.flatten(tree)
        places = [sharding_of(leaf) if lies_there(leaf) else place for leaf in leaves]
        return jax.tree.unflatten(treedef, jax.device_put(leaves, places))

    def layout_of(self, tree: PyTree) -> tuple:
        """How `put` has split the arrays."""
        return (self, *map(sharding_of, jax.tree.leaves(tree))) if self.mesh else ()


def sharding_of(leaf: Any) -> Any:
    return getattr(leaf, "sharding", None)
