"""The Taylor model, its warp and its trust-region step."""

import jax
import numpy as np
import pytest
from scipy.optimize import minimize

from jaxes.core.linalg import eigh
from jaxes.models import taylor, trust_region

RNG = np.random.default_rng(0)
OFFSETS = RNG.normal(size=(24, 3)) * np.geomspace(3, 0.3, 24)[:, None]
HESSIAN, MINIMUM = np.array([[4, 1, 0], [1, 2, -1], [0, -1, 9.0]]), np.array([0.1, -0.05, 0.02])
fit, descend = jax.jit(taylor.fit), jax.jit(trust_region.descend)


def bowl(x):
    return np.einsum("...i,ij,...j", x - MINIMUM, HESSIAN, x - MINIMUM)


def fitted(fn, log_length, log_roughness):
    """With two empty rows, and the best point's own."""
    offsets = np.r_[np.ones((2, 3)), OFFSETS, np.zeros((1, 3))]
    excess = np.r_[np.inf, np.inf, fn(offsets[2:]) - fn(np.zeros(3))]
    prior = taylor.Prior(np.float64(log_length), np.float64(log_roughness), np.zeros(2))
    return fit(offsets, excess, prior, np.zeros(3))


def test_equals_a_plain_gaussian_process(x64):
    def fn(x):
        return bowl(x) + np.sin(x).sum(axis=-1) ** 4

    def kernel(a, b):
        inner, bowls = a @ b.T, (a**2).sum(axis=1)[:, None] * (b**2).sum(axis=1)[None]
        return 300**2 * inner + 100**2 * bowls + inner**2 + inner**3 / 2**2 + inner**4 / 2**4

    model, prior = fitted(fn, np.log(2), np.log(0.1))
    r, (offset, power) = np.linalg.norm(OFFSETS, axis=1), np.exp(prior.warp)
    excess, near = fn(OFFSETS) - fn(np.zeros(3)), np.minimum(r**-2, 1)
    excess /= np.exp(np.average(np.log(excess), weights=near))
    noise = np.diag((0.1 * r**2) ** 2 + (r**5 / 2**3) ** 2)
    weights = np.linalg.solve(kernel(OFFSETS, OFFSETS) + noise, (1 + excess / offset) ** power - 1)

    def mean(p):
        return kernel(p[None], OFFSETS)[0] @ weights

    gradient, hessian = jax.grad(mean)(np.zeros(3)), jax.hessian(mean)(np.zeros(3))
    scale = model.gradient[0] / gradient[0]
    assert scale > 0
    np.testing.assert_allclose(model.gradient, scale * gradient, rtol=1e-5)
    np.testing.assert_allclose(model.hessian, scale * hessian, rtol=1e-5)


@pytest.mark.parametrize("power", [0.5, 1, 1.5])
def test_a_power_of_a_quadratic_is_undone(x64, power):
    model, prior = fitted(lambda x: bowl(x) ** power, 10, -10)
    assert np.exp(prior.warp[1]) == pytest.approx(1 / power, rel=0.02)
    step, curvatures, _ = descend(model)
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
    assert value(step) <= 0.8 * minimize(value, np.zeros(3), constraints=ball).fun


def test_eigh_of_more_matrices_than_one_call_takes():
    matrices = np.float32(RNG.normal(size=(40, 12, 12)))
    matrices += matrices.mT
    values, vectors = jax.vmap(eigh)(matrices)
    np.testing.assert_allclose(vectors * values[:, None] @ vectors.mT, matrices, atol=1e-4)
