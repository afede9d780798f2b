"""Whole runs on the host path: exact counts, interruptions, resuming and bounds.

A strategy has three programs here. Most tests start at the x0 of the released files, whose tests
use the same program. The test of bounds shares another with those of common random numbers.
"""

import jax
import numpy as np
import pytest

import jaxes
from jaxes import Status
from jaxes.strategies.surrogate.rows import NOISY_ROWS
from tests.contract.test_runs import tolerance
from tests.fixtures.write_version_1 import X0
from tests.helpers import Counted, assert_same


def minimize(fn, es, max_evals, x0=X0, **options):
    return jaxes.minimize(fn, x0, es, max_evals=max_evals, jit=False, **options)


def test_exact_budget_and_integer_start(es):
    fn = Counted()
    result = minimize(fn, es, 53, [3, -2, 0], sigma0=1)
    assert 0 < result.num_evals == len(fn.points) <= 53
    assert all(type(x) is np.ndarray and x.dtype == np.float64 for x in fn.points)
    assert result.x.dtype == np.float64 and np.any(np.array(fn.points) % 1)


@pytest.mark.parametrize("error", [RuntimeError, KeyboardInterrupt])
def test_an_interrupted_run_loses_no_evaluation(es, error):
    straight = Counted(noise=1e-9)
    wanted = minimize(straight, es, 160)
    at = min(100, 3 * len(straight.points) // 4)  # A surrogate may converge within 100 calls.
    broken = Counted(noise=1e-9, raises=error, at=at)
    if error is KeyboardInterrupt:
        with pytest.warns(UserWarning, match="resume"):
            partial = minimize(broken, es, 160)
    else:
        with pytest.raises(error) as caught:
            minimize(broken, es, 160)
        partial = caught.value.partial_result
    assert (partial.status, partial.num_evals) == (Status.INTERRUPTED, at - 1)
    resumed = minimize(broken, es, 160, resume=partial)
    np.testing.assert_array_equal(broken.points, straight.points)
    assert_same((resumed.state, resumed.history), (wanted.state, wanted.history))


def test_optimizer_equals_minimize_and_refuses_a_wrong_tell(es):
    optimizer = jaxes.Optimizer(X0, es, max_evals=80)
    while not optimizer.done:
        values = np.sum(optimizer.ask() ** 2, axis=1)
        for wrong in (np.append(values, 0), np.stack([values, values], axis=1)):
            with pytest.raises(ValueError, match=rf"shape \({len(values)},\)"):
                optimizer.tell(wrong)
        optimizer.tell(values)
        with pytest.raises(RuntimeError, match="stale"):
            optimizer.tell(values)
    assert_same(optimizer.result, minimize(Counted(), es, 80))


def test_bounds_per_leaf_hold_and_the_edge_is_reached(es):
    lower, upper = {"mass": 0.1, "stiffness": 100}, {"mass": 5, "stiffness": 1e4}

    def fn(x):
        assert all(lower[name] <= x[name] <= upper[name] for name in x)
        return ((x["mass"] - 7) / 5) ** 2 + ((x["stiffness"] + 2000) / 1e4) ** 2

    if isinstance(es, jaxes.Shamir):  # it has to be told the curvature
        es = jaxes.Shamir(strong_convexity=1e-8)
    x0, sigma0 = {"mass": 1.0, "stiffness": 5e3}, {"mass": 1, "stiffness": 2e3}
    x = minimize(
        fn,
        es,
        1500,
        x0,
        sigma0=sigma0,
        bounds=(lower, upper),
        share_keys=True,
        target=fn({"mass": 5, "stiffness": 100}) + 1e-7,
    ).x
    fn(x)
    slack = 0.2 if tolerance(es) == 1 else 0.01
    assert x["mass"] > 5 - 5 * slack and x["stiffness"] < 100 + 1e4 * slack


def test_one_dimension(es):
    def fn(x):
        assert x.shape == () and 3.9 <= x <= 4.1
        return (x - 4) ** 2

    result = minimize(fn, es, 400, 3.91, bounds=(3.9, 4.1))
    assert result.x.shape == () and abs(result.x - 4) < (0.03 if tolerance(es) == 1 else 1e-3)
    assert jax.eval_shape(lambda: es.init(0, [0.0]).x).shape == (1,)


def test_warm_start_is_used_unpaid_or_refused(es):
    points = np.random.default_rng(0).normal(size=(30, 3))
    values = np.where(np.arange(30) == 3, np.nan, np.sum(points**2, axis=1))
    fn = Counted()
    try:
        result = minimize(fn, es, 1, warm_start=(points, values))
    except TypeError as error:
        assert "keeps no archive" in str(error) and "Surrogate" not in type(es).__name__
        return
    search = result.state.search
    archive = search.rows if isinstance(es, jaxes.SurrogateCMA) else search.archive
    assert result.num_evals == len(fn.points) == 1 and result.best_value <= np.nanmin(values)
    assert not (fn.points[0] == points).any()
    room = len(archive.values) - NOISY_ROWS * isinstance(es, jaxes.SurrogateCMA)
    assert np.isin(archive.values, values).sum() == min(29, room - 1)
