"""`has_aux` and `record`, on every path that a run can take."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxes
from jaxes import Status
from jaxes.run.compiled import scheduler

pytestmark = pytest.mark.xdist_group("aux")
X0, ES = np.float32([3, -2]), jaxes.CMSA(population_size=10, num_parents=3)


def hill(x):
    """For a point or for rows, in NumPy or JAX. It fails beyond a wall."""
    xp = jnp if isinstance(x, jax.Array) else np
    value = xp.where(x[..., 0] > 3, xp.nan, 5 - (x**2).sum(axis=-1))
    return value, {"twice": 2 * x, "left": x[..., 0] < 0}


def climb(fn=hill, es=ES, **options):
    options = {"max_evals": 95, "maximize": True, "has_aux": True, "record": True} | options
    options.setdefault("final_check", False)  # Then all rounds have one size.
    return (jaxes.sweep if "num_runs" in options else jaxes.minimize)(fn, X0, es, **options)


def by_hand(tell):
    optimizer = jaxes.Optimizer(X0, ES, maximize=True, has_aux=True, record=True)
    for _ in range(9):
        tell(optimizer, optimizer.ask())
    return optimizer.result


def in_two_parts(optimizer, x):
    rows = optimizer.rows
    optimizer.tell([hill(point) for point in x[4:]], rows[4:])
    optimizer.__setstate__(pickle.loads(pickle.dumps(optimizer.__getstate__())))
    optimizer.tell(hill(x[:4]))


def in_threads():
    with ThreadPoolExecutor(3) as pool:
        return climb(jit=False, workers=pool)


def assert_whole(result):
    rows = result.evaluations
    value, aux = hill(np.asarray(rows["x"]))
    assert len(value) == result.num_evals and np.isnan(value).sum() == result.num_failed
    np.testing.assert_allclose(rows["value"], value, atol=1e-5)
    chex.assert_trees_all_close(rows["aux"], jax.tree.map(np.float32, aux))
    np.testing.assert_allclose(result.best_aux["twice"], 2 * result.best_x, rtol=1e-6)


@pytest.mark.parametrize(
    "run",
    [
        climb,
        lambda: climb(jit=False),
        lambda: climb(jit=False, batched=True),
        in_threads,
        lambda: by_hand(lambda optimizer, x: optimizer.tell([hill(point) for point in x])),
        lambda: by_hand(in_two_parts),
    ],
)
def test_each_evaluation_is_kept_once_and_the_search_is_the_same(run):
    result, plain = run(), climb(lambda x: hill(x)[0], has_aux=False)
    assert_whole(result)
    assert result.num_failed > 0 and plain.best_aux is plain.evaluations["aux"] is None
    np.testing.assert_array_equal(result.evaluations["round"], np.arange(90) // 10)
    np.testing.assert_allclose(result.evaluations["x"], plain.evaluations["x"], atol=1e-4)
    np.testing.assert_allclose(result.x, climb(record=False).x, atol=1e-4)


def test_under_jit_the_record_of_a_batched_objective_is_padded_to_the_budget():
    result = jax.jit(lambda key: climb(key=key, batched=True))(jax.random.key(0))
    rows = result.evaluations
    chex.assert_trees_all_close(
        (jax.tree.map(lambda column: column[:90], rows), result.best_aux),
        (climb().evaluations, climb().best_aux),
        atol=1e-4,
    )
    assert np.all(rows["round"][90:] == -1) and np.isnan(rows["aux"]["twice"][90:]).all()


@pytest.mark.parametrize("jit", [True, False])
def test_skipped_points_are_left_out_and_runs_of_a_sweep_differ_in_length(jit, monkeypatch):
    monkeypatch.setattr(scheduler, "_BUFFER_BYTES", 2000)
    runs = climb(constraints=lambda x: 1 - x[0], keep_feasible=True, num_runs=3, jit=jit)
    assert len(set(runs.num_evals)) > 1
    for i in range(3):
        assert_whole(runs[i])
        assert runs[i].evaluations["x"][:, 0].min() >= 1
    table = runs.to_dataframe("evaluations")
    np.testing.assert_array_equal(table.groupby("run").size(), runs.num_evals)
    np.testing.assert_allclose(table["aux.twice[1]"], 2 * table["x[1]"], rtol=1e-6)


def test_a_round_that_is_streamed_is_recorded():
    es, options = jaxes.CMSA(population_size=1500), {"has_aux": True, "record": True}
    result = jaxes.minimize(lambda x: (x @ x, x[0]), np.ones(400), es, max_evals=3020, **options)
    np.testing.assert_array_equal(result.evaluations["aux"], result.evaluations["x"][:, 0])
    assert len(np.unique(result.evaluations["value"])) > 2900
    assert result.best_aux == result.evaluations["aux"][np.argmin(result.evaluations["value"])]


class Load(NamedTuple):
    peak: float


@pytest.mark.parametrize("fatal", [1, 26])
def test_a_crash_within_a_round_leaves_no_gap_and_no_repeat(fatal, tmp_path):
    calls = []

    def simulate(x):
        calls.append(x)
        if len(calls) == fatal:
            raise OSError("lost")
        return x @ x, Load(x[0])

    options = {"jit": False, "maximize": False, "aux_constraints": lambda load: 1 - load.peak}
    with pytest.raises(OSError, match="lost") as crash:
        climb(simulate, **options)
    crash.value.partial_result.save(tmp_path / "part.npz")
    assert len(jaxes.load(tmp_path / "part.npz").evaluations["value"]) == fatal - 1
    rest = climb(simulate, resume=tmp_path / "part.npz", record=False, **options)
    np.testing.assert_array_equal(rest.evaluations["x"], np.delete(calls, fatal - 1, axis=0))
    whole = climb(simulate, **options)
    chex.assert_trees_all_equal(*((r.evaluations, r.best_aux, r.x) for r in (rest, whole)))


def test_a_checkpoint_holds_the_record_and_a_surrogate_starts_from_it(tmp_path):
    climb(num_runs=2, max_evals=40, checkpoint=tmp_path / "runs")
    runs = climb(num_runs=2, checkpoint=tmp_path / "runs")
    chex.assert_trees_all_equal(runs.evaluations, climb(num_runs=2).evaluations)
    stored = jaxes.load(tmp_path / "runs")
    chex.assert_trees_all_equal(*((r.evaluations, r.best_aux) for r in (stored, runs)))
    options = {"max_evals": 1, "maximize": True, "has_aux": True, "warm_start": runs.evaluations}
    warm = jaxes.minimize(hill, X0, jaxes.SurrogateOnePlusOne(), **options)
    assert warm.best_value >= runs.best_value.max()
    np.testing.assert_allclose(warm.best_aux["twice"], 2 * warm.best_x, rtol=1e-5)


def test_a_python_objective_may_fail_without_an_aux_before_it_has_shown_one():
    failures = iter([np.float32("nan")] * 7 + [(np.inf, None)] * 7)
    result = climb(lambda x: next(failures, None) or hill(x), jit=False)
    twice = result.evaluations["aux"]["twice"]
    assert np.isnan(twice[:14]).all() and np.isnan(result.evaluations["value"][:14]).all()
    np.testing.assert_array_equal(twice[14:], 2 * result.evaluations["x"][14:])


def test_waves_that_never_began_join_those_that_know_their_aux():
    options = {"num_runs": 9, "max_evals": 2, "max_memory": 510, "callback": lambda _: True}
    runs = climb(es=jaxes.OnePlusOne(), jit=False, **options)
    assert runs.state is None and runs.status[-1] == Status.STOPPED and runs.num_evals[-1] == 0
    assert np.isnan(runs.best_aux["left"][-1]) and np.all(runs.evaluations["round"][-1] == -1)
    assert_whole(runs[0])


@pytest.mark.parametrize("jit", [True, False])
def test_assess_gives_an_interval_for_each_leaf(jit):
    def service(x, key):
        wait = x + jax.random.normal(key, (2,))
        return x.sum(), {"wait": wait, "late": wait[0] > x[0] + 1}

    options = {"num_evals": 400, "aux_constraints": lambda aux: aux["late"] - 0.1, "jit": jit}
    estimate = jaxes.assess(service, X0, **options)
    wait, late = estimate.aux["wait"], estimate.aux["late"]
    assert np.all((wait.low < X0) & (wait.high > X0)) and late.low < 0.1587 < late.high
    np.testing.assert_allclose(wait.stderr, 0.05, rtol=0.15)
    assert estimate.constraints[0].low == pytest.approx(late.low - 0.1, abs=1e-6)


@pytest.mark.parametrize("jit", [True, False])
def test_mistakes_are_named(jit):
    sizes = iter(range(1, 99))
    for fn, options, words in [
        (hill, {"has_aux": False}, "pass has_aux=True"),
        (hill, {"has_aux": False, "batched": True}, "pass has_aux=True"),
        (lambda x: x @ x, {}, r"must return a pair \(value, aux\)"),
        (lambda x: (x @ x, {"why": "slow"}), {}, r"aux\['why'\] is 'slow'"),
        (lambda x: (x.sum(1), 0.0), {"batched": True}, "needs a leading axis"),
        (hill, {"aux_constraints": lambda aux: aux["left"] > 0}, "aux_constraints must return num"),
        (hill, {"aux_constraints": abs, "has_aux": False}, "pass has_aux=True too"),
        (hill, {"max_memory": 2000}, "needs 2,660 bytes, but max_memory is 2,000"),
        (hill, {"resume": climb(record=False)}, "kept no record"),
        (lambda x: (x @ x, x), {"resume": climb(), "max_evals": 200}, "an aux of the shapes"),
        (lambda x: (x @ x, {"a": 0, "b": x}), {"resume": climb(), "max_evals": 200}, "an aux like"),
        *[(lambda x: (x @ x, np.ones(next(sizes))), {}, "always have one structure")] * (not jit),
    ]:
        with pytest.raises((TypeError, ValueError), match=words):
            climb(fn, jit=jit, **options)


@pytest.mark.parametrize("jit", [True, False])
def test_an_integer_that_floats_would_round_is_refused_in_the_first_rounds(jit, one_round_a_slice):
    def counting(x, count):
        return (x**2).sum(), {"steps": count + (x[0] > 100)}

    def run(count):
        options = {"args": (np.int32(count),), "has_aux": True, "jit": jit}
        return jaxes.minimize(counting, np.ones(3, np.float32), ES, max_evals=200, **options)

    assert run(2**24 - 1).best_aux["steps"] == 2**24 - 1
    with pytest.raises(ValueError, match=r"aux\['steps'\].*too large.*divmod") as caught:
        run(2**24 + 1)
    assert caught.value.partial_result.num_evals < 50
    if jit:
        assert jax.jit(lambda: run(2**24 + 1).status)() == jaxes.Status.INVALID_INPUT


def test_names_that_collide_keep_a_column_each():
    def fn(x):
        return x @ x, {"a.b": 1.0, "a": {"b": 2.0}, "c[0]": 3.0, "c": np.array([4.0])}

    options = {"has_aux": True, "record": True, "jit": False, "metrics": {"status": lambda x: 5.0}}
    result = jaxes.minimize(fn, np.ones(3, np.float32), ES, max_evals=50, **options)
    evaluations = result.to_dataframe("evaluations").filter(like="aux.").iloc[0]
    assert evaluations.to_dict() == {
        "aux.a.b": 2,
        "aux.a.b (2)": 1,
        "aux.c[0]": 4,
        "aux.c[0] (2)": 3,
    }
    run = result.to_dataframe().iloc[0]
    assert (run["status"], run["status (2)"], run["best_aux.a.b (2)"]) == ("BUDGET_SPENT", 5, 1)
