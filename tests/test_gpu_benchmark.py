"""The code of `make gpu`, at a small size on the CPU."""

import ctypes
import os
import pickle
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
import scipy.stats

import jaxes
from benchmarks import tables
from benchmarks.gpu import __main__ as command
from benchmarks.gpu import cases, kernel, measuring, worker
from benchmarks.problems import policies
from benchmarks.problems.ellipsoid import noisy_ellipsoid

pytestmark = [
    pytest.mark.filterwarnings("ignore::DeprecationWarning"),
    pytest.mark.xdist_group("evosax"),
]
CPU = worker.Device("cpu", None, "cpu, JAX 0.0")


@pytest.mark.parametrize("case", cases.SMALL[2:], ids=lambda case: case.work)
def test_each_runner_of_a_case_makes_evaluations(case):
    """The notebook of speed runs the first two cases."""
    pytest.importorskip("evosax")
    counts = {k: build()() for k, build in case.builders.items() if k != cases.KERNEL}
    assert all(count > 6 for count in counts.values())
    assert {label for pair in case.comparisons for label in pair[:2]} == case.builders.keys()


def test_every_case_can_be_sent_to_a_process():
    for case in (*cases.SMALL, *cases.FULL):
        assert pickle.loads(pickle.dumps(case.builders)).keys() == case.builders.keys()


def exits():
    os._exit(1)


def lacks_cupy():
    raise ModuleNotFoundError(name="cupy")


def counts_seven():
    return lambda: 7


def counts_seven_on_one_core():
    assert len(os.sched_getaffinity(0)) == 1
    return counts_seven()


def test_the_table_names_the_device_and_outlives_a_crash(tmp_path, monkeypatch):
    beside = (cases.Comparison("ours", "peer", 2),)
    lacking = cases.Case("case 1", {"ours": counts_seven, "peer": lacks_cupy}, beside)
    builders = {"ours": exits, cases.ONE_CORE: counts_seven_on_one_core}
    crashing = cases.Case("case 2", builders, (cases.Comparison("ours", cases.ONE_CORE),))
    monkeypatch.setattr(cases, "SMALL", (lacking, crashing))
    monkeypatch.setattr(tables, "FOLDER", tmp_path)
    assert command.main(["--small", "--no-tests", "--only", "case"]) == 1

    (path,) = tmp_path.iterdir()
    header, first, second = tables.read(path.stem)
    assert f"{jax.devices()[0].device_kind}, JAX {jax.__version__}" in header[0]
    assert float(first[2]) > 7 and first[4:] == ["cupy is not installed", "", "2"]
    assert second[2].startswith("BrokenProcessPool") and float(second[4]) > 7


def test_a_first_result_is_timed_for_both_libraries(monkeypatch):
    pytest.importorskip("evosax")
    # A thread stands in for each process, so it must not turn this process's cache off.
    monkeypatch.setattr(measuring, "_new_process", lambda: ThreadPoolExecutor(1))
    monkeypatch.setattr(jax.config, "update", lambda name, value: None)
    row = measuring.first_result_row(runs=2)
    assert not row.has_failed and row.ratio == row.ours / row.peer


def test_without_a_gpu_it_says_so_and_fails(monkeypatch):
    monkeypatch.setattr(measuring, "find_device", lambda: CPU)
    with pytest.raises(SystemExit, match="JAX finds no GPU"):
        command.main([])


def test_the_tests_for_the_device_exist():
    assert all((command.ROOT / path).exists() for path in command.TESTS[:-2])


def test_the_plain_pendulum_is_gymnaxs():
    pytest.importorskip("gymnax")
    ours, theirs, key = policies.plain_pendulum(4), policies.pendulum(4), jax.random.key(1)
    layers = [{"w": p["kernel"], "b": p["bias"]} for p in theirs.x0["params"].values()]
    np.testing.assert_allclose(ours.cost(layers, key), theirs.cost(theirs.x0, key), rtol=1e-3)


@pytest.mark.skipif(shutil.which("g++") is None, reason="it needs a C++ compiler")
def test_the_cuda_kernel_searches_as_cmsa_does(tmp_path):
    runs, n, size, generations = 400, 10, 12, 60
    library = tmp_path / "cmsa.so"
    options = ["-O1", "-shared", "-fPIC", "-D__device__=", "-include", "cmath", "-x", "c++"]
    options += [*kernel.definitions(n, size), "-o", library]
    subprocess.run(["g++", *options, kernel.SOURCE], check=True)
    means = np.empty((runs, n), np.float32)
    for run in range(runs):
        ctypes.CDLL(library).one_run(run, generations, means.ctypes)

    problem, es = noisy_ellipsoid(n), jaxes.CMSA(size)
    ours = jaxes.sweep(problem, np.ones(n), es, num_runs=runs, max_evals=size * generations)
    regrets = [jax.vmap(problem.regret)(x) for x in (means, ours.x)]
    assert scipy.stats.ks_2samp(*regrets).pvalue > 0.001
