import concurrent.futures
import multiprocessing.pool
import os
import pickle
import subprocess
import sys
import time

import jax
import numpy as np
import pytest

import jaxes
from jaxes import Status
from tests.helpers import Bowl, Counted, assert_same

X0 = np.full(5, 2.0)


def minimize(fn, max_evals=60, **options):
    return jaxes.minimize(fn, X0, jaxes.CMSA(), max_evals=max_evals, jit=False, **options)


def logging_sphere():
    def fn(x, folder):  # a closure, which plain pickle cannot ship
        with open(folder / str(os.getpid()), "a") as file:
            file.write("x")
        return float(x @ x)

    return fn


@pytest.fixture(params=["count", "threads", "map", "dask"])
def workers(request):
    if request.param == "count":
        yield 2
    elif request.param == "threads":
        with concurrent.futures.ThreadPoolExecutor(2) as pool:
            yield pool
    elif request.param == "map":
        with multiprocessing.pool.ThreadPool(2) as pool:
            yield pool.map
    else:
        distributed = pytest.importorskip("distributed")
        options = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None}
        with (
            distributed.LocalCluster(
                n_workers=1,
                processes=False,
                scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
                **options,
            ) as cluster,
            distributed.Client(cluster) as client,
        ):
            yield client


def test_workers_make_each_call_once_and_change_nothing(workers, tmp_path):
    result = minimize(logging_sphere(), args=(tmp_path,), workers=workers)
    assert (
        sum(len(file.read_text()) for file in tmp_path.iterdir()) == result.num_evals == 4 * 12 + 3
    )
    assert (tmp_path / str(os.getpid())).exists() == (workers != 2)
    assert_same(result, minimize(lambda x: float(x @ x)))


@pytest.mark.parametrize("by_map", [False, True])
def test_a_worker_that_raises_loses_no_other_value(by_map):
    fn = Counted(raises=OSError, at=17)
    with concurrent.futures.ThreadPoolExecutor(1) as pool, pytest.raises(OSError) as caught:
        minimize(fn, workers=pool.map if by_map else pool)
    assert caught.value.partial_result.num_evals == len(fn.points) >= 16
    assert minimize(fn, resume=caught.value.partial_result).num_evals == len(fn.points) == 51


def test_sweep_of_a_python_objective_with_keys():
    seen = []

    def fn(x, key):
        seen.append(tuple(jax.random.key_data(key).tolist()))
        x *= 0  # the engine's own copy must not change
        return float(jax.random.poisson(key, 5.0))

    runs = jaxes.sweep(
        fn,
        lambda key: np.random.default_rng(jax.random.key_data(key).tolist()).normal(size=5),
        jaxes.CMSA(),
        num_runs=3,
        max_evals=27,
        jit=False,
    )
    assert len(set(seen)) == len(seen) == runs.num_evals.sum() == 81
    assert runs.x.shape == (3, 5) and np.all(runs.best_x != 0)


@pytest.mark.parametrize("jit", [True, False])
def test_callback_sees_each_round_and_can_stop(jit):
    seen = []

    def callback(result):
        seen.append(result.num_evals)
        return result.num_generations == 3

    fn, x0 = (Bowl(), X0.astype(np.float32)) if jit else (Counted(), X0)
    result = jaxes.minimize(fn, x0, jaxes.CMSA(), max_evals=1e4, jit=jit, callback=callback)
    assert seen == [12, 24, 36] and (result.status, result.num_evals) == (Status.STOPPED, 36)


def test_time_limit_stops_within_a_round(monkeypatch):
    fn = Counted()
    monkeypatch.setattr(time, "monotonic", lambda: float(len(fn.points)))
    result = minimize(fn, time_limit=16.5)
    assert (result.status, result.num_evals) == (Status.TIME_LIMIT, 17)


