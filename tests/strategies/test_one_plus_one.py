import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxes
from tests.helpers import sphere


def test_equals_the_reference(x64):
    es = jaxes.OnePlusOne()
    state, x, sigma = es.init(0, np.ones(3)), np.ones(3), 1.0
    batch = es.ask(state)
    np.testing.assert_array_equal(batch.x, [x])
    state, _ = es.tell(state, batch, [3.0])
    for _ in range(100):
        y = x + sigma * np.asarray(state.stream.normal(jnp.arange(1), 3, np.float64))[0]
        batch = es.ask(state)
        np.testing.assert_allclose(batch.x[0], y, rtol=1e-9)
        state, _ = es.tell(state, batch, [y @ y])
        sigma *= np.exp(((y @ y <= x @ x) - 0.2) / 2)
        x = y if y @ y <= x @ x else x
    assert state.sigma == pytest.approx(sigma) and state.num_generations == 100


@pytest.mark.parametrize(("n", "median"), [(4, 290.5), (32, 2084)])
def test_kayhanis_table_4_2(n, median):
    runs = jaxes.sweep(
        sphere,
        lambda key: jax.random.normal(key, (n,)),
        jaxes.OnePlusOne(),
        num_runs=101,
        max_evals=10**4,
        target=1e-8,
    )
    assert np.median(runs.num_evals) == pytest.approx(median, rel=0.1)
