"""`assess`, `best_of` and their intervals."""

import dataclasses
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxes
from jaxes import Estimate
from jaxes.analysis.estimate import gain_of
from tests.helpers import Bowl, Counted

pytestmark = pytest.mark.xdist_group("assess")
NOISES = {
    "normal": stats.norm(3, 2),
    "exponential": stats.expon(),
    "log-normal": stats.lognorm(1),
    "even games": stats.bernoulli(0.5),
    "rare wins": stats.bernoulli(0.03),
}


@pytest.fixture(scope="module")
def runs():
    return jaxes.sweep(Bowl(), np.ones(2, np.float32), jaxes.CMSA(), num_runs=64, max_evals=24)


def at(runs, points):
    return dataclasses.replace(runs, x=np.float32(points))


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize("size", [100, 1000])
def test_the_interval_covers_the_mean(noise, size):
    law = NOISES[noise]
    found = Estimate.of(law.rvs((2000, size), random_state=0).astype(float))
    assert 0.92 <= np.mean((found.low <= law.mean()) & (law.mean() <= found.high)) <= 0.98


def test_two_values_are_not_taken_for_games():
    assert Estimate.of(np.array([1.0, 3.0])).high == pytest.approx(2 + stats.t(1).ppf(0.975))


def test_intervals_agree_with_scipy_where_it_has_them():
    half = np.random.default_rng(0).normal(size=20)
    symmetric, games = np.append(half, -half) + 5, np.arange(50.0) < 7
    found = Estimate.of(symmetric)
    wanted = stats.ttest_1samp(symmetric, 0).confidence_interval()
    np.testing.assert_allclose(
        [found.low, found.high, found.stderr], [*wanted, stats.sem(symmetric)]
    )
    found, wanted = Estimate.of(1.0 * games), stats.binomtest(7, 50).proportion_ci(method="wilson")
    np.testing.assert_allclose([found.low, found.high], wanted)


def test_every_way_of_calling_gives_the_same_estimate():
    bowl, x = Bowl(noise=1.0, flaky=0.2), np.ones(2, np.float32)
    options = {"num_evals": 50, "x0": 2 * x}
    first = jaxes.assess(bowl, x, **options)
    assert 0 < first.num_failed < 25 and f"{first.num_failed} failed" in str(first)
    assert first.gain.mean == pytest.approx(6) and first.gain.stderr < 1e-6 < first.stderr
    rows, one = jax.jit(jax.vmap(bowl)), jax.jit(bowl.__call__)
    with ThreadPoolExecutor(2) as pool:
        for fn, how in (
            (lambda x, key: rows(x, key), {"batched": True}),
            (lambda x, key: rows(x, key), {"batched": True, "jit": False}),
            (lambda x, key: one(x, key), {"jit": False}),
            (lambda x, key: one(x, key), {"jit": False, "workers": pool}),
            (lambda x, key: one(x, key), {"jit": False, "workers": map}),
        ):
            other = jaxes.assess(fn, x, **options, **how)
            assert (other.mean, other.num_failed) == pytest.approx((first.mean, first.num_failed))


def test_keys_are_new_and_shared_between_points():
    seen = []

    def fn(x, key):
        seen.append(tuple(jax.random.key_data(key).tolist()))
        return -float(x @ x)

    runs = jaxes.sweep(fn, np.ones(2), num_runs=2, max_evals=50, jit=False, maximize=True)
    searched, count = set(seen), len(seen)
    found = jaxes.assess(fn, runs, num_evals=10, x0=np.ones(2), jit=False)
    assert sorted(seen[count:]) == sorted(3 * seen[-10:]) and len(set(seen) - searched) == 10
    np.testing.assert_allclose(found.gain.mean, 2 - np.sum(runs.x**2, axis=1))
    assert found[1].mean == found.mean[1] and repr(found).count("95%") == 4


def test_each_run_is_assessed_with_its_own_arguments(runs):
    own = (np.arange(64.0),)
    found = jaxes.assess(lambda x, a: a + 2.0, runs[[5, 9]], num_evals=2, per_run_args=own)
    np.testing.assert_array_equal(found.mean, [7, 11])
    assert jaxes.assess(lambda x, a: a + 2.0, runs[9], num_evals=2, per_run_args=own).mean == 11


def test_a_race_beats_an_even_split_and_its_winner_is_assessed_without_bias(runs):
    def fn(x, key):  # sharing keys does not help here
        return x[0] + jax.random.normal(jax.random.fold_in(key, jnp.int32(x[1])))

    levels = np.random.default_rng(0).permutation(64) / 25
    field, trials, budget = at(runs, np.c_[levels, range(64)]), 100, 64 * 100
    races = [jaxes.best_of(fn, field, max_evals=budget, key=key) for key in range(trials)]
    even = levels + np.random.default_rng(1).normal(size=(10**4, 64)) / 10
    assert np.mean([levels[i] == 0 for i, _ in races]) > np.mean(levels[even.argmin(1)] == 0) + 0.1
    assert np.mean([e.low < levels[i] < e.high for i, e in races]) > 0.9


