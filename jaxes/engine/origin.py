"""Where the runs of a call begin: their keys, x0, step sizes and bounds."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes.core import settings
from jaxes.core.checks import check_flag, check_size
from jaxes.core.pytree import PyTree, is_traced
from jaxes.core.random import as_key
from jaxes.core.space.space import Start
from jaxes.engine.place import Place

_FEWEST_STARTS, _MOST_STARTS, _STARTS_NUMBERS = 8, 128, 2**11


@dataclasses.dataclass(frozen=True)
class Origin:
    keys: Array  # one for each seed
    single: bool  # whether this is one run, whose result has no run axis
    start: Start  # of the first seed
    draw: Callable[[Array], np.ndarray] | None  # flat starts from keys, if x0 is a function
    maximize: Any
    share_keys: bool
    place: Place
    restarts: bool

    @staticmethod
    def read(
        x0: PyTree,
        place: Place,
        *,
        sigma0: PyTree,
        bounds: Any,
        warm_start: Any,
        integrality: PyTree,
        log_scale: PyTree,
        maximize: Any,
        key: int | Array,
        share_keys: bool,
        restarts: bool,
        num_runs: int | None = None,
    ) -> "Origin":
        check_size("num_runs", num_runs)
        check_flag("share_keys", share_keys)
        check_flag("restarts", restarts)
        with place.entered():
            seed = as_key(key)
            if not place.compiled and not is_traced(seed):
                seed = jax.device_put(seed, place.devices[0])
            keys = seed[None] if num_runs is None else _run_keys(seed, num_runs)
        # A model is callable too, but unlike a function it has leaves of its own.
        drawn = callable(x0) and jax.tree_util.all_leaves([x0])
        first = _drawn(x0, keys[0]) if drawn else x0
        place = place.suiting(first)
        with place.entered():
            start = Start.read(first, sigma0, bounds, warm_start, integrality, log_scale)

        def draw(keys: Array) -> Any:
            def flat(key: Array) -> Array:
                return start.layout.flatten(_drawn(x0, key), "x0")

            x: Any = jax.vmap(flat)(keys) if place.compiled else [flat(key) for key in keys]
            if is_traced(x):
                return x
            x = np.asarray(x)
            for extreme in (x.min(axis=0), x.max(axis=0)):
                point = start.layout.as_given(extreme)
                Start.read(point, sigma0, bounds, None, integrality, log_scale)
            return x

        single, own = num_runs is None, draw if drawn else None
        return Origin(keys, single, start, own, maximize, bool(share_keys), place, bool(restarts))

    @property
    def num_starts(self) -> int:
        """That a run with restarts holds. They are drawn at once, so that a file has them too."""
        fitting = _STARTS_NUMBERS // self.start.layout.size
        return int(np.clip(fitting, _FEWEST_STARTS, _MOST_STARTS)) if self.draw else 1

    def further_starts(self, keys: Array, count: int) -> Any:
        """`count` flat draws of x0 for each run's key, or None if x0 is no function."""
        if self.draw is None or count == 1:
            return None
        with self.place.entered():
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
        with self.place.entered():
            keys = self.keys[np.array(runs) % len(self.keys)]
        if self.draw is not None and len(self.keys) > 1:
            return keys, self.draw(keys)
        return keys, np.broadcast_to(self.start.x, (len(runs), self.start.layout.size))


def _drawn(x0: Callable, key: Array) -> PyTree:
    with settings.as_traced() if is_traced(key) else settings.as_called():
        return x0(key)


@functools.partial(jax.jit, static_argnums=1)
def _run_keys(key: Array, num_runs: int) -> Array:
    return jax.vmap(jax.random.fold_in, (None, 0))(key, jnp.arange(num_runs, dtype=jnp.uint32))
