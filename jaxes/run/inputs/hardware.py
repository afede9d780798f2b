"""Reads where a call computes, and in which precision."""

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import psutil

from jaxes.run.compiled.buckets import device_memory
from jaxes.run.host.workers import Workers
from jaxes.run.inputs.arguments import DEFAULT_MAX_MEMORY
from jaxes.run.team import Team
from jaxes.space.foreign import native
from jaxes.space.layout import LARGE_MODEL, is_plain_list
from jaxes.utils import settings
from jaxes.utils.checks import check_count
from jaxes.utils.precision import enable_x64
from jaxes.utils.pytree import PyTree, is_array

# Every strategy needs at least this many arrays of the size of x0. Five are its state, and the
# others hold a round's intermediate results.
_LEAST_COPIES = 8


@dataclasses.dataclass(frozen=True)
class Hardware:
    """The devices, the precision, the workers and the memory that a call may use.

    Attributes:
        compiled: Whether the objective is traced, and not called as Python.
        named_devices: The devices of this process that the user named, which may be none.
        x64: Whether jaxes's own computations run with JAX's 64-bit types enabled.
        workers: How the calls of a Python objective are spread over processes or threads.
        max_memory: The most bytes that the states of a wave may take, and likewise the record.
        team: The processes that share each round of a single run.
    """

    compiled: bool
    named_devices: tuple
    x64: bool
    workers: Workers
    max_memory: int
    team: Team

    @staticmethod
    def read(
        jit: bool,
        devices: Any = None,
        workers: Any = None,
        eval_timeout: float | None = None,
        max_memory: int = DEFAULT_MAX_MEMORY,
        is_single: bool = False,
    ) -> "Hardware":
        """Check the arguments of `minimize` that have these names. A sweep is not `is_single`."""
        checked_workers = Workers.read(jit, workers, eval_timeout)
        check_count("max_memory", max_memory, 1, 2**62)
        named_devices = () if devices is None else _local(devices)
        team = Team.of(_listed(devices)) if named_devices and is_single else Team()
        if team.devices and not jit:
            raise ValueError(
                "Only a compiled objective can be spread over the devices of several processes. "
                "With jit=False, leave devices out and pass an executor as workers=."
            )
        return Hardware(
            compiled=bool(jit),
            named_devices=named_devices,
            x64=jax.config.read("jax_enable_x64"),
            workers=checked_workers,
            max_memory=int(max_memory),
            team=team,
        )

    def with_precision_of(self, x0: PyTree) -> "Hardware":
        """Return the hardware with float64 enabled, if the objective is Python and x0 is float64.

        JAX then traces none of the user's code, so the user need not set `jax_enable_x64`.
        """
        return dataclasses.replace(self, x64=self.x64 or (not self.compiled and _is_double(x0)))

    def require_room_for(self, x0: PyTree) -> None:
        """Refuse a model that cannot fit, before anything of its size has been allocated."""
        leaves = [leaf for leaf in jax.tree.leaves(x0) if is_array(leaf)]
        size = sum(leaf.size for leaf in leaves)
        if size <= LARGE_MODEL:
            return
        needed = _LEAST_COPIES * size * (8 if self.x64 and _is_double(x0) else 4)
        device = self.devices[0]
        for place, room in (
            ("this machine", free_memory()),
            (device.device_kind, device_memory(device)),
        ):
            if room is not None and needed > room:
                raise MemoryError(
                    f"A search of {size:,} parameters needs at least {needed / 1e9:,.1f} GB, but "
                    f"{place} has {room / 1e9:,.1f} GB available. Put only some layers into x0 "
                    "and pass the others in args, or use a larger device."
                )

    @property
    def devices(self) -> list:
        """The devices to compute on.

        Unless the user has named some, a call with a Python objective takes the CPU, which leaves a
        GPU to the objective. A compiled call takes JAX's default device if that is set, or else the
        devices of the caller's mesh, or else all local devices.
        """
        if self.named_devices:
            return list(self.named_devices)
        if not self.compiled:
            with contextlib.suppress(RuntimeError):  # JAX_PLATFORMS can leave the CPU out.
                return jax.local_devices(backend="cpu")[:1]
        default = jax.config.values["jax_default_device"]
        if isinstance(default, jax.Device):
            return [default]
        mesh = settings.callers_mesh()
        return (mesh and list(mesh.local_devices)) or jax.local_devices(backend=default)

    @contextlib.contextmanager
    def entered(self) -> Iterator[None]:
        """Set the precision and the default device for jaxes's own computations.

        A Python objective is called outside this context, and so under the user's settings.
        """
        with enable_x64(self.x64):
            if self.compiled and not self.named_devices:
                yield
            else:
                with jax.default_device(self.devices[0]):
                    yield


def free_memory() -> int:
    """Return the bytes of memory and of swap space that this machine has available."""
    return psutil.virtual_memory().available + psutil.swap_memory().free


def _listed(devices: Any) -> list:
    return np.ravel(getattr(devices, "devices", devices)).tolist()


def _local(devices: Any) -> tuple:
    """Return those devices of a mesh or a list that belong to this process."""
    given = _listed(devices)
    if all(isinstance(device, jax.Device) for device in given) and (
        local := tuple(d for d in given if d in jax.local_devices(backend=d.platform))
    ):
        return local
    raise ValueError("devices must be a Mesh or a list of JAX devices, with one of this process.")


def _is_double(x0: PyTree) -> bool:
    """Return whether x0 has a float64 array, or no float array at all, as with Python's numbers."""
    leaves = [] if is_plain_list(x0) else list(filter(is_array, jax.tree.leaves(native(x0))))
    dtypes = {leaf.dtype for leaf in leaves if jnp.issubdtype(leaf.dtype, jnp.floating)}
    return not dtypes or np.dtype(np.float64) in dtypes
