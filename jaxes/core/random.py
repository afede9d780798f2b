"""Counter-based random numbers: any row of any round can be drawn, or drawn again, by itself.

A random number is a hash of a key and of a *counter*, which is the number's column and row.

Drawing normals is the largest cost of a generation. On a CPU, `jax.random` keeps its hash in a
rolled loop. This module writes out the hash and the inverse of the normal CDF, so that XLA turns
them into vectorised kernels.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxes.utils.batching import VECTOR_WIDTH, own_kernel
from jaxes.utils.pytree import Scalar, frozen

# The rounds of the Threefry cipher rotate a word by these numbers of bits, in turn.
_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
# The cipher passes BigCrush with 13 rounds (Salmon et al. 2011). JAX's 20 add a cryptographic
# margin.
ROUNDS = 13
# The objective's keys come from the columns that begin here, which no draw reaches.
_KEY_COLUMN = np.uint32(0xFFFFFF00)
# This polynomial in t = √(4 − ln(1 − u²)) − 3 is a least-squares fit of √2·erfinv(u)/u. Its
# relative error is below 4e-6.
_QUANTILE_FIT = (
    0.00218833224,
    -0.00593876215,
    -0.00428363249,
    0.0282738278,
    -0.0193326713,
    -0.0456261632,
    0.107528523,
    -0.0837367149,
    -0.0677696257,
    1.81334451,
    2.94130199,
)
# This polynomial in m is a least-squares fit of ln(1 + m)/m between √½ − 1 and √2 − 1. The error
# of the logarithm is below 3e-6.
_LOG_FIT = (-0.143386361, 0.220707786, -0.253978956, 0.332567439, -0.499903581, 1.00000469)
_MANY_DRAWS = 64  # From this many draws in one run, three kernels are faster than one.
# From this width, the numbers of a row that fill no whole CPU vector cost less than padding does.
_LONG_ROW = 512


@functools.partial(jax.jit, static_argnums=3)
def threefry(key: Array, a: Scalar, b: Scalar, rounds: int = 20) -> tuple[Array, Array]:
    """Encrypt the counter (a, b) with the Threefry-2x32 block cipher, into two uint32 words."""
    schedule = (key[0], key[1], key[0] ^ key[1] ^ np.uint32(0x1BD11BDA))
    a = jnp.asarray(a, jnp.uint32) + key[0]
    b = jnp.asarray(b, jnp.uint32) + key[1]
    a, b = jnp.broadcast_arrays(a, b)
    for step in range(rounds):
        shift = np.uint32(_ROTATIONS[step % 8])
        a = lax.add(a, b)
        b = lax.bitwise_or(lax.shift_left(b, shift), lax.shift_right_logical(b, 32 - shift))
        b = lax.bitwise_xor(a, b)
        if step % 4 == 3:  # The key is mixed in again after every fourth round.
            i = step // 4 + 1
            a = a + schedule[i % 3]
            b = b + (schedule[(i + 1) % 3] + np.uint32(i))
    return a, b


def _polynomial(coefficients: tuple[float, ...], t: Array) -> Array:
    """Evaluate a polynomial at `t`. The first coefficient is that of the highest power.

    This is Estrin's scheme, whose products do not wait for each other as those of Horner's do.
    """
    terms: list = list(coefficients[::-1])
    while len(terms) > 1:
        unpaired = terms[-1:] if len(terms) % 2 else []
        terms = [a + b * t for a, b in zip(terms[::2], terms[1::2], strict=False)] + unpaired
        t = t * t
    return terms[0]


def _log(y: Array) -> Array:
    """Return the logarithm of a positive float32 that is finite and not subnormal.

    XLA's own logarithm is slower, since it serves all other cases too.
    """
    # Split y into 2^exponent·(1 + m), with 1 + m between √½ and √2.
    bits = lax.bitcast_convert_type(y, jnp.int32)
    exponent = (bits - np.float32(0.5**0.5).view(np.int32)) >> 23
    m = lax.bitcast_convert_type(bits - (exponent << 23), jnp.float32) - 1.0
    return exponent.astype(jnp.float32) * math.log(2) + m * _polynomial(_LOG_FIT, m)


def _uniform32(bits: Array) -> Array:
    """Turn a random word into a float32 that is uniform on (−1, 1), and symmetric about 0."""
    odd = (lax.bitcast_convert_type(bits ^ np.uint32(2**31), jnp.int32) >> 8) | 1
    return odd.astype(jnp.float32) * 2.0**-23


def _tail_depth(u: Array) -> Array:
    """Return the variable t in which the normal quantile, divided by `u`, is nearly polynomial."""
    return jnp.sqrt(4.0 - _log((1.0 - u) * (1.0 + u))) - 3.0


def _quantile32(u: Array, t: Array) -> Array:
    """Return the normal quantile √2·erfinv(u), given `t = _tail_depth(u)`."""
    return _polynomial(_QUANTILE_FIT, t) * u


def _normal32(bits: Array) -> Array:
    """Turn a random word into a standard normal float32."""
    u = _uniform32(bits)
    return _quantile32(u, _tail_depth(u))


def _normal64(high: Array, low: Array) -> Array:
    """Turn 52 of the bits of two random words into a standard normal float64."""
    integer = high.astype(jnp.float64) * 2.0**20 + (low >> 12).astype(jnp.float64)
    return lax.erf_inv((integer + 0.5) * 2.0**-51 - 1.0) * 2.0**0.5


@functools.partial(jax.jit, static_argnums=(2, 3, 4))
def _normals(key: Array, rows: Array, width: int, dtype: np.dtype, column: int) -> Array:
    """Compute `Stream.normal`, with the counters in a shape that fills a CPU's vectors."""
    rows = rows.astype(jnp.uint32)
    padding = -width % VECTOR_WIDTH if width < _LONG_ROW else 0
    if padding * VECTOR_WIDTH <= width:  # Little is wasted by padding each row to whole vectors.

        def bits(key: Array, rows: Array) -> tuple[Array, Array]:
            columns = column + lax.iota(jnp.uint32, width + padding)
            return threefry(key, columns[None], rows[:, None], ROUNDS)

        return _from_bits(bits, key, (rows,), dtype, len(rows) * width)[:, :width]

    # A short row would leave much of a vector empty, so all rows are joined into one long axis.
    columns = jnp.tile(jnp.arange(column, column + width, dtype=jnp.uint32), len(rows))
    counters = (columns, jnp.repeat(rows, width))
    flat = _from_bits(
        functools.partial(threefry, rounds=ROUNDS), key, counters, dtype, len(columns)
    )
    return flat.reshape(len(rows), width)


