"""Whole runs on the compiled path. One objective type and one shape keep it to one compilation."""

import jax
import numpy as np
import pytest

import jaxes
from jaxes import Status
from jaxes.testing import check_strategy
from tests.helpers import Bowl, assert_same

X0 = np.full(5, 2.0, np.float32)


@pytest.fixture(autouse=True)
def optimised_where_it_pays(es, request):
    """A surrogate spends more time on fitting its models than on compiling."""
    if isinstance(es, jaxes.SurrogateCMA):
        request.getfixturevalue("optimised")


def sweep(es, bowl, max_evals=4000, **options):
    return jaxes.sweep(bowl, X0, es, num_runs=4, max_evals=max_evals, **options)


def tolerance(es):
    """The regret that 4,000 evaluations must reach from 20. Two strategies converge as a power."""
    return 1.0 if type(es).__name__ in ("Shamir", "ResamplingOnePlusOne") else 1e-3


def test_converges_within_the_budget(es):
    runs = sweep(es, Bowl())
    assert np.all(runs.history["regret"][:, -1] < tolerance(es))
    assert np.all(runs.num_evals <= 4000)
    np.testing.assert_allclose(
        runs.best_value, np.sum(runs.best_x**2, axis=1), rtol=1e-4, atol=1e-30
    )


def test_second_call_does_not_compile(es, compilations):
    sweep(es, Bowl(), 100)
    compilations.clear()
    sweep(es, Bowl(centre=1.0), 150, key=3, sigma0=0.5, target=1e-3)
    assert compilations == []


def test_a_region_that_fails_is_left(es):
    runs = sweep(es, Bowl(fails_below=0.5), 4000 if tolerance(es) == 1 else 800)
    assert np.all(runs.num_failed > 0)
    assert np.all(runs.best_x[:, 0] >= 0.5) and np.all(runs.best_value < 5)


def test_the_answer_is_no_worse_than_a_good_start(es):
    runs = sweep(es, Bowl(centre=2.001), 200)
    assert np.all(np.sum((runs.x - 2.001) ** 2, axis=1) <= 1.01 * 5e-6)


def test_nan_everywhere_fails_on_a_small_budget_too(es):
    assert np.all(sweep(es, Bowl(flaky=1.1), 53).status == Status.EVALUATIONS_FAILED)


def test_flaky_objective_converges_and_failures_are_counted(es):
    runs = sweep(es, Bowl(flaky=0.2))
    assert np.all(runs.history["regret"][:, -1] < 10 * tolerance(es))
    assert runs.num_failed.sum() / runs.num_evals.sum() == pytest.approx(0.2, abs=0.05)


@pytest.mark.filterwarnings("ignore:The objective has given the same value")
def test_objective_lost_in_rounding_is_no_success(es):
    runs = sweep(es, Bowl(offset=1e8))
    assert not any(Status(code).success for code in runs.status)


def test_maximising_keeps_the_users_sign(es):
    target = 5 - 10 * tolerance(es)
    runs = sweep(es, Bowl(curvature=-1.0, offset=5.0, flaky=0.1), maximize=True, target=target)
    assert np.all(runs.status == Status.TARGET_REACHED)
    assert np.all(5 - np.sum(runs.x**2, axis=1) >= target - 1e-6)
    assert np.all((target <= runs.best_value) & (runs.best_value <= 5))
    np.testing.assert_array_equal(runs.history["best_value"][:, -1], runs.best_value)
    assert np.all(runs.history["value"][:, -1] <= 5)


def test_x_is_the_recommendation_and_the_best_value_is_labelled(es):
    runs = sweep(es, Bowl(noise=1.0), 1000)
    np.testing.assert_allclose(runs.x, runs.state.recommendation)
    assert np.all(runs.best_value < np.sum(runs.best_x**2, axis=1))
    assert "biased" in repr(runs) and "biased" in repr(runs[0])


def test_history_is_what_a_smaller_budget_gives_until_its_check(es):
    long, short = sweep(es, Bowl(noise=0.1), 1000), sweep(es, Bowl(noise=0.1), 100)
    # The check begins once the next round would leave it less than 5% of the budget.
    at = np.searchsorted(long.history["num_evals"][0], 95 - int(es.ask(es.init(0, X0)).mask.sum()))
    before_check = jax.tree.map(lambda column: column[:, :at], (long.history, short.history))
    assert_same(*before_check)
    np.testing.assert_array_equal(short.history["sigma"][:, -1], short.sigma)


def test_it_keeps_the_rules_that_a_users_strategy_is_checked_for(es):
    check_strategy(es)
