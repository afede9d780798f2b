import jax
import numpy as np
import pytest
from scipy import stats

import jaxes
from jaxes import problems

X = np.array([1.0, 2.0, 3.0], np.float32)


@pytest.mark.parametrize(
    ("problem", "value"),
    [
        (problems.sphere(3), 14),
        (problems.ellipsoid(3), 36),
        (problems.ellipsoid(3, "quadratic"), 98),
        (problems.ellipsoid(3, [2, 1, 1]), 15),
        (problems.ellipsoid(3, condition=100), 941),
        (problems.cigar(3, 10), 131),
        (problems.discus(3, 10), 23),
        (problems.linear_sphere(3), 14**0.5),
        (problems.cubic_sphere(3), 14**1.5),
        (problems.schwefel(3), 46),
        (problems.quartic(3), 3),
        (problems.rosenbrock(3), 201),
        (problems.rastrigin(3, shift=0.5), 68.75),
        (problems.sphere(3, rotation=4, shift=1), 5),
    ],
)
def test_values_and_optima(problem, value):
    assert problem(X) == pytest.approx(value, rel=1e-5)
    assert problem(problem.optimum) == pytest.approx(0, abs=1e-9)


def test_rotation_mixes_coordinates_and_keeps_the_spectrum():
    hessian = jax.jit(jax.hessian(problems.ellipsoid(3, rotation=0).regret))(X)
    np.testing.assert_allclose(np.linalg.eigvalsh(hessian), [2, 4, 6], rtol=1e-5)
    assert abs(hessian[0, 1]) + abs(hessian[0, 2]) > 0.1


def noisy_values(fn):
    keys = jax.random.split(jax.random.key(0), 20_000)
    return np.asarray(jax.jit(jax.vmap(lambda key: fn(X, key=key)))(keys))


@pytest.mark.parametrize(
    ("noise", "deviation"),
    [
        (problems.AdditiveNoise(2.0), 2),
        (problems.MultiplicativeNoise(0.5), 18),
        (problems.DistanceNoise(0.5), 0.5 * 2 * 98 / 6),
    ],
)
def test_gaussian_noise(noise, deviation):
    values = noisy_values(problems.ellipsoid(3, noise=noise))
    assert values.mean() == pytest.approx(36, abs=0.03 * deviation)
    assert values.std() == pytest.approx(deviation, rel=0.02)


@pytest.mark.parametrize(
    "options",
    [
        {"coefficients": [1, 2]},
        {"coefficients": "cubic"},
        {"rotation": np.ones((3, 3))},
        {"shift": [1, 2]},
    ],
)
def test_bad_options(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        problems.ellipsoid(3, **options)


@pytest.mark.parametrize(
    ("noise", "law"),
    [
        (problems.LogNormalNoise(0.5), stats.lognorm(0.5, scale=14)),
        (problems.CauchyNoise(2.0), stats.cauchy(14, 2)),
        (problems.ActuatorNoise(0.5), stats.ncx2(3, 14 / 0.25, scale=0.25)),
        (problems.DistanceNoise(1.0), stats.norm(14, 28 / 3)),
    ],
)
def test_noise_on_a_users_objective(noise, law):
    assert stats.kstest(noisy_values(problems.noisy(lambda x: x @ x, noise)), law.cdf).pvalue > 1e-3


def test_nested_noises_are_independent_and_keep_the_regret():
    problem = problems.noisy(
        problems.sphere(3, noise=problems.AdditiveNoise(3.0)), problems.AdditiveNoise(4.0)
    )
    assert noisy_values(problem).std() == pytest.approx(5, rel=0.02) and problem.regret(X) == 14
    assert not hasattr(problems.noisy(abs, problems.AdditiveNoise()), "regret")


@pytest.mark.parametrize(("epsilon", "last"), [(3.0, 2**0.5), (0.5, 0)])
def test_fnim(epsilon, last):
    problem = problems.fnim(3, 1.0, epsilon)
    assert noisy_values(problem).mean() == pytest.approx(float(problem.expected_value(X)), rel=5e-3)
    np.testing.assert_allclose(problem.optimum, [0, 0, last], rtol=1e-6)
    nearby = problem.optimum[None] + 0.1 * np.r_[np.eye(3), -np.eye(3)]
    assert np.all(jax.vmap(problem.regret)(nearby) > 0)
    with pytest.raises(ValueError, match="maximize=True"):
        jaxes.minimize(problem, X, max_evals=10)
