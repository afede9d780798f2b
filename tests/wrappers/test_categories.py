"""`categorical=`, on every path."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxes
from tests.helpers import assert_same

pytestmark = pytest.mark.xdist_group("categories")
# The best category of each lies far from x0's, behind worse ones.
PRICES = {"solver": [2, 9, 9, 9, 0, 9], "metal": [1, 7, 7, 0], "on": [1, 0]}
X0 = {"solver": 0, "metal": -2, "on": 0, "only": 4, "z": 0.0}
SPACE = {
    "bounds": (
        {"solver": 0, "metal": -2, "on": 0, "only": 4, "z": -5},
        {"solver": 5, "metal": 1, "on": 1, "only": 4, "z": 5},
    ),
    "categorical": {name: name != "z" for name in X0},
}
BEST = {"solver": 4, "metal": 1, "on": 1, "only": 4}


def cost(x, noise, key):
    price = sum(jnp.array(row)[jnp.int32(x[name] - X0[name])] for name, row in PRICES.items())
    return price + (x["z"] - x["solver"] / 8) ** 2 + noise * jax.random.normal(key)


@pytest.mark.parametrize(
    ("name", "noise"), [("NoisyCMA", 0.0), ("NoisyCMA", 1.0), ("OnePlusOne", 0.0)]
)
def test_the_best_categories_are_found_with_their_own_best_value(name, noise):
    options = {"num_runs": 8, "max_evals": 10_000, "args": (noise,)}
    runs = jaxes.sweep(cost, X0, getattr(jaxes, name)(), **options, **SPACE)
    for field, best in BEST.items():
        np.testing.assert_array_equal(runs.x[field], best)
    np.testing.assert_allclose(runs.x["z"], 0.5, atol=0.15)


def test_the_first_samples_favour_x0_and_know_no_order():
    es = jaxes.CMSA(population_size=20_000)
    state = es.init(0, np.float32([3, 0]), 1e-3, (0, 5), categorical=[True, False])
    assert state.x[0] == 3
    values, counts = np.unique(es.ask(state).x[:, 0], return_counts=True)
    assert values.tolist() == [0, 1, 2, 3, 4, 5] and counts[3] > 1.5 * counts[2]
    np.testing.assert_allclose(np.delete(counts, 3), np.delete(counts, 3).mean(), rtol=0.08)


def test_a_file_and_a_pickle_go_on(tmp_path):
    def run(max_evals, **options):
        return jaxes.sweep(
            cost, X0, num_runs=8, max_evals=max_evals, args=(1.0,), **SPACE | options
        )

    run(300).save(tmp_path / "runs.npz")
    assert_same(run(900, resume=tmp_path / "runs.npz"), run(900, resume=run(300)))
    with pytest.raises(ValueError, match="other integrality, log_scale, categorical"):
        run(900, resume=tmp_path / "runs.npz", categorical=False, integrality=SPACE["categorical"])
    optimizer = jaxes.Optimizer(X0, jaxes.OnePlusOne(), **SPACE)
    assert pickle.loads(pickle.dumps(optimizer)).ask() == optimizer.ask()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, r"x\[1\] is categorical, so it needs finite bounds"),
        ({"bounds": (1, None)}, "needs finite bounds"),
        ({"bounds": (1, 4), "log_scale": True}, "cannot have a log scale"),
        ({"bounds": (0, 1000)}, "more than 1,000 categories"),
    ],
)
def test_wrong_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        jaxes.minimize(jnp.sum, [1, 1], max_evals=99, categorical=[False, True], **options)
