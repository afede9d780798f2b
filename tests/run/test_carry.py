"""`carry`, which the objective learns during a run."""

import pickle
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxes
from tests.helpers import assert_same

pytestmark = pytest.mark.xdist_group("carry")
X0 = np.full(3, 2.0, np.float32)
ES = jaxes.CMA(6)


class Seen(NamedTuple):
    rounds: int
    total: np.ndarray


def fn(x, carry, scale):
    """The minimum follows the carry, and a third of the evaluations fail."""
    value = scale * ((x - carry.total / 100) ** 2).sum()
    return value / (abs(x[0] * 1000) % 3 >= 1), {"x": x}


def update(carry, mean_aux):
    return Seen(carry.rounds + 1, carry.total + mean_aux["x"])


OPTIONS = {"carry": Seen(0, np.zeros(3, np.float32)), "update_carry": update, "has_aux": True}
OPTIONS |= {"record": True, "metrics": {"rounds": lambda x, carry: carry.rounds}}
BOTH = pytest.mark.parametrize("jit", [True, False])


def sweep(jit, max_evals=120, **options):
    options = OPTIONS | {"args": (2.0,), "jit": jit, "final_check": False} | options
    with np.errstate(divide="ignore"):
        return jaxes.sweep(fn, X0, ES, num_runs=2, max_evals=max_evals, **options)


@BOTH
def test_each_round_sees_the_carry_that_the_successful_rows_before_it_gave(jit):
    run = sweep(jit)[1]
    x, values = run.evaluations["x"].reshape(-1, 6, 3), run.evaluations["value"].reshape(-1, 6)
    total, rounds = np.zeros(3), 0
    for points, found in zip(x, values, strict=True):
        works = ~np.isnan(found)
        wanted = 2 * np.sum((points - total / 100) ** 2, axis=1)
        np.testing.assert_allclose(found[works], wanted[works], rtol=1e-3, atol=1e-6)
        total, rounds = total + points[works].mean(axis=0), rounds + 1
    assert run.num_failed > 10 and run.carry.rounds == rounds == run.history["rounds"][-1]
    np.testing.assert_allclose(run.carry.total, total, rtol=1e-5)


@BOTH
def test_a_checkpoint_keeps_the_carry(jit, tmp_path):
    path = tmp_path / "runs.npz"
    first = sweep(jit, 60, checkpoint=path)
    assert_same(jaxes.load(path).carry, list(first.carry))
    assert_same(sweep(jit, checkpoint=path), sweep(jit))
    with pytest.raises(ValueError, match="carry changed"):
        sweep(jit, checkpoint=path, carry=Seen(0, np.ones(3, np.float32)))
    with pytest.raises(ValueError, match="arrays in its carry"):
        jaxes.sweep(
            lambda x: (0.0, 0.0),
            X0,
            num_runs=2,
            max_evals=200,
            has_aux=True,
            resume=path,
            jit=False,
        )


@BOTH
def test_assess_gives_each_answer_its_own_carry(jit):
    runs = sweep(jit)

    def distance(x, carry):
        return ((x - carry.total) ** 2).sum(), 0.0

    wanted = np.sum((np.asarray(runs.x) - runs.carry.total) ** 2, axis=1)
    np.testing.assert_allclose(
        jaxes.assess(distance, runs, num_evals=2, jit=jit).mean, wanted, 1e-5
    )


def test_an_optimizer_hands_out_the_carry_and_the_final_check_leaves_it():
    optimizer = jaxes.Optimizer(X0, ES, max_evals=60, **OPTIONS | {"metrics": None})
    optimizer.tell([(x @ x, {"x": x}) for x in optimizer.ask()])
    optimizer = pickle.loads(pickle.dumps(optimizer))
    while not optimizer.done:
        optimizer.tell([(x @ x + optimizer.carry.rounds, {"x": x}) for x in optimizer.ask()])
    assert optimizer.result.carry.rounds == optimizer.result.num_generations == 9


def test_it_works_on_low_rank_factors_under_jit_without_aux():
    def loss(w, key, *, carry):
        return jnp.sum((jnp.eye(4) @ w - jnp.minimum(carry / 20, 3)) ** 2)

    def count(carry, mean_aux):
        assert mean_aux is None
        return carry + 1

    options = {"carry": 0, "update_carry": count, "max_evals": 4000}
    call = loss, np.zeros((4, 4), np.float32), jaxes.LowRankES(16)
    assert jaxes.explain_low_rank(*call, **options) == {"x": "factors"}
    np.testing.assert_allclose(jax.jit(lambda: jaxes.minimize(*call, **options).x)(), 3, atol=0.05)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"update_carry": lambda c, _: c}, "pass carry too"),
        ({"carry": {"name": "text"}}, r"carry\['name'\] is 'text'"),
        ({"carry": 0, "update_carry": lambda c, _: c + 0.5}, "write 0.0"),
        ({"carry": 0.0, "update_carry": lambda c, _: c * jnp.ones(2)}, r"shape \(2,\)"),
        ({"carry": (0.0,), "update_carry": lambda c, _: c[0]}, "a pytree like carry"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxes.minimize(jnp.sum, X0, max_evals=50, **options)
