import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import optimize

import jaxes
from jaxes.integrations.scipy import as_scipy_method
from tests.helpers import Counted

pytestmark = pytest.mark.xdist_group("scipy")


def minimize(fn, x0=(3, -2, 1, 0, 2), **options):
    return optimize.minimize(fn, x0, method=as_scipy_method(jaxes.CMSA()), **options)


def test_result_is_honest_and_in_float64():
    calls = Counted()
    result = minimize(lambda x, shift: calls(x - shift) + 1, args=(1 / 3,))
    assert result.success and result.nfev == len(calls.points)
    assert result.fun == np.sum((result.x - 1 / 3) ** 2) + 1
    np.testing.assert_allclose(result.x, 1 / 3, atol=1e-7)


@pytest.mark.parametrize(("options", "status"), [({"maxfev": 53}, 1), ({"maxiter": 4}, 2)])
def test_limits_are_no_success(options, status):
    fn = Counted()
    result = minimize(fn, options=options)
    assert (result.success, result.status, result.nit) == (False, status, 4)
    assert (
        result.nfev == len(fn.points) == (52 if status == 1 else 49)
        and next(iter(options)) in result.message
    )


@pytest.mark.parametrize(
    "bounds",
    [[(1, None), (None, -1), (5, 5)], optimize.Bounds([1, -np.inf, 5], [np.inf, -1, 5])],
)
def test_bounds_in_both_layouts(bounds):
    np.testing.assert_allclose(
        minimize(Counted(), [3, -2, 5], bounds=bounds, tol=1e-4).x, [1, -1, 5], atol=1e-5
    )


def test_both_callback_styles():
    points, values = [], []

    def modern(intermediate_result):
        values.append(intermediate_result.fun - np.sum(intermediate_result.x**2))
        if len(values) == 3:
            raise StopIteration

    result = minimize(Counted(), callback=points.append, options={"maxiter": 3})
    assert len(points) == 3 and np.array_equal(points[-1], result.x)
    stopped = minimize(Counted(), callback=modern)
    assert (stopped.status, stopped.success, values) == (99, False, [0, 0, 0])


@pytest.mark.parametrize(
    "constraints",
    [
        {"type": "ineq", "fun": lambda x, least: sum(x) - least, "args": (5,)},
        [optimize.NonlinearConstraint(sum, 5, np.inf)],
        optimize.LinearConstraint(-np.ones(5), -np.inf, -5),
    ],
)
def test_inequalities_in_each_of_scipys_forms(constraints):
    result = minimize(Counted(), constraints=constraints)
    assert result.success and sum(result.x) >= 5 - 1e-14
    assert result.fun == pytest.approx(5, abs=1e-4)


@pytest.mark.parametrize(
    "constraints", [{"type": "eq", "fun": sum}, optimize.LinearConstraint(np.ones(5), 1, 1)]
)
def test_equalities_are_refused(constraints):
    with pytest.raises(ValueError, match="constraint 0 is an equality"):
        minimize(Counted(), constraints=constraints)


def test_unknown_option_warns():
    with pytest.warns(optimize.OptimizeWarning, match="popsize"):
        minimize(Counted(), options={"popsize": 3, "maxfev": 20})


def test_a_start_outside_is_clipped_and_no_limit_is_accepted():
    options = {"maxfev": np.inf, "maxiter": np.inf}
    result = minimize(Counted(), [9, -9, 0, 0, 0], bounds=[(1, 2)] * 5, tol=1e-4, options=options)
    np.testing.assert_allclose(result.x, 1, atol=1e-5)


def test_keep_feasible_holds_for_the_constraints_that_ask_for_it():
    seen, sides = [], optimize.LinearConstraint(np.eye(2), 1, 9, keep_feasible=[False, True])

    def fun(x):
        seen.append(x)
        return x @ x

    result = optimize.minimize(fun, [3, 3], method=as_scipy_method(), constraints=sides)
    lowest = np.min(seen, axis=0)
    assert lowest[0] < 1 <= lowest[1] and result.nfev == len(seen)
    np.testing.assert_allclose(result.x, 1, atol=1e-4)


@pytest.mark.parametrize(
    ("constraint", "name"),
    [
        (optimize.NonlinearConstraint(sum, 1, np.inf, jac=np.ones_like), "jac"),
        ({"type": "ineq", "fun": sum, "arg": 1}, "arg"),
    ],
)
def test_what_a_constraint_asks_in_vain_gets_a_warning(constraint, name):
    with pytest.warns(optimize.OptimizeWarning, match=f"not use {name} of constraint 0"):
        minimize(Counted(), constraints=constraint, options={"maxfev": 20})


def test_a_side_that_is_nan_is_refused():
    with pytest.raises(ValueError, match="needs lb ≤ ub"):
        minimize(Counted(), constraints=optimize.NonlinearConstraint(sum, np.nan, 1))


def test_the_last_evaluation_heeds_eval_timeout():
    counted, release = Counted(), threading.Event()

    def fn(x):
        return counted(x) if len(counted.points) < 12 else release.wait(60)

    with ThreadPoolExecutor(1) as pool:
        result = minimize(fn, options={"maxfev": 13, "workers": pool, "eval_timeout": 1})
        release.set()
    assert result.fun == np.inf and not result.success