@pytest.mark.parametrize("max_evals", [130, 131, 777])
def test_a_race_keeps_its_budget(runs, max_evals):
    fn = Counted()
    index, _ = jaxes.best_of(fn, runs, max_evals=max_evals, x0=[1, 1], jit=False)
    assert max_evals - 1 <= len(fn.points) <= max_evals
    assert index == np.argmin(np.sum(runs.x**2, axis=1))


def test_a_race_maximises_and_ranks_failures_last(runs):
    three = [at(runs[0], [x, 0]) for x in (1, 2, 3)]
    fn = lambda x: np.nan if x[0] == 3 else x[0]  # noqa: E731
    assert jaxes.best_of(fn, three, max_evals=30, maximize=True, jit=False).index == 1


def test_wrong_input(runs):
    with pytest.raises(ValueError, match="at least 128"):
        jaxes.best_of(Bowl(), runs, max_evals=100)
    with pytest.raises(TypeError, match="use assess"):
        jaxes.best_of(Bowl(), runs[0], max_evals=100)
    with pytest.raises(ValueError, match="num_evals must lie"):
        jaxes.assess(Bowl(), runs, num_evals=1e9)
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda x: jaxes.assess(Bowl(), x, num_evals=9))(jnp.ones(2))
    nothing = jaxes.assess(lambda x: np.nan, 1.0, num_evals=5, jit=False)
    assert np.isnan(nothing.mean) and "5 failed" in str(nothing)


@pytest.mark.parametrize("size", [5, 100, 333])
@pytest.mark.parametrize("jit", [True, False])
def test_a_point_gains_nothing_over_itself(size, jit):
    x = jnp.ones(2)
    gain = jaxes.assess(Bowl(noise=1.0), x, num_evals=size, x0=x, jit=jit).gain
    assert gain.mean == 0 and gain.low == -gain.high < 0


@pytest.mark.parametrize("pay", [100, -100, 2.5])
def test_the_interval_covers_a_game_that_is_nearly_always_won(pay):
    won = np.random.default_rng(0).random((2000, 100)) < 0.98
    found = Estimate.of(pay * won, noisy=True)
    assert 0.92 <= np.mean((found.low <= 0.98 * pay) & (0.98 * pay <= found.high)) <= 0.98


@pytest.mark.parametrize(("wins", "losses"), [(0.02, 0.02), (0.03, 0.01), (0.04, 0), (0.3, 0.2)])
def test_the_interval_covers_a_gain_among_ties(wins, losses):
    luck = np.random.default_rng(0).random((2000, 100))
    found = gain_of(1.0 * (luck < wins), 1.0 * (luck > 1 - losses), noisy=True)
    assert np.mean((found.low <= wins - losses) & (wins - losses <= found.high)) >= 0.92
    assert np.mean(found.high - found.low) < 1.3 * 3.92 * np.sqrt((wins + losses) / 100)


def test_equal_values_are_exact_only_without_noise():
    def width(fn, **options):
        found = jaxes.assess(fn, 1.0, num_evals=100, **options)
        return found.high - found.low

    wilson = 100 * stats.binomtest(0, 100).proportion_ci(method="wilson").high
    assert width(lambda x: 100 * x) == width(lambda x: np.pi * x, jit=False) == 0
    assert width(lambda x, key: 100.0 * (jax.random.uniform(key) < 2)) == pytest.approx(wilson)
    assert width(lambda x: 100, jit=False) == pytest.approx(wilson)


def breaking(error, at, values):
    def fn(x):
        if len(values) == at:
            raise error
        values.append(np.nan if len(values) == 3 else float(np.sum(x)) + len(values) % 7)
        return values[-1], {"pair": np.full(2, values[-1])}

    return fn


@pytest.mark.parametrize("workers", [None, map])
def test_an_error_keeps_the_estimate_so_far(workers):
    values = []
    options = {"num_evals": 50, "x0": 1.0, "has_aux": True, "jit": False, "workers": workers}
    with pytest.raises(OSError) as caught:
        jaxes.assess(breaking(OSError, 30, values), 0.0, **options)
    estimate = caught.value.partial_result
    assert (estimate.num_evals, estimate.num_failed, estimate.gain.num_evals) == (30, 1, 0)
    assert estimate.mean == pytest.approx(np.nanmean(values))
    assert estimate.aux["pair"].num_evals.tolist() == [30, 30]


@pytest.mark.parametrize("at", [0, 70, 390])
def test_ctrl_c_in_a_race_returns_the_leader_so_far(runs, at):
    values = []
    fn = breaking(KeyboardInterrupt, at, values)
    with pytest.warns(UserWarning, match="Interrupted"):
        _, estimate = jaxes.best_of(fn, runs, max_evals=400, has_aux=True, jit=False)
    assert (0 < estimate.num_evals <= at) == (at > 0)
