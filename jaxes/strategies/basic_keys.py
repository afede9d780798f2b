"""The key that a user's `sample` gets. `jax.random` draws from it with jaxes's faster cipher."""

import functools
import math

import jax
import jax.extend.random
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes.core.random import ROUNDS, Stream, threefry
from jaxes.utils.batching import own_kernel
from jaxes.utils.pytree import Scalar

_PURPOSE = 253  # a fork of the round's stream, so that no objective gets the same numbers
_BITS, _SPLIT, _FOLD = map(np.uint32, range(3))  # the first word of the cipher's counter


def _seed(seed: Array) -> Array:
    return jax.random.key_data(jax.random.key(seed, impl="threefry2x32"))


def _split(key: Array, shape: tuple[int, ...]) -> Array:
    counter = jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)
    return jnp.stack(threefry(key, _SPLIT, counter), axis=-1)


def _fold_in(key: Array, data: Scalar) -> Array:
    return jnp.stack(threefry(key, _FOLD, data))


def _bits(key: Array, width: int, shape: tuple[int, ...]) -> Array:
    def draw(key: Array, counter: Array) -> Array:
        high, low = (word.astype(f"uint{width}") for word in threefry(key, _BITS, counter, ROUNDS))
        return high << 32 | low if width == 64 else high

    counters = jnp.arange(math.prod(shape), dtype=jnp.uint32)
    on_cpu = functools.partial(own_kernel, key, draw)
    return jax.lax.platform_dependent(key, counters, cpu=on_cpu, default=draw).reshape(shape)


_KIND = jax.extend.random.define_prng_impl(
    key_shape=(2,), seed=_seed, split=_split, random_bits=_bits, fold_in=_fold_in, name="jaxes"
)


def key_of(stream: Stream) -> Array:
    return jax.random.wrap_key_data(stream.fork(_PURPOSE).key, impl=_KIND)
