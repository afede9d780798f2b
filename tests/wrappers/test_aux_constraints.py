"""Constraints that come out of the simulation."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxes
from benchmarks.quality import service
from jaxes import Status
from jaxes.wrappers.constraints.feasibility_test import FeasibilityTest, Spikes
from jaxes.wrappers.moments import Moments

pytestmark = pytest.mark.xdist_group("aux constraints")
ON_AUX = {"has_aux": True, "aux_constraints": lambda aux: aux}


def test_a_chance_constraint_is_met_at_little_cost(optimised):
    judged = service.judged(service.PROBLEMS["spare parts"](), 64)
    assert judged.claimed > 0.95 and judged.false <= 0.05 and judged.gain >= 0.85


def test_huge_violations_at_bad_points_are_not_taken_for_rare_events(optimised):
    judged = service.judged(service.PROBLEMS["matchmaking"](), 64)
    assert judged.claimed > 0.95 and judged.false <= 0.05 and judged.gain >= 0.75


def test_a_surrogate_improves_on_x0_within_a_small_budget():
    def walled(x, key):
        noise = 0.1 * jax.random.normal(key, (2,))
        return jnp.sum((x - 2) ** 2) + noise[0], jnp.sum(x) - 3 + noise[1]

    options = {"num_runs": 16, "max_evals": 300, **ON_AUX}
    x = jaxes.sweep(walled, np.zeros(3, np.float32), jaxes.SurrogateCMA(), **options).x
    costs = np.sum((x - 2) ** 2, axis=1)  # They are 12 at x0, and 3 at the optimum.
    assert np.all(x.sum(axis=1) <= 3) and np.median(costs) < 3.5 and np.sum(costs == 12) <= 1


def test_the_search_settles_at_the_corner_of_a_linear_problem():
    def stock(x, key):
        return jnp.sum(x), 2 + 0.1 * jax.random.normal(key, (2,)) - x

    runs = jaxes.sweep(stock, np.float32([4, 5]), num_runs=32, max_evals=2000, **ON_AUX)
    assert np.all(runs.status == Status.BUDGET_SPENT) and np.all(runs.sigma < 10)
    costs = runs.x.sum(axis=1)  # They are 9 at x0, and 4 at the optimum.
    assert np.all(runs.x >= 2) and np.all(costs < 9) and np.median(costs) < 4.25


def stake(x, shift, noise, key):
    """The mean of aux is 2·x + shift, of which 2·x comes from a loss in 2% of the evaluations."""
    rare, usual = jax.random.split(key)
    loss = jnp.where(jax.random.uniform(rare) < 0.02, 100 * x, 0)
    return -x, loss + shift + noise * jax.random.normal(usual)


def stakes(shift, noise, max_evals, least=0.0):
    options = {"args": (shift, noise), "bounds": (least, 10), "max_evals": max_evals}
    return jaxes.sweep(stake, max(least, 0.2), num_runs=64, **options, **ON_AUX)


@pytest.mark.parametrize("max_evals", [100, 1000, 30_000])
def test_a_limit_on_a_rare_loss_holds(max_evals):
    runs = stakes(-2.0, 0.0, max_evals)
    is_claimed = runs.status != Status.INFEASIBLE
    assert np.mean(is_claimed & (runs.x > 1)) <= 0.05
    if max_evals == 100:
        assert "More evaluations could settle it" in runs.message
    if max_evals == 30_000:
        assert is_claimed.mean() > 0.9 and 0.6 < np.median(runs.x) < 1


@pytest.mark.parametrize("max_evals", [500, 5000])
def test_a_rare_loss_behind_usual_noise_makes_no_point_feasible(max_evals):
    """Nearly all evaluations meet the limit, but the mean is at least 0.5 above it."""
    assert np.mean(stakes(-1.5, 0.1, max_evals, least=1.0).status != Status.INFEASIBLE) <= 0.05


def test_the_message_says_when_more_evaluations_would_not_help():
    runs = stakes(5.0, 1.0, 1000)
    assert np.all(runs.status == Status.INFEASIBLE) and "would not settle" in runs[0].message


@pytest.mark.parametrize("chance", [0.01, 0.05, 0.3])
def test_the_test_of_an_indicator_is_at_least_as_strict_as_wilsons(chance):
    count = 2000
    events = np.arange(1, count, dtype=np.float32)
    share = events / count
    columns = [
        np.stack([0 * events + a, b], axis=1)
        for a, b in ((count, count + 0 * events), (0, share - chance), (0, share * (1 - share)))
    ]
    highest = np.full((len(events), 1), 1 - chance, np.float32)
    tests = FeasibilityTest(None, Moments(*columns), highest, 0 * events)
    passes = tests.shortfall(Spikes(np.zeros(1), np.zeros(1)), np.float32(count)) == 0
    by_wilson = share - chance <= -1.645 * np.sqrt(chance * (1 - chance) / count)
    assert np.all(passes <= by_wilson) and passes.sum() >= by_wilson.sum() - 1


def test_without_noise_the_optimum_is_found_beside_a_cheap_constraint():
    def fn(x):
        return x @ x, jnp.array([1 - x[0], x[2] - 5])

    options = {"constraints": lambda x: 2 - x[1], "num_runs": 4, "max_evals": 4000}
    runs = jaxes.sweep(fn, np.zeros(3), **ON_AUX, **options)
    np.testing.assert_allclose(runs.x, [[1, 2, 0]] * 4, atol=0.01)
    assert np.all(runs.x[:, :2] >= np.array([1, 2])) and np.all(runs.best_aux <= 0)
    np.testing.assert_array_equal(runs.x, runs.best_x)


def leaky(x, limit, key):
    return -x[0], x[0] + x[1] ** 2 + jax.random.normal(key) - limit


def test_lucky_evaluations_do_not_make_an_infeasible_problem_feasible():
    """A third of the evaluations at the least infeasible point meet the first limit."""
    options = {"bounds": (0, 4), "per_run_args": (np.repeat([-0.4, 2], 8),), "max_evals": 3000}
    runs = jaxes.sweep(leaky, np.full(2, 3.0), num_runs=16, restarts=True, **ON_AUX, **options)
    assert np.all(runs.status == np.repeat([Status.INFEASIBLE, Status.BUDGET_SPENT], 8))
    assert np.all(np.isfinite(runs.best_value)) and np.all(runs.x[:8, 0] < 1)
    assert 1.5 < np.median(runs.x[8:, 0]) < 2 and np.all(runs.x[8:, 0] < 2)


def test_a_rare_event_is_not_taken_for_an_exact_constraint():
    def late(x, key):
        return x.sum(), (0.3 * jax.random.normal(key) > x.sum()) - 0.05

    for budget in (50, 200, 3000, 10_000):
        runs = jaxes.sweep(late, np.full(2, 2.0), num_runs=64, max_evals=budget, **ON_AUX)
        chances = jax.scipy.stats.norm.sf(runs.x.sum(axis=1) / 0.3)
        assert np.mean((runs.status != Status.INFEASIBLE) & (chances > 0.05)) < 0.05
    gains = (4 - runs.x.sum(axis=1)) / (4 - 0.3 * 1.645)
    assert np.all(runs.status == Status.BUDGET_SPENT) and np.median(gains) > 0.9


def test_an_endless_wait_is_a_violation_and_a_failure_is_none():
    def queue(x, broken, key):
        wait = 1 - x[0] + jax.random.normal(key)
        return x @ x + broken, jnp.where(wait > 0, jnp.inf, wait) + broken

    options = {"num_runs": 9, "max_evals": 2000, "per_run_args": (np.r_[np.nan, [0] * 8],)}
    runs = jaxes.sweep(queue, np.full(2, 5.0), **ON_AUX, **options)
    assert runs.status[0] == Status.EVALUATIONS_FAILED and np.median(runs.x[1:, 0]) > 2
    estimate = jaxes.assess(queue, np.ones(2), args=(0.0,), num_evals=20, **ON_AUX)
    assert estimate.constraints.low == np.inf


def test_a_warm_point_is_no_answer():
    options = {"max_evals": 60, "warm_start": (np.zeros((1, 2)), np.zeros(1))}
    call = lambda x: (x @ x, 1 - x[0]), np.full(2, 2.0), jaxes.SurrogateOnePlusOne()
    result = jaxes.minimize(*call, **ON_AUX, **options)
    assert result.x[0] >= 1 or result.status == Status.INFEASIBLE


def test_best_of_heeds_them():
    runs = jaxes.sweep(lambda x: x @ x, np.zeros(2), jaxes.OnePlusOne(), num_runs=8, max_evals=1)
    runs = dataclasses.replace(runs, x=np.float32([[x, 0] for x in (3, 0, 2.5, 1.6, 4, 1, 3.5, 5)]))
    options = {"max_evals": 2000, "args": (2.0,)}
    index, estimate = jaxes.best_of(leaky, runs, **options, **ON_AUX)
    assert index == 3 and estimate.constraints.low < -0.4 < estimate.constraints.high
    assert jaxes.best_of(leaky, runs, has_aux=True, **options).index == 7
