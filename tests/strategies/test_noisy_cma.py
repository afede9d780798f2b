import jax
import numpy as np
import pytest

import jaxes
from benchmarks import noise_quality
from jaxes.models.optimum import Fit, SkewTest
from tests.helpers import Bowl, drive, squares

pytestmark = pytest.mark.xdist_group("NoisyCMA")


def test_it_is_the_default():
    assert "NoisyCMA" in jaxes.minimize(squares, np.ones(5), max_evals=20, jit=False).recipe


def test_without_noise_it_takes_the_steps_of_cma(x64):
    noisy, plain = (
        drive(es, es.init(0, np.ones(5)), squares, 40, 32) for es in (jaxes.NoisyCMA(), jaxes.CMA())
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


def test_noise_that_grows_with_f_does_not_drive_it_onto_a_plateau():
    def hollow(f, rng):
        return -np.expm1(-f / 40) * (1 + 0.7 * rng.normal(size=len(f)))

    assert np.median([squares(x) for x in ends(hollow, 8000)]) < 1e-3


@jax.jit
def fit(z, values):
    result = Fit.of(
        z, values - jax.numpy.median(values), np.ones(len(z), bool), np.zeros(len(z), bool), 5.0
    )
    return result.step, SkewTest.fresh(z[0]).add(result, len(z)).significant


def test_fit_finds_a_quadratics_optimum_among_outliers_and_tells_an_asymmetric_one():
    rng = np.random.default_rng(0)
    z, optimum = np.float32(rng.normal(size=(20_000, 5))), np.array([0.2, -0.1, 0, 0.1, 0])
    step, skewed = fit(z, np.float32(squares(z - optimum) + rng.standard_cauchy(len(z))))
    np.testing.assert_allclose(step, optimum, atol=0.03)
    assert not skewed and fit(z, np.float32(squares(z * np.where(z > 0, 1.2, 0.8))))[1]


def test_regret_on_the_development_problems(optimised):
    """The bounds lie below what LRA-CMA-ES reaches."""
    bounds = {
        "sphere, strong": 1e-3,
        "ellipsoid, strong": 1e-3,
        "ellipsoid, Cauchy": 1e-3,
        "sphere, multiplicative": 1e-8,
        "Rosenbrock, strong": 0.5,
        "Rosenbrock, multiplicative": 0.5,
    }
    swept = noise_quality.development_sweep(list(bounds), 5, 7)
    for name, bound in bounds.items():
        assert np.median(swept[name].history["regret"][:, -1]) <= bound, name
    for name in ("sphere, strong", "ellipsoid, strong"):
        assert jaxes.plot.fit_slope(swept[name], span=(1e3, 5e4)).value < -0.9
