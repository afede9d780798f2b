"""Where the runs of a call begin: their keys, x0, step sizes and bounds."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes.core.random import as_key, key_from, key_kind
from jaxes.run.inputs.arguments import Arguments
from jaxes.run.inputs.hardware import Hardware
from jaxes.run.xla import jit_for_one_call
from jaxes.space.space import Start
from jaxes.utils import settings
from jaxes.utils.checks import check_flag, check_size
from jaxes.utils.pytree import PyTree, is_traced

_FEWEST_STARTS, _MOST_STARTS, _STARTS_NUMBERS = 8, 128, 2**11


@dataclasses.dataclass(frozen=True)
class Starts:
    key: Array  # the call's own, which has the shape and the type of a run's
    keys: Array  # one for each seed
    single: bool  # whether this is one run, whose result has no run axis
    start: Start  # of the first seed
    draw: Callable[[Array], np.ndarray] | None  # flat starts from keys, if x0 is a function
    maximize: Any
    share_keys: bool
    hardware: Hardware
    restarts: bool

    @staticmethod
    def read(arguments: Arguments, hardware: Hardware) -> "Starts":
        """Check the keys, x0, sigma0 and the search space. The precision then follows x0."""
        x0 = arguments.x0
        num_runs = arguments.num_runs
        check_size("num_runs", num_runs)
        check_flag("share_keys", arguments.share_keys)
        check_flag("restarts", arguments.restarts)
        with hardware.entered():
            seed = as_key(arguments.key)
            if not hardware.compiled and not is_traced(seed):
                seed = jax.device_put(seed, hardware.devices[0])
            keys = seed[None] if num_runs is None else _run_keys(seed, num_runs)
        # A model is callable too, but unlike a function it has leaves of its own.
        drawn = callable(x0) and jax.tree_util.all_leaves([x0])
        first = _drawn(x0, keys[0]) if drawn else x0
        hardware = hardware.suiting(first)

        def start_at(x: PyTree, warm: Any = None) -> Start:
            kinds = arguments.integrality, arguments.log_scale, arguments.categorical
            return Start.read(x, arguments.sigma0, arguments.bounds, warm, *kinds)

        with hardware.entered():
            start = start_at(first, arguments.warm_start)

        def draw(keys: Array) -> Any:
            def flat(key: Array) -> Array:
                return start.layout.flatten(_drawn(x0, key), "x0")

            x: Any = jax.vmap(flat)(keys) if hardware.compiled else [flat(key) for key in keys]
            if is_traced(x):
                return x
            x = np.asarray(x)
            for extreme in (x.min(axis=0), x.max(axis=0)):
                start_at(start.layout.as_given(extreme))
            return x

        single, own = num_runs is None, draw if drawn else None
        shares, restarts = bool(arguments.share_keys), bool(arguments.restarts)
        return Starts(
            seed, keys, single, start, own, arguments.maximize, shares, hardware, restarts
        )

    def restart_points(self, keys: Array, x: Any) -> Any:
        """The flat points from which each run restarts: its `x`, or draws of x0. Else None.

        They are drawn at once, so that a file has them too.
        """
        if not self.restarts or self.draw is None:
            return x[:, None] if self.restarts else None
        fitting = _STARTS_NUMBERS // self.start.layout.size
        count = int(np.clip(fitting, _FEWEST_STARTS, _MOST_STARTS))
        with self.hardware.entered():
            keys = jax.vmap(lambda key: _run_keys(key, count))(keys)
        starts = self.draw(keys.reshape(-1, *keys.shape[2:])).reshape(len(keys), count, -1)
        if not is_traced(starts) and np.all(starts == starts[0, 0]):
            raise ValueError(
                "x0 gives the same point for every key, so all restarts would begin there. Draw "
                "from the key with jax.random, or pass a point and bounds."
            )
        return starts

    def of(self, runs: range) -> tuple[Array, np.ndarray]:
        """The key and the flat x0 of each run."""
        with self.hardware.entered():
            keys = _take(self.keys, np.array(runs) % len(self.keys))
        if self.draw is not None and len(self.keys) > 1:
            return keys, self.draw(keys)
        return keys, np.broadcast_to(self.start.x, (len(runs), self.start.layout.size))


def _take(keys: Array, index: np.ndarray) -> Array:
    """`keys[index]`, computed in NumPy. JAX would compile half a dozen programs for it."""
    words = np.asarray(jax.random.key_data(keys))[index]
    return key_from(words, key_kind(keys))


def _drawn(x0: Callable, key: Array) -> PyTree:
    with settings.as_traced() if is_traced(key) else settings.as_called():
        return x0(key)


@functools.partial(jit_for_one_call, static_argnums=1)
def _run_keys(key: Array, num_runs: int) -> Array:
    return jax.vmap(jax.random.fold_in, (None, 0))(key, jnp.arange(num_runs, dtype=jnp.uint32))
