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
from jaxes.utils.checks import check_flag, check_num_runs, check_size
from jaxes.utils.pytree import AnyArray, PyTree, Scalar, is_traced

# If x0 is a function, each run with restarts draws as many points as hold this many numbers.
_STARTS_NUMBERS = 2**11
_FEWEST_STARTS = 8  # A run draws at least this many, however large x is.
_MOST_STARTS = 128  # A run draws at most this many, however small x is.


@dataclasses.dataclass
class Starts:
    """All that is needed, besides the strategy, to make the first state of any run of a call.

    Attributes:
        key: The key of the call itself, which has the shape and the type of a run's key.
        keys: One key for each seed.
        single: Whether the call is one run, whose result has no run axis.
        start: The flat x0, step sizes and search space of the first seed.
        draw: A function that draws a flat x0 for each of some keys, or None if x0 is a point.
        maximize: The user's flag, which may be traced.
        share_keys: Whether the runs use common random numbers.
        hardware: The call's hardware, with the precision that x0 asks for.
        restarts: Whether the runs restart.
        final_check: Whether their answers are checked before they end.
    """

    key: Array
    keys: Array
    single: bool
    start: Start
    draw: Callable[[Array], np.ndarray] | None
    maximize: Scalar
    share_keys: bool
    hardware: Hardware
    restarts: bool
    final_check: bool

    @staticmethod
    def read(arguments: Arguments, hardware: Hardware) -> "Starts":
        """Check the keys, x0, sigma0 and the search space. The precision then follows x0."""
        x0 = arguments.x0
        num_runs = arguments.num_runs
        check_size("num_runs", num_runs)
        check_num_runs(num_runs or 1)
        check_flag("share_keys", arguments.share_keys)
        check_flag("restarts", arguments.restarts)
        check_flag("final_check", arguments.final_check)
        with hardware.entered():
            seed = as_key(arguments.key)
            if not hardware.compiled and not is_traced(seed):
                seed = jax.device_put(seed, hardware.devices[0])
            keys = seed[None] if num_runs is None else _run_keys(seed, num_runs)
        # A model is callable too, but unlike a function it has leaves of its own.
        is_function = callable(x0) and jax.tree_util.all_leaves([x0])
        first_x0 = _drawn(x0, keys[0]) if is_function else x0
        hardware = hardware.with_precision_of(first_x0)
        hardware.require_room_for(first_x0)

        def start_at(x: PyTree, warm: Any = None) -> Start:
            kinds = arguments.integrality, arguments.log_scale, arguments.categorical
            return Start.read(x, arguments.sigma0, arguments.bounds, warm, *kinds)

        with hardware.entered():
            start = start_at(first_x0, arguments.warm_start)

        def draw(keys: Array) -> AnyArray:
            def flat(key: Array) -> Array:
                return start.layout.flatten(_drawn(x0, key), "x0")

            x: AnyArray = jax.vmap(flat)(keys) if hardware.compiled else [flat(key) for key in keys]
            if is_traced(x):
                return x
            x = np.asarray(x)
            # Checking the extremes of each coordinate checks all draws against the bounds.
            for extreme in (x.min(axis=0), x.max(axis=0)):
                start_at(start.layout.as_given(extreme))
            return x

        return Starts(
            key=seed,
            keys=keys,
            single=num_runs is None,
            start=start,
            draw=draw if is_function else None,
            maximize=arguments.maximize,
            share_keys=bool(arguments.share_keys),
            hardware=hardware,
            restarts=bool(arguments.restarts),
            final_check=bool(arguments.final_check),
        )

    def restart_points(self, keys: Array, x: AnyArray) -> AnyArray | None:
        """Return the flat points from which each run restarts, or None without restarts.

        If x0 is a function, the points are drawn from it, all in advance, so that a saved run has
        them too. Otherwise a run's only point is its `x`.

        Args:
            keys: The key of each run.
            x: The flat x0 of each run.
        """
        if not self.restarts:
            return None
        if self.draw is None:
            return x[:, None]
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

    def release_x0(self) -> None:
        """Free the flat copy of x0, which may be a large model, once no run is left to begin."""
        self.start = dataclasses.replace(self.start, x=None)

    def of(self, runs: range) -> tuple[Array, np.ndarray]:
        """Return the key and the flat x0 of each of the runs with these numbers."""
        with self.hardware.entered():
            keys = _take(self.keys, np.array(runs) % len(self.keys))
        if self.draw is not None and len(self.keys) > 1:
            return keys, self.draw(keys)
        return keys, np.broadcast_to(self.start.x, (len(runs), self.start.layout.size))


def _take(keys: Array, index: np.ndarray) -> Array:
    """Return `keys[index]`, computed in NumPy. JAX would compile half a dozen programs for it."""
    words = np.asarray(jax.random.key_data(keys))[index]
    return key_from(words, key_kind(keys))


def _drawn(x0: Callable, key: Array) -> PyTree:
    """Call the user's function `x0`, under the user's own settings of JAX."""
    with settings.as_traced() if is_traced(key) else settings.as_called():
        return x0(key)


@functools.partial(jit_for_one_call, static_argnums=1)
def _run_keys(key: Array, num_runs: int) -> Array:
    """Return a key for each run. Key i does not depend on the number of runs."""
    return jax.vmap(jax.random.fold_in, (None, 0))(key, jnp.arange(num_runs, dtype=jnp.uint32))
