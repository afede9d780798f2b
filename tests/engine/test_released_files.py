"""Files that earlier releases wrote open whole, and their runs go on."""

import dataclasses
import pickle
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxes
from jaxes import Status
from tests.fixtures import write_pickles_1
from tests.fixtures import write_version_1 as released

FOLDER = Path(released.__file__).with_name("version-1")
STRATEGIES = sorted(path.stem for path in FOLDER.glob("[A-Z]*.npz"))


@pytest.fixture
def copy(tmp_path):
    return shutil.copytree(FOLDER, tmp_path / "copy")


def assert_history_is_kept(result, stored):
    for name, column in stored.history.items():
        kept = column[..., :-2]  # the last entries describe the end of the smaller budget
        np.testing.assert_array_equal(result.history[name][..., : kept.shape[-1]], kept, name)


@pytest.mark.parametrize("path", sorted(FOLDER.rglob("*.npz")), ids=lambda path: path.stem)
def test_it_opens_whole(path):
    stored = jaxes.load(path)
    state = {
        jax.tree_util.keystr(name, simple=True, separator="/"): leaf
        for name, leaf in jax.tree.leaves_with_path(stored.state)
    }
    with np.load(path) as raw:
        for name in set(raw) - {"header"}:
            folder, _, rest = name.partition("/")
            found = state if folder == "state" else getattr(stored, folder)
            np.testing.assert_array_equal(found[rest] if rest else found, raw[name], name)


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=pytest.mark.xdist_group(name)) for name in STRATEGIES]
)
def test_a_result_of_each_strategy_goes_on(name):
    path = FOLDER / f"{name}.npz"
    stored = jaxes.load(path)
    result = jaxes.minimize(**released.call_of(name), max_evals=400, resume=path)
    assert result.num_evals > 300 and f'"{name}' in result.recipe
    assert result.best_value <= stored.best_value and np.sum(result.x**2) < 1
    assert_history_is_kept(result, stored)


def test_a_sweeps_folder_goes_on(copy):
    stored, x0 = jaxes.load(copy / "sweep"), released.X0.astype(np.float32)
    runs = jaxes.sweep(
        released.traced_bowl, x0, max_evals=900, checkpoint=copy / "sweep", **released.SWEEP
    )
    assert len(list((copy / "sweep").iterdir())) == 2 and np.all(runs.num_evals > 800)
    np.testing.assert_allclose(runs.x, 0.5, atol=0.05)
    assert_history_is_kept(runs, stored)
    np.testing.assert_array_equal(jaxes.load(copy / "sweep").x, runs.x)


def test_a_checkpoint_of_the_default_goes_on_with_its_own_strategy(copy):
    stored = jaxes.load(copy / "wide.npz")
    options = {"max_evals": 600, "checkpoint": copy / "wide.npz", **released.WIDE}
    result = jaxes.minimize(released.traced_bowl, released.WIDE_X0, **options)
    assert '"NoisyCMA1"' in result.recipe and result.best_value < stored.best_value
    assert_history_is_kept(result, stored)


def test_an_interrupted_round_pays_for_no_value_again(copy):
    def counted(x, key):
        calls.append(x)
        return released.python_bowl(x, key=key)

    calls, options = [], {"max_evals": 300, "jit": False, "checkpoint": copy / "interrupted.npz"}
    result = jaxes.minimize(counted, released.X0, **options)
    assert result.status is Status.BUDGET_SPENT and result.num_evals == 104 + len(calls)


@pytest.mark.skipif(jax.__version_info__ < (0, 10), reason="they name classes of JAX 0.10")
def test_pickles_open_and_go_on():
    result, optimizer = (
        pickle.loads((FOLDER / f"{name}.pickle").read_bytes()) for name in ("result", "optimizer")
    )
    fresh = write_pickles_1.optimizer()
    resumed = jaxes.Optimizer(released.X0, max_evals=240, metrics={"sum": np.sum}, resume=result)
    values = np.sum(fresh.ask() ** 2, axis=1)
    for run in (fresh, optimizer, resumed):
        run.tell(values)
        np.testing.assert_allclose(run.ask(), fresh.ask())
        np.testing.assert_allclose(run.result.history["sum"][:20], fresh.result.history["sum"][:20])


def test_a_state_of_the_earlier_noisy_cma_is_stepped_by_its_own_algorithm():
    state, es = jaxes.load(FOLDER / "wide.npz").state, jaxes.NoisyCMA()
    state = dataclasses.replace(state, status=np.int32(Status.RUNNING))
    batch = es.ask(state)
    told, _ = es.tell(state, batch, np.sum(batch.x**2, axis=1))
    assert told.num_generations == state.num_generations + 1
