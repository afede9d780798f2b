import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxes
from jaxes import Status
from jaxes.run.host import compiled_round as turns
from tests.helpers import Bowl, Counted, squares, stepped

pytestmark = pytest.mark.xdist_group("DiagonalES")


def test_linear_convergence_on_a_badly_scaled_ellipsoid(optimised):
    n = 120
    scales = np.random.default_rng(0).permutation(np.geomspace(1, 1e6, n))

    def ellipsoid(x):
        return jnp.sum(np.float32(scales) * x**2)

    options = {"max_evals": 2000 * n, "target": 1e-20, "metrics": {"f": ellipsoid}}
    result = jaxes.minimize(ellipsoid, np.ones(n), jaxes.DiagonalES(), **options)
    assert result.status is Status.TARGET_REACHED and result.history["f"][-1] < 1e-18
    first, second = (np.argmax(result.history["f"] < level) for level in (1e-4, 1e-18))
    assert result.history["num_evals"][second] < 2.5 * result.history["num_evals"][first]
    learnt = np.log(result.state.search.factor)
    assert np.corrcoef(learnt, np.log(scales))[0, 1] < -0.9


def test_a_few_flat_coordinates_among_many_do_not_take_all_the_variance(optimised):
    scales = np.where(np.arange(400) < 16, 1, 900).astype(np.float32)
    options = {"max_evals": 120_000, "target": 1e-4}
    result = jaxes.minimize(lambda x: scales @ x**2, np.ones(400), jaxes.DiagonalES(), **options)
    assert result.status is Status.TARGET_REACHED


def test_it_measures_the_noise_and_averages_it_away():
    runs = jaxes.sweep(
        Bowl(noise=0.3), np.full(5, 2, np.float32), jaxes.DiagonalES(), num_runs=4, max_evals=20_000
    )
    assert np.median(runs.history["noise"][:, -10:]) == pytest.approx(0.3, rel=0.25)
    assert np.median(runs.history["regret"][:, -1]) < 1e-4


@pytest.mark.parametrize(("es", "block"), [(jaxes.NoisyCMA(), 2), (jaxes.DiagonalES(22), 8)])
def test_streaming_in_blocks_equals_ask_and_tell(x64, es, block):
    bowl = Bowl(noise=1.0, flaky=0.1)
    state = es.init(0, np.ones(5), share_keys=True)
    batch = es.ask(state)
    told, _ = es.tell(state, batch, jax.jit(jax.vmap(bowl))(batch.x, batch.keys))
    streamed = jax.jit(lambda s: stepped(es, s, jax.vmap(bowl), 24, block))(state)
    for a, b in zip(jax.tree.leaves(told), jax.tree.leaves(streamed), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-12, atol=1e-14)


@pytest.mark.parametrize("batched", [False, True])
def test_a_python_objective_gets_a_wide_round_block_by_block(batched, monkeypatch):
    def run():
        shapes.clear()
        options = {"max_evals": 54, "jit": False, "batched": batched}
        fn = (lambda x: shapes.append(len(x)) or squares(x)) if batched else Counted()
        return jaxes.minimize(fn, np.ones(5), jaxes.DiagonalES(), **options)

    shapes = []
    whole = run()
    monkeypatch.setattr(turns, "_HELD_NUMBERS", 20)
    np.testing.assert_allclose(run().x, whole.x, rtol=1e-9)
    assert not batched or (max(shapes) <= 4 and sum(shapes) == whole.num_evals)


@pytest.mark.parametrize("kind", [jaxes.DiagonalES, jaxes.NoisyCMA])
def test_an_odd_or_tiny_population_is_refused(kind):
    with pytest.raises(ValueError, match="must be even"):
        kind(population_size=9).init(0, np.ones(3))
    with pytest.raises(ValueError, match="population_size"):
        kind(population_size=4).init(0, np.ones(3))


@pytest.mark.parametrize(("n", "name"), [(100, "NoisyCMA"), (101, "Diagonal"), (10**5, "Diagonal")])
def test_the_default_follows_the_dimension(n, name):
    def run():
        return jaxes.minimize(squares, jnp.ones(n), max_evals=500)

    assert name in jax.eval_shape(run).strategy_json


def test_it_leaves_the_saddle_of_a_network_of_zeros():
    result = jaxes.minimize(
        lambda x: (x[0] * x[1] - 1) ** 2, np.zeros(5), jaxes.DiagonalES(), max_evals=1000, jit=False
    )
    assert result.x[0] * result.x[1] == pytest.approx(1, abs=1e-3)
