"""Workers that are slow or hang. A call that hangs waits for an event, so no test races a clock."""

import concurrent.futures
import os
import pickle
import random
import signal
import threading
import time
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import jaxes
from jaxes import Status
from jaxes.run import monitor
from jaxes.run.host import clock, pools
from tests.helpers import finish, python, squares

X0 = np.full(5, 2.0)
pytestmark = pytest.mark.xdist_group("workers")


def minimize(fn, max_evals=24, **options):
    return jaxes.minimize(
        fn, X0, jaxes.CMSA(), max_evals=max_evals, jit=False, final_check=False, **options
    )


def first_point(**options):
    return jaxes.Optimizer(X0, jaxes.CMSA(), **options).ask()[0]


@pytest.fixture
def threads():
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        pool.release = threading.Event()
        yield pool
        pool.release.set()


def hangs(folder, wait=time.sleep):
    first = first_point()

    def fn(x):
        if np.array_equal(x, first):
            (folder / "hung").write_text(str(os.getpid()))
            wait(600)
        return float(x @ x)

    return fn


def assert_gone(folder):
    with pytest.raises(ProcessLookupError):
        os.kill(int((folder / "hung").read_text()), 0)


def test_a_call_that_passes_eval_timeout_fails_and_its_worker_is_replaced(tmp_path):
    result = minimize(hangs(tmp_path), eval_timeout=1)
    assert (result.num_evals, result.num_failed) == (24, 1)
    assert_gone(tmp_path)


@pytest.mark.filterwarnings("ignore:Interrupted")
@pytest.mark.parametrize(
    ("status", "in_processes"), [(Status.TIME_LIMIT, False), (Status.INTERRUPTED, True)]
)
def test_a_hung_worker_blocks_no_halt_and_the_other_values_are_kept(
    status, in_processes, threads, tmp_path, monkeypatch
):
    def now():
        """Time is up, or Ctrl-C is pressed, once the checkpoint holds all but the hung call."""
        path = tmp_path / "run.npz"
        due = path.exists() and (tmp_path / "hung").exists() and jaxes.load(path).num_evals == 11
        if due and status is Status.INTERRUPTED and not pressed:
            pressed.append(signal.raise_signal(signal.SIGINT))
        return 100.0 * (due and status is Status.TIME_LIMIT)

    pressed, before = [], signal.signal(signal.SIGINT, signal.default_int_handler)
    monkeypatch.setattr(monitor, "time", types.SimpleNamespace(monotonic=now))
    options = {"checkpoint": tmp_path / "run.npz", "checkpoint_interval": 0, "time_limit": 10}
    fn = hangs(tmp_path, time.sleep if in_processes else threads.release.wait)
    result = minimize(fn, workers=2 if in_processes else threads, **options)
    signal.signal(signal.SIGINT, before)
    assert (result.status, result.num_evals, result.num_failed) == (status, 11, 0)
    if in_processes:
        assert_gone(tmp_path)
    np.testing.assert_array_equal(jaxes.Optimizer(X0, resume=result).rows, [0])


def test_a_slow_call_holds_up_its_own_run_only_and_no_call_is_queued(threads):
    def fn(x, run):
        calls.append(run)
        queued.append(threads._work_queue.qsize())
        if run == 0 and calls.count(0) == 1:
            assert threads.release.wait(60)
        if calls.count(1) == 60:
            threads.release.set()
        return squares(x)

    calls, queued, options = [], [], {"max_evals": 60, "jit": False, "workers": threads}
    runs = jaxes.sweep(
        fn, X0, jaxes.CMSA(), num_runs=2, per_run_args=([0, 1],), final_check=False, **options
    )
    assert np.all(runs.num_evals == 60) and calls[:72].count(1) == 60 and max(queued) <= 1


def test_an_executor_whose_workers_all_hang_raises_with_the_result_so_far(threads):
    with pytest.raises(TimeoutError, match="cannot end those") as caught:
        minimize(lambda x: threads.release.wait(60), workers=threads, eval_timeout=0.05)
    assert caught.value.partial_result.num_failed == 2


def test_threads_compute_in_the_callers_precision(x64, threads):
    def fn(x, key):
        assert key.devices().pop().platform == "cpu"
        return jnp.sum(jnp.asarray(x) ** 2)

    result = minimize(fn, workers=threads)
    assert result.best_value == pytest.approx(squares(result.best_x), rel=1e-14)


@pytest.mark.parametrize("options", [{"workers": map}, {"jit": True}])
def test_eval_timeout_is_refused_where_it_cannot_work(options):
    with pytest.raises(ValueError, match=r"pass a count|jit=False"):
        jaxes.minimize(squares, X0, max_evals=50, eval_timeout=1, **{"jit": False} | options)


IMPORTED = np.random.default_rng(0)


class Simulator:
    def __init__(self):
        self.generators = np.random.default_rng(0), np.random.RandomState(0), random.Random(0)
        self.parent = np.random.default_rng(0)

    def __call__(self, x, given):
        draws = [each.random() for each in (*self.generators, IMPORTED, given)]
        return draws[0], np.array([*draws, self.parent.spawn(1)[0].random()])


