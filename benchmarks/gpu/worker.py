"""What happens in the process of one case: it compiles its runners, and later times them."""

import os
import time
from collections.abc import Callable
from importlib import metadata
from typing import NamedTuple

import jax

import jaxes
from benchmarks.speed.timing import Runner

_QUICK_SECONDS = 2.0  # A runner that takes less is timed three times, and its best time counts.
_PEERS = "evosax", "cupy"
_runners: dict[str, Runner] = {}


class Device(NamedTuple):
    platform: str
    memory: int | None  # in bytes, if the device reports it
    description: str  # of the card and of the libraries' versions


class Missing(NamedTuple):
    """The reason why a runner has no timing. Only a peer that is not installed is no failure."""

    reason: str
    is_failure: bool = True

    @staticmethod
    def of(error: Exception) -> "Missing":
        if isinstance(error, ModuleNotFoundError) and error.name in _PEERS:
            return Missing(f"{error.name} is not installed", is_failure=False)
        first_line = str(error).partition("\n")[0]
        return Missing(f"{type(error).__name__}: {first_line}")


def set_up(on_one_core: bool) -> None:
    """Prepare a new process. Several share the card, so none may reserve its memory."""
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    if on_one_core:
        jax.config.update("jax_platforms", "cpu")
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    # A sweep would take all cards of a machine, and evosax only the first.
    jax.config.update("jax_default_device", jax.devices()[0])


def device() -> Device:
    first = jax.devices()[0]
    versions = [f"JAX {jax.__version__}", f"jaxes {jaxes.__version__}"]
    versions += [f"evosax {found.version}" for found in metadata.distributions(name="evosax")][:1]
    memory = (first.memory_stats() or {}).get("bytes_limit")
    return Device(first.platform, memory, ", ".join([first.device_kind, *versions]))


def warm_up(builders: dict[str, Callable[[], Runner]]) -> dict[str, Missing]:
    """Build each runner and call it once, which compiles it. Returns those that did not work."""
    missing = {}
    for label, build in builders.items():
        try:
            run = build()
            run()
        except Exception as error:
            missing[label] = Missing.of(error)
        else:
            _runners[label] = run
    return missing


def rates() -> dict[str, float | Missing]:
    """The evaluations a second of each runner that was warmed up."""
    return {label: _rate(run) for label, run in _runners.items()}


def _rate(run: Runner) -> float | Missing:
    best = 0.0
    for _ in range(3):
        began = time.perf_counter()
        try:
            evaluations = run()
        except Exception as error:
            return Missing.of(error)
        seconds = time.perf_counter() - began
        best = max(best, float(evaluations) / seconds)
        if seconds > _QUICK_SECONDS:
            break
    return best
