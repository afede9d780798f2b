"""Common random numbers."""

import jax
import numpy as np
import pytest

from tests.contract.test_pure_functions import CAPACITY
from tests.contract.test_runs import X0
from tests.helpers import squares


def rounds_of(es, fn, count):
    """The points and keys of each round, and the last state."""
    state, seen = es.init(0, X0, share_keys=True), []
    for _ in range(count):
        batch = es.ask(state, CAPACITY)
        x, words, mask = map(np.asarray, (batch.x, jax.random.key_data(batch.keys), batch.mask))
        seen.append([(tuple(p), tuple(k)) for p, k in zip(x[mask], words[mask], strict=True)])
        state, _ = es.tell(state, batch, np.float32(fn(x, words)))
    return seen, state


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
    _, state = rounds_of(es, lambda x, words: squares(x) + 100 * (words[:, 0] / 2**32), 28)
    assert squares(state.x) < 2
