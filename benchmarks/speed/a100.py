"""Compiles for an A100 that is not there, and counts what the compiled program asks of it.

It needs the packages jax-cuda13-pjrt and jax-cuda13-plugin, NVIDIA's ptxas, and JAX_PLATFORMS=cpu.
"""

import collections
import dataclasses
import functools
import re
from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import SingleDeviceSharding

_DESCRIPTION = """
gpu_device_info {
  threads_per_block_limit: 1024 threads_per_warp: 32 threads_per_core_limit: 2048
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 166912
  shared_memory_per_core: 167936 core_count: 108 fpus_per_core: 64
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  memory_bandwidth: 2039000000000 l2_cache_size: 41943040 clock_rate_ghz: 1.41
  device_memory_size: 85000000000 registers_per_core_limit: 65536 registers_per_block_limit: 65536
  cuda_compute_capability { major: 8 minor: 0 }
}
platform_name: "CUDA"
dnn_version_info { major: 9 minor: 12 }
device_description_str: "A100 80GB"
"""
_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "after-all"}
_INSTRUCTION = re.compile(r"\s+(?:ROOT )?%?[\w.-]+ = .*? ([a-z][\w-]*)\(")


@functools.cache
def device() -> Any:
    from jax._src import xla_bridge

    jax.devices()  # which registers the plugin
    make = xla_bridge._topology_factories["cuda"]
    return make("", topology="1x1x1", target_config=_DESCRIPTION)._make_compile_only_devices()[0]


def compiled_text(fn: Callable, *args: Any) -> str:
    def on_device(leaf: Any) -> jax.ShapeDtypeStruct:
        kind = jax.typeof(leaf)
        return jax.ShapeDtypeStruct(kind.shape, kind.dtype, sharding=SingleDeviceSharding(device()))

    lowered = jax.jit(fn).lower(*jax.tree.map(on_device, args))
    return lowered.compile({"xla_gpu_autotune_level": 0}).as_text()


@dataclasses.dataclass(frozen=True)
class Count:
    operations: float = 0  # kernels, library calls and copies
    waits: float = 0  # for a condition to reach the host

    def __add__(self, other: "Count") -> "Count":
        return Count(self.operations + other.operations, self.waits + other.waits)

    def __mul__(self, factor: float) -> "Count":
        return Count(factor * self.operations, factor * self.waits)


def count_of_loops(text: str) -> Count:
    """Of the outermost loops of a compiled text.

    A loop counts with all of its trips if their number is known, and else with one. A branch counts
    with its longest side.
    """
    computations: dict[str, list[tuple[str, str]]] = collections.defaultdict(list)
    for line in text.splitlines():
        if head := re.match(r"(ENTRY )?%?([\w.-]+) \(.*\{$", line):
            name = "entry" if head[1] else head[2]
        elif found := _INSTRUCTION.match(line):
            computations[name].append((found[1], line))

    def called(line: str, role: str) -> list[Count]:
        names = re.findall(r"[\w.-]+", " ".join(re.findall(role + r"=(\{.*?\}|\S+)", line)))
        return [sum((count(*each) for each in computations[name]), Count()) for name in names]

    def count(operation: str, line: str) -> Count:
        if operation == "while":
            (body,), (condition,) = called(line, "body"), called(line, "condition")
            trips = re.search(r'known_trip_count":\{"n":"(\d+)', line)
            return body * int(trips[1]) if trips else body + condition + Count(waits=1)
        if operation == "conditional":
            sides = called(line, "_computations?")
            return max(sides, key=lambda side: side.operations) + Count(waits=1)
        if operation == "call":
            return called(line, "to_apply")[0]
        return Count(operations=operation not in _FREE)

    return sum((count(*each) for each in computations["entry"] if each[0] == "while"), Count())
