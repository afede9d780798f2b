import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxes
from tests.helpers import Bowl, squares

algorithms = pytest.importorskip("evosax.algorithms")
from jaxes.integrations.evosax import from_evosax  # noqa: E402

pytestmark = [pytest.mark.filterwarnings("ignore"), pytest.mark.xdist_group("evosax")]
X0 = np.full(5, 2.0, np.float32)
REFUSED = {"PersistentES", "NoiseReuseES", "GuidedES", "SV_CMA_ES", "SV_Open_ES"}
NEEDED = {"RandomSearch": {"sampling_fn": lambda key: jax.random.normal(key, (5,))}}


@pytest.mark.parametrize("name", sorted(algorithms.distribution_based_algorithms))
def test_each_algorithm_traces_under_a_sweep_or_is_refused_with_the_reason(name):
    cls = algorithms.distribution_based_algorithms[name]
    if cls.__name__ in REFUSED:
        with pytest.raises(TypeError, match=r"needs a|several means"):
            from_evosax(cls, 8)
        return
    es = from_evosax(cls, 8, **NEEDED.get(cls.__name__, {}))
    assert len(jax.eval_shape(lambda: es.ask(es.init(0, X0))).x) == 8


@pytest.mark.parametrize(
    ("name", "arguments", "fields"),
    [
        ("CMA_ES", {}, {"std_init": 0.5}),
        ("Open_ES", {"optimizer": optax.adam(0.1)}, {}),
    ],
)
def test_fed_the_same_keys_it_takes_evosaxs_own_steps(name, arguments, fields):
    cls = getattr(algorithms, name)
    es, peer = from_evosax(cls, 8, **arguments, **fields), cls(8, X0, **arguments)
    params = peer.default_params.replace(**fields)
    ours, theirs = (
        es.start(jnp.asarray(X0), jnp.float32(1)),
        peer.init(jax.random.key(0), X0, params),
    )
    for key in jax.random.split(jax.random.key(1), 6):
        (points, handed), (ask_key, tell_key) = es.sample(ours, key), jax.random.split(key)
        x, theirs = peer.ask(ask_key, theirs, params)
        np.testing.assert_array_equal(points, x)
        ours = es.update(handed, points, squares(points))
        theirs, _ = peer.tell(tell_key, x, squares(x), theirs, params)
    np.testing.assert_array_equal(ours.mean, theirs.mean)


@pytest.mark.parametrize(
    ("name", "arguments", "fields"),
    [
        ("Open_ES", {"std_schedule": optax.constant_schedule(0.1)}, {}),
        ("PGPE", {}, {"std_init": 0.1}),
    ],
)
def test_with_a_sigma0_it_takes_the_steps_that_evosax_takes_with_that_std(name, arguments, fields):
    cls, optimizer = getattr(algorithms, name), optax.sgd(0.05)
    es, peer = (
        from_evosax(cls, 8, optimizer=optimizer),
        cls(8, X0, optimizer=optimizer, **arguments),
    )
    params = peer.default_params.replace(**fields)
    ours = es.start(jnp.asarray(X0), jnp.float32(0.1))
    theirs = peer.init(jax.random.key(0), X0, params)
    for key in jax.random.split(jax.random.key(1), 6):
        (points, handed), (ask_key, tell_key) = es.sample(ours, key), jax.random.split(key)
        x, theirs = peer.ask(ask_key, theirs, params)
        ours = es.update(handed, points, squares(points))
        theirs, _ = peer.tell(tell_key, x, squares(x), theirs, params)
    np.testing.assert_allclose(ours.mean - X0, theirs.mean - X0, atol=1e-5)


def test_the_first_step_size_is_sigma0_whatever_the_algorithms_own():
    es = from_evosax(algorithms.CMAAnchoredLES, 256)
    points, _ = es.sample(es.start(jnp.asarray(X0), jnp.float32(0.3)), jax.random.key(0))
    assert np.std(points) == pytest.approx(0.3, rel=0.1)


def test_it_keeps_the_contract():
    jaxes.testing.check_strategy(from_evosax(algorithms.SNES, 16))


def test_it_follows_a_mean_and_a_step_size_that_jaxes_sets():
    es, key = from_evosax(algorithms.SNES, 16), jax.random.key(0)
    state = es.start(jnp.asarray(X0), jnp.float32(0.5))
    moved = es.sample(state._replace(mean=state.mean + 3, sigma=state.sigma / 10), key)[0]
    np.testing.assert_allclose(moved - 5, (es.sample(state, key)[0] - 2) / 10, atol=1e-5)


def test_wrong_input_is_named():
    with pytest.raises(TypeError, match="no distribution-based"):
        from_evosax(algorithms.PSO, 8)
    with pytest.raises(TypeError, match=r"no option rate.*std_init"):
        jaxes.minimize(Bowl(), X0, from_evosax(algorithms.SNES, 8, rate=1), max_evals=9)
    with pytest.raises(ValueError, match="must be even"):
        jaxes.minimize(Bowl(), X0, from_evosax(algorithms.Open_ES, 7), max_evals=9)
