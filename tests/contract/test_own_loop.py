"""In the user's own loop the search goes on, follows its objective, and can be recentred."""

import numpy as np

from jaxes import Status
from tests.contract.test_pure_functions import CAPACITY, X0
from tests.contract.test_runs import tolerance
from tests.helpers import drive, squares


def after(es, state, fn, num_evals):
    """The state after about so many more evaluations."""
    for _ in range(num_evals):
        if (num_evals := num_evals - int(es.ask(state, CAPACITY).mask.sum())) < 0:
            break
        state = drive(es, state, fn, 1, CAPACITY)
    return state


def offset(es, size):
    """A constant to add to the values. To Shamir's method, which uses them raw, it is noise."""
    return 0 if type(es).__name__ == "Shamir" else size


def test_a_flat_or_failing_start_does_not_end_the_search(es):
    state = es.init(0, X0)
    ten_rounds = max(400, 12 * int(es.ask(state, CAPACITY).mask.sum()))
    for value, status in ((np.nan, Status.EVALUATIONS_FAILED), (7, Status.FLAT)):
        state = after(
            es, state, lambda x, value=value: np.full(len(x), value, np.float32), ten_rounds
        )
        assert state.status == status and state.sigma <= 30 and np.all(abs(state.x - X0) < 5)
    state = after(es, state, lambda x: squares(x) - offset(es, 100), 600)
    assert squares(state.x) < 15


def test_recenter_forgets_the_values_and_keeps_the_counts(es):
    old = after(es, es.init(0, X0), squares, 150)
    state = es.recenter(old, -X0, sigma=0.7)
    np.testing.assert_allclose(state.x, -X0)
    np.testing.assert_allclose(state.sigma, 0.7, rtol=1e-5)
    assert state.num_evals == old.num_evals and state.best_value == np.inf and state.running
    # Every old value is below every new one.
    state = after(es, state, lambda x: squares(x + 3) + offset(es, 1000), 400)
    assert squares(state.x + 3) < (3 if tolerance(es) == 1 else 0.5)
