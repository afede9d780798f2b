"""Ctrl-C, kills and rival jobs. Each signal is sent at a chosen step, so no test races a clock."""

import concurrent.futures
import contextlib
import os
import signal

import numpy as np
import pytest

import jaxes
from jaxes import Status
from jaxes.run import waves
from jaxes.run.host import stepper
from tests.helpers import Counted, assert_same, finish, python

pytestmark = pytest.mark.xdist_group("interruptions")


def sweep(fn=lambda x: (x**2).sum(), **options):
    return jaxes.sweep(fn, np.ones(3), jaxes.CMSA(), num_runs=4, max_evals=100, **options)


def press(times=1):
    for _ in range(times):
        signal.raise_signal(signal.SIGINT)


@contextlib.contextmanager
def pressing_before(owner, name, call, times=1):
    """Ctrl-C arrives as `owner.name` is entered for the `call`-th time."""
    original, calls = getattr(owner, name), []

    def patched(*arguments, **options):
        calls.append(1)
        press(times if len(calls) == call else 0)
        return original(*arguments, **options)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(owner, name, patched)
        try:
            yield
        except KeyboardInterrupt:  # or it would end pytest
            raise RuntimeError("Ctrl-C escaped") from None


@pytest.mark.parametrize("jit", [True, False])
@pytest.mark.parametrize("write", [1, 2])
def test_ctrl_c_lets_a_checkpoint_be_written(jit, write, tmp_path, one_round_a_slice):
    options = {"jit": jit, "checkpoint": tmp_path / "runs.npz"}
    with pressing_before(os, "fsync", write), pytest.warns(UserWarning, match="Interrupted"):
        partial = sweep(**options, checkpoint_interval=0)
    assert np.all(partial.status == Status.INTERRUPTED)
    np.testing.assert_array_equal(jaxes.load(tmp_path / "runs.npz").num_evals, partial.num_evals)
    resumed, straight = sweep(**options), sweep(jit=jit)
    assert_same((resumed.state, resumed.history), (straight.state, straight.history))


@pytest.mark.parametrize("jit", [True, False])
def test_ctrl_c_in_the_last_write_keeps_the_finished_runs(jit, tmp_path):
    with pressing_before(os, "fsync", 2), pytest.warns(UserWarning, match="had ended"):
        runs = sweep(jit=jit, checkpoint=tmp_path / "runs.npz")
    assert_same(runs, sweep(jit=jit))
    assert_same(jaxes.load(tmp_path / "runs.npz").x, runs.x)


def test_ctrl_c_between_waves_keeps_the_earlier_ones():
    with (
        pressing_before(waves, "begin_runs", 2),
        pytest.warns(UserWarning, match="Interrupted"),
    ):
        runs = sweep(max_memory=1)
    assert list(runs.status) == [Status.BUDGET_SPENT] + 3 * [Status.INTERRUPTED]


def test_ctrl_c_while_a_python_objectives_runs_are_gathered_tears_none():
    with pressing_before(stepper.Stepper, "sync", 2), pytest.warns(UserWarning, match="had ended"):
        runs = sweep(jit=False)
    assert_same(runs, sweep(jit=False))


def test_ctrl_c_cuts_a_python_objective_short():
    finished = []

    def slow(x):
        press(len(finished) == 7)
        finished.append(x)
        return np.sum(x**2)

    with pytest.warns(UserWarning, match="Interrupted"):
        runs = sweep(slow, jit=False)
    assert runs.num_evals.sum() == len(finished) == 7


def test_a_second_ctrl_c_abandons_a_write_and_leaves_the_one_before(tmp_path):
    with pytest.raises(RuntimeError, match="escaped"), pressing_before(os, "fsync", 2, times=2):
        sweep(checkpoint=tmp_path / "runs.npz")
    assert not list(tmp_path.glob(".*.tmp"))
    assert np.all(jaxes.load(tmp_path / "runs.npz").num_evals == 0)


def test_a_programs_own_handler_stays_in_charge():
    heard = []
    signal.signal(signal.SIGINT, lambda *_: heard.append(1))
    runs = sweep(callback=lambda _: press())
    signal.signal(signal.SIGINT, signal.default_int_handler)
    assert heard and np.all(runs.status == Status.BUDGET_SPENT)


