"""Grids, checkpoints, several devices and several processes."""

import jax
import numpy as np
import pytest

import jaxes
from jaxes import Status
from jaxes.run.compiled import buckets, scheduler
from jaxes.storage import writing
from tests.helpers import Bowl, assert_same, finish, python, two_hosts

X0 = np.full(5, 2.0, np.float32)
pytestmark = pytest.mark.xdist_group("scale")


def sweep(es=None, **options):
    return jaxes.sweep(
        Bowl(noise=1.0), X0, es or jaxes.CMSA(), **{"num_runs": 4, "max_evals": 600} | options
    )


@pytest.mark.parametrize("jit", [True, False])
def test_grid_and_own_arguments_equal_single_runs(jit, compilations, tmp_path):
    def loss(x, power, centre):
        return (abs(x - centre) ** power).sum()

    options = {"max_evals": 40, "args": (2,), "jit": jit, "metrics": {"loss": loss}}
    centres, grid = [0.0, 5.0, -3.0], {"damping": [1.0, 3.0], "sigma0": [0.1, 2.0]}
    runs = jaxes.sweep(
        loss, X0, jaxes.OnePlusOne(), num_runs=3, grid=grid, per_run_args=(centres,), **options
    )
    assert sum(name in ("jit(advance_chunk)", "jit(_step)") for name in compilations) <= 1
    assert {name: column[7] for name, column in runs.labels.items()} == {
        "seed": 1,
        "damping": 3,
        "sigma0": 0.1,
        "arg0": 5,
    }
    key = jax.random.fold_in(jax.random.key(0), 1)
    alone = jaxes.minimize(
        loss, X0, jaxes.OnePlusOne(damping=3.0), sigma0=0.1, key=key, **options | {"args": (2, 5.0)}
    )
    np.testing.assert_allclose(runs.history["loss"][7], alone.history["loss"], rtol=1e-4)
    runs.save(tmp_path / "grid.npz")
    assert (
        jaxes.load(tmp_path / "grid.npz")
        .to_dataframe()
        .groupby(["damping", "sigma0"])
        .size()
        .tolist()
        == [3] * 4
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"grid": {"population_size": [4, 8]}}, "fixes a shape"),
        ({"grid": {"speed": [1]}}, "takes sigma0 and the options"),
        ({"grid": {"tau": [0.1, -1]}}, "tau must lie"),
        ({"grid": {"tau": 0.1}}, "list of numbers"),
        ({"per_run_args": (np.zeros(3),)}, "leading axis of num_runs = 4"),
        ({"devices": ["gpu"]}, "devices must be"),
    ],
)
def test_bad_sweep_options(options, message):
    with pytest.raises(ValueError, match=message):
        sweep(**options)


def test_checkpoint_in_waves_goes_on_and_refuses_another_call(tmp_path, one_round_a_slice):
    options = {"num_runs": 8, "max_memory": 1500, "checkpoint": tmp_path / "parts"}
    stopped = sweep(**options, callback=lambda _: True)
    assert np.all(stopped.status == Status.STOPPED) and stopped.num_evals.max() < 600
    with pytest.raises(ValueError, match="lacks the part"):
        jaxes.load(tmp_path / "parts")
    resumed = sweep(**options)
    assert_same(resumed, sweep(**options | {"checkpoint": None}))
    assert_same(jaxes.load(tmp_path / "parts").history, resumed.history)
    for change, message in (
        ({"key": 1}, "another call"),
        ({"sigma0": 2.0}, "another call"),
        ({"num_runs": 9}, "another division"),
    ):
        with pytest.raises(ValueError, match=message):
            sweep(**options | change)


def test_a_disk_that_fills_up_warns_and_keeps_the_last_checkpoint(
    tmp_path, monkeypatch, one_round_a_slice
):
    writes = []

    def fsync(_):
        writes.append(1)
        if len(writes) > 2:
            raise OSError(28, "No space left on device")

    monkeypatch.setattr(writing.os, "fsync", fsync)
    with pytest.warns(UserWarning, match="last checkpoint is whole"):
        runs = sweep(checkpoint=tmp_path / "runs.npz", checkpoint_interval=0)
    assert (
        np.all(runs.status == jaxes.Status.BUDGET_SPENT)
        and 0 < jaxes.load(tmp_path / "runs.npz").num_evals.max() < runs.num_evals.min()
    )


