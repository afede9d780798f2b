"""CMSA and PcCMSA against plain NumPy fed the same draws, and against the papers' figures."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxes
from jaxes import Status, problems
from jaxes.plot import fit_slope
from jaxes.strategies.common.counts import scale_count
from tests.helpers import drive, squares

pytestmark = pytest.mark.xdist_group("PcCMSA")
N = 4
A = np.array([1.0, 3, 9, 27])


class Reference:
    """Hellwig and Beyer (2020), Algorithm 1, with an explicit C."""

    def __init__(self):
        self.y, self.sigma, self.c = np.ones(N), 1.0, np.eye(N)

    def sample(self, normals):
        self.sigmas = self.sigma * np.exp(normals[:, N] / np.sqrt(2 * N))
        self.s = normals[:, :N] @ np.linalg.cholesky(self.c).T
        return self.y + self.sigmas[:, None] * self.s

    def update(self, values, mu, adapt):
        best = np.argsort(values)[:mu]
        self.y = self.y + np.mean(self.sigmas[best, None] * self.s[best], axis=0)
        self.sigma = self.sigmas[best].mean()
        tau_c = 1 + N * (N + 1) / (2 * mu)
        if adapt:
            self.c = (1 - 1 / tau_c) * self.c + self.s[best].T @ self.s[best] / mu / tau_c


def normals(state, rows):
    return np.asarray(state.stream.normal(jnp.arange(rows), N + 1, np.float64))


@pytest.mark.parametrize("adapt", [True, False])
def test_cmsa_equals_the_reference(x64, adapt):
    es = jaxes.CMSA(12, 4, adapt_covariance=adapt, refactor_every=1)
    state, reference = es.init(0, np.ones(N)), Reference()
    for _ in range(30):
        batch, points = es.ask(state), reference.sample(normals(state, 12))
        np.testing.assert_allclose(batch.x, points, rtol=1e-8, atol=1e-12)
        state, _ = es.tell(state, batch, points**2 @ A)
        reference.update(points**2 @ A, 4, adapt)
    np.testing.assert_allclose(state.x, reference.y, rtol=1e-8)


def test_a_stale_factor_still_accumulates_the_papers_covariance(x64):
    es = jaxes.CMSA(12, 4, refactor_every=3)
    state, c = es.init(0, np.ones(N)), np.eye(N)
    for _ in range(9):
        batch = es.ask(state)
        values = np.asarray(batch.x) ** 2 @ A
        s = ((batch.x - state.x[None]) / batch.draws[0][:, None])[np.argsort(values)[:4]]
        c = (1 - 1 / 3.5) * c + s.T @ s / 4 / 3.5
        state, _ = es.tell(state, batch, values)
    np.testing.assert_allclose(state.search.covariance.factor, np.linalg.cholesky(c), atol=1e-10)


@pytest.mark.parametrize(
    ("thaw", "reduction", "freeze_after"),
    [
        (False, 2**0.5, None),
        (False, 1.0, None),
        (True, 2**0.5, 100),
        (True, 2**0.5, 5),
        (True, 2**0.5, 36),
    ],
)
def test_pc_cmsa_equals_the_reference(x64, thaw, reduction, freeze_after):
    window, rng = 7, np.random.default_rng(0)
    options = {"thaw": thaw, "reduction": reduction, "freeze_after": freeze_after}
    es = jaxes.PcCMSA(window=window, refactor_every=1, **options)
    state, reference = es.init(0, np.ones(N)), Reference()
    mu, adapt, centroids, decisions = 3, True, [], []
    for generation in range(1, 49):
        batch = es.ask(state, capacity=200)
        assert batch.mask.sum() == 3 * mu + 1
        points = np.vstack([reference.y, reference.sample(normals(state, 200)[1 : 3 * mu + 1])])
        np.testing.assert_allclose(batch.x[batch.mask], points, rtol=1e-7, atol=1e-12)
        # An offset that rises and falls by turns forces both verdicts.
        offset = 30 * generation * (1 if generation <= 24 else -1)
        values = points**2 @ A + rng.normal(size=len(points)) + offset
        state, _ = es.tell(state, batch, np.resize(values, 200))
        centroids.append(values[0])
        next_mu = mu
        if generation % (window + 1) == 0:
            fit = stats.linregress(np.arange(window + 1), centroids[-window - 1 :])
            trend = fit.slope < fit.stderr * stats.t.ppf(0.05, window - 1)
            next_mu = max(3, int(mu / reduction)) if trend else 2 * mu
            adapt = trend and (adapt or thaw)
            decisions.append(trend)
        reference.update(values[1:], mu, adapt and generation <= (freeze_after or np.inf))
        mu = next_mu
    assert decisions[2:] == [False, True, True, True]


def test_population_size_is_exact():
    mu = np.array([3, 7, 333_334, 100_000_001], np.int32)
    np.testing.assert_array_equal(scale_count(mu, 1 / np.float32(1 / 3)), 3 * mu)
    np.testing.assert_array_equal(scale_count(mu[:3], 1 / np.float32(0.4)), [7, 17, 833_335])
    np.testing.assert_array_equal(
        scale_count(np.array([3, 6], np.int32), 1 / np.float32(0.3)), [10, 20]
    )


def test_too_small_a_capacity_is_an_error_or_a_status():
    es = jaxes.PcCMSA()
    state = es.init(0, np.ones(N))
    with pytest.raises(ValueError, match="at least 10"):
        es.ask(state, capacity=9)
    refused, info = jax.jit(lambda s: es.tell(s, es.ask(s, capacity=9), jnp.zeros(9)))(state)
    assert info.status == Status.CAPACITY_EXCEEDED and refused.num_evals == 0
    narrow, wide = drive(es, refused, squares, 5), drive(es, state, squares, 5, capacity=100)
    np.testing.assert_allclose(narrow.x, wide.x, rtol=1e-4)
    assert narrow.status == Status.RUNNING and narrow.num_evals == wide.num_evals == 50


def pure_noise(x, key):
    return jax.random.uniform(key)


def test_population_grows_past_a_million():
    es = jaxes.PcCMSA(window=2, num_parents=200_000, significance=1e-6, adapt_covariance=False)
    result = jaxes.minimize(pure_noise, 0.0, es, max_evals=3_100_000, final_check=False)
    assert result.num_evals == 3 * 600_001 + 1_200_001
    assert result.history["population_size"][-1] == 1_200_000


def test_a_cap_is_kept_and_reported():
    es = jaxes.PcCMSA(window=5, max_population_size=30, trend_test="mann-kendall")
    result = jaxes.minimize(pure_noise, 0.0, es, max_evals=2000)
    assert result.status is Status.POPULATION_CAPPED and result.num_evals > 2000 - 31
    assert result.history["population_size"].max() == 30


def test_regret_falls_as_one_over_n_under_strong_noise(optimised):
    problem = problems.sphere(30, noise=problems.AdditiveNoise(1.0))
    runs = jaxes.sweep(problem, np.ones(30), jaxes.PcCMSA(), num_runs=32, max_evals=10**6)
    assert 5.5e-3 / 1.5 < np.median(runs.history["regret"][:, -1]) < 5.5e-3 * 1.5
    assert -1.25 < fit_slope(runs).value < -0.9
    assert np.median(runs.sigma) == pytest.approx((4 * 1.0905 * 30) ** -0.5, rel=0.15)  # Eq. 43


def test_freezing_in_time_keeps_that_rate_on_an_ill_conditioned_problem(optimised):
    a = np.arange(1.0, 11) ** 2
    problem = problems.ellipsoid(10, a, noise=problems.AdditiveNoise(1.0))
    es, grid = jaxes.PcCMSA(window=int(a.sum())), {"freeze_after": [50, 10**6]}
    runs = jaxes.sweep(problem, np.ones(10), es, num_runs=8, max_evals=3e6, grid=grid)
    in_time, late = (runs[runs.labels["freeze_after"] == limit] for limit in grid["freeze_after"])
    assert -1.2 < fit_slope(in_time, span=(1e5, 3e6)).value < -0.85
    assert fit_slope(late, span=(1e5, 3e6)).value > -0.6


def test_population_levels_off_under_distance_dependent_noise(optimised):
    problem = problems.sphere(30, noise=problems.DistanceNoise(10.0))
    runs = jaxes.sweep(problem, np.ones(30), jaxes.PcCMSA(), num_runs=8, max_evals=10**5)
    regret = np.median(runs.history["regret"], axis=0)
    assert regret.max() > 100 and regret[-1] < 1e-2
    assert 12 <= np.median(runs.history["num_parents"].max(axis=1)) <= 48


def test_rotation_does_not_slow_cmsa():
    def cost(rotation):
        problem = problems.ellipsoid(10, condition=1e6, rotation=rotation)
        runs = jaxes.sweep(
            problem,
            problem.rotation.T @ np.ones(10),
            jaxes.CMSA(),
            num_runs=31,
            max_evals=10**5,
            target=1e-8,
        )
        assert np.all(runs.status == Status.TARGET_REACHED)
        return np.median(runs.num_evals)

    assert cost(1) == pytest.approx(cost(np.eye(10)), rel=0.1)


@pytest.mark.parametrize(
    "es",
    [
        jaxes.CMSA(population_size=1),
        jaxes.CMSA(population_size=4, num_parents=4),
        jaxes.PcCMSA(window=1),
        jaxes.PcCMSA(freeze_after=-1),
        jaxes.PcCMSA(truncation=1.5),
        jaxes.PcCMSA(trend_test="eye"),
        jaxes.PcCMSA(max_population_size=5),
    ],
)
def test_bad_options(es):
    with pytest.raises(ValueError, match="must"):
        es.init(0, np.ones(N))