def test_a_sweep_runs_outside_the_main_thread():
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        assert_same(pool.submit(sweep).result(), sweep())


TERMINATED = """
import multiprocessing, os, signal, sys, time, warnings, numpy as np, jaxes
warnings.simplefilter("ignore")

def fn(x, calls=[]):
    calls.append(x)
    if len(calls) == 3:
        child = multiprocessing.get_context("fork").Process(target=time.sleep, args=(600,))
        child.start()
        time.sleep(0.2)
        child.terminate()
        child.join()
        assert child.exitcode == -15
    if len(calls) == 31:
        os.kill(os.getpid(), signal.SIGTERM)
        time.sleep(600)
    return x @ x

jaxes.minimize(fn, np.ones(3), jaxes.CMSA(), max_evals=100, jit=False, checkpoint=sys.argv[1])
"""


def test_sigterm_saves_every_finished_evaluation_and_then_ends_the_process(tmp_path):
    assert finish(python(TERMINATED, tmp_path / "run.npz")) == [-15]
    assert jaxes.load(tmp_path / "run.npz").num_evals == 30


def test_a_program_that_exits_from_its_own_handler_keeps_its_evaluations(tmp_path):
    with pytest.raises(SystemExit):
        sweep(Counted(raises=SystemExit, at=31), jit=False, checkpoint=tmp_path / "runs.npz")
    assert jaxes.load(tmp_path / "runs.npz").num_evals.sum() == 30


@pytest.mark.parametrize("name", ["runs.npz", "folder"])
def test_a_second_writer_is_refused_while_the_first_one_runs(name, tmp_path):
    def rival(_):
        with pytest.raises(ValueError, match=f"Another job is writing to .*{name}"):
            sweep(checkpoint=tmp_path / name)
        refusals.append(1)

    refusals = []
    first = sweep(checkpoint=tmp_path / name, callback=rival)
    assert refusals
    assert_same(sweep(checkpoint=tmp_path / name).x, first.x)


SIGNALLED = """
import os, signal, sys
signal.signal(signal.SIGINT, signal.default_int_handler)
from jaxes import cli
from jaxes.run.compiled import scheduler
from jaxes.storage import writing

compiled, write = scheduler.Scheduler._compiled, writing.np.savez
sent, left = int(sys.argv[2]), 4

def in_twenty_slices(*arguments):
    kernel, job = compiled(*arguments)
    sliced = lambda *inputs: kernel(*inputs[:-1], writing.np.int32(1500))
    sliced.compile = kernel.compile
    return sliced, job

def savez(file, **arrays):
    global left
    write(file, **arrays)
    left -= 1
    if left == 0:
        if sent == signal.SIGKILL:
            file.truncate(3000)
        os.kill(os.getpid(), sent)

if sent:
    scheduler.Scheduler._compiled, writing.np.savez = in_twenty_slices, savez
command = "sweep sphere --dim 3 --noise 1 --strategy PcSigmaSA --set max_population_size=32"
command += " --runs 6 --budget 3e4 --checkpoint-interval 0"
sys.exit(cli.main([*command.split(), "--checkpoint", sys.argv[1]]))
"""


def test_a_killed_sweep_resumes_to_exactly_the_same_result(tmp_path):
    straight, broken, spent = tmp_path / "straight.npz", tmp_path / "broken.npz", 0
    assert finish(python(SIGNALLED, straight, 0)) == [0]
    for sent, code, drafts in (
        (signal.SIGKILL, -9, 1),
        (signal.SIGINT, 130, 0),
        (signal.SIGTERM, -15, 0),
        (signal.SIGKILL, -9, 1),
    ):
        assert finish(python(SIGNALLED, broken, int(sent))) == [code]
        assert len(list(tmp_path.glob(".*.tmp"))) == drafts
        assert spent < (spent := jaxes.load(broken).num_evals.sum())
    assert np.all(jaxes.load(broken).status == Status.RUNNING)
    assert finish(python(SIGNALLED, broken, 0)) == [0]
    assert_same(jaxes.load(broken), jaxes.load(straight))
    assert not list(tmp_path.glob(".*.tmp"))
