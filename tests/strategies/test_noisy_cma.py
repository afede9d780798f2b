import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import rankdata

import jaxes
from benchmarks.problems.formulas import SHAPES, placement
from jaxes.strategies.mirrored.pairs import Noise, level_at, utilities
from tests.helpers import Bowl, squares

pytestmark = pytest.mark.xdist_group("NoisyCMA")


def test_it_is_the_default():
    assert "NoisyCMA" in jaxes.minimize(squares, np.ones(5), max_evals=20, jit=False).strategy_json


@pytest.mark.parametrize(("diagonal", "p"), [(False, 6), (True, 6), (False, 60)])
def test_it_takes_the_steps_of_a_numpy_reference(x64, diagonal, p):
    """Normal noise on a quadratic, so that neither test for a bias has anything to find."""
    n, rng = 6, np.random.default_rng(0)
    es = (jaxes.DiagonalES if diagonal else jaxes.NoisyCMA)(population_size=2 * p + 2)
    precision = min(p / 6, n) ** 0.5
    c = 4 * precision / (n + 4 * precision)
    state, a, sigma = es.init(0, np.ones(n), 0.5), np.eye(n), 0.5
    mean, average, path, lag = np.ones(n), np.ones(n), np.zeros(n), np.zeros(n)
    level = pair_level = power = age = floors = 0
    for _ in range(40):
        batch = es.ask(state)
        x = np.asarray(batch.x)
        f = x**2 @ np.arange(1, n + 1) + rng.normal(size=len(x))
        state, _ = es.tell(state, batch, f)
        np.testing.assert_allclose(x[::2] + x[1::2], [2 * mean] * (p + 1), atol=1e-9)
        z = np.linalg.solve(sigma * a, (x[2::2] - mean).T).T

        level += (2 * np.mean(abs(f[0] - f[1]) > abs(f[4:] - f[2:-2])) - level) / 10
        pair_level += (2 * np.mean(abs(f[0] - f[1]) > abs(f[2::2] - f[3::2])) - pair_level) / 10
        b = min(level, 1)
        rate = (1 + age / (2.5 * n)) ** -0.5 / (1 + 1.5 * b)
        u = np.log(rankdata(f[2:])).mean() - np.log(rankdata(f[2:]))
        u /= np.linalg.norm(u)
        w = np.where(u > 0, u, (1 + b) / 2 * u)
        descent, s, radii = (w[::2] - w[1::2]) @ z, u[::2] + u[1::2], np.mean(z**2, axis=1)
        step = rate * 2.2 * (precision / (2 * p)) ** 0.5 * descent
        step *= min(1, 1.6 * (1 / precision + precision * n / p) ** 0.5 / np.linalg.norm(step))
        mean = mean + sigma * a @ step
        path = (1 - c) * path + (c * (2 - c)) ** 0.5 * descent
        chance, whole = np.sum((w[::2] - w[1::2]) ** 2), np.mean(descent**2)
        power += c * (2 - c) * (6 / p * chance + (1 - 6 / p) * whole - power)
        length = path @ path / power / n
        pull = np.diag(2 * abs(path) / power**0.5) if diagonal else np.outer(path, path) / power
        delta = 3.5 * p**0.5 * z.T * (s / radii) @ z + pull - np.trace(pull) / n * np.eye(n)
        delta *= rate / 2 * min(((n + 2) / 3 if diagonal else 1) / ((n + 2) ** 2 + p), 1 / (3 * p))
        a = a @ (np.diag(np.exp(np.diag(delta))) if diagonal else np.eye(n) + delta)
        scale = np.linalg.norm(a) / n**0.5
        free = c / 4 * (length - 1) + 0.6 * precision * s @ radii / (2 * p) ** 0.5
        free = np.exp(min(rate**0.5 * free, max(0.5 / n**0.5, 6 / p)))
        floor = min(1.5 * level, pair_level * np.pi / 4 / np.arctan(0.5**0.5)) ** 0.1
        change = max(free, min(floor, 0.8 * 0.5 / scale / sigma))
        a, sigma, lag = a / scale, sigma * scale * change, lag + step
        floors += change > free
        age = (age + 1) * min(1, 20 * b * precision / (2 * p * lag @ lag / n)) ** 0.1
        share = 1 / (1 + age / 2 * (1 - rate) ** 2)
        average, lag = average + share * (mean - average), (1 - share) * lag / change
    assert 0 < floors < 40 and age > 5
    np.testing.assert_allclose([*state.x, state.sigma], [*average, sigma], rtol=1e-6)


