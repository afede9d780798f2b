"""Running times, against those that a record of all evaluations gives in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxes
from jaxes.run.compiled import buckets
from tests.helpers import assert_same

TARGETS = [30, 3, 0.3, 0.03, 1e-4, 0]
X0 = np.full(3, 2, np.float32)


def bowl(x):
    return (x**2).sum()


def noisy_bowl(x, key):
    return bowl(x) + 0.3 * jax.random.normal(key)


def run(problem, strategy=None, max_evals=300, **options):
    options = {"num_runs": 3, "targets": TARGETS, "x0": X0, "record": True} | options
    strategies = {"s": strategy or jaxes.CMA()}
    found = jaxes.experiment({"p": problem}, strategies, max_evals=max_evals, **options)
    return found["p", "s"], found.running_times()["p", "s"]


def first_hits(regrets):
    is_hit = np.nan_to_num(regrets, nan=np.inf)[:, :, None] <= np.float32(TARGETS)
    return np.where(is_hit.any(axis=1), is_hit.argmax(axis=1) + 1, np.inf)


@pytest.mark.parametrize("jit", [True, False])
def test_without_noise_the_first_evaluation_within_a_target_counts(jit):
    problem = {"fn": lambda x: 5 - bowl(x), "optimum": 5, "maximize": True}
    result, times = run(problem, jit=jit)
    np.testing.assert_array_equal(times, first_hits(5 - result.evaluations["value"]))
    assert len(np.unique(times)) > 9


@pytest.mark.parametrize("jit", [True, False])
def test_cocos_convention_judges_the_noise_free_value_of_each_evaluation(jit):
    result, times = run({"fn": noisy_bowl, "regret": bowl}, judge="evaluations", jit=jit)
    np.testing.assert_array_equal(times, first_hits((result.evaluations["x"] ** 2).sum(axis=-1)))
    assert np.any(times != first_hits(result.evaluations["value"]))


@pytest.mark.parametrize("jit", [True, False])
def test_under_noise_the_answer_is_judged_after_every_round(jit):
    _, times = run({"fn": noisy_bowl, "regret": bowl}, jit=jit, final_check=False)
    seen = [(1, bowl(X0))]
    jaxes.minimize(
        noisy_bowl,
        X0,
        jaxes.CMA(),
        max_evals=300,
        key=jax.random.fold_in(jax.random.key(0), 2),
        final_check=False,
        jit=False,
        callback=lambda result: seen.append((result.num_evals, bowl(result.x))),
    )
    expected = [min((n for n, f in seen if f <= target), default=np.inf) for target in TARGETS]
    np.testing.assert_array_equal(times[2], expected)
    assert 1 < times[2, 2] < np.inf


def test_the_last_answer_is_judged_too():
    problem = {"fn": noisy_bowl, "regret": bowl}
    result, times = run(problem, max_evals=7, final_check=False, targets=[11.99])
    has_hit = result.history["regret"][:, -1] <= 11.99
    assert has_hit.any()
    np.testing.assert_array_equal(times[:, 0], np.where(has_hit, 7, np.inf))


def test_infeasible_and_skipped_points_reach_nothing():
    def constraints(x):
        return jnp.stack([1 - x[0], x[1] - 2.5])

    problem = {"fn": bowl, "optimum": 1, "constraints": constraints}
    result, times = run(problem, keep_feasible=[False, True])
    record = result.evaluations
    assert np.any(record["value"] < 1)
    regrets = np.where(record["x"][..., 0] >= 1, record["value"] - 1, np.inf)
    np.testing.assert_array_equal(times, first_hits(regrets))


def test_a_round_in_several_blocks_is_counted_in_order(monkeypatch):
    monkeypatch.setattr(buckets, "CPU", buckets.CPU.limited_to(24))
    result, times = run({"fn": bowl, "optimum": 0}, jaxes.CMSA(40, 10))
    np.testing.assert_array_equal(times, first_hits(result.evaluations["value"]))


def test_a_pair_is_a_plain_sweep_whose_state_does_not_grow_and_which_resumes():
    problem = {"fn": noisy_bowl, "regret": bowl, "record": False}
    short, longer = (run(problem, max_evals=budget)[0] for budget in (300, 30_000))
    assert jax.tree.map(np.shape, short.state) == jax.tree.map(np.shape, longer.state)
    options = {"num_runs": 3, "metrics": {"regret": bowl}}
    plain = jaxes.sweep(noisy_bowl, X0, jaxes.CMA(), max_evals=300, **options)
    np.testing.assert_allclose(short.x, plain.x, atol=1e-4)
    assert_same(short.num_evals, plain.num_evals)
    resumed = jaxes.sweep(noisy_bowl, X0, max_evals=400, resume=short, **options)
    assert resumed.running_times is None and np.all(resumed.num_evals > 300)