def through_copies(fn, tasks):
    """A map that sends the function with each task, as a user's pool of processes does."""
    for task in tasks:
        IMPORTED.bit_generator.state = np.random.default_rng(0).bit_generator.state
        copy, copied_task = pickle.loads(pickle.dumps((fn, task)))
        yield copy(copied_task)


@pytest.mark.parametrize("given", [2, through_copies])
def test_generators_that_are_copied_draw_fresh_numbers_in_each_call(given):
    options = {"args": (np.random.default_rng(0),), "final_check": False}
    options |= {"jit": False, "workers": given, "has_aux": True, "record": True}
    result = jaxes.minimize(Simulator(), X0, jaxes.CMSA(), max_evals=96, **options)
    draws = result.evaluations["aux"].ravel()
    assert len(np.unique(draws)) == len(draws) > 500
    assert scipy.stats.kstest(draws, "uniform").pvalue > 1e-3


class CountsItsPickles:
    count = 0

    def __reduce__(self):
        CountsItsPickles.count += 1
        return CountsItsPickles, ()


def test_workers_share_the_cores_and_get_args_once(monkeypatch):
    threadpoolctl = pytest.importorskip("threadpoolctl")
    for name in pools._THREAD_VARIABLES:
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(pools, "num_cores", lambda: 2)

    def num_threads(x, data):
        return max(library["num_threads"] for library in threadpoolctl.threadpool_info())

    options = {"args": (CountsItsPickles(),), "jit": False, "workers": 2}
    assert jaxes.assess(num_threads, 0.0, num_evals=20, **options).mean == 1
    assert CountsItsPickles.count <= 2  # The other one looks for generators.


class Queueing:
    """An executor that does not tell its size, and so gets all calls at once."""

    def __init__(self, pool):
        self.submit = pool.submit


def test_waiting_in_dasks_queue_is_no_timeout_but_a_hang_is():
    distributed, first = pytest.importorskip("distributed"), first_point()

    def fn(x):
        if np.array_equal(x, first):
            distributed.Event("release").wait(60)
        return time.sleep(0.1) or 1.0

    where = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "processes": False}
    where["protocol"] = "tcp://"
    with distributed.Client(n_workers=1, threads_per_worker=2, **where) as client:
        result = minimize(fn, 12, workers=client, eval_timeout=0.6)
        distributed.Event("release").set()
    assert (result.num_evals, result.num_failed) == (12, 1)


def test_a_queue_behind_workers_that_all_hang_raises(threads):
    with pytest.raises(TimeoutError, match="cannot end those") as caught:
        minimize(lambda x: threads.release.wait(60), workers=Queueing(threads), eval_timeout=0.05)
    assert caught.value.partial_result.num_failed == 2


def test_workers_that_cannot_be_heard_are_timed_too(threads, monkeypatch):
    def fn(x):
        return threads.release.wait(60) if np.array_equal(x, first) else time.sleep(0.05) or 1.0

    first = first_point()
    monkeypatch.setattr(clock.Limit, "note", lambda *_, **__: None)
    monkeypatch.setattr(pools, "_START_SECONDS", 0.2)
    assert minimize(fn, 12, workers=Queueing(threads), eval_timeout=0.4).num_failed == 1


def test_a_process_has_the_callers_precision_and_its_start_and_compiling_are_not_timed(x64):
    @jax.jit
    def slow_to_trace(x, key):
        time.sleep(0.5)
        return jnp.sum(x**2)

    def fn(x, key):
        assert key.devices().pop().platform == "cpu"
        return slow_to_trace(x, key)

    result = minimize(fn, 12, eval_timeout=0.2)
    assert (result.num_evals, result.num_failed) == (12, 0)
    assert result.best_value == pytest.approx(squares(result.best_x), rel=1e-14)


FORKED = """
import concurrent.futures, multiprocessing, warnings, jax.numpy as jnp, numpy as np, jaxes, pytest
warnings.filterwarnings("ignore", ".*fork")

def keyed(x, key):
    return 1.0
def in_jax(x):
    return jnp.sum(x)

with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
    options = {"num_evals": 2, "jit": False, "workers": pool}
    assert jaxes.assess(np.sum, np.ones(3), **options).mean == 3
    for fn in (keyed, in_jax):
        with pytest.raises(ValueError, match="forked.*spawn"):
            jaxes.assess(fn, np.ones(3), **options)
"""


def test_a_forked_pool_serves_numpy_and_refuses_jax():
    assert finish(python(FORKED)) == [0]


def test_a_surrogates_batch_follows_the_workers_unless_it_is_given(threads):
    def batch_size(es, max_evals=8, **options):
        result = jaxes.minimize(squares, X0, es, max_evals=max_evals, jit=False, **options)
        return int(result.history["population_size"][-1]), result

    size, first = batch_size(jaxes.SurrogateCMA(), workers=threads)
    assert size == 2
    assert batch_size(jaxes.SurrogateCMA(), 16, resume=first)[0] == 2
    assert batch_size(jaxes.SurrogateCMA(batch_size=1), workers=threads)[0] == 1
