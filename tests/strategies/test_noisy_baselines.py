"""ResamplingOnePlusOne, Shamir, PcSigmaSA and Averaged against plain NumPy and the papers."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxes
from jaxes import problems, theory
from jaxes.strategies.shamir_suffix_mean import SuffixMean
from tests.helpers import drive, squares

N = 3


def normals(state, rows, width=N):
    return np.asarray(state.stream.normal(jnp.arange(rows), width, np.float64))


@pytest.mark.parametrize(
    ("es", "repeats"),
    [
        (jaxes.ResamplingOnePlusOne(rate=1.5), lambda n: math.ceil(1.5**n)),
        (jaxes.ResamplingOnePlusOne("polynomial", pool=False), lambda n: n * n),
    ],
)
def test_resampling_equals_the_reference(x64, es, repeats):
    state, rng = es.init(0, np.ones(N)), np.random.default_rng(0)
    x, sigma, y, k = np.ones(N), 1.0, 0.0, 0
    for n in range(1, 22):
        pair, r = np.array([x, x + sigma * normals(state, 1)[0]]), repeats(n)
        values = left = (squares(pair) + 3 * rng.normal(size=(r, 2))).ravel()
        while len(left):
            batch = es.ask(state, 4096)
            np.testing.assert_allclose(batch.x, np.tile(pair, (2048, 1)), rtol=1e-9)
            state, info = es.tell(state, batch, np.resize(left, 4096))
            left = left[int(info.num_evals) :]
        k *= es.pool
        y, k = (k * y + values[::2].sum()) / (k + r), k + r
        x, sigma, k = (pair[1], 2 * sigma, 0) if values[1::2].mean() < y else (x, 0.84 * sigma, k)
    assert state.sigma == pytest.approx(sigma) and state.num_generations == 21
    assert state.num_evals == 2 * sum(map(repeats, range(1, 22)))


def shifted_sphere(d):
    return problems.sphere(d, shift=0.5, noise=problems.AdditiveNoise(1.0))


def test_ten_million_repeats_of_one_point(optimised):
    es = jaxes.ResamplingOnePlusOne(rate=1e7)
    result = jaxes.minimize(
        shifted_sphere(2), np.zeros(2), es, max_evals=2e7 + 5, final_check=False
    )
    assert (result.num_evals, result.num_generations) == (2e7, 1)
    assert result.state.search.value == pytest.approx(
        float(shifted_sphere(2).regret(result.x)), abs=2e-3
    )


def test_shamir_equals_the_reference(x64):
    es, rng = jaxes.Shamir(radius=2.0), np.random.default_rng(0)
    state, iterates = es.init(0, np.zeros(N), sigma0=0.7), [np.zeros(N)]
    for t in range(1, 16):
        r, batch = np.sign(normals(state, 1)[0]), es.ask(state)
        x = iterates[-1] + 0.7 / np.sqrt(N) * r
        np.testing.assert_allclose(batch.x[0], x, rtol=1e-9)
        v = squares(x - 0.5) + rng.normal()
        state, _ = es.tell(state, batch, [v])
        np.testing.assert_allclose(state.x, np.mean(iterates[t // 2 :], axis=0), atol=1e-12)
        w = iterates[-1] - np.sqrt(N) * v / 0.7 * r / (2 * t)
        iterates.append(w * min(1, 2 / np.linalg.norm(w)))


def test_suffix_mean_stays_near_the_exact_one():
    def add(suffix, item):
        suffix = suffix.add(item)
        return suffix, suffix.mean

    t = np.arange(1, 5001)
    means = jax.lax.scan(add, SuffixMean.empty(jnp.zeros(1)), t[:, None].astype(np.float32))[1]
    np.testing.assert_allclose(means[:, 0], (t // 2 + 1 + t) / 2, rtol=2e-3)


def test_shamirs_constant_and_that_it_is_no_simple_es(optimised):
    runs = jaxes.sweep(
        shifted_sphere(4), np.zeros(4), jaxes.Shamir(radius=2.0), num_runs=500, max_evals=4000
    )
    assert theory.simple_regret(runs.history["regret"])[-1] == pytest.approx(
        0.614 * 16 / 4000, rel=0.15
    )
    assert not theory.simple_es_condition(runs.history).holds


def test_pc_sigma_sa_equals_the_reference(x64):
    es, rng = (
        jaxes.PcSigmaSA(truncation=0.3, growth=1.5, smoothing=1 / N, period=2),
        np.random.default_rng(0),
    )
    state, y, sigma, mu, drift = es.init(0, np.ones(N), maximize=True), np.ones(N), 1.0, 4, 0.0
    batch, values = es.ask(state, 400), rng.normal(size=400) - N
    np.testing.assert_array_equal(batch.x[batch.mask], np.ones((4, N)))
    state, level = es.tell(state, batch, values)[0], values[:4].mean()
    for g in range(1, 21):
        lam = -(-10 * mu // 3)
        batch, z = es.ask(state, 400), normals(state, 400, N + 1)[:lam]
        sigmas = sigma * np.exp(z[:, N] / np.sqrt(N))
        x = y + sigmas[:, None] * z[:, :N]
        np.testing.assert_allclose(batch.x[batch.mask], x, rtol=1e-8)
        values = 3 * rng.normal(size=lam) - squares(x)
        state, best = es.tell(state, batch, np.resize(values, 400))[0], np.argsort(-values)[:mu]
        y, sigma = x[best].mean(axis=0), sigmas[best].mean()
        drift, level = (1 - 1 / N) * drift + (values[best].mean() - level) / N, values[best].mean()
        mu = math.ceil(1.5 * mu) if g % 2 == 0 and drift <= 0 else mu
    assert state.search.num_parents == mu > 4


@pytest.mark.parametrize("inner", [jaxes.PcCMSA(), jaxes.OnePlusOne(), jaxes.UHCMA()])
def test_averaged_tells_the_means_and_counts_every_repeat(x64, inner):
    def thrice(x):
        return squares(x) + np.resize([-5.0, np.nan, 5.0], len(x))

    es = jaxes.Averaged(inner, 3)
    averaged = drive(es, es.init(0, np.ones(N)), thrice, 10, 50)
    plain = drive(inner, inner.init(0, np.ones(N)), squares, 10, 16)
    np.testing.assert_allclose(averaged.x, plain.x, rtol=1e-9)
    assert averaged.num_evals == 3 * plain.num_evals
