"""A larger population is stable, and in as many generations it ends no worse."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import jaxes
from tests.compiling import optimise

SHAPE = 3, 4
FLOOR = 1e-8  # of the start's regret: rounding decides below it
# The first three kinds begin with the smallest population that they take. The others share the
# update of one of those.
SIZES = {
    "NoisyCMA": (6, 128, 8192),
    "CMA": (4, 128, 8192),
    "CMSA": (4, 128, 8192),
    "DiagonalES": (128, 8192),
    "LowRankES": (128, 8192),
    "UHCMA": (128, 1024),
}


def bowl(x, centre, weights):
    return jnp.sum(weights * (x - centre) ** 2, axis=(-2, -1))


def after(generations, es, fn, x0, runs=3, **options):
    """The answers after so many generations of `es`."""
    size = es.population_size
    optimise(size >= 1024)  # A smaller population spends its time on compiling.
    try:
        return jaxes.sweep(fn, x0, es, num_runs=runs, max_evals=generations * size, **options).x
    finally:
        optimise(False)


@pytest.mark.parametrize("name", SIZES)
@settings(max_examples=4, phases=[Phase.generate])
@given(
    seed=st.integers(0, 2**30),
    condition=st.sampled_from([1, 100, 10_000]),
    sigma0=st.floats(0.05, 0.3),
    bounded=st.booleans(),
)
def test_a_larger_population_is_never_clearly_worse(name, seed, condition, sigma0, bounded):
    rng, x0 = np.random.default_rng(seed), np.full(SHAPE, 0.5, np.float32)
    centre = np.float32(rng.uniform(0.15, 0.85, SHAPE))
    weights = np.float32(np.geomspace(1, condition, SHAPE[0])[:, None] * np.ones(SHAPE))
    bounds = (0.0, 1.0) if bounded else (-np.inf, np.inf)  # so that both share one program
    options = {"args": (centre, weights), "sigma0": sigma0, "key": seed, "bounds": bounds}
    regrets = []
    for size in SIZES[name]:
        ends = after(50, getattr(jaxes, name)(population_size=size), bowl, x0, **options)
        regrets.append(np.median(bowl(ends, centre, weights) / bowl(x0, centre, weights)))
    assert regrets[-1] < 1e-3
    assert np.all(regrets[1:] < 3 * np.maximum(regrets[:-1], FLOOR)), regrets


@pytest.mark.parametrize("kind", [jaxes.DiagonalES, jaxes.LowRankES])
def test_a_population_that_fills_a_device_solves_a_wide_sphere(kind):
    x0 = np.full((12, 10), 0.8, np.float32)
    ends = after(100, kind(1024), bowl, x0, runs=1, args=(0.3, 1.0), sigma0=0.2)
    assert bowl(ends, 0.3, 1.0) < 1e-8


def test_a_large_population_does_not_stay_between_mirror_images_of_the_box():
    centre, weights = np.float32([[0.3, 0.7, 0.2, 0.6, 0.4, 0.8]]), np.geomspace(1, 1e4, 6)
    options = {"args": (centre, np.float32(weights)), "sigma0": 0.3, "bounds": (0, 1)}
    ends = after(60, jaxes.CMA(1024), bowl, np.full((1, 6), 0.5, np.float32), **options)
    assert np.all(bowl(ends, centre, weights) < 1e-9)


@pytest.mark.parametrize(("kind", "reached"), [(jaxes.CMA, 30), (jaxes.NoisyCMA, 1e-8)])
def test_a_steep_wall_does_not_make_sigma_run_away(kind, reached):
    """From 4.4e7. pycma reaches 8."""

    def walled(x):
        return jnp.sum(jnp.where(x > 0, 1e6, 1) * x**2)

    ends = after(300, kind(population_size=300), walled, np.ones(44, np.float32), 1, sigma0=0.5)
    assert walled(ends) < reached


@pytest.mark.parametrize(
    ("es", "size"), [(jaxes.DiagonalES(50), 12), (jaxes.NoisyCMA(population_size=50), 16)]
)
def test_groups_of_pairs_meet_their_own_scenarios(es, size):
    batch = es.ask(es.init(jax.random.key(0), np.ones(14), share_keys=True))
    groups = np.asarray(jax.random.key_data(batch.keys))[2:].reshape(-1, size, 2)
    assert np.all(groups == groups[:, :1]) and len(np.unique(groups[:, 0], axis=0)) == 48 // size


def test_a_groups_luck_does_not_move_the_search():
    es, rng = jaxes.DiagonalES(74), np.random.default_rng(0)

    def mean_after(luck):
        state = es.init(0, np.ones(5), share_keys=True)
        for generation in range(4):
            batch = es.ask(state)
            values = np.sum(np.square(batch.x), axis=1) + np.eye(74)[0] / 100  # which shows noise
            values[2:] += luck * (generation > 0) * np.repeat(rng.normal(size=6), 12)
            state, _ = es.tell(state, batch, values)
        return state.search.mean

    np.testing.assert_allclose(mean_after(luck=10), mean_after(luck=0), atol=1e-3)


def test_more_members_see_more_minibatches():
    rng = np.random.default_rng(0)
    inputs = jnp.float32(rng.normal(size=(512, 8)))
    targets = jnp.tanh(inputs @ np.float32(rng.normal(size=(8, 4)) / 2)).sum(axis=1)
    x0 = np.float32(rng.normal(size=(9, 16)) / 3)

    def loss(x, rows):
        return jnp.mean((jnp.tanh(inputs[rows] @ x[:8]) @ x[8] - targets[rows]) ** 2)

    def on_minibatch(x, key):
        return loss(x, jax.random.randint(key, (8,), 0, len(inputs)))

    def reached(size):
        ends = after(100, jaxes.DiagonalES(size), on_minibatch, x0, sigma0=0.1, share_keys=True)
        return np.median([loss(x, np.arange(len(inputs))) for x in ends])

    assert reached(1024) < reached(32) / 4


def test_a_wide_network_learns_with_tiny_steps_and_survives_long_ones():
    rng = np.random.default_rng(0)
    inputs = jnp.float32(rng.normal(size=(256, 16)))
    targets = jnp.tanh(inputs @ np.float32(rng.normal(size=(16, 4)) / 4)).sum(axis=1)
    x0 = np.float32(rng.normal(size=(17, 128)) / 8)

    def loss(x, rows=slice(None)):
        return jnp.mean((jnp.tanh(inputs[rows] @ x[:16]) @ x[16] - targets[rows]) ** 2)

    def on_minibatch(x, key):
        return loss(x, jax.random.randint(key, (16,), 0, len(inputs)))

    # The small step size needs a high learning rate, and the large one a low rate.
    options = {"grid": {"sigma0": [0.003, 0.1]}, "share_keys": True}
    ends = after(200, jaxes.DiagonalES(38), on_minibatch, x0, runs=2, **options)
    assert np.all(jax.vmap(loss)(ends) < loss(x0) / 5)