def test_utilities_treat_ties_and_failures_evenly_and_leave_padding_out():
    values, live = np.float32([[1, 1], [0, np.inf], [np.inf, 5], [np.inf] * 2]), np.arange(4) < 3
    wanted = np.log(rankdata(values[:3])).mean() - np.log(rankdata(values[:3]))
    found = utilities(values, live).ravel()
    np.testing.assert_allclose(found, [*wanted / np.linalg.norm(wanted), 0, 0], atol=1e-6)


def test_it_measures_the_noise():
    runs = jaxes.sweep(Bowl(noise=0.3), np.full(5, 2, np.float32), num_runs=4, max_evals=4000)
    assert np.median(runs.history["noise"][:, -10:]) == pytest.approx(0.3, rel=0.25)


def test_it_recommends_no_point_where_the_objective_fails():
    runs = jaxes.sweep(
        Bowl(noise=1.0, fails_below=0.5), np.full(5, 2, np.float32), num_runs=4, max_evals=4000
    )
    assert np.all(runs.x[:, 0] > 0.5) and np.all(runs.history["regret"][:, -1] < 2)


def ends(fn, max_evals):
    """The recommendations of five runs on `fn(squared distance, rng)`."""
    for seed in range(5):
        rng = np.random.default_rng(seed)
        optimizer = jaxes.Optimizer(np.full(5, 2.0), sigma0=2, max_evals=max_evals, key=seed)
        while not optimizer.done:
            optimizer.tell(fn(squares(optimizer.ask()), rng))
        yield optimizer.result.x


def test_rare_outliers_do_not_stall_it():
    def spiked(f, rng):
        return f + np.where(rng.random(len(f)) < 0.1, rng.standard_cauchy(len(f)), 0)

    assert np.median([squares(x) for x in ends(spiked, 8000)]) < 1e-8


def test_frequent_outliers_of_either_sign_do_not_hold_it_wide():
    def spiked(f, rng):
        return f + np.where(rng.random(len(f)) < 0.2, rng.standard_cauchy(len(f)), 0)

    assert np.median([squares(x) for x in ends(spiked, 20_000)]) < 1e-8


def test_noise_that_grows_with_f_does_not_drive_it_onto_a_plateau():
    def hollow(f, rng):
        return -np.expm1(-f / 40) * (1 + 0.7 * rng.normal(size=len(f)))

    assert np.median([squares(x) for x in ends(hollow, 8000)]) < 1e-3


def measured(twice, values):
    def add(noise, row):
        return noise.add(*row), noise

    rows = np.float32(twice), np.float32(values)
    return jax.lax.scan(add, Noise(*jnp.zeros(3)), rows)[1]


def test_the_noise_has_the_level_that_theory_gives():
    """True differences that spread by 2 have a variance of 2 in each sample."""
    rng = np.random.default_rng(0)
    noise = measured(rng.normal(size=(8000, 2)), rng.normal(size=(8000, 4, 2)) * (1 + 2) ** 0.5)
    assert noise.level.mean() == pytest.approx(float(level_at(2.0)), rel=0.05)


def test_noise_that_has_been_seen_is_not_forgotten():
    assert measured(np.eye(4000, 2), np.ones((4000, 4, 2))).seen[-1]


