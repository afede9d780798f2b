import json
import os
import subprocess
import sys
from collections import Counter
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxes
from tests.helpers import Bowl, Counted, assert_same

X0 = np.full(5, 2.0)
FIXTURES = Path(__file__).parents[1] / "fixtures"


def minimize(max_evals, es=None, x0=X0, **options):
    return jaxes.minimize(
        Counted(), x0, es, max_evals=max_evals, jit=False, final_check=False, **options
    )


@pytest.fixture
def saved(tmp_path):
    minimize(480, jaxes.CMSA()).save(tmp_path / "run.npz")
    return tmp_path / "run.npz"


def test_resuming_in_a_new_process_equals_running_straight(saved):
    code = f"""
import jaxes, numpy as np
from tests.helpers import Counted
path = {str(saved)!r}
options = {{"max_evals": 1200, "jit": False, "resume": path, "final_check": False}}
jaxes.minimize(Counted(), np.zeros(5), **options).save(path)
"""
    subprocess.run([sys.executable, "-c", code], check=True, timeout=200)
    resumed, straight = jaxes.load(saved), minimize(1200, jaxes.CMSA())
    assert resumed.num_generations == 100 and resumed.strategy_json == straight.strategy_json
    np.testing.assert_array_equal(resumed.state.stream.key, straight.state.stream.key)
    np.testing.assert_allclose(resumed.x, straight.x, rtol=1e-6)  # compiled with other options


def test_awkward_pytree_round_trips(tmp_path):
    x0 = {"a/b": jnp.ones((2, 3)), "c": [jnp.float32(1), (jnp.ones(4, jnp.bfloat16), None)]}

    def fn(x):
        return sum(jnp.sum(leaf.astype(float) ** 2) for leaf in jax.tree.leaves(x))

    result = jaxes.minimize(
        fn, x0, jaxes.OnePlusOne(), max_evals=30, bounds=(-2, 2), key=jax.random.PRNGKey(1)
    )
    result.save(tmp_path / "no suffix")
    loaded = jaxes.load(tmp_path / "no suffix")
    assert_same(loaded, result)
    assert loaded.x["c"][1][0].dtype == jnp.bfloat16
    assert "x.c.1.0[3]" in loaded.to_dataframe()


def test_equinox_model(tmp_path):
    equinox = pytest.importorskip("equinox")
    model = equinox.nn.MLP(1, "scalar", 2, 1, key=jax.random.key(0))
    result = jaxes.minimize(
        lambda m: (m(jnp.ones(1)) - 3) ** 2, model, jaxes.OnePlusOne(), max_evals=300
    )
    result.save(tmp_path / "model.npz")
    assert jaxes.load(tmp_path / "model.npz", like=model).x(jnp.ones(1)) == pytest.approx(
        3, abs=0.01
    )
    assert len(jaxes.load(tmp_path / "model.npz").x) == 4


def rewrite(path, **header_changes):
    with np.load(path) as archive:
        arrays = dict(archive)
    header = json.loads(arrays["header"].item()) | header_changes
    np.savez(path, **arrays | {"header": json.dumps(header)})


@pytest.mark.parametrize(
    ("damage", "options", "message"),
    [
        (lambda p: p.write_bytes(p.read_bytes()[:2000]), {}, "damaged"),
        (lambda p: p.write_bytes(b""), {}, "damaged"),
        (lambda p: p.write_text("run,x\n"), {}, "damaged"),
        (lambda p: np.savez(p, x=1), {}, "not written by jaxes"),
        (lambda p: rewrite(p, version=99), {}, "version 99.*Upgrade"),
        (lambda p: None, {"es": jaxes.OnePlusOne()}, "used CMSA"),
        (lambda p: None, {"x0": np.ones(4)}, "shapes of x0"),
        (lambda p: None, {"maximize": True}, "maximize"),
        (lambda p: None, {"bounds": (-9, 9)}, "other bounds"),
        (lambda p: None, {"max_evals": 100}, "has spent 480"),
    ],
)
def test_a_file_that_does_not_fit_is_refused_and_left_alone(saved, damage, options, message):
    damage(saved)
    before = saved.read_bytes()
    with pytest.raises(ValueError, match=message):
        minimize(**{"max_evals": 600} | options, resume=saved)
    assert saved.read_bytes() == before


def test_a_full_disk_leaves_the_old_file_whole(saved, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    before, result = saved.read_bytes(), minimize(24, jaxes.CMSA())
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        result.save(saved)
    assert saved.read_bytes() == before and list(saved.parent.iterdir()) == [saved]


def test_tables(saved):
    pytest.importorskip("pandas")
    runs = jaxes.sweep(Bowl(), X0.astype(np.float32), jaxes.CMSA(), num_runs=4, max_evals=100)
    table, history = runs.to_dataframe(), runs.to_dataframe("history")
    np.testing.assert_array_equal(table["x[4]"], runs.x[:, 4])
    np.testing.assert_array_equal(history[history.num_evals == 100].regret, table.regret)
    np.testing.assert_array_equal(history[history.run == 2].sigma, runs.history["sigma"][2])
    assert jaxes.load(saved).to_dataframe().status.tolist() == ["BUDGET_SPENT"]


@pytest.mark.filterwarnings("ignore")
def test_state_round_trips_through_orbax(tmp_path):
    ocp = pytest.importorskip("orbax.checkpoint")
    es = jaxes.PcCMSA()
    state = es.init(1, {"w": jnp.ones(3)}, bounds=(-2, 2))
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "state", state)
        checkpointer.wait_until_finished()
        restored = checkpointer.restore(
            tmp_path / "state", es.init(0, {"w": jnp.zeros(3)}, bounds=(-1, 1))
        )
    assert_same(restored, state)


def test_a_file_of_format_version_1_opens_whole_and_goes_on():
    stored = jaxes.load(FIXTURES / "version-1.npz")
    with np.load(FIXTURES / "version-1.npz") as raw:
        np.testing.assert_array_equal(stored.x["w"], raw["x"][:, 1:])
        np.testing.assert_array_equal(stored.history["sigma"], raw["history/sigma"])
        kept = Counter(leaf.tobytes() for leaf in jax.tree.leaves(stored.state))
        assert Counter(raw[name].tobytes() for name in raw if name.startswith("state/")) <= kept
    assert stored.num_evals.tolist() == [200, 198] and stored.labels["seed"].tolist() == [0, 1]
    x0 = {"b": np.float32(1), "w": np.ones(2, np.float32)}
    options = {"num_runs": 2, "max_evals": 600, "jit": False, "resume": FIXTURES / "version-1.npz"}
    resumed = jaxes.sweep(lambda x: x["b"] ** 2 + x["w"] @ x["w"], x0, **options)
    assert np.all(resumed.best_value < stored.best_value) and np.all(resumed.num_evals > 500)


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float8_e5m2])
def test_a_metric_in_a_dtype_that_numpy_lacks_is_saved_and_resumed(dtype, tmp_path):
    def run(max_evals, **options):
        options |= {"max_evals": max_evals, "metrics": {"first": lambda x: x[0].astype(dtype)}}
        return jaxes.minimize(Bowl(), np.float32(X0), jaxes.CMSA(), final_check=False, **options)

    run(120).save(tmp_path / "run.npz")
    assert jaxes.load(tmp_path / "run.npz").history["first"].dtype == dtype
    assert_same(run(240, resume=tmp_path / "run.npz").history, run(240).history)


@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_a_file_keeps_its_permissions(saved, mode):
    saved.chmod(mode)
    jaxes.load(saved).save(saved)
    assert saved.stat().st_mode & 0o777 == mode
