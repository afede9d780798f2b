"""The answer works, is no worse than x0, and meets a target that it claims."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxes
from jaxes import Status
from jaxes.utils.pytree import frozen
from jaxes.wrappers.final_check.wrapper import FinalCheck
from tests.helpers import Counted, assert_same, squares

pytestmark = pytest.mark.xdist_group("final check")
X0 = np.full(5, 2.0, np.float32)
# The default looks for noise itself, and CMA leaves that to the check.
BOTH = pytest.mark.parametrize("es", [jaxes.NoisyCMA(), jaxes.CMA()], ids=["default", "CMA"])


@frozen
class Hazard:
    """A sphere round `centre`. It fails within `hole` of 0, and as a `game` gives only 0 or 1."""

    centre: float = 0.0
    noise: float = 0.0
    hole: float = 0.0
    game: bool = False

    def __call__(self, x, key):
        value = jnp.sum((x - self.centre) ** 2)
        loses = jax.random.uniform(key) < 0.9 - 0.5 * jnp.exp(-value / 20)
        value = jnp.where(self.game, loses, value + self.noise * jax.random.normal(key))
        return jnp.where(x @ x < self.hole**2, jnp.nan, value)


def sweep(fn, es, max_evals, **options):
    return jaxes.sweep(fn, X0, es, num_runs=32, max_evals=max_evals, record=True, **options)


def spent_on_checks(runs):
    return FinalCheck.own(runs.state).check.num_evals


@BOTH
@pytest.mark.parametrize("centre", [0.0, 2.001])
def test_without_noise_x_is_the_best_point_evaluated_and_x0_is_among_them(es, centre):
    runs = sweep(Hazard(centre), es, 300)
    lowest = np.nanmin(runs.evaluations["value"], axis=1)
    np.testing.assert_allclose(squares(np.asarray(runs.x) - np.float32(centre)), lowest, rtol=1e-5)
    assert np.all(np.any(np.all(runs.evaluations["x"] == X0, axis=2), axis=1))
    assert np.all(spent_on_checks(runs) <= 8) and np.all(runs.num_evals > 270)


@BOTH
def test_under_noise_x0_is_returned_only_if_it_is_clearly_better(es):
    runs = sweep(Hazard(centre=2.0, noise=0.1), es, 400, sigma0=3e3)
    assert np.all(runs.x == X0) and "In 32 of the runs, x is x0" in runs.message
    assert "x is x0" in runs[0].message and np.all(spent_on_checks(runs) <= 20)

    for centre in (0.0, 2.0):  # x0 is far worse, or too little better to tell.
        runs = sweep(Hazard(centre, noise=10.0), es, 2000, sigma0=0.5 if centre == 0 else 1e-3)
        assert np.mean(np.all(runs.x == X0, axis=1)) < 0.1
        is_recommended = np.all(runs.x == es._recommend(runs.state.search), axis=1)
        assert np.all(is_recommended | np.all(runs.x == X0, axis=1))
        assert np.all(spent_on_checks(runs) <= 100)


@BOTH
def test_a_win_that_repeats_by_chance_is_neither_the_answer_nor_a_target(es):
    runs = sweep(Hazard(game=True), es, 1000, target=0.2)
    assert not np.any(runs.status == Status.TARGET_REACHED)
    assert np.all(runs.best_value == 0) and np.mean(np.all(runs.x == runs.best_x, axis=1)) < 0.1


@BOTH
@pytest.mark.parametrize("noise", [0.0, 0.1])
def test_the_objective_works_at_x(es, noise):
    """Samples round a hole have their mean within it."""
    fn = Hazard(noise=noise, hole=1.0)
    unchecked = sweep(fn, es, 400).state.search.mean
    runs = sweep(fn, es, 400)
    assert np.any(squares(unchecked) < 1) and np.all(squares(np.asarray(runs.x)) > 1 - 1e-6)
    assert np.median(squares(np.asarray(runs.x))) < 2


@BOTH
@pytest.mark.parametrize(("noise", "target"), [(0.0, 0.1), (0.5, 1.0)])
def test_x_meets_a_target_that_is_claimed(es, noise, target):
    runs = sweep(Hazard(noise=noise), es, 8000, target=target)
    assert np.all(runs.status == Status.TARGET_REACHED) and np.median(runs.num_evals) < 1000
    assert np.mean(squares(np.asarray(runs.x)) > target) <= (0.05 if noise else 0)


@BOTH
def test_luck_does_not_reach_a_target_below_the_minimum(es):
    runs = sweep(Hazard(noise=1.0), es, 4000, target=-0.5)
    assert np.all(runs.best_value < -0.5) and not np.any(runs.status == Status.TARGET_REACHED)
    assert np.all(spent_on_checks(runs) <= 200)


@BOTH
@pytest.mark.parametrize(("noise", "budgets"), [(0.0, (200, 500)), (0.5, (500, 2000))])
def test_a_resumed_run_follows_the_path_of_an_uninterrupted_one(es, noise, budgets):
    fn = Hazard(noise=noise)
    straight = sweep(fn, es, budgets[1])
    resumed = sweep(fn, es, budgets[1], resume=sweep(fn, es, budgets[0]))
    assert_same(resumed.state.search, straight.state.search)
    assert np.all((straight.num_evals <= resumed.num_evals) & (resumed.num_evals <= budgets[1]))


def test_a_long_round_is_not_given_up_for_a_longer_check():
    """Four rounds of 24 leave 4 evaluations, where the check would like to have 5."""
    runs = sweep(Hazard(noise=1.0), jaxes.NoisyCMA(population_size=24), 100)
    assert np.all(runs.num_generations == 4) and np.all(runs.num_evals == 100)


def test_the_search_is_that_of_the_plain_algorithm():
    plain, checked = Counted(), Counted()
    call = {"x0": X0, "strategy": jaxes.OnePlusOne(), "max_evals": 400, "jit": False}
    unchecked = jaxes.minimize(plain, **call, final_check=False)
    result = jaxes.minimize(checked, **call)
    assert unchecked.num_evals == len(plain.points) == 400 and result.num_evals == len(
        checked.points
    )
    searched = {tuple(x) for x in checked.points}
    assert searched <= {tuple(x) for x in plain.points} and len(searched) >= 380


def test_a_check_of_single_rows_that_finds_a_better_point_sees_no_noise():
    call = lambda x: np.sum((x - 2.001) ** 2), X0, jaxes.Shamir()
    assert np.all(jaxes.minimize(*call, max_evals=100, jit=False).x == X0)


def test_a_halted_run_without_noise_returns_its_best_point(one_round_a_slice):
    runs = sweep(Hazard(2.001), jaxes.NoisyCMA(), 10**5, callback=lambda _: True)
    assert np.all(runs.status == Status.STOPPED) and np.all(runs.x == X0)


def test_shared_keys_let_a_race_see_through_the_scenarios():
    def fn(x, key):
        return jnp.sum((x - 2) ** 2) + 1e4 * jax.random.normal(key)

    options = {"num_runs": 8, "max_evals": 400, "sigma0": 100.0, "share_keys": True}
    assert np.all(jaxes.sweep(fn, X0, jaxes.CMA(), **options).x == X0)


def test_a_low_rank_run_races_x0_on_its_factors():
    def fn(w, noise, key):
        return jnp.sum((jnp.eye(4) @ w - 1) ** 2) + noise * jax.random.normal(key)

    options = {"max_evals": 600, "sigma0": 1e6, "per_run_args": (np.float32([0, 1e-6]),)}
    runs = jaxes.sweep(fn, np.ones((4, 4)), jaxes.LowRankES(16), num_runs=2, **options)
    assert np.all(runs.x == 1) and "In 1 of the runs, x is x0" in runs.message


def test_an_infeasible_start_under_vmap_never_reaches_the_objective():
    seen = []

    def fn(x, least):
        jax.debug.callback(lambda slack: seen.append(slack), x - least)
        return x**2

    def run(x0, least):
        options = {"constraints": lambda x, least: least - x, "keep_feasible": True}
        return jaxes.minimize(fn, x0, jaxes.OnePlusOne(), args=(least,), max_evals=20, **options)

    runs = jax.vmap(run)(jnp.array([3.0, 3.0]), jnp.array([4.0, 1.0]))
    assert runs.status[0] == Status.INVALID_INPUT and runs.num_evals[0] == 0 and runs.x[0] == 3
    assert runs.x[1] < 3 and min(seen) >= 0