def test_shared_keys_come_near_the_optimum_of_the_mean_under_skewed_noise(optimised):
    """A newsvendor: the best order is the demand's 0.8-quantile, and the median slope's is 0.5."""

    def cost(x, key):
        short = jax.random.uniform(key, x.shape) - x
        return jnp.sum(jnp.maximum(0.8 * short, -0.2 * short))

    options = {"num_runs": 8, "sigma0": 0.2, "max_evals": 5000, "share_keys": True}
    assert 0.72 < np.median(jaxes.sweep(cost, np.zeros(1), **options).x) < 0.85


@pytest.mark.parametrize("share_keys", [False, True])
def test_it_outgrows_a_tiny_sigma0_where_the_slope_is_plain(share_keys):
    options = {"num_runs": 4, "sigma0": 1e-3, "max_evals": 4000, "share_keys": share_keys}
    runs = jaxes.sweep(Bowl(noise=1e-4), np.full(5, 2, np.float32), **options)
    assert np.all(runs.history["regret"][:, -1] < 1e-3)


FORMS = ("sphere", "ellipsoid", "Rosenbrock")
# The strengths of additive Gaussian, multiplicative Gaussian and additive Cauchy noise.
NOISES = {"strong": (1, 0, 0), "multiplicative": (0, 0.7, 0), "Cauchy": (0, 0, 0.3)}


def regret_of(x, form, strengths):
    rotation, shift = placement(len(x))
    y = jnp.matmul(x - shift, rotation, precision="highest")
    return jnp.stack([SHAPES[name](jnp, y) for name in FORMS])[form]


def noisy_formula(x, form, strengths, key):
    value, normal = regret_of(x, form, strengths), jax.random.normal(key)
    cauchy = jnp.tan(np.pi / 2 * jax.lax.erf(normal / 2**0.5))
    return value + (strengths[0] + strengths[1] * value) * normal + strengths[2] * cauchy


def test_noise_of_up_to_one_percent_costs_little_more_than_cma(optimised):
    forms, strengths = np.repeat([1, 2, 1, 2], 11), np.zeros((44, 3), np.float32)
    strengths[22:, 1] = 0.01
    options = {"sigma0": 2.0, "max_evals": 10**4, "target": 1e-6, "metrics": {"regret": regret_of}}
    ours, plain = (
        jaxes.sweep(
            noisy_formula, np.zeros(5), es, num_runs=44, per_run_args=(forms, strengths), **options
        )
        for es in (jaxes.NoisyCMA(), jaxes.CMA())
    )
    ours, plain = (np.median(runs.num_evals.reshape(4, 11), axis=1) for runs in (ours, plain))
    assert np.all(ours < 1.3 * plain), ours / plain


def test_regret_on_rotated_formulas(optimised):
    """The bounds lie below what LRA-CMA-ES reaches."""
    count = 31  # Three runs in ten end in Rosenbrock's local minimum, so a median needs many.
    bounds = {
        ("sphere", "strong"): 1e-3,
        ("ellipsoid", "strong"): 1e-3,
        ("ellipsoid", "Cauchy"): 1e-3,
        ("sphere", "multiplicative"): 1e-8,
        ("Rosenbrock", "strong"): 0.5,
        ("Rosenbrock", "multiplicative"): 0.5,
    }
    forms = np.repeat([FORMS.index(form) for form, _ in bounds], count)
    strengths = np.repeat(np.float32([NOISES[noise] for _, noise in bounds]), count, axis=0)
    options = {"sigma0": 2.0, "max_evals": 50_000, "metrics": {"regret": regret_of}}
    runs = jaxes.sweep(
        noisy_formula, np.zeros(5), num_runs=len(forms), per_run_args=(forms, strengths), **options
    )
    for i, (name, bound) in enumerate(bounds.items()):
        own = runs[count * i : count * (i + 1)]
        assert np.median(own.history["regret"][:, -1]) <= bound, name
        if name in (("sphere", "strong"), ("ellipsoid", "strong")):
            assert jaxes.plot.fit_slope(own, span=(1e3, 5e4)).value < -0.9
