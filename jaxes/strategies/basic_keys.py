"""The JAX key that `BasicStrategy.sample` receives.

The key has its own implementation, so that `jax.random` draws from it with jaxes's faster version
of the Threefry cipher.
"""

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

# The key comes from this fork of the round's stream, so that no objective gets the same numbers.
_FORK_NUMBER = 253
# The first word of the cipher's counter keeps the three uses of a key apart.
_BITS = np.uint32(0)  # The key draws random bits.
_SPLIT = np.uint32(1)  # The key is split.
_FOLD = np.uint32(2)  # A number is folded into the key.


def _seed(seed: Array) -> Array:
    """Turn an integer seed into the two words of a key, as JAX's own Threefry does."""
    return jax.random.key_data(jax.random.key(seed, impl="threefry2x32"))


def _split(key: Array, shape: tuple[int, ...]) -> Array:
    """Implement `jax.random.split` on the two words of a key."""
    counter = jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)
    return jnp.stack(threefry(key, _SPLIT, counter), axis=-1)


def _fold_in(key: Array, data: Scalar) -> Array:
    """Implement `jax.random.fold_in` on the two words of a key."""
    return jnp.stack(threefry(key, _FOLD, data))


def _bits(key: Array, width: int, shape: tuple[int, ...]) -> Array:
    """Return an array of random unsigned integers that have `width` bits each."""

    def draw(key: Array, counter: Array) -> Array:
        high, low = (word.astype(f"uint{width}") for word in threefry(key, _BITS, counter, ROUNDS))
        return high << 32 | low if width == 64 else high

    counters = jnp.arange(math.prod(shape), dtype=jnp.uint32)
    on_cpu = functools.partial(own_kernel, key, draw)
    return jax.lax.platform_dependent(key, counters, cpu=on_cpu, default=draw).reshape(shape)


_PRNG_IMPL = jax.extend.random.define_prng_impl(
    key_shape=(2,), seed=_seed, split=_split, random_bits=_bits, fold_in=_fold_in, name="jaxes"
)


def key_of(stream: Stream) -> Array:
    """Return the key for the user's `sample`, given the stream of a round."""
    return jax.random.wrap_key_data(stream.fork(_FORK_NUMBER).key, impl=_PRNG_IMPL)
