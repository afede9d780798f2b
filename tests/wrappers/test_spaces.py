"""Integers, log scales, fixed coordinates and constraints, on every path."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxes
from jaxes import Status
from jaxes.space.space import Start
from jaxes.wrappers.stack import begin
from tests.helpers import assert_same, squares, stepped

pytestmark = pytest.mark.xdist_group("spaces")
X0 = {"layers": 9.0, "on": 0.0, "rate": 1.0, "seed": 0.1, "width": 2.0, "z": 3.0}
BEST = {"layers": -2, "on": 1, "rate": 1e-4, "seed": 0.1, "width": 300, "z": 1.234}
MIXED = {
    "sigma0": 0.1,
    "bounds": (
        {"layers": -20.5, "on": 0, "rate": 1e-6, "seed": 0.1, "width": None, "z": None},
        {"layers": 20.5, "on": 1, "rate": 10, "seed": 0.1, "width": 4096, "z": None},
    ),
    "integrality": {name: name in ("layers", "on", "width") for name in X0},
    "log_scale": {name: name in ("rate", "width") for name in X0},
}


def design(x, xp=np):
    logs = (xp.log(x[name] / BEST[name]) for name in ("rate", "width"))
    gaps = x["layers"] + 2.3, x["on"] - 0.8, x["z"] - BEST["z"], next(logs), 3 * next(logs)
    return sum(gap**2 for gap in gaps)


def designs(es, noise, max_evals):
    def fn(x, noise, key):
        return design(x, jnp) + noise * jax.random.normal(key)

    return jaxes.sweep(fn, X0, es, num_runs=4, max_evals=max_evals, args=(noise,), **MIXED)


@pytest.mark.parametrize("name", ["NoisyCMA", "DiagonalES"])
def test_a_mixed_problem_is_solved_and_ends_by_itself(name):
    runs = designs(getattr(jaxes, name)(), 0.0, 4e4)
    for field, best in BEST.items():
        exact = MIXED["integrality"][field] or field == "seed"
        np.testing.assert_allclose(runs.x[field], np.float32(best), rtol=0 if exact else 5e-3)
    assert np.all(runs.status == Status.CONVERGED)


def test_the_objective_gets_whole_numbers_within_the_bounds_and_a_file_goes_on(tmp_path):
    seen, options = (
        [],
        {"x0": X0, "strategy": jaxes.OnePlusOne(), "jit": False, "final_check": False},
    )

    def fn(x):
        seen.append(x)
        return float(design(x))

    whole = jaxes.minimize(fn, max_evals=150, **options, **MIXED)
    for name in ("layers", "on", "width"):
        assert all(x[name] == round(float(x[name])) for x in seen)
    assert {(float(x["on"]), float(x["seed"])) for x in seen} == {(0, 0.1), (1, 0.1)}
    assert all(1e-6 <= x["rate"] <= 10 and x["width"] >= 1 for x in seen)
    jaxes.minimize(fn, max_evals=70, **options, **MIXED).save(tmp_path / "run.npz")
    assert_same(jaxes.minimize(fn, max_evals=150, resume=tmp_path / "run.npz", **options), whole)
    with pytest.raises(ValueError, match="other integrality"):
        jaxes.minimize(fn, max_evals=150, resume=whole, **options, **MIXED | {"integrality": False})


def test_under_noise_a_bit_and_an_integer_are_found_and_no_run_ends_by_itself():
    runs = designs(jaxes.NoisyCMA(), 0.3, 8000)
    assert np.all(runs.x["on"] == BEST["on"]) and np.all(runs.x["layers"] == BEST["layers"])
    assert np.all(runs.status == Status.BUDGET_SPENT)


def test_sigma0_is_the_deviation_of_the_logarithm():
    es = jaxes.CMA(population_size=2000)
    x = es.ask(es.init(0, [1e-3, 5.0], 2.0, log_scale=[True, False])).x
    np.testing.assert_allclose([np.log(x[:, 0] / 1e-3).std(), x[:, 1].std()], 2, rtol=0.05)


def test_a_fixed_coordinate_is_as_if_it_were_not_there():
    es = jaxes.CMA()
    fixed = es.init(0, [1.0, 7.0, 2.0], [1, 0, 1], ([-9, 7, -9], [9, 7, 9]))
    plain = es.init(0, [1.0, 2.0], 1, (-9, 9))
    assert_same(fixed.search, plain.search)
    np.testing.assert_allclose(
        es.ask(fixed).x, np.insert(np.asarray(es.ask(plain).x), 1, 7, axis=1), rtol=1e-5
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"log_scale": [0, 1, 0], "bounds": (0, 9)}, r"x\[1\] has a log scale, but its bounds"),
        ({"log_scale": True}, r"x\[2\] has a log scale, so its x0"),
        ({"integrality": True, "bounds": ([0, 1.2, 0], [9, 1.8, 9])}, r"x\[1\] is an integer"),
        ({"integrality": [0, 2, 1]}, "not a list of indices"),
        ({"bounds": ([1, 1.5, 0], [1, 1.5, 0])}, "nothing to search"),
        ({"constraints": lambda x: [x[0], x[1] * np.nan]}, r"constraints\(x\)\[1\] is NaN"),
        ({"constraints": lambda x: x[0] < 1}, "not booleans"),
        ({"constraints": lambda x, key: x}, "cannot take a key"),
        ({"constraints": [sum]}, "must be one function"),
    ],
)
@pytest.mark.parametrize("jit", [True, False])
def test_wrong_input_is_named(options, message, jit):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxes.minimize(lambda x: x @ x, [1, 1.5, 0], max_evals=99, jit=jit, **options)


def disc(x, scale, reach, noise, hole):
    return [scale * (1 - x[0]), (x[1] ** 2 + x[2] ** 2 - reach) / scale]


def distance(x, scale, reach, noise, hole, key):
    value = jnp.sum((x - np.float32([0, 2, 0, 0])) ** 2) + noise * jax.random.normal(key)
    return jnp.where(x[0] < hole, jnp.nan, value)


def constrained(scale=1.0, reach=1.0, noise=0.0, hole=-np.inf, max_evals=5000, **options):
    """From an infeasible start, to a minimum of 2 at (1, 1, 0, 0)."""
    options |= {"args": (scale, reach, noise, hole), "constraints": disc, "max_evals": max_evals}
    return jaxes.sweep(distance, np.full(4, -3, np.float32), num_runs=8, **options)


def is_feasible(x):
    return np.all(np.array(disc(np.transpose(x), 1, 1, 0, 0)) <= 2e-7)


@pytest.mark.parametrize(
    ("options", "regret"),
    [({}, 1e-3), ({"scale": 1e8}, 1e-3), ({"noise": 0.1}, 0.1), ({"hole": 1.0}, 0.05)],
    ids=str,
)
def test_the_answer_is_feasible_and_near_the_constrained_minimum(options, regret):
    runs = constrained(**options)
    assert is_feasible(runs.x) and is_feasible(runs.best_x)
    assert np.median(squares(runs.x - np.array([0, 2, 0, 0]))) < 2 + regret


def test_only_feasible_points_reach_the_target():
    assert not np.any(constrained(target=1.9).status == Status.TARGET_REACHED)
    runs = constrained(target=2.1)
    assert np.all(runs.status == Status.TARGET_REACHED) and is_feasible(runs.best_x)


def test_without_a_feasible_point_the_answer_is_the_least_infeasible():
    runs = constrained(reach=-1.0)
    assert np.all(runs.status == Status.INFEASIBLE) and np.all(runs.best_value == np.inf)
    np.testing.assert_allclose(runs.history["violation"][:, -1], 1, atol=0.01)
    assert np.all(runs.x[:, 0] > 0.99) and np.all(abs(runs.x[:, 1:3]) < 0.1)
    with pytest.raises(ValueError, match="No run has a feasible"):
        jaxes.best_of(distance, runs, max_evals=100, args=(1, 1, 0, 0))


def test_constraints_are_saved_and_must_be_passed_again(tmp_path):
    constrained(noise=0.1, max_evals=700).save(tmp_path / "runs.npz")
    resumed, straight = constrained(noise=0.1, resume=tmp_path / "runs.npz"), constrained(noise=0.1)
    assert_same((resumed.state.search, resumed.x), (straight.state.search, straight.x))
    with pytest.raises(ValueError, match="number of constraints 2"):
        jaxes.sweep(jnp.sum, jnp.ones(4), num_runs=8, max_evals=999, resume=tmp_path / "runs.npz")


def budget(x):
    assert np.all(x >= 0) and np.all(x[:2] % 1 == 0)
    return np.array([[3, 2, 1], [1, 3, 2]]) @ x - np.array([20.5, 17.5])


def test_the_host_solves_a_mixed_integer_program_as_scipy_does():
    gains, whole = np.array([5, 4, 2.0]), [True, True, False]
    options = {"bounds": (0, 9), "integrality": whole, "constraints": budget, "maximize": True}
    optimizer = jaxes.Optimizer([0, 0, 0], jaxes.CMA(), max_evals=3000, restarts=True, **options)
    for _ in range(20):
        optimizer.tell(optimizer.ask() @ gains)
    optimizer = pickle.loads(pickle.dumps(optimizer))
    while not optimizer.done:
        optimizer.tell(optimizer.ask() @ gains)
    rows = optimize.LinearConstraint([[3, 2, 1], [1, 3, 2]], ub=[20.5, 17.5])
    wanted = optimize.milp(-gains, integrality=whole, constraints=rows, bounds=(0, 9))
    assert optimizer.result.best_value == pytest.approx(-wanted.fun, abs=1e-2)
    assert np.all(budget(optimizer.result.x) <= 0) and np.all(budget(optimizer.result.best_x) <= 0)


def test_a_streamed_round_is_a_whole_one():
    es, start = jaxes.CMSA(population_size=64), Start.read(np.ones(3, np.float32), 1, None)
    state = jax.jit(begin)(es, jax.random.key(0), Start(**vars(start) | {"num_constraints": 3}))

    def steps(block):
        def step(_, state):
            return stepped(es, state, lambda x, _: x.sum(1), 64, block, lambda x: 1 - x)

        return jax.jit(lambda state: jax.lax.fori_loop(0, 4, step, state))(state)

    whole, streamed = steps(64), steps(16)
    np.testing.assert_allclose([streamed.x, streamed.best_x], [whole.x, whole.best_x], rtol=1e-3)


def test_all_of_it_under_jit_and_vmap():
    def run(least):
        options = {"integrality": [True, False], "constraints": lambda x: least - x}
        return jaxes.minimize(jnp.sum, [9, 9], jaxes.OnePlusOne(), max_evals=3000, **options).x

    found = jax.jit(jax.vmap(run))(np.float32([1.5, -2.5]))
    np.testing.assert_allclose(found, [[2, 1.5], [-2, -2.5]], 0.01)
