"""Common random numbers."""

import jax
import numpy as np
import pytest

import jaxes
from tests.helpers import squares

# These names and some bounds give the program that the test of bounds per leaf compiles.
X0 = {"mass": 4.0, "stiffness": 2.0}
OPTIONS = {"bounds": (-np.inf, np.inf), "share_keys": True}


def flat(x):
    return np.stack(list(x.values()), axis=-1)


def rounds_of(es, fn, count, key=0):
    """The points and keys of each round, and the last answer."""
    run, seen = jaxes.Optimizer(X0, es, key=key, devices=jax.devices()[:1], **OPTIONS), []
    for _ in range(count):
        x, words = flat(run.ask()), np.asarray(jax.random.key_data(run.keys))
        seen.append([(tuple(p), tuple(k)) for p, k in zip(x, words, strict=True)])
        run.tell(fn(x, words))
    return seen, flat(run.result.x)


def test_compared_rows_share_a_key_and_repeats_and_rounds_do_not(es):
    seen, _ = rounds_of(es, lambda x, _: squares(x), 4)
    for rows in seen:
        assert len({(tuple(np.round(x, 4)), key) for x, key in rows}) == len(rows)
    keys = [{key for _, key in rows} for rows in seen]
    assert len(set.union(*keys)) == sum(map(len, keys))
    # Pairs share at least, except for the one that looks for noise.
    assert len(seen[-1]) == 1 or len(keys[-1]) <= len(seen[-1]) / 2 + 1


def test_noise_that_is_common_to_a_key_cancels(es):
    if es._fixed_size(len(X0)) == 1:
        pytest.skip("a round of one row has nothing to share")
    for key in range(3):
        _, x = rounds_of(es, lambda x, words: squares(x) + 100 * (words[:, 0] / 2**32), 28, key)
        assert squares(x) < squares(flat(X0)) / 10
