"""init, ask and tell."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from tests.contract.conftest import each_of
from tests.helpers import sphere, squares

X0 = np.full(5, 2.0, np.float32)
CAPACITY = 64


def test_ask_changes_nothing_and_every_key_is_fresh(es):
    state, keys = es.init(0, X0), []
    for _ in range(3):
        batch = es.ask(state, CAPACITY)
        np.testing.assert_array_equal(batch.x, es.ask(state, CAPACITY).x)
        keys.append(jax.random.key_data(batch.keys))
        state, info = es.tell(state, batch, squares(np.asarray(batch.x)))
        assert info.num_evals == batch.mask.sum() > 0
    assert len(np.unique(np.concatenate(keys), axis=0)) == 3 * CAPACITY


def test_wrong_tell(es):
    state = es.init(0, X0)
    batch = es.ask(state, CAPACITY)
    for shape in ((5,), (CAPACITY, 1)):
        with pytest.raises(ValueError, match=rf"shape \({CAPACITY},\)"):
            es.tell(state, batch, np.zeros(shape))
    values = squares(np.asarray(batch.x))
    told, _ = es.tell(state, batch, values)
    with pytest.raises(ValueError, match="stale"):
        es.tell(told, batch, values)


def _scan(es, x0, fn):
    def round_(state, _):
        batch = es.ask(state, CAPACITY)
        return es.tell(state, batch, jax.vmap(fn)(batch.x))

    return jax.lax.scan(round_, es.init(0, x0), length=3)[0]


def test_float64_scans_and_follows_x0(es, x64):
    leaves = jax.tree.leaves(jax.eval_shape(lambda: _scan(es, np.float64(X0), sphere)))
    assert {leaf.dtype for leaf in leaves if leaf.dtype.kind == "f"} == {np.dtype(np.float64)}


@pytest.mark.parametrize("es", each_of("CMSA", "CrossEntropy"), indirect=True)
@pytest.mark.parametrize("x_type", [np.float32, np.float64])
def test_values_of_float32_take_the_precision_of_x0(es, x64, x_type):
    """The values are converted before a strategy sees them."""

    def run():
        return _scan(es, X0.astype(x_type), lambda x: sphere(x).astype(np.float32))

    leaves = jax.tree.leaves(jax.eval_shape(run))
    assert {leaf.dtype for leaf in leaves if leaf.dtype.kind == "f"} == {np.dtype(x_type)}


@pytest.mark.parametrize("es", each_of("NoisyCMA", "LowRankES", "CrossEntropy"), indirect=True)
def test_awkward_pytree_keeps_structure_and_dtypes(es):
    """A strategy sees a flat vector. Only LowRankES reads the shapes of the leaves."""
    x0 = {"a/b": jnp.ones((2, 3)), "c": [jnp.float32(1), jnp.ones(4, jnp.bfloat16)]}

    def fn(x):
        chex.assert_trees_all_equal_shapes_and_dtypes(x, x0)
        return sum(jnp.sum(leaf.astype(float) ** 2) for leaf in jax.tree.leaves(x))

    x = jax.eval_shape(lambda: _scan(es, x0, fn).x)
    chex.assert_trees_all_equal_shapes_and_dtypes(x, x0)


def test_too_large_is_refused_at_once_or_takes_linear_memory(es):
    try:
        state = jax.eval_shape(lambda: es.init(0, np.zeros(100_000, np.float32)))
    except ValueError as error:
        assert "GB" in str(error)
    else:
        assert sum(leaf.size for leaf in jax.tree.leaves(state)) < 100 * 100_000


def test_restarts_integers_and_categories_keep_the_states_shapes_and_precision(es, x64):
    def run():
        options = {"integrality": np.arange(5) < 2, "restarts": True, "share_keys": True}
        options["categorical"] = np.arange(5) == 0
        state = es.init(0, X0, bounds=(-5, 5), **options)
        return state, jax.lax.scan(round_, state, length=2)[0]

    def round_(state, _):
        batch = es.ask(state, CAPACITY)
        return es.tell(state, batch, jax.vmap(sphere)(batch.x).astype(np.float64))

    first, last = jax.eval_shape(run)
    chex.assert_trees_all_equal_shapes_and_dtypes(first, last)
    leaves = jax.tree.leaves(last)
    assert {leaf.dtype for leaf in leaves if leaf.dtype.kind == "f"} == {np.dtype(np.float32)}