DEVICES = """
import jax, jax.numpy as jnp, numpy as np, jaxes
from jaxes.run.compiled import buckets
from jaxes.run.compiled import scheduler
from tests.helpers import sphere

used, advance = set(), scheduler.Scheduler._advance
scheduler.Scheduler._advance = lambda self, t: used.add(t.worker) or advance(self, t)

# Chunks of 256 factorisations of 30 x 30 on two devices at once are what deadlocks jaxlib.
buckets.CPU = buckets.ACCELERATOR
scheduler._SLICE_SECONDS = np.inf  # On a slow CPU, most rounds of each burst would otherwise idle.
es, options = jaxes.CMSA(4, refactor_every=1), {"max_evals": 160}
everywhere = jaxes.sweep(sphere, np.ones(30), es, num_runs=511, **options)
assert used == set(jax.devices()) and len(used) == 2
used.clear()
mesh = jax.sharding.Mesh(np.array(jax.devices()[1:]), "runs")
on_one = jaxes.sweep(sphere, np.ones(30), es, num_runs=256, devices=mesh, **options)
np.testing.assert_allclose(on_one.x, everywhere.x[:256], atol=1e-3)
assert used == {jax.devices()[1]}

def factorises(x):
    return jnp.linalg.cholesky(jnp.eye(30) + jnp.outer(x, x))[-1, -1]

runs = jaxes.sweep(factorises, np.ones(30), jaxes.OnePlusOne(), num_runs=512, max_evals=40)
assert runs.num_evals.sum() == 512 * 40
"""


def test_two_devices_and_no_deadlock():
    assert finish(python(DEVICES, JAX_NUM_CPU_DEVICES="2")) == [0]


HOST = """
import time
import jaxes, numpy as np
from tests.helpers import Bowl

client, is_second = jaxes.utils.internals.distributed_client(), jax.process_index()

def lag(result):
    if is_second and not lagged:
        lagged.append(client.blocking_key_value_get("first is done", 200_000))
        time.sleep(float(sys.argv[4]))

lagged, options = [], {"num_runs": 7, "max_evals": 20, "checkpoint": sys.argv[3], "callback": lag}
mine = jaxes.sweep(Bowl(noise=1.0), np.full(5, 2, np.float32), jaxes.OnePlusOne(), **options)
if is_second:
    assert lagged
else:
    client.key_value_set("first is done", "yes")
assert mine.labels["seed"].tolist() == [[0, 1, 2], [3, 4, 5, 6]][is_second]
"""


def sweeping_hosts(ending, folder, delay=0):
    return finish(*two_hosts(HOST + ending, folder, delay))


@pytest.mark.parametrize("crash", ["1 / 0", "sys.exit(3)"])
def test_a_host_that_crashes_ends_the_job(crash, tmp_path):
    barrier = "client.wait_at_barrier('mine', 10**9)"
    assert all(sweeping_hosts(f"{barrier} if is_second else {crash}", tmp_path))
    assert len(jaxes.load(tmp_path).status) == 7


def test_two_processes_share_a_sweep_and_may_end_far_apart(tmp_path):
    assert sweeping_hosts("", tmp_path, delay=3.5) == [0, 0]  # JAX itself waits for 2 seconds.
    joined, whole = jaxes.load(tmp_path), sweep(jaxes.OnePlusOne(), num_runs=7, max_evals=20)
    assert_same(joined.labels, whole.labels)
    np.testing.assert_allclose(joined.x, whole.x, rtol=1e-3, atol=1e-5)


def test_accelerator_chunks_give_the_same_runs_in_few_round_trips(x64, monkeypatch):
    def run(max_evals):
        trips.clear()
        return jaxes.sweep(
            Bowl(noise=1.0), np.ones(3), jaxes.PcCMSA(), num_runs=8, max_evals=max_evals
        )

    def advance(self, *arguments):
        trips.append(1)
        return original(self, *arguments)

    trips, original = [], scheduler.Scheduler._advance
    monkeypatch.setattr(scheduler.Scheduler, "_advance", advance)
    on_cpu = run(3000)
    monkeypatch.setattr(buckets, "tuning_for", lambda *_: buckets.ACCELERATOR)
    monkeypatch.setattr(scheduler, "_SLICE_SECONDS", np.inf)
    np.testing.assert_allclose(run(3000).x, on_cpu.x, rtol=1e-6)
    assert on_cpu.num_generations.min() > 50 and len(trips) < 16
