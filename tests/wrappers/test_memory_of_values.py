"""Without noise, SurrogateCMA pays for no point twice."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest

import jaxes
from jaxes import Status
from jaxes.wrappers import memory
from jaxes.wrappers.memory import Memory

pytestmark = pytest.mark.xdist_group("memory_of_values")
ES = jaxes.SurrogateCMA()


def num_repeats(points):
    return len(points) - len(np.unique(points, axis=0))


CHOICES = {"integrality": True, "categorical": [True, False, False], "bounds": (0, 7)}


def priced(x):
    return [5, 3, 6, 0, 4, 2, 7, 1][int(x[0])] + np.sum((x[1:] - 4.3) ** 2)


def test_without_noise_only_a_few_repeats_of_the_best_point_are_paid_for(tmp_path):
    def run(budget, **options):
        options |= CHOICES | {
            "max_evals": budget,
            "record": True,
            "jit": False,
            "final_check": False,
        }
        return jaxes.minimize(priced, np.zeros(3, np.float32), ES, **options)

    whole = run(60)
    points, values = whole.evaluations["x"], whole.evaluations["value"]
    assert len(points) == whole.num_evals == 60 < whole.state.num_rounds
    assert 1 <= num_repeats(points) <= 3
    np.testing.assert_allclose(values, list(map(priced, points)), rtol=1e-6)
    np.testing.assert_array_equal(whole.x, [3, 4, 4])
    run(40).save(tmp_path / "run.npz")
    resumed = run(60, resume=tmp_path / "run.npz")
    np.testing.assert_array_equal(resumed.evaluations["x"], points)


def test_under_noise_integers_are_evaluated_again():
    rng = np.random.default_rng(0)
    call = lambda x: priced(x) + rng.normal(), np.zeros(3, np.float32), ES
    result = jaxes.minimize(*call, max_evals=150, record=True, jit=False, **CHOICES)
    assert num_repeats(result.evaluations["x"]) > 20 and result.state.num_rounds == 150


def test_a_space_that_is_used_up_ends_even_a_compiled_run_with_restarts(monkeypatch):
    monkeypatch.setattr(memory, "_MOST_BARREN", 300)
    options = {"integrality": True, "bounds": (0, 2), "restarts": True, "max_evals": 10**4}
    result = jaxes.minimize(jnp.sum, np.ones(2, np.float32), ES, record=True, **options)
    assert result.status is Status.STALLED and result.num_evals < 20 and result.best_value == 0
    points, values = result.evaluations["x"], result.evaluations["value"]
    assert len(points) == result.num_evals < result.state.num_rounds and num_repeats(points) >= 1
    np.testing.assert_array_equal(values, points.sum(axis=1))


def test_noise_that_another_repeat_has_shown_is_not_looked_for_again_and_again():
    state = ES.init(0, np.ones(2, np.float32))
    for i in range(20):
        if i == 10:
            state = Memory.with_own(state, replace(Memory.own(state), gap=jnp.float32(0.01)))
        batch = ES.ask(state)
        state, _ = ES.tell(state, batch, np.float32([np.sum((batch.x[0] - 3) ** 4)]))
    assert state.search.noise.seen and state.search.count == 19


def test_a_resumed_run_forgets_the_failures_of_an_outage():
    call, options = (np.zeros(3, np.float32), ES), CHOICES | {"max_evals": 3000, "jit": False}
    broken = jaxes.minimize(lambda x: np.nan, *call, **options)
    assert broken.status is Status.EVALUATIONS_FAILED and np.inf in Memory.own(broken.state).losses
    mended = jaxes.Optimizer(*call, resume=broken, **CHOICES).result
    assert np.inf not in Memory.own(mended.state).losses
