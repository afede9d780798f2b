import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import special, stats

from jaxes.core.random import Stream, _normal32, as_key, threefry

STREAM = Stream(np.array([12345, 678], np.uint32))


def test_cipher_equals_jaxs():
    counters = np.random.default_rng(0).integers(2**32, size=(2, 50), dtype=np.uint32)
    ours = np.concatenate(threefry(STREAM.key, *counters))
    np.testing.assert_array_equal(ours, threefry_2x32(jnp.asarray(STREAM.key), counters.ravel()))


def test_quantile_function_equals_scipys_on_every_input():
    bits = np.arange(2**23, dtype=np.uint32) << 9
    exact = special.ndtri((np.arange(2**23) + 0.5) / 2**23)
    np.testing.assert_allclose(jax.jit(_normal32)(bits), exact, rtol=1e-5)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_draws_are_normal_and_independent(x64, dtype):
    rows = jnp.arange(20_000, dtype=jnp.int32)
    streams = [STREAM, STREAM.at(jnp.uint32(1)), STREAM.at(jnp.uint32(2)), STREAM.fork(0)]
    z = np.hstack([stream.normal(rows, 8, dtype) for stream in streams])
    assert z.dtype == dtype
    assert stats.kstest(z.ravel(), "norm").pvalue > 1e-3
    z = np.hstack([z, np.roll(z, 1, axis=0)])
    for feature in (z, z**2):
        assert np.abs(np.corrcoef(feature.T) - np.eye(64)).max() < 5 / np.sqrt(len(z))


def test_any_row_can_be_redrawn():
    whole = STREAM.normal(jnp.arange(40), 7, np.float32)
    np.testing.assert_array_equal(
        STREAM.normal(jnp.array([31, 2]), 7, np.float32), whole[[31, 2], :]
    )


@pytest.mark.parametrize("kind", ["threefry2x32", "rbg", None])
def test_objective_keys_are_of_the_callers_kind(kind):
    keys = STREAM.keys(jnp.arange(3), kind)
    assert keys.dtype == (jnp.uint32 if kind is None else jax.random.key(0, impl=kind).dtype)


def test_all_spellings_of_a_seed_agree():
    spellings = (7, np.int64(7), jax.random.key(7), jax.random.PRNGKey(7))
    assert len({tuple(Stream.from_key(as_key(key)).key.tolist()) for key in spellings}) == 1


@pytest.mark.parametrize("key", [1.5, None, "0", np.zeros(3)])
def test_bad_key(key):
    with pytest.raises(TypeError, match="key must be"):
        as_key(key)
