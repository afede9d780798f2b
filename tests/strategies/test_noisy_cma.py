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
    found = np.ravel(jax.jit(utilities)(values, live))
    np.testing.assert_allclose(found, [*wanted / np.linalg.norm(wanted), 0, 0], atol=1e-6)


def test_it_measures_the_noise():
    runs = jaxes.sweep(Bowl(noise=0.3), np.full(5, 2, np.float32), num_runs=4, max_evals=4000)
    assert np.median(runs.history["noise"][:, -10:]) == pytest.approx(0.3, rel=0.25)


def test_it_recommends_no_point_where_the_objective_fails():
    runs = jaxes.sweep(
        Bowl(noise=1.0, fails_below=0.5), np.full(5, 2, np.float32), num_runs=4, max_evals=4000
    )
    assert np.all(runs.x[:, 0] > 0.5) and np.all(runs.history["regret"][:, -1] < 2)


def rotated(name):
    rotation, shift = placement(5)
    return lambda x: SHAPES[name](jnp, jnp.matmul(x - shift, rotation, precision="highest"))


FORMS = {
    "bowl": lambda x: jnp.sum(x**2),
    **{name: rotated(name) for name in ("sphere", "ellipsoid", "Rosenbrock")},
}
# Each takes the value f, a level s, a normal number z, and two uniform numbers u and v.
NOISES = {
    "additive": lambda f, s, z, u, v: f + s * z,
    "multiplicative": lambda f, s, z, u, v: f * (1 + s * z),
    "Cauchy": lambda f, s, z, u, v: f + s * jnp.tan(np.pi * (v - 0.5)),
    "outliers": lambda f, s, z, u, v: f + jnp.where(u < s, jnp.tan(np.pi * (v - 0.5)), 0),
    "hollow": lambda f, s, z, u, v: -jnp.expm1(-f / 40) * (1 + s * z),
    "severe": lambda f, s, z, u, v: f * u * (1e9 / f) ** (s * v),
}


def regret_of(x, form, noise, level):
    return jax.lax.switch(form, list(FORMS.values()), x)


def noisy_formula(x, form, noise, level, key):
    z, u, v = jax.random.uniform(key, (3,), minval=2**-24)
    draws = regret_of(x, form, noise, level), level, jax.scipy.special.ndtri(z), u, v
    return jax.lax.switch(noise, list(NOISES.values()), *draws)


def solve(form, noise, level, start, strategy=None, **options):
    """32 runs from the point whose coordinates all equal `start`, in one program for all cases."""
    args = np.int32(list(FORMS).index(form)), np.int32(list(NOISES).index(noise)), np.float32(level)
    options |= {"args": args, "metrics": {"regret": regret_of}}
    return jaxes.sweep(
        noisy_formula, np.full(5, start, np.float32), strategy, num_runs=32, **options
    )


def regret(runs):
    """The median over the runs, at their end."""
    return np.median(runs.history["regret"][:, -1])


def test_rare_outliers_do_not_stall_it(optimised):
    assert regret(solve("bowl", "outliers", 0.1, start=2, sigma0=2, max_evals=8000)) < 1e-8


def test_frequent_outliers_of_either_sign_do_not_hold_it_wide(optimised):
    assert regret(solve("bowl", "outliers", 0.2, start=2, sigma0=2, max_evals=20_000)) < 1e-8


def test_noise_that_grows_with_f_does_not_drive_it_onto_a_plateau(optimised):
    assert regret(solve("bowl", "hollow", 0.7, start=2, sigma0=2, max_evals=8000)) < 1e-3


def test_noise_that_spans_many_powers_of_ten(optimised):
    """This is the severe uniform noise of bbob-noisy."""
    assert regret(solve("bowl", "severe", 0.69, start=2, sigma0=2, max_evals=50_000)) < 0.2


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


def test_it_outgrows_a_tiny_sigma0_where_the_slope_is_plain():
    options = {"num_runs": 4, "sigma0": 1e-3, "max_evals": 4000}
    runs = jaxes.sweep(Bowl(noise=1e-4), np.full(5, 2, np.float32), **options)
    assert np.all(runs.history["regret"][:, -1] < 1e-3)


@pytest.mark.parametrize("seed", range(4))
def test_it_outgrows_a_tiny_sigma0_with_shared_keys_too(seed):
    es = jaxes.NoisyCMA()
    state = es.init(seed, np.full(5, 2, np.float32), 1e-3, share_keys=True)
    for _ in range(4000 // es._fixed_size(5)):
        batch = es.ask(state, 64)
        uniform = np.asarray(jax.random.key_data(batch.keys))[:, 0] / 2**32
        values = squares(np.asarray(batch.x)) + 1e-4 * 12**0.5 * (uniform - 0.5)
        state, _ = es.tell(state, batch, np.float32(values))
    assert squares(state.x) < 1e-3


@pytest.mark.parametrize("level", [0, 0.01])
@pytest.mark.parametrize("form", ["ellipsoid", "Rosenbrock"])
def test_noise_of_up_to_one_percent_costs_little_more_than_cma(optimised, form, level):
    def cost(es):
        runs = solve(form, "multiplicative", level, 0, es, sigma0=2, max_evals=10**4, target=1e-6)
        return np.median(runs.num_evals)

    assert cost(jaxes.NoisyCMA()) < 1.3 * cost(jaxes.CMA())


@pytest.mark.parametrize(
    ("form", "noise", "level", "bound"),
    [
        ("sphere", "additive", 1, 1e-3),
        ("ellipsoid", "additive", 1, 1e-3),
        ("ellipsoid", "Cauchy", 0.3, 1e-3),
        ("sphere", "multiplicative", 0.7, 1e-8),
        # Three runs in ten end in Rosenbrock's local minimum, so a median needs many.
        ("Rosenbrock", "additive", 1, 0.5),
        ("Rosenbrock", "multiplicative", 0.7, 0.5),
    ],
)
def test_regret_on_rotated_formulas(optimised, form, noise, level, bound):
    """The bounds lie below what LRA-CMA-ES reaches."""
    runs = solve(form, noise, level, start=0, sigma0=2, max_evals=50_000)
    assert regret(runs) <= bound
    if noise == "additive" and form != "Rosenbrock":
        assert jaxes.plot.fit_slope(runs, span=(1e3, 5e4)).value < -0.9
