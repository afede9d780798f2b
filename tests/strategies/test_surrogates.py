"""The screened (1+1)-ESs against a sequential NumPy loop, and against the thesis's figures."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.distance import cdist

import jaxes
from tests.helpers import Counted, sphere

pytestmark = pytest.mark.xdist_group("SurrogateOnePlusOne")
N = 3


@pytest.mark.parametrize(
    ("es", "c1", "c2", "c3", "t"),
    [
        (jaxes.SurrogateOnePlusOne(c1=0.004, max_model_evals=70), 0.004, 0.3, 0.7, 1),
        (jaxes.MetaModelOnePlusOne(threshold=3), 0.2, 0.2, 0.8, 3),
    ],
)
def test_block_screening_equals_the_sequential_rule(x64, es, c1, c2, c3, t):
    state, x, sigma, points = es.init(0, np.ones(N)), np.ones(N), 1.0, [np.ones(N)]
    state, counts, hits = es.tell(state, es.ask(state), [3.0])[0], [], 0
    for _ in range(45):
        z = np.asarray(state.stream.normal(jnp.arange(70), N, np.float64))
        y, up, down = x + sigma * z[0], 0.8, 0.2
        if screened := len(points) >= 4 * N:
            known, gamma, up, down = (
                np.array(points[-4 * N :]),
                -0.5 / (3.5**2 * sigma**2 * N),
                c3,
                c2,
            )
            values = np.sum(known**2, axis=1) - x @ x
            weights = np.linalg.solve(
                np.exp(gamma * cdist(known, known) ** 2) + 1e-10 * np.eye(4 * N), values
            )
            bar, k = 0 if t == 1 else np.sort(values)[t - 1], 0
            while np.exp(gamma * cdist([y], known)[0] ** 2) @ weights > bar and k < 69:
                sigma, k = sigma * np.exp(-c1 / 2), k + 1
                y = x + sigma * z[k]
            counts.append(k + 1)
        batch = es.ask(state)
        np.testing.assert_allclose(batch.x[0], y, rtol=1e-7)
        state, info = es.tell(state, batch, [y @ y])
        points.append(y)
        hits += screened and y @ y < x @ x
        x, sigma = (y, sigma * np.exp(up / 2)) if y @ y < x @ x else (x, sigma * np.exp(-down / 2))
    wanted = {
        "num_model_evals": sum(counts),
        "evaluation_rate": len(counts) / sum(counts),
        "true_positive_rate": hits / len(counts),
    }
    assert jax.tree.map(float, info.diagnostics) == pytest.approx(wanted)
    assert state.num_evals == 46 and (max(counts) == 70 or t > 1)


def normal_start(key):
    return jax.random.normal(key, (10,))


def test_reference_medians_on_the_sphere(optimised):
    def run(es):
        return jaxes.sweep(sphere, normal_start, es, num_runs=101, max_evals=2000, target=1e-8)

    runs = run(jaxes.SurrogateOnePlusOne())
    assert np.median(runs.num_evals) == pytest.approx(221, rel=0.15)
    assert np.median(runs.history["true_positive_rate"][:, -1]) == pytest.approx(0.3, abs=0.05)
    assert np.median(run(jaxes.SurrogateOnePlusOne.kayhani_arnold()).num_evals) == pytest.approx(
        213, rel=0.15
    )


@pytest.mark.parametrize("length_scale", [3.5, None])
def test_a_python_objective_is_spared_as_many_calls(length_scale):
    def calls(es, seed):
        fn = Counted()
        jaxes.minimize(fn, np.ones(5), es, max_evals=2000, target=1e-8, key=seed, jit=False)
        return len(fn.points)

    plain, assisted = (
        np.median([calls(es, seed) for seed in range(3)])
        for es in (jaxes.OnePlusOne(), jaxes.SurrogateOnePlusOne(length_scale=length_scale))
    )
    assert plain / assisted > 3