def _from_bits(bits: Callable, key: Array, counters: tuple, dtype: np.dtype, count: int) -> Array:
    """Return a normal for each of the `count` pairs of words that `bits(key, *counters)` gives."""

    def at_once(key: Array, *counters: Array) -> Array:
        high, low = bits(key, *counters)
        return _normal64(high, low) if dtype == jnp.float64 else _normal32(high)

    def on_cpu(key: Array, *counters: Array) -> Array:
        if dtype == jnp.float64 or count < _MANY_DRAWS:
            return own_kernel(key, at_once, key, *counters)
        # Each step of a draw waits for the one before. In three short loops the processor works on
        # several vectors at a time, which saves a third of the time of one long loop.
        u = own_kernel(key, lambda *args: _uniform32(bits(*args)[0]), key, *counters)
        t = own_kernel(key, _tail_depth, u.ravel())
        return own_kernel(key, _quantile32, u.ravel(), t).reshape(u.shape)

    return lax.platform_dependent(key, *counters, cpu=on_cpu, default=at_once)


@frozen
class Stream:
    """An endless table of random numbers, addressed by row and column.

    Drawing changes nothing, so the same row and column always give the same number.

    Attributes:
        key: The cipher's key, as two uint32 words.
    """

    key: Array

    @staticmethod
    def from_key(key: Array) -> "Stream":
        """Hash a JAX key of any implementation into a stream."""
        words = jax.random.key_data(key).reshape(-1)
        stream = Stream(jnp.zeros(2, jnp.uint32))
        for i in range(0, words.size, 2):
            stream = Stream(jnp.stack(threefry(stream.key, words[i], words[-1 - i])))
        return stream

    def at(self, round_number: Array) -> "Stream":
        """Return the stream of one round.

        Adding the round's number to the key is enough, because the cipher makes the streams of
        neighbouring keys independent.
        """
        return Stream(self.key + round_number[..., None] * np.array([0, 1], np.uint32))

    def fork(self, purpose: int) -> "Stream":
        """Return an independent stream within the same round. Each `purpose` gives another one."""
        return Stream(self.key ^ np.array([(purpose + 1) * 0x9E3779B9 % 2**32, 0], np.uint32))

    def normal(self, rows: Array, width: int, dtype: jnp.dtype, column: int = 0) -> Array:
        """Return standard normals of shape (len(rows), width), whose first column is `column`."""
        return _normals(self.key, rows, width, np.dtype(dtype), column)

    def uniform(self, dtype: jnp.dtype) -> Array:
        """Return one number that is uniform on [0, 1). It takes the bits of row 0 and column 0."""
        word = threefry(self.key, np.uint32(0), np.uint32(0), ROUNDS)[0]
        return (word >> 8).astype(dtype) * 2.0**-24

    def keys(self, rows: Array, kind: str | None) -> Array:
        """Return a JAX key for each row, of the implementation `kind`, or raw if that is None."""
        key_data = jax.eval_shape(lambda: jax.random.key_data(jax.random.key(0, impl=kind)))
        columns = _KEY_COLUMN + jnp.arange(key_data.size, dtype=jnp.uint32)
        words, _ = threefry(self.key, columns[None, :], rows[:, None], ROUNDS)
        return key_from(words, kind)


def as_key(key: int | Array) -> Array:
    """Return a JAX key, given an integer seed, a typed key or a raw `PRNGKey`."""
    dtype = getattr(key, "dtype", np.dtype(type(key)))
    shape = getattr(key, "shape", ())
    if jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key):
        if shape == ():
            return key  # type: ignore[return-value]
    elif shape == () and jnp.issubdtype(dtype, jnp.integer):
        return jax.random.key(key)
    elif len(shape) == 1 and dtype == jnp.uint32:
        return jnp.asarray(key)
    raise TypeError(
        f"key must be an int or one JAX key, but is {key!r}. For many runs use sweep(num_runs=...)."
    )


def key_from(words: Array | np.ndarray, kind: str | None) -> Array:
    """Turn raw words into JAX keys of the implementation `kind`, or raw keys if that is None."""
    array = jnp.asarray(words)
    return array if kind is None else jax.random.wrap_key_data(array, impl=kind)


def key_kind(key: Array) -> str | None:
    """Return the name of a typed key's implementation, or None for a raw `PRNGKey`."""
    is_typed = jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key)
    return str(jax.random.key_impl(key)) if is_typed else None