def test_optimizer_survives_pickling_and_a_save_between_ask_and_tell(tmp_path):
    first = jaxes.Optimizer(X0, jaxes.CMSA())
    first.tell(np.sum(first.ask() ** 2, axis=1))
    values = [None, *np.sum(first.ask() ** 2, axis=1)[1:]]
    first.result.save(tmp_path / "lab.npz")
    others = [jaxes.Optimizer(X0, resume=tmp_path / "lab.npz"), pickle.loads(pickle.dumps(first))]
    for optimizer in (first, *others):
        optimizer.tell(values)
        np.testing.assert_array_equal(optimizer.ask(), first.ask())
        assert optimizer.result.num_failed == 1 and optimizer.result.history["num_evals"][-1] == 24


def test_coco_counts_what_we_count():
    cocoex = pytest.importorskip("cocoex")
    suite = cocoex.Suite("bbob-noisy", "", "dimensions:5 instance_indices:1")
    assert len(suite) == 30
    for problem in suite:
        bounds = problem.lower_bounds, problem.upper_bounds
        result = jaxes.minimize(
            problem, problem.initial_solution, sigma0=2, bounds=bounds, max_evals=503, jit=False
        )
        assert 400 < problem.evaluations == result.num_evals <= 503


def test_import_is_light():
    code = """
import sys, jaxes
from jax._src import xla_bridge
heavy = {"matplotlib", "pandas", "optuna", "optax", "gymnax", "loky", "tqdm"} & set(sys.modules)
assert not heavy, heavy
assert not xla_bridge.backends_are_initialized()
"""
    subprocess.run([sys.executable, "-c", code], check=True, timeout=120)


def test_a_run_goes_on_after_an_outage():
    failed = minimize(lambda x: np.nan, 600)
    assert failed.status is Status.EVALUATIONS_FAILED
    assert minimize(Counted(), 600, resume=failed).best_value < 1


def test_checkpoint_is_written_within_a_round_and_belongs_to_its_arguments(tmp_path):
    def fn(x, centre):
        saved.append(jaxes.load(tmp_path / "run.npz").num_evals)
        return np.sum((x - centre) ** 2)

    saved, options = [], {"checkpoint": tmp_path / "run.npz", "checkpoint_interval": 0}
    minimize(fn, 12, args=(1.0,), **options)
    assert saved == list(range(12))
    with pytest.raises(ValueError, match="another call"):
        minimize(fn, 12, args=(7.0,), **options)


def test_a_copied_optimizer_keeps_its_attributes_and_its_end():
    optimizer = jaxes.Optimizer(X0, jaxes.CMSA())
    while not optimizer.done:
        optimizer.tell([None] * len(optimizer.ask()))
    optimizer.notes = "bench 3"
    copy = pickle.loads(pickle.dumps(optimizer))
    assert copy.done and copy.notes == "bench 3"


def test_a_value_from_an_earlier_round_is_refused():
    optimizer = jaxes.Optimizer(np.ones(5), jaxes.CMSA())
    points, old = optimizer.ask(), optimizer.rows
    optimizer.tell(np.sum(points**2, axis=1), rows=old)
    optimizer.ask()
    sent = pickle.loads(pickle.dumps((old[3], old[3:4])))
    for late in (old[3], old[[3]], old.tolist()[3], [next(iter(old))], *sent):
        with pytest.raises(ValueError, match="earlier round"):
            optimizer.tell(1.0, rows=late)
    new, optimizer = optimizer.rows, pickle.loads(pickle.dumps(optimizer))
    optimizer.tell(1.0, rows=new[3])
    optimizer.tell(1.0, rows=0)
    np.testing.assert_array_equal(optimizer.rows, np.delete(old, [0, 3]))


def test_what_pandas_calls_missing_is_a_failure():
    pandas = pytest.importorskip("pandas")
    result = jaxes.minimize(
        lambda x: pandas.NA if x[0] < 1 else x @ x,
        np.ones(5),
        jaxes.CMSA(),
        max_evals=12,
        jit=False,
    )
    assert 0 < result.num_failed < 12 and result.best_x[0] >= 1
    optimizer = jaxes.Optimizer(np.ones(5), jaxes.CMSA())
    optimizer.ask()
    optimizer.tell(pandas.Series([1.0, pandas.NA], dtype="Float64"), rows=[0, 1])
    optimizer.tell([pandas.NaT, pandas.NA], rows=[2, 3])
    assert optimizer.result.num_failed == 3
