"""A model of over 2²⁰ weights, whose state is shortened and is overwritten in place."""

import collections
import signal

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxes
from jaxes.lowrank import strategy
from jaxes.space import space
from jaxes.storage.migrations.version_3 import cut_for_a_large_model
from jaxes.utils.pytree import named, num_bytes
from tests.helpers import assert_same

pytestmark = pytest.mark.xdist_group("large models")
X0 = {"w": np.zeros((1100, 1000), np.float32), "b": np.zeros(1000, np.float32)}
ES = jaxes.LowRankES(16)


def loss(x):
    """Only the first three entries of one row matter."""
    return jnp.sum(((jnp.eye(1, 1100) @ x["w"] + x["b"])[0, :3] - 1) ** 2)


def train(fn=loss, **options):
    return jaxes.minimize(fn, X0, ES, **{"sigma0": 0.1, "max_evals": 160} | options)


@pytest.fixture(scope="module")
def whole():
    return train()


def test_it_learns_with_five_arrays_of_the_models_size(whole):
    assert loss(whole.x) < loss(X0) / 10
    assert 5 < num_bytes(whole.state) / num_bytes(X0) < 5.1
    assert not X0["w"].any()


def test_the_short_state_takes_nearly_the_steps_of_the_full_one(monkeypatch):
    def searched(x0):
        state = ES.init(0, x0, 0.1)

        @jax.jit
        def generation(state):
            batch = ES.ask(state)
            return ES.tell(state, batch, jax.vmap(loss)(batch.x))[0]

        return generation(generation(generation(state))).search

    short = searched(X0)
    for module in (strategy, space):
        monkeypatch.setattr(module, "LARGE_MODEL", 2**30)
    # With another type of pytree, nothing that was traced under the other limit is reused.
    full = searched(collections.OrderedDict(sorted(X0.items())))
    assert len(short.path) < 2000 < len(full.path)
    np.testing.assert_allclose(short.sigma, full.sigma, rtol=1e-3)
    assert np.linalg.norm(short.mean - full.mean) < 0.01 * np.linalg.norm(full.mean)
    # A file of format 3 holds the full state.
    migrated = cut_for_a_large_model(named(full), like=named(short))
    assert jax.tree.map(np.shape, migrated) == jax.tree.map(np.shape, named(short))
    assert np.corrcoef(migrated["path"], short.path)[0, 1] > 0.99


def test_results_that_a_callback_keeps_are_not_overwritten(whole):
    kept, copies = [], []

    def keep(result):
        kept.append(result)
        copies.append(jax.tree.map(np.array, (result.x, result.state.search.mean)))

    assert_same(train(callback=keep).x, whole.x)
    assert_same([(result.x, result.state.search.mean) for result in kept], copies)
    assert_same(train(resume=kept[3]).x, whole.x)
    assert_same(kept[3].state.search.mean, copies[3][1])


@pytest.mark.parametrize("presses", [1, 2])
def test_ctrl_c_loses_nothing_and_the_checkpoint_goes_on(presses, whole, tmp_path):
    def press(result):
        for _ in range(presses * (result.num_evals == 48)):
            signal.raise_signal(signal.SIGINT)

    with pytest.warns(UserWarning, match="Interrupted"):
        halted = train(callback=press, checkpoint=tmp_path / "run.npz")
    assert halted.num_evals == jaxes.load(tmp_path / "run.npz").num_evals == 48
    assert_same(train(checkpoint=tmp_path / "run.npz").x, whole.x)


def test_side_results_and_a_resumed_run_with_them():
    def with_aux(x):
        return loss(x), x["b"][0]

    half = train(with_aux, has_aux=True, max_evals=80)
    result = train(with_aux, has_aux=True, resume=half)
    assert result.best_aux == pytest.approx(float(result.best_x["b"][0]), abs=1e-6)


def test_a_model_that_cannot_fit_is_refused_with_its_need():
    huge = np.broadcast_to(np.float32(0), (10**6, 10**6))
    with pytest.raises(MemoryError, match=r"000 parameters needs at least 32,000.0 GB"):
        jaxes.minimize(jnp.sum, huge, ES, max_evals=100)
