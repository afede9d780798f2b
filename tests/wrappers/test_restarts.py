"""`restarts=True` on every path. tests/contract holds what every strategy must do with it."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxes
from jaxes import Status
from jaxes.wrappers.restarts.race import Race
from jaxes.wrappers.restarts.wrapper import Restarts
from tests.helpers import Counted, assert_same, drive, squares

pytestmark = pytest.mark.xdist_group("restarts")
X0 = np.full(2, 3, np.float32)


def wells(x, noise=0.0, depth=1.0, key=None):
    """A minimum of 1 at the start, and one of 1 − depth across the box."""
    value = jnp.minimum(1 + jnp.sum((x - 3) ** 2), 1 - depth + jnp.sum((x + 3) ** 2))
    return value if key is None else value + noise * jax.random.normal(key)


def noisy_wells(x, noise, depth, key):
    return wells(x, noise, depth, key)


def sweep(noise, depth=1.0, max_evals=20_000, **options):
    options = {"sigma0": 0.5, "bounds": (-5, 5), "restarts": True, "args": (noise, depth)} | options
    return jaxes.sweep(noisy_wells, X0, num_runs=64, max_evals=max_evals, **options)


@pytest.mark.usefixtures("optimised")
class TestTheDefault:
    @pytest.mark.parametrize("noise", [0.0, 0.3])
    def test_it_finds_the_deeper_well(self, noise):
        runs = sweep(noise)
        assert np.sum(squares(runs.x + 3) < 0.1) >= 52
        assert np.all(squares(sweep(noise, restarts=False).x - 3) < 0.1)
        assert np.all(runs.status == Status.BUDGET_SPENT) and np.all(runs.num_evals <= 20_000)
        counts = runs.history["num_restarts"]
        assert len(set(np.argmax(counts > 1, axis=1))) > 1 and "num_restarts" in repr(runs[0])
        assert len(np.unique(runs.history["population_size"])) > 2 or noise

    def test_the_luckiest_value_does_not_choose(self):
        """The other well is worse by 0.3 of the noise, so it often holds the luckiest value."""
        runs = sweep(1.0, depth=-0.3)
        assert np.any(squares(runs.best_x + 3) < 4) and np.all(squares(runs.x - 3) < 0.5)

    def test_one_well_costs_little(self):
        with_, without = (sweep(0.3, -1e3, restarts=flag) for flag in (True, False))
        assert np.all(with_.num_restarts > 0) and np.all(without.num_restarts == 0)
        assert np.median(squares(with_.x - 3)) < 2 * np.median(squares(without.x - 3))

    def test_a_file_resumes_exactly(self, tmp_path):
        sweep(0.3, max_evals=3000).save(tmp_path / "runs.npz")
        from_file = sweep(0.3, resume=tmp_path / "runs.npz", restarts=False)
        assert_same(from_file, sweep(0.3, resume=sweep(0.3, max_evals=3000)))
        assert np.all(from_file.num_restarts > jaxes.load(tmp_path / "runs.npz").num_restarts)
        with pytest.raises(ValueError, match="without restarts"):
            sweep(0.3, resume=sweep(0.3, max_evals=100, restarts=False))


def test_new_starts_come_from_a_function_under_jit_and_vmap():
    def x0(key):
        return jnp.where(jax.random.uniform(key) < 0.7, 3.0, -3.0) * jnp.ones(2)

    def run(key, max_evals):
        options = {"sigma0": 0.1, "max_evals": max_evals, "key": key, "restarts": True}
        return jaxes.minimize(lambda x: wells(x), x0, jaxes.OnePlusOne(), **options)

    keys = jax.random.split(jax.random.key(0), 8)
    runs = jax.jit(jax.vmap(lambda key: run(key, 6000)))(keys)
    assert np.any(jax.vmap(x0)(keys) > 0) and np.all(runs.num_restarts > 5)
    np.testing.assert_allclose(runs.x, -3, atol=1e-3)


def test_the_host_counts_every_call_and_a_pickle_goes_on():
    fn, options = Counted(), {"max_evals": 3000, "restarts": True, "bounds": (-5, 5)}
    result = jaxes.minimize(fn, X0, jaxes.CMA(), jit=False, **options)
    assert len(fn.points) == result.num_evals > 2900 and result.num_restarts > 1
    assert result.history["population_size"].max() > 6
    optimizer = jaxes.Optimizer(X0, jaxes.CMA(), **options)
    while not optimizer.done:
        optimizer.tell(squares(optimizer.ask()))
        if optimizer._stepper.round.num_evals in range(1500, 1530):
            optimizer = pickle.loads(pickle.dumps(optimizer))
    assert_same(optimizer.result.history, result.history)


def test_an_x0_that_ignores_its_key_is_refused():
    with pytest.raises(ValueError, match="same point for every key"):
        jaxes.minimize(jnp.sum, lambda key: np.random.rand(2), max_evals=99, restarts=True)


def test_init_takes_restarts():
    es = jaxes.OnePlusOne()
    state = drive(es, es.init(0, X0, 0.1, (-5, 5), restarts=True), lambda x: squares(x - 1), 900, 2)
    assert state.status == Status.RUNNING and Restarts.own(state).schedule.num_restarts > 0
    np.testing.assert_allclose(state.x, 1, atol=1e-5)


def test_a_grid_names_the_options_of_the_strategy_itself():
    options = {"num_runs": 1, "max_evals": 40, "grid": {"damping": [1, 9]}, "restarts": True}
    runs = jaxes.sweep(squares, X0, jaxes.OnePlusOne(), jit=False, **options)
    assert runs.sigma[0] != runs.sigma[1]


@pytest.mark.parametrize(
    ("gains", "wins"),
    [
        (np.ones(16), True),
        (np.r_[np.ones(15), -1e6], True),  # one outlier decides nothing
        (np.r_[np.ones(56), np.full(8, -100)], False),  # mostly better, but worse on average
        (np.zeros(16), False),
    ],
)
def test_a_race(gains, wins):
    values = np.float32(np.c_[0 * gains, gains].ravel())
    race = jax.jit(lambda values: Race.after(jnp.uint32(0), np.float32).add(values, len(values)))
    assert race(values).is_won == wins
