"""Each formula against an experiment. Tolerances cover sampling error and the finite N."""

import numpy as np
import pytest
from scipy import stats

import jaxes
from benchmarks.papers import experiments
from benchmarks.papers.experiments import one_generation, sigma_sa
from jaxes import problems, theory

pytestmark = pytest.mark.xdist_group("theory")
A = np.arange(1.0, 31)


def noisy_ellipsoid(a, strength):
    return problems.ellipsoid(len(a), a, noise=problems.AdditiveNoise(strength))


def test_progress_coefficients():
    mu, lam = [1, 3, 3, 60, 333], [10, 9, 10, 200, 1000]
    wanted = [1.5388, 0.9964, 1.0654, 1.1540, 1.0905]
    np.testing.assert_allclose(theory.progress_coefficient(mu, lam), wanted, atol=1e-4)
    assert theory.progress_coefficient(3, 9, 1, 1) == pytest.approx(0.3903, abs=1e-4)
    limit = stats.norm.pdf(stats.norm.ppf(0.25)) / 0.25
    assert theory.progress_coefficient(250_000, 10**6) == pytest.approx(limit, rel=1e-5)
    best = np.sort(np.random.default_rng(0).normal(size=(400_000, 9)))[:, -3:]
    pairs = (best.sum(axis=1) ** 2 - (best**2).sum(axis=1)) / 6
    assert theory.progress_coefficient(3, 9, 2, 0) == pytest.approx(pairs.mean(), rel=0.01)


def test_progress_rate_and_self_adaptation_response(optimised):
    for sigma, noise in ((0.5, 100.0), (0.3, 0.0)):
        x, new = one_generation(
            sigma_sa(3, 10, 0.05), noisy_ellipsoid(A, noise), np.ones(30), sigma, 400_000
        )
        fall = 1 - np.mean(np.square(x), axis=0, dtype=float)
        np.testing.assert_allclose(
            fall, theory.progress_rate(A, np.ones(30), sigma, noise, 3, 10), atol=0.008
        )
        response = theory.self_adaptation_response(A, np.ones(30), sigma, noise, 3, 10, 0.05)
        assert np.mean(new, dtype=float) / sigma - 1 == pytest.approx(response, abs=2.5e-4)
        assert fall[-1] > 0.1 and abs(response) > 7e-4


@pytest.fixture(scope="module")
def isolation_period():
    """300 generations of a (100, 300)-ES that starts at its steady σ, on a mild ellipsoid."""
    a = np.repeat([1.0, 3.0], 15)
    sigma = theory.steady_state(a, 1.0, 100, 300).sigma
    runs = jaxes.sweep(
        noisy_ellipsoid(a, 1.0),
        np.full(30, 0.12),
        sigma_sa(100, 300),
        num_runs=48,
        sigma0=sigma,
        max_evals=120_000,
        metrics={"squares": lambda x: x**2},
    )
    return a, runs.history


def test_steady_states(optimised, isolation_period):
    a, history = isolation_period
    wanted, late = theory.steady_state(a, 1.0, 100, 300), history["num_generations"][0] > 250
    squares, sigma = history["squares"][:, late].mean(axis=(0, 1)), history["sigma"][:, late].mean()
    distance = np.sqrt(a**2 @ squares)
    assert sigma == pytest.approx(wanted.sigma, rel=0.05)
    assert sigma == pytest.approx(wanted.sigma_simplified, rel=0.05)
    np.testing.assert_allclose(
        squares.reshape(2, -1).mean(axis=1), wanted.y_squared[[0, -1]], rtol=0.2
    )
    assert a @ squares == pytest.approx(wanted.regret, rel=0.15)
    assert distance == pytest.approx(wanted.distance, rel=0.08)
    assert sigma * a.sum() / distance == pytest.approx(wanted.normalised_sigma, rel=0.1)
    assert 1 / (2 * sigma * distance) == pytest.approx(wanted.noise_to_signal, rel=0.1)


def test_general_steady_sigma_on_the_discus():
    wanted = theory.steady_state(np.r_[30, np.ones(29)], 1.0, 333, 1000)
    assert (wanted.sigma, wanted.sigma_simplified) == pytest.approx((0.0637, 0.0623), abs=6e-5)


