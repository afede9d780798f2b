"""The Gaussian process of SurrogateCMA and its bounded step, beside plain linear algebra."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

from jaxes.core.precision import enable_x64
from jaxes.models.taylor import Amplitudes, Offsets, Process, Quadratic
from jaxes.models.trust_region import step_within
from jaxes.strategies.surrogate.noise import Misses


@pytest.fixture(autouse=True)
def double():
    with enable_x64(True):
        yield


def test_the_posterior_is_that_of_its_kernel_with_a_free_level():
    rng = np.random.default_rng(0)
    u, values, noise = rng.normal(size=(20, 3)), rng.normal(size=20), rng.uniform(0.5, 2, 20)
    length, tail, rough = 3.0, 0.5, 0.1
    inner, r = u @ u.T, np.linalg.norm(u, axis=1)
    kernel = 300**2 * inner + 100**2 * np.outer(r**2, r**2) + inner**2
    kernel += inner**3 / length**2 + inner**4 / length**4
    kernel += np.diag((tail * r**5 / length**3) ** 2 + (rough * r**2) ** 2 + noise**2)
    inverse = np.linalg.inv(np.block([[kernel, np.ones((20, 1))], [np.ones(20), 0]]))
    *alpha, level = inverse @ np.append(values, 0)

    amplitudes = Amplitudes(*jnp.log(jnp.array([1, length, tail, rough])))
    process = Process.of(amplitudes, Offsets.of(jnp.array(u)), jnp.ones(20, bool), jnp.log(noise))
    weights = process.weights(jnp.array(values)[:, None])[:, 0]
    model, misses = process.quadratic(weights), Misses.of(process, weights, noise, np.zeros(20))
    hessian = 2 * (u.T * alpha) @ u + 2 * 100**2 * (r**2 @ alpha) * np.eye(3)
    np.testing.assert_allclose(process.levelling @ values, level, rtol=1e-5)
    np.testing.assert_allclose(model.gradient, 300**2 * u.T @ alpha, rtol=1e-5)
    np.testing.assert_allclose(model.hessian, hessian, rtol=1e-5)
    np.testing.assert_allclose(misses.gaps, alpha / np.diag(inverse)[:20], rtol=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_a_step_within_planes_is_that_of_slsqp(seed):
    rng = np.random.default_rng(seed)
    root, gradient, normals = rng.normal(size=(4, 4)), rng.normal(size=4), rng.normal(size=(6, 4))
    hessian, limits = root @ root.T + 3 * np.eye(4), rng.uniform(0, 0.1, 6)
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    wanted = optimize.minimize(
        lambda p: p @ (gradient + hessian @ p / 2),
        np.zeros(4),
        constraints=optimize.LinearConstraint(normals, ub=limits),
        tol=1e-12,
    ).x
    step, forces = step_within(Quadratic(gradient, hessian), jnp.c_[normals, limits])
    np.testing.assert_allclose(step, wanted, atol=2e-3)
    np.testing.assert_allclose(forces @ normals, -(gradient + hessian @ step), atol=1e-8)
    assert np.any(forces > 0)
