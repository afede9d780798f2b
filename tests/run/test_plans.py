"""The plans for an accelerator and for idle cores give what the plain loop gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxes
from jaxes.core.linalg import LAPACK_FLOPS
from jaxes.run.compiled import arrangement, buckets, loop, shares
from jaxes.utils.jaxprs.cost import Cost, cost_of
from jaxes.utils.pytree import named
from tests.helpers import CrossEntropy

pytestmark = pytest.mark.usefixtures("x64")  # so that other rounding changes no rank


def bowl(x, key):
    return jnp.sum(jnp.arange(1.0, len(x) + 1) * (x - 0.5) ** 2) + 0.1 * jax.random.normal(key)


def with_aux(x, key):
    return bowl(x, key), {"first": x[0]}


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


def growing():
    return jaxes.PcCMSA(window=3, max_population_size=60)


METRICS = {"metrics": {"place": lambda x: x, "far": lambda x: x[0] > 0.5}}
LIMITED = {
    "has_aux": True,
    "record": True,
    "constraints": lambda x: x[:1] - 1.2,
    "keep_feasible": True,
    "aux_constraints": lambda aux: 0.7 - aux["first"],
}


@pytest.mark.parametrize(
    ("es", "num_runs", "options"),
    [
        (jaxes.NoisyCMA(), 1, {"record": True, **METRICS}),
        (jaxes.DiagonalES(), 6, {"target": -0.22}),
        (jaxes.CMA(refactor_every=3), 1, LIMITED),
        (jaxes.CMSA(), 6, {"bounds": (0.6, 2)}),
        (jaxes.CMSA(), 2, {"grid": {"refactor_every": [3, 5, 20]}, "record": True}),
        (growing(), 6, {"record": True}),
    ],
    ids=lambda value: type(value).__name__,
)
def test_bursts_change_no_budget_history_or_result(es, num_runs, options, monkeypatch):
    def run():
        fn = with_aux if "has_aux" in options else bowl
        return jaxes.sweep(fn, np.ones(4), es, num_runs=num_runs, max_evals=777, **options)

    plain, bursts = run(), spy(monkeypatch, loop, "in_bursts")
    as_on_an_accelerator(monkeypatch)
    assert_same(run(), plain)
    assert bursts and np.max(plain.num_generations) > buckets.CPU.burst


def test_bursts_factorise_when_the_plain_loop_does_though_rounds_are_dropped(monkeypatch):
    def flaky(x, key):
        """With shared keys, all evaluations of a third of the rounds fail."""
        return jnp.where(jax.random.uniform(key) < 1 / 3, jnp.nan, bowl(x, key))

    def run():
        es = jaxes.CMA(refactor_every=18)
        return jaxes.sweep(flaky, np.ones(4), es, num_runs=3, max_evals=777, share_keys=True)

    plain, bursts = run(), spy(monkeypatch, loop, "in_bursts")
    as_on_an_accelerator(monkeypatch)
    assert_same(run(), plain)
    assert bursts[0][0].bucket.cycle == 9 and np.all(plain.num_failed > 100)


def test_bursts_under_jit_and_in_single_precision(monkeypatch):
    def run():
        x0 = np.ones(4, np.float32)
        return jax.jit(lambda: jaxes.minimize(bowl, x0, jaxes.CMSA(), max_evals=250))()

    plain, bursts = run(), spy(monkeypatch, loop, "in_bursts")
    as_on_an_accelerator(monkeypatch)
    found = run()
    assert bursts and found.num_evals == plain.num_evals == 240
    for name, column in plain.history.items():
        np.testing.assert_allclose(found.history[name], column, rtol=1e-3, atol=1e-4)


def episode(x, key):
    return jax.lax.scan(lambda y, _: (jnp.tanh(y + x), y @ y), x, length=500)[1].sum()


def test_no_idle_round_calls_back_or_runs_an_episode(monkeypatch):
    def logging(x):
        jax.debug.callback(seen.append, x)
        return x @ x

    seen, bursts = [], spy(monkeypatch, loop, "in_bursts")
    as_on_an_accelerator(monkeypatch)
    jaxes.minimize(logging, np.ones(2), jaxes.CMSA(8), max_evals=24)
    jaxes.minimize(episode, np.ones(2), jaxes.CMSA(8), max_evals=24)
    jax.effects_barrier()
    assert len(seen) == 24 and not bursts


@pytest.mark.parametrize(
    ("es", "num_runs", "options"),
    [
        (jaxes.DiagonalES(14), 1, {"record": True, "share_keys": True, **METRICS}),
        (jaxes.CMA(13), 1, LIMITED),
        (jaxes.CMSA(12), 2, {"target": -0.22, "grid": {"tau": [0.3]}}),
        (jaxes.PcCMSA(window=3, num_parents=11), 1, {"record": True}),  # streamed
        (CrossEntropy(), 1, {}),
    ],
    ids=lambda value: type(value).__name__,
)
def test_shares_change_no_budget_history_or_result(es, num_runs, options, monkeypatch):
    def run():
        fn = with_aux if "has_aux" in options else bowl
        return jaxes.sweep(fn, np.ones(4), es, num_runs=num_runs, max_evals=1500, **options)

    plain, joins = run(), spy(monkeypatch, shares, "_share")
    monkeypatch.setattr(arrangement, "num_cores", lambda: 3 * num_runs)
    monkeypatch.setattr(arrangement, "_DRAW", 0)
    monkeypatch.setattr(shares, "_LEAST_NUMBERS", 1)
    assert_same(run(), plain)
    assert joins and all(call[-1].threads == 3 for call in joins)


def test_a_heavy_run_is_shared_out_unasked_and_resumes_exactly(monkeypatch):
    def run(fn=episode, **options):
        return jaxes.minimize(fn, np.full(200, 0.1), jaxes.DiagonalES(16), **options)

    joins, seen = spy(monkeypatch, shares, "_share"), []
    monkeypatch.setattr(arrangement, "num_cores", lambda: 2)
    whole = run(max_evals=160)
    assert [call[-1] for call in joins] == [shares.Sharing(threads=2, rows=8)]
    half = run(max_evals=160, callback=lambda r: seen.append(int(r.num_evals)) or len(seen) == 5)
    assert seen == [16, 32, 48, 64, 80]
    np.testing.assert_array_equal(run(max_evals=160, resume=half).x, whole.x)

    # Such an objective may compare its rows.
    run(lambda x, key: jax.vmap(episode)(x, key), max_evals=16, batched=True)
    assert len(joins) == 1


@pytest.mark.parametrize(("side", "workers"), [(3, 2), (16, 2), (40, 1)])
def test_only_large_factorisations_keep_a_sweep_to_one_worker(side, workers, monkeypatch):
    class Planned(Exception): ...

    def arrange(*args):
        raise Planned(arrangement.arrange(*args))

    monkeypatch.setattr(arrangement, "num_cores", lambda: 2)
    monkeypatch.setattr("jaxes.run.compiled.scheduler.arrange", arrange)
    with pytest.raises(Planned) as caught:
        fn = lambda x: jnp.linalg.cholesky(jnp.eye(side) * x[0] ** 2)[0, 0]  # noqa: E731
        jaxes.sweep(fn, np.ones(2), jaxes.CMSA(), num_runs=8, max_evals=100)
    plan = caught.value.args[0]
    assert len(plan.workers) == workers
    assert workers == 1 or plan.levels[0].chunk * 12 * side**3 <= LAPACK_FLOPS


def test_cost_counts_each_trip_of_a_loop_and_each_term_of_a_product():
    def fn(matrix):
        return jax.lax.scan(lambda y, _: (jnp.sin(matrix @ y), None), matrix[0], length=10)[0]

    outside = cost_of(jax.make_jaxpr(lambda matrix: matrix[0])(np.eye(8)).jaxpr)
    inside = Cost(operations=2, numbers=8 + 64 // 4 + 8)
    assert cost_of(jax.make_jaxpr(fn)(np.eye(8)).jaxpr) == outside + inside * 10