def test_dynamics_within_an_isolation_period(optimised, isolation_period):
    a, history = isolation_period
    generations, regret = history["num_generations"][0], history["regret"].mean(axis=0)
    squares = theory.isolation_dynamics(a, np.full(30, 0.12), generations, 1.0, 100, 300)
    np.testing.assert_allclose(regret, squares @ a, rtol=0.2)
    bound = theory.isolation_bound(a, regret[0], generations, 1.0, 100, 300)
    assert np.all(regret < 1.2 * bound) and np.all(regret > 0.35 * bound)
    slow = history["squares"][..., :15].mean(axis=(0, 2)) - squares[-1, 0]
    halved = np.interp(-0.5, -slow / slow[0], generations)
    assert halved == pytest.approx(theory.generations_to_reduce(a, 0.5), rel=0.2)


@pytest.mark.parametrize("window", [3, 14])
def test_long_term_dynamics_when_every_window_ends_in_growth(optimised, window):
    a, mu, periods = np.ones(12), 64, 7
    start = np.full(12, 0.1)
    es = jaxes.PcCMSA(window=window - 1, num_parents=mu, significance=1e-30, adapt_covariance=False)
    budget = int(theory.evaluations_after(periods, window, 3 * mu)) + periods * (window - 1)
    sigma = theory.steady_state(a, 1.0, mu, 3 * mu).sigma
    runs = jaxes.sweep(
        noisy_ellipsoid(a, 1.0),
        start,
        es,
        num_runs=12,
        sigma0=sigma,
        max_evals=budget,
        final_check=False,
    )
    assert np.all((runs.num_evals == budget) & (runs.num_generations == periods * window))
    bound = theory.long_term_bound(a, start @ start, periods, window, 1.0, mu / 2, 1.5 * mu)
    assert runs.history["regret"][:, -1].mean() == pytest.approx(bound, rel=0.3)
    late = runs.history["num_evals"][0] > budget / 12
    slope = theory.log_log_slope(
        runs.history["num_evals"][0, late], theory.simple_regret(runs.history["regret"])[late]
    )
    assert slope == pytest.approx(theory.convergence_rate(a, window), abs=0.17)
    assert (window > theory.window_for_full_rate(a)) == (slope < -0.8)


def test_evolution_condition():
    n, sigma = 200, 3.0
    for noise in (4.0, 7.5):
        problem = problems.sphere(n, noise=problems.DistanceNoise(noise))
        x, _ = one_generation(sigma_sa(3, 10, 0.0), problem, np.ones(n), sigma / n**0.5, 4000)
        assert (
            (np.mean(np.square(x), dtype=float) < 1)
            == theory.evolution_condition(sigma, noise, 3, 10)
            == (noise == 4)
        )


def test_theorems_1_and_2_on_a_noisy_linear_function():
    def cdf(q, z):
        return stats.norm.cdf(q - z)

    assert theory.selected_mean(cdf, 0.3, 10) == pytest.approx(1.0654 / 2**0.5, rel=2e-3)
    assert theory.selected_mean(cdf, 0.3) == pytest.approx(1.1590 / 2**0.5, rel=1e-3)


def fnim_progress(y, sigma, epsilon, repeats=None, u=0.0, n=40):
    start = np.r_[u, np.zeros(n - 2), y]
    es = sigma_sa(120, 400, 0.0, repeats)
    x, _ = one_generation(es, problems.fnim(n, 1.0, epsilon), start, sigma, 2000, maximize=True)
    return y - np.mean(x[:, -1], dtype=float)


def test_fnim_progress_rates(optimised):
    model = {"n": 40, "epsilon": 3.0}
    assert fnim_progress(1.5, 0.05, 3.0) == pytest.approx(
        theory.fnim_progress_rate(1.5, 0.05, 0.3, **model), rel=0.1
    )
    for lam in (400, None):
        exact = theory.fnim_progress_by_quadrature(1.5, 0.3, 0.3, **model, u=1.0, lam=lam)
        assert fnim_progress(1.5, 0.3, 3.0, u=1.0) == pytest.approx(exact, rel=0.03)
    averaged = theory.fnim_progress_rate(2.0, 0.1, 0.3, **model, u=2.0, repeats=4)
    # The formula rests on Fisher's approximation of χ².
    assert fnim_progress(2.0, 0.1, 3.0, 4, u=2.0) == pytest.approx(averaged, rel=0.12)


