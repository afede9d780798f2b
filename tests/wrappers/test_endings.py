"""CONVERGED and `x` can be trusted."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxes
from benchmarks.quality import endings
from jaxes import Status
from jaxes.wrappers.poll import Poll

pytestmark = pytest.mark.xdist_group("endings")


@pytest.mark.parametrize(
    ("integers", "count", "wide"), [(2, 0, True), (0, 2, False), (4, 2, False)]
)
def test_no_claim_is_false_on_drawn_convex_problems(integers, count, wide):
    claims, false, solved = endings.judged(7, 4, integers, count, wide, runs=16).mean(axis=0)
    assert false == 0 and claims > 0.7 and solved > 0.85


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


def test_integers_at_their_floor_do_not_hold_the_real_coordinates_back():
    options = {"integrality": np.arange(20) % 2 == 0, "num_runs": 8, "max_evals": 10_000}
    runs = jaxes.sweep(lambda x: np.geomspace(1, 1e4, 20) @ x**2, np.full(20, 3.0), **options)
    assert np.all(runs.best_value < 1e-4)


def test_steps_that_collapse_for_one_steep_coordinate_are_no_convergence():
    """One σ serves both coordinates, and the gains of the gentle one drown in rounding."""

    def uneven(x):
        return 1e6 * x[0] ** 2 + (1e-3 * x[1] - 1) ** 2

    runs = jaxes.sweep(uneven, np.ones(2), jaxes.OnePlusOne(), num_runs=16, max_evals=3000)
    assert np.all(runs.best_value > 0.1) and np.all(runs.status == Status.BUDGET_SPENT)


def test_a_run_resumes_in_the_middle_of_a_poll():
    call = lambda x: jnp.sum((x - 4) ** 2), np.ones(3), jaxes.OnePlusOne()
    whole = jaxes.minimize(*call, final_check=False, max_evals=5000)
    part = jaxes.minimize(*call, final_check=False, max_evals=whole.num_evals - 5)
    rest = jaxes.minimize(*call, final_check=False, max_evals=5000, resume=part)
    assert Poll.own(part.state).ending == whole.status == rest.status == Status.CONVERGED
    assert part.status == Status.BUDGET_SPENT and rest.num_evals == whole.num_evals


def test_every_run_nears_the_optimum_on_a_thin_simplex_under_noise():
    shares = np.arange(1, 11, dtype=np.float32) / 55

    def risk(x, key):
        return 10 * jnp.sum((x - shares) ** 2) + 0.02 * jax.random.normal(key)

    options = {"bounds": (0, 1), "sigma0": 0.1, "num_runs": 24, "max_evals": 10_000}
    options["constraints"] = lambda x: jnp.array([1, -1]) * (x.sum() - 1) - 1e-4
    x = np.asarray(jaxes.sweep(risk, np.full(10, 0.1), **options).x)
    assert np.all(abs(x.sum(axis=1) - 1) < 1.01e-4)
    assert np.all(np.sum((x - shares) ** 2, axis=1) < 0.2 * np.sum((0.1 - shares) ** 2))


def test_no_run_wanders_off_in_200_dimensions():
    options = {"constraints": lambda x: 200 - x.sum(), "num_runs": 10, "max_evals": 30_000}
    runs = jaxes.sweep(lambda x: x @ x, np.full(200, 3.0), jaxes.DiagonalES(), **options)
    np.testing.assert_allclose(runs.best_value, 200, rtol=0.01)


def test_what_rounding_would_lose_is_refused():
    with pytest.raises(ValueError, match=r"sigma0 = 1 is lost in the rounding of x\[0\] = 1e\+07"):
        jaxes.minimize(jnp.sum, np.float32([1e7, 1]), max_evals=99)
    with pytest.raises(ValueError, match="sigma0 = 1e-09 is lost"):
        jaxes.sweep(jnp.sum, np.float32([1]), num_runs=1, max_evals=9, grid={"sigma0": [1e-9, 1]})
    bounds = np.array([[123456789, 0], [123456789, 2]])
    with pytest.raises(ValueError, match=r"x\[0\] at 123456789, which float32 rounds to 123456792"):
        jaxes.minimize(jnp.sum, np.float32([123456789, 1]), bounds=tuple(bounds), max_evals=99)
