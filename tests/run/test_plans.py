"""The plans for an accelerator and for idle cores give what the plain loop gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxes
from jaxes import Status
from jaxes.core.linalg import LAPACK_FLOPS
from jaxes.run.compiled import arrangement, buckets, loop, scheduler, shares, stepping
from jaxes.utils.jaxprs.cost import Cost, cost_of
from jaxes.utils.pytree import named
from tests.helpers import CrossEntropy

# In double precision, other rounding changes no rank.
pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.xdist_group("plans")]


def bowl(x, key):
    return jnp.sum(jnp.arange(1.0, len(x) + 1) * (x - 0.5) ** 2) + 0.1 * jax.random.normal(key)


def with_aux(x, key):
    return bowl(x, key), {"first": x[0]}


def flaky(x, offset, key):
    """With shared keys, all evaluations of a third of the rounds fail."""
    return jnp.where(jax.random.uniform(key) < 1 / 3, jnp.nan, offset + bowl(x, key))


def assert_same(found, expected):
    """Counts exactly, and all else to within rounding."""
    found, expected = (
        named([r.x, r.best_x, r.best_aux, r.status, r.num_evals, r.history, r.evaluations])
        for r in (found, expected)
    )
    assert found.keys() == expected.keys()
    for name, array in found.items():
        np.testing.assert_allclose(array, expected[name], rtol=1e-7, atol=1e-9, err_msg=name)


def spy(monkeypatch, module, name):
    calls, fn = [], getattr(module, name)
    monkeypatch.setattr(module, name, lambda *args: calls.append(args) or fn(*args))
    return calls


def as_on_an_accelerator(monkeypatch):
    monkeypatch.setattr(buckets, "CPU", buckets.ACCELERATOR)
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *args, default, **_: default(*args))


def plan_of(monkeypatch, fn, x0, es, **options):
    """The arrangement of a sweep, which is stopped before it compiles its loop."""

    class Planned(Exception): ...

    def arrange(*args):
        raise Planned(arrangement.arrange(*args))

    with monkeypatch.context() as patch, pytest.raises(Planned) as caught:
        patch.setattr(scheduler, "arrange", arrange)
        jaxes.sweep(fn, x0, es, max_evals=100, **options)
    return caught.value.args[0]


CASES = {
    "metrics": {
        "fn": bowl,
        "strategy": jaxes.NoisyCMA(population_size=14),
        "share_keys": True,
        "metrics": {"place": lambda x: x, "far": lambda x: x[0] > 0.5},
    },
    "constraints": {
        "fn": with_aux,
        "strategy": CrossEntropy(13),
        "has_aux": True,
        "constraints": lambda x: x[:1] - 1.2,
        "keep_feasible": True,
        "aux_constraints": lambda aux: 0.7 - aux["first"],
    },
    "uneven": {
        "fn": flaky,
        "strategy": jaxes.CMSA(12),
        "grid": {"refactor_every": [18, 20, 40]},
        "num_runs": 2,
        "per_run_args": ([1.0, -1.0],),  # Only the second seed can reach the target.
        "share_keys": True,
        "bounds": (0.6, 2),
        "target": -0.5,
    },
    "streamed": {"fn": bowl, "strategy": jaxes.PcCMSA(window=3, num_parents=40), "record": False},
}


def run_case(name):
    options = {"x0": np.ones(4), "num_runs": 1, "max_evals": 1500, "record": True}
    return jaxes.sweep(**options | CASES[name])


def test_the_uneven_runs_drop_rounds_and_end_at_different_times():
    runs = run_case("uneven")
    assert np.max(runs.num_failed) > 100
    assert set(runs.status.tolist()) == {Status.TARGET_REACHED, Status.BUDGET_SPENT}
    assert np.max(runs.num_generations) > 40  # Each period of factorisation has passed by then.


@pytest.mark.parametrize(("case", "cycle"), [("metrics", 1), ("constraints", 1), ("uneven", 9)])
def test_bursts_change_no_budget_history_or_result(case, cycle, monkeypatch):
    plain, bursts = run_case(case), spy(monkeypatch, loop, "in_bursts")
    as_on_an_accelerator(monkeypatch)
    assert_same(run_case(case), plain)
    assert bursts[0][0].bucket.cycle == cycle and np.max(plain.num_generations) > buckets.CPU.burst


def test_bursts_of_several_cycles_under_jit_and_in_single_precision(monkeypatch):
    def run():
        es = jaxes.CMA(12, refactor_every=3)
        return jaxes.minimize(bowl, np.ones(4, np.float32), es, max_evals=250)

    plain, bursts = run(), spy(monkeypatch, loop, "in_bursts")
    as_on_an_accelerator(monkeypatch)
    found = jax.jit(run)()
    assert bursts[0][0].bucket.cycle == 3 and found.num_evals == plain.num_evals > 230
    for name, column in plain.history.items():
        np.testing.assert_allclose(found.history[name], column, rtol=1e-3, atol=1e-4)


def episode(x, key):
    return jax.lax.scan(lambda y, _: (jnp.tanh(y + x), y @ y), x, length=500)[1].sum()


def test_no_idle_round_calls_back_or_runs_an_episode(monkeypatch):
    def logging(x):
        jax.debug.callback(print, x)
        return x @ x

    as_on_an_accelerator(monkeypatch)
    for fn, burst in ((bowl, 16), (logging, 1), (episode, 1)):
        plan = plan_of(monkeypatch, fn, np.ones(4), jaxes.CMSA(), num_runs=1)
        assert plan.levels[0].bucket.burst == burst


@pytest.mark.parametrize("case", CASES)
def test_shares_change_no_budget_history_or_result(case, monkeypatch):
    plain, joins = run_case(case), spy(monkeypatch, stepping, "evaluate_share")
    monkeypatch.setattr(arrangement, "num_cores", lambda: 3 * len(plain.status))
    monkeypatch.setattr(arrangement, "_DRAW", 0)
    monkeypatch.setattr(shares, "_LEAST_NUMBERS", 1)
    assert_same(run_case(case), plain)
    assert joins and all(call[-1].num_shares == 3 for call in joins)


def test_a_heavy_run_is_shared_out_unasked_and_resumes_exactly(monkeypatch):
    def run(**options):
        return jaxes.minimize(episode, x0, es, **options)

    x0, es = np.full(200, 0.1), jaxes.DiagonalES(16)
    joins, seen = spy(monkeypatch, stepping, "evaluate_share"), []
    monkeypatch.setattr(arrangement, "num_cores", lambda: 2)
    whole = run(max_evals=160)
    assert [call[-1] for call in joins] == [shares.Sharing(num_shares=2, rows=8, capacity=16)]
    half = run(max_evals=160, callback=lambda r: seen.append(int(r.num_evals)) or len(seen) == 5)
    assert seen == [16, 32, 48, 64, 80]
    np.testing.assert_array_equal(run(max_evals=160, resume=half).x, whole.x)

    # Such an objective may compare its rows.
    plan = plan_of(monkeypatch, jax.vmap(episode), x0, es, num_runs=1, batched=True)
    assert plan.levels[0].sharing is None


@pytest.mark.parametrize(("side", "workers"), [(3, 2), (16, 2), (40, 1)])
def test_only_large_factorisations_keep_a_sweep_to_one_worker(side, workers, monkeypatch):
    def fn(x):
        return jnp.linalg.cholesky(jnp.eye(side) * x[0] ** 2)[0, 0]

    monkeypatch.setattr(arrangement, "num_cores", lambda: 2)
    plan = plan_of(monkeypatch, fn, np.ones(2), jaxes.CMSA(), num_runs=8)
    assert len(plan.workers) == (workers if jax.__version__.startswith("0.10.") else 2)
    assert workers == 1 or plan.levels[0].chunk * 12 * side**3 <= LAPACK_FLOPS


def test_foreign_code_is_not_taken_for_a_light_operation():
    call = jax.ffi.ffi_call("simulator", jax.ShapeDtypeStruct((), jnp.float32))
    assert cost_of(jax.make_jaxpr(call)(1.0).jaxpr).operations > arrangement._MANY_OPERATIONS


def test_cost_counts_each_trip_of_a_loop_and_each_term_of_a_product():
    def fn(matrix):
        return jax.lax.scan(lambda y, _: (jnp.sin(matrix @ y), None), matrix[0], length=10)[0]

    outside = cost_of(jax.make_jaxpr(lambda matrix: matrix[0])(np.eye(8)).jaxpr)
    inside = Cost(operations=2, numbers=8 + 64 // 4 + 8)
    assert cost_of(jax.make_jaxpr(fn)(np.eye(8)).jaxpr) == outside + inside * 10