def test_fnim_critical_sigma_is_where_the_origin_turns_unstable(optimised):
    critical = theory.fnim_critical_sigma(0.3, n=400, epsilon=0.2)
    below, above = (fnim_progress(0.1, k * critical, 0.2, n=400) for k in (0.85, 1.15))
    assert below > 0 > above


@pytest.mark.parametrize(
    ("truncation", "repeats", "reference"),
    [(0.4, None, 0.915), (0.6, None, 1.378), (0.4, 4, 1.286)],
)
def test_fnim_steady_state(optimised, truncation, repeats, reference):
    run = {
        k: v.mean()
        for k, v in experiments.fnim_steady_state(
            truncation, 3.0, repeats=repeats, generations=300
        ).items()
    }
    model = {"n": 40, "epsilon": 3.0, "u": run["u"]}
    assert run["y"] == pytest.approx(reference, rel=0.05)
    assert run["y"] == pytest.approx(
        theory.fnim_steady_state(run["sigma"], truncation, **model, repeats=repeats), rel=0.07
    )
    if truncation == 0.6:  # which nearly reaches the robust optimum, √2
        assert 0.58 < theory.fnim_best_truncation(run["sigma"], **model) < 0.63


def test_fnim_best_truncation_and_relative_error_agree_with_the_steady_state():
    model = {"n": 40, "epsilon": 3.0}
    best = theory.fnim_best_truncation(0.2, **model, u=1.0)
    assert theory.fnim_steady_state(0.2, best, **model, u=1.0) == pytest.approx(2**0.5)
    error = theory.fnim_steady_state(0, [0.3, 0.7], **model, repeats=10**4) / 2**0.5 - 1
    np.testing.assert_allclose(
        error, theory.fnim_relative_error([0.3, 0.7], 10**4, epsilon=3.0), rtol=0.02
    )


def test_one_plus_one_and_surrogate_formulas(optimised):
    sigma, noise = np.array([[0.5], [1.2], [3.0]]), np.array([0.0, 2.0, 6.0])
    run = experiments.simulated_surrogate(*np.broadcast_arrays(sigma, noise), 10_000.0)
    np.testing.assert_allclose(run["evaluation_rate"][:, :1], theory.success_rate(sigma), rtol=0.03)
    np.testing.assert_allclose(
        run["gain_per_offspring"][:, :1], theory.one_plus_one_gain(sigma), rtol=0.03
    )
    np.testing.assert_allclose(
        run["evaluation_rate"], theory.evaluation_rate(sigma, noise), rtol=0.03
    )
    np.testing.assert_allclose(
        run["true_positive_rate"], theory.true_positive_rate(sigma, noise), rtol=0.03
    )
    np.testing.assert_allclose(run["gain"], theory.surrogate_gain(sigma, noise), rtol=0.03)
    near = theory.best_surrogate_sigma([1.0, 2.0, 50.0])[:, None] * np.array([0.75, 1, 1.3])
    gain = experiments.simulated_surrogate(near, near * np.array([[1.0], [2.0], [50.0]]), 10_000.0)[
        "gain"
    ]
    assert np.all(np.argmax(gain, axis=1) == 1) and near[2, 1] == pytest.approx(1.224, abs=0.03)


def test_regret_measures():
    values = np.array([[5.0, 3, 2], [3, 1, 2]])
    assert theory.simple_regret(values, 1).tolist() == [3, 1, 1]
    assert theory.cumulative_regret(values, 1).tolist() == [3, 4, 5]
    n = np.array([10.0, 100, 1000])
    assert theory.log_log_slope(n, 7 / n**0.5) == pytest.approx(-0.5)
    np.testing.assert_allclose(theory.regret_exponent(n, 4 / n, 4), -1)
