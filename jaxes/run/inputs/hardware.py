"""Where the engine computes, and in which precision."""

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxes.run.host.workers import Workers
from jaxes.run.inputs.arguments import DEFAULT_MAX_MEMORY
from jaxes.space.foreign import native
from jaxes.space.layout import is_plain_list
from jaxes.utils import settings
from jaxes.utils.checks import check_count
from jaxes.utils.precision import enable_x64
from jaxes.utils.pytree import PyTree, is_array


@dataclasses.dataclass(frozen=True)
class Hardware:
    compiled: bool  # whether the objective is traced, and not called as Python
    chosen: tuple  # the devices that the user named
    x64: bool
    workers: Workers
    max_memory: int

    @staticmethod
    def read(
        jit: bool,
        devices: Any = None,
        workers: Any = None,
        eval_timeout: float | None = None,
        max_memory: int = DEFAULT_MAX_MEMORY,
    ) -> "Hardware":
        """Check the arguments of these names."""
        pool = Workers.read(jit, workers, eval_timeout)
        check_count("max_memory", max_memory, 1, 2**62)
        chosen = () if devices is None else _local(devices)
        return Hardware(bool(jit), chosen, jax.config.read("jax_enable_x64"), pool, int(max_memory))

    def suiting(self, x0: PyTree) -> "Hardware":
        """On the host JAX traces nothing of the user's, so there float64 needs no global flag."""
        return dataclasses.replace(self, x64=self.x64 or (not self.compiled and _is_double(x0)))

    @property
    def devices(self) -> list:
        """Beside a Python objective the default is the CPU, which leaves a GPU to the objective."""
        if self.chosen:
            return list(self.chosen)
        if not self.compiled:
            with contextlib.suppress(RuntimeError):  # JAX_PLATFORMS can leave the CPU out
                return jax.local_devices(backend="cpu")[:1]
        default = jax.config.values["jax_default_device"]
        if isinstance(default, jax.Device):
            return [default]
        mesh = settings.callers_mesh()
        return (mesh and list(mesh.local_devices)) or jax.local_devices(backend=default)

    @contextlib.contextmanager
    def entered(self) -> Iterator[None]:
        """For the engine's own computations. A Python objective is called outside."""
        with enable_x64(self.x64):
            if self.compiled and not self.chosen:
                yield
            else:
                with jax.default_device(self.devices[0]):
                    yield


def _local(devices: Any) -> tuple:
    given = np.ravel(getattr(devices, "devices", devices))
    if all(isinstance(device, jax.Device) for device in given) and (
        local := tuple(d for d in given if d in jax.local_devices(backend=d.platform))
    ):
        return local
    raise ValueError("devices must be a Mesh or a list of JAX devices, with one of this process.")


def _is_double(x0: PyTree) -> bool:
    """Whether x0 holds float64, as NumPy's arrays and Python's numbers do."""
    leaves = [] if is_plain_list(x0) else list(filter(is_array, jax.tree.leaves(native(x0))))
    dtypes = {leaf.dtype for leaf in leaves if jnp.issubdtype(leaf.dtype, jnp.floating)}
    return not dtypes or np.dtype(np.float64) in dtypes
