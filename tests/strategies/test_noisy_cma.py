import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxes
from benchmarks.problems.formulas import SHAPES, placement
from jaxes.core import rounds
from jaxes.models.average import Average
from jaxes.models.ceiling import Ceiling
from jaxes.models.pairs import Blur, level_at
from tests.helpers import Bowl, drive, squares

pytestmark = pytest.mark.xdist_group("NoisyCMA")


def test_it_is_the_default():
    assert "NoisyCMA" in jaxes.minimize(squares, np.ones(5), max_evals=20, jit=False).recipe


def test_without_noise_it_takes_the_steps_of_cma(x64):
    noisy, plain = (
        drive(es, es.init(0, np.ones(5)), squares, 120, 32)
        for es in (jaxes.NoisyCMA(), jaxes.CMA())
    )
    np.testing.assert_allclose(noisy.x, plain.x, rtol=1e-6)
    assert plain.num_evals < noisy.num_evals < 1.05 * plain.num_evals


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


@pytest.mark.parametrize("asymmetric", [False, True])
def test_the_ceiling_falls_at_an_asymmetric_minimum_only(asymmetric):
    z = np.float32(np.random.default_rng(0).normal(size=(5000, 5)))

    def f(y):
        return squares(y * np.where(asymmetric & (y > 0), 1.5, 1) - 0.1)

    weights = np.float32(f(-z) - f(z))
    one = jnp.float32(1)
    ceiling, fell = Ceiling.at(one, z[0]).add(z, weights, one, one, jnp.int32(100))
    assert fell == asymmetric and (ceiling.height < 1) == asymmetric


def test_the_average_weighs_the_means_by_their_time():
    means, average = np.float32([[0], [3], [1], [7]]), Average.at(jnp.zeros(1))
    for mean in means[1:]:
        average = average.add(mean, False, False)
    np.testing.assert_allclose(average.point, np.average(means, 0, [1, 2, 3, 4]), rtol=1e-6)


def test_blur_has_the_level_that_theory_gives_for_normal_noise():
    rng = np.random.default_rng(0)
    twice, gaps = rng.normal(size=(4000, 2)), abs(rng.normal(size=(4000, 8)) * (2 * 5) ** 0.5)

    def add(blur, row):
        return blur.add(*row), blur.level

    levels = jax.lax.scan(add, Blur.unknown(jnp.float32), (np.float32(twice), np.float32(gaps)))[1]
    assert levels.mean() == pytest.approx(float(level_at(2.0)), rel=0.05)


def test_noise_that_has_been_seen_is_not_forgotten():
    def add(blur, twice):
        return blur.add(twice, jnp.ones(4)), None

    once = jnp.zeros((4000, 2)).at[0, 0].set(1)
    assert jax.lax.scan(add, Blur.unknown(jnp.float32), once)[0].seen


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


def test_streaming_in_blocks_equals_ask_and_tell(x64):
    es, bowl = jaxes.NoisyCMA(), Bowl(noise=1.0)
    told = streamed = es.init(0, np.ones(5))
    for capacity in (12, 20):  # a quiet round, then one of pairs
        batch = es.ask(told)
        told, _ = es.tell(told, batch, jax.vmap(bowl)(batch.x, batch.keys))
        step = jax.jit(rounds.step, static_argnums=(2, 4, 5))
        streamed = step(es, streamed, jax.vmap(bowl), True, capacity, 4)
    np.testing.assert_allclose(streamed.x, told.x, rtol=1e-12)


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


def test_regret_on_rotated_formulas(optimised):
    """The bounds lie below what LRA-CMA-ES reaches."""
    bounds = {
        ("sphere", "strong"): 1e-3,
        ("ellipsoid", "strong"): 1e-3,
        ("ellipsoid", "Cauchy"): 1e-3,
        ("sphere", "multiplicative"): 1e-8,
        ("Rosenbrock", "strong"): 0.5,
        ("Rosenbrock", "multiplicative"): 0.5,
    }
    forms = np.repeat([FORMS.index(form) for form, _ in bounds], 7)
    strengths = np.repeat(np.float32([NOISES[noise] for _, noise in bounds]), 7, axis=0)
    options = {"sigma0": 2.0, "max_evals": 50_000, "metrics": {"regret": regret_of}}
    runs = jaxes.sweep(
        noisy_formula, np.zeros(5), num_runs=len(forms), per_run_args=(forms, strengths), **options
    )
    for i, (name, bound) in enumerate(bounds.items()):
        own = runs[7 * i : 7 * (i + 1)]
        assert np.median(own.history["regret"][:, -1]) <= bound, name
        if name in (("sphere", "strong"), ("ellipsoid", "strong")):
            assert jaxes.plot.fit_slope(own, span=(1e3, 5e4)).value < -0.9
