"""`keep_feasible`, and the points that a run with constraints begins with or strays to."""

import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxes
from jaxes import Status
from jaxes.storage.problem_digests import ProblemDigests

pytestmark = pytest.mark.xdist_group("feasibility")
X0 = np.float32([3, 3, 3])


def walls(x):
    return 1 - x[:2]


class Watched:
    """A bowl, with a minimum of 2 in the corner of the `walls`."""

    def __init__(self):
        self.seen = []

    def __call__(self, x):
        self.seen.append(np.array(x))
        return x @ x


def test_compiled_code_never_runs_outside_not_even_for_padding():
    watched = Watched()

    def fn(x):
        jax.debug.callback(watched, x)
        return x @ x

    options = {"constraints": walls, "keep_feasible": True, "max_evals": 1000}
    runs = jaxes.sweep(fn, X0, num_runs=3, **options)
    jax.effects_barrier()
    assert len(watched.seen) > 2500 and np.min(np.array(watched.seen)[:, :2]) >= 1
    assert np.all(runs.num_failed == 0) and np.all(runs.best_value < 2.01)


@pytest.mark.parametrize("strategy", [None, jaxes.OnePlusOne()])
def test_python_is_called_once_for_each_counted_evaluation_and_a_file_keeps_the_flag(
    strategy, tmp_path
):
    fn, options = Watched(), {"constraints": walls, "jit": False, "strategy": strategy}
    first = jaxes.minimize(fn, X0, max_evals=200, keep_feasible=[True, False], **options)
    first.save(tmp_path / "run.npz")
    result = jaxes.minimize(fn, X0, max_evals=500, resume=tmp_path / "run.npz", **options)
    lowest = np.min(fn.seen, axis=0)
    assert lowest[0] >= 1 > lowest[1]
    assert 480 < len(fn.seen) == result.num_evals and result.num_failed == 0


def test_an_optimizer_always_has_a_feasible_point_to_ask_for():
    options = {"constraints": walls, "keep_feasible": True, "max_evals": 100}
    optimizer = jaxes.Optimizer(np.float32([1, 1, 3]), jaxes.OnePlusOne(), **options)
    optimizer = pickle.loads(pickle.dumps(optimizer))
    while not optimizer.done:
        (x,) = optimizer.ask()
        assert np.all(walls(x) <= 0)
        optimizer.tell([x @ x])
    assert 95 <= optimizer.result.num_evals <= 100


def test_a_run_ends_where_no_sample_is_feasible():
    options = {"constraints": lambda x: 1.0 * jnp.any(x != 0), "keep_feasible": True}
    result = jaxes.minimize(jnp.sum, np.zeros(3), max_evals=100, **options)
    assert not result.status.success and np.all(result.x == 0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"constraints": lambda x: x - 2}, r"feasible x0, but constraints\(x0\)\[0\] is 1"),
        ({}, "needs constraints"),
        ({"constraints": walls, "keep_feasible": [True] * 3}, "for the 2 values"),
        ({"constraints": walls, "keep_feasible": "yes"}, "True or False"),
    ],
)
@pytest.mark.parametrize("jit", [True, False])
def test_wrong_input_is_named(options, message, jit):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxes.minimize(jnp.sum, X0, max_evals=99, jit=jit, **{"keep_feasible": True} | options)


def test_a_traced_x0_that_is_infeasible_is_invalid():
    options = {"constraints": walls, "keep_feasible": True, "max_evals": 50}
    run = jax.jit(lambda x0: jaxes.minimize(jnp.sum, x0, jaxes.OnePlusOne(), **options).status)
    assert [run(X0), run(-X0)] == [Status.BUDGET_SPENT, Status.INVALID_INPUT]


@pytest.mark.parametrize("jit", [True, False])
def test_a_run_does_not_go_on_under_a_constraint_that_its_answer_violates(jit):
    def run(most, **options):
        options |= {"constraints": lambda x, most: x.sum() - most, "args": (most,), "jit": jit}
        return jaxes.minimize(lambda x, _: ((x - 2) ** 2).sum(), 0 * X0, **options)

    first = run(3.0, max_evals=600)
    assert run(3.0, max_evals=700, resume=first).x.sum() == pytest.approx(3, abs=0.01)
    assert 1.95 < run(2.0, max_evals=1500, resume=first).x.sum() <= 2
    # A result of an earlier release holds no record of its problem.
    unknown = dataclasses.replace(first, problem_digests=ProblemDigests())
    with pytest.raises(ValueError, match="had other constraints"):
        run(2.0, max_evals=700, resume=unknown)


def test_the_best_feasible_point_of_a_warm_start_counts():
    points = np.float32([[0, 0, 0], [1, 1, 0], [2, 2, 2]])
    options = {"constraints": walls, "warm_start": (points, [0, 2, 12]), "max_evals": 5}
    result = jaxes.minimize(Watched(), X0, jaxes.SurrogateOnePlusOne(), jit=False, **options)
    assert result.best_value == 2 and result.best_x.tolist() == [1, 1, 0]


def test_a_search_that_closes_in_on_infeasible_ground_goes_back():
    def cusp(x):
        return [x[1] - (1 - x[0]) ** 3, 1 - x[0] ** 2 / 4 - x[1]]

    options = {"constraints": cusp, "num_runs": 8, "max_evals": 6000}
    runs = jaxes.sweep(lambda x: x[1] - 2 * x[0], np.float32([-1, 1]), **options)
    errors = np.max(abs(np.asarray(runs.x) - [0, 1]), axis=1)
    assert np.sum(errors > 0.01) <= 1 and np.all(errors < 0.05)  # One run in 100 misses 0.01.


def test_a_constraint_of_infinity_is_no_failure_of_the_objective():
    options = {"constraints": lambda x: jnp.where(x[0] < 1, jnp.inf, -1), "max_evals": 3000}
    runs = jaxes.sweep(lambda x: x @ x, X0, jaxes.CMSA(), num_runs=32, **options)
    assert not np.any(runs.status == Status.EVALUATIONS_FAILED) and np.all(runs.num_failed == 0)
    assert np.all(runs.x[:, 0] >= 1) and np.median(runs.best_value) < 1.05
