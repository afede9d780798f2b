import jax
import numpy as np
import pytest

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
    return np.asarray(jax.jit(jax.vmap(lambda key: fn(X, key)))(keys))


@pytest.mark.parametrize(
    ("noise", "deviation"),
    [(problems.AdditiveNoise(2.0), 2), (problems.DistanceNoise(0.5), 0.5 * 2 * 98 / 6)],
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
