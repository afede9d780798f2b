"""CONVERGED and `x` can be trusted with integers and constraints."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxes
from benchmarks.quality import endings
from jaxes import Status

pytestmark = pytest.mark.xdist_group("endings")


@pytest.mark.parametrize(
    ("integers", "count", "wide"), [(2, 0, True), (0, 2, False), (4, 2, False)]
)
def test_no_claim_is_false_on_drawn_convex_problems(integers, count, wide):
    claims, false, solved = endings.judged(7, 4, integers, count, wide, runs=16).mean(axis=0)
    assert false == 0 and claims > 0.5 and solved > 0.5


def test_the_judge_of_those_claims_sees_a_point_that_is_one_step_off():
    whole = np.ones(4, bool)
    problem = endings.draw(np.random.default_rng(0), np.ones(4), whole, 0)
    beside = problem.optimum - np.sign(problem.optimum) * np.eye(4)[0]
    assert endings.gain_of_one_coordinate(problem.optimum, problem, whole) == 0
    assert endings.gain_of_one_coordinate(beside, problem, whole) > 0


@pytest.mark.parametrize("strategy", [None, jaxes.CMA()])
def test_no_luckiest_value_ends_a_run(strategy):
    def delay(x, key):
        return jnp.sum(np.float32([20, 50, 90, 140]) / x) + jax.random.normal(key)

    options = {"bounds": (1, 15), "integrality": True, "constraints": lambda x: x.sum() - 20}
    runs = jaxes.sweep(delay, np.full(4, 3.0), strategy, num_runs=8, max_evals=30_000, **options)
    assert np.all(runs.status == Status.BUDGET_SPENT)


@pytest.mark.parametrize("restarts", [False, True])
def test_without_noise_x_is_the_best_point_of_a_knapsack(restarts):
    worth, weight = np.random.default_rng(0).integers(10, 99, (2, 24)).astype(np.float32)
    options = {"bounds": (0, 1), "integrality": True, "constraints": lambda x: weight @ x - 500}
    options |= {"maximize": True, "restarts": restarts, "num_runs": 4, "max_evals": 1500}
    runs = jaxes.sweep(lambda x: worth @ x, np.zeros(24), **options)
    np.testing.assert_array_equal(runs.x @ worth, runs.best_value)
    assert np.all(runs.x @ weight <= 500)


def test_a_gain_of_the_poll_starts_the_search_afresh():
    """No sample reaches the hole, eight steps from the bowl's bottom. There x[1] must move too."""

    def holed(x):
        return jnp.where(x[0] == 8, (x[1] - 0.5) ** 2, 1 + x @ x)

    options = {"integrality": [True, False], "sigma0": 0.1, "num_runs": 4, "max_evals": 10_000}
    runs = jaxes.sweep(holed, np.zeros(2), jaxes.OnePlusOne(), **options)
    assert np.all(runs.status == Status.CONVERGED)
    np.testing.assert_allclose(runs.x, [[8, 0.5]] * 4, atol=1e-3)


def test_what_rounding_would_lose_is_refused():
    with pytest.raises(ValueError, match=r"sigma0 = 1 is lost in the rounding of x\[0\] = 1e\+07"):
        jaxes.minimize(jnp.sum, np.float32([1e7, 1]), max_evals=99)
    bounds = np.array([[123456789, 0], [123456789, 2]])
    with pytest.raises(ValueError, match=r"x\[0\] at 123456789, which float32 rounds to 123456792"):
        jaxes.minimize(jnp.sum, np.float32([123456789, 1]), bounds=tuple(bounds), max_evals=99)
