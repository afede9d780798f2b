"""The Gaussian process of SurrogateCMA and its bounded step, beside plain linear algebra."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

from jaxes.core.linalg import eigh
from jaxes.strategies.surrogate import trust_region
from jaxes.strategies.surrogate.fitting import _likeliest_warp
from jaxes.strategies.surrogate.noise import Misses
from jaxes.strategies.surrogate.taylor import Amplitudes, Offsets, Process, Quadratic
from jaxes.strategies.surrogate.warp import warp

pytestmark = pytest.mark.xdist_group("taylor")
RNG = np.random.default_rng(0)
OFFSETS = RNG.normal(size=(24, 3)) * np.geomspace(3, 0.3, 24)[:, None]
HESSIAN, MINIMUM = np.array([[4, 1, 0], [1, 2, -1], [0, -1, 9.0]]), np.array([0.1, -0.05, 0.02])


def test_the_posterior_is_that_of_its_kernel_with_a_free_level(x64):
    rng = np.random.default_rng(0)
    u, values, noise = rng.normal(size=(20, 3)), rng.normal(size=20), rng.uniform(0.5, 2, 20)
    u[7] = u[3]  # a repeat, which differs by noise alone
    length, tail, rough = 3.0, 0.5, 0.1
    inner, r = u @ u.T, np.linalg.norm(u, axis=1)
    kernel = 300**2 * inner + 100**2 * np.outer(r**2, r**2) + inner**2
    kernel += inner**3 / length**2 + inner**4 / length**4
    kernel += (r[:, None] == r) * ((tail * r**5 / length**3) ** 2 + (rough * r**2) ** 2)
    kernel += np.diag(noise**2)
    inverse = np.linalg.inv(np.block([[kernel, np.ones((20, 1))], [np.ones(20), 0]]))
    *alpha, level = inverse @ np.append(values, 0)

    @jax.jit
    def fit(u, values):
        amplitudes = Amplitudes(*np.log([1, length, tail, rough]))
        process = Process.of(amplitudes, Offsets.of(u), jnp.ones(20, bool), jnp.log(noise))
        weights = process.weights(values[:, None])[:, 0]
        misses = Misses.of(process, weights, noise, np.zeros(20))
        return process.levelling @ values, process.quadratic(weights), misses.gaps

    found_level, model, gaps = fit(u, values)
    hessian = 2 * (u.T * alpha) @ u + 2 * 100**2 * (r**2 @ alpha) * np.eye(3)
    np.testing.assert_allclose(found_level, level, rtol=1e-5)
    np.testing.assert_allclose(model.gradient, 300**2 * u.T @ alpha, rtol=1e-5)
    np.testing.assert_allclose(model.hessian, hessian, rtol=1e-5)
    np.testing.assert_allclose(gaps, alpha / np.diag(inverse)[:20], rtol=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_a_step_within_planes_is_that_of_slsqp(x64, seed):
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
    step, forces = jax.jit(trust_region.step_within)(
        Quadratic(gradient, hessian), np.c_[normals, limits]
    )
    np.testing.assert_allclose(step, wanted, atol=2e-3)
    np.testing.assert_allclose(forces @ normals, -(gradient + hessian @ step), atol=1e-8)
    assert np.any(forces > 0)


@jax.jit
def unwarped_step(excess):
    """The likeliest warp of the values at `OFFSETS`, and the step and curvatures under it."""
    amplitudes, known = Amplitudes(*jnp.array([0.0, 10, 0, -10])), jnp.ones(24, bool)
    process = Process.of(amplitudes, Offsets.of(jnp.array(OFFSETS)), known, jnp.full(24, -jnp.inf))
    best = _likeliest_warp(process, excess, known, jnp.zeros(2))
    weights = process.weights(warp(excess, best[None])[0])[:, 0]
    return best, *trust_region.descend(process.quadratic(weights))[:2]


@pytest.mark.parametrize("power", [0.5, 1, 1.5])
def test_a_power_of_a_quadratic_is_undone(x64, power):
    gaps = np.r_[OFFSETS, np.zeros((1, 3))] - MINIMUM
    values = np.einsum("ki,ij,kj->k", gaps, HESSIAN, gaps) ** power
    excess = values[:-1] - values[-1]
    best, step, curvatures = map(np.asarray, unwarped_step(excess / np.median(excess)))
    assert np.exp(best[1]) == pytest.approx(1 / power, rel=0.02)
    np.testing.assert_allclose(step, MINIMUM, atol=0.005)
    wanted = np.linalg.eigvalsh(HESSIAN)
    np.testing.assert_allclose(curvatures / curvatures[0], wanted / wanted[0], rtol=0.03)


@pytest.mark.parametrize("curvatures", [(5, 20, 90), (0.1, 1, 3), (-2, 0, 1), (0, 0, 0)])
def test_the_step_is_about_the_lowest_in_the_ball(x64, curvatures):
    gradient, curvatures = np.array([1, -2, 0.5]), np.float64(curvatures)

    def value(p):
        return gradient @ p + curvatures @ p**2 / 2

    ball = {"type": "ineq", "fun": lambda p: 1 - p @ p}
    step = trust_region.quadratic_step(gradient, curvatures)
    assert step @ step <= 1 + 1e-12
    assert value(step) <= 0.8 * optimize.minimize(value, np.zeros(3), constraints=ball).fun


def test_eigh_of_more_matrices_than_one_call_takes():
    matrices = np.float32(RNG.normal(size=(40, 12, 12)))
    matrices += matrices.mT
    values, vectors = jax.vmap(eigh)(matrices)
    np.testing.assert_allclose(vectors * values[:, None] @ vectors.mT, matrices, atol=1e-4)
