import functools

import jax
import numpy as np
import pytest

from jaxes.strategies.common.archive import Archive
from jaxes.strategies.common.gaussian_process import GaussianProcess, factorise, likeliest_length

RNG = np.random.default_rng(0)
POINTS, QUERIES = RNG.normal(size=(12, 3)), RNG.normal(size=(5, 3))
VALUES = np.sin(POINTS).sum(axis=1)


def archive_of(points, values, dtype=np.float64):
    """With three empty slots."""
    padded = np.r_[points, np.ones((3, 3))], np.r_[values, np.full(3, np.inf)]
    return Archive(*(array.astype(dtype) for array in padded), np.uint32(len(values)))


@functools.partial(jax.jit, static_argnums=4)
def predict(archive, queries, length, prior_mean, kernel):
    model = GaussianProcess.fit(archive, archive.points[0], length, prior_mean, kernel)
    return model.mean(queries), model.variance(queries), model.log_likelihood()


@pytest.mark.parametrize(
    ("kernel", "nu", "prior_mean"),
    [("squared-exponential", np.inf, 0.3), ("matern-3/2", 1.5, None), ("matern-5/2", 2.5, 0.3)],
)
def test_equals_scikit_learn(x64, kernel, nu, prior_mean):
    gp = pytest.importorskip("sklearn.gaussian_process")
    prior = VALUES.mean() if prior_mean is None else prior_mean
    scale = abs(VALUES - prior).max()
    peer = gp.GaussianProcessRegressor(gp.kernels.Matern(1.7, nu=nu), alpha=1e-10, optimizer=None)
    mean, deviation = peer.fit(POINTS, (VALUES - prior) / scale).predict(QUERIES, return_std=True)
    ours = predict(archive_of(POINTS, VALUES), QUERIES, 1.7, prior_mean, kernel)
    np.testing.assert_allclose(ours[0], prior + scale * mean, rtol=1e-7)
    np.testing.assert_allclose(ours[1], (scale * deviation) ** 2, rtol=1e-6)
    assert ours[2] == pytest.approx(peer.log_marginal_likelihood_value_)


def test_likeliest_length_is_scikit_learns(x64):
    gp = pytest.importorskip("sklearn.gaussian_process")
    kernel = gp.kernels.ConstantKernel() * gp.kernels.RBF()
    wanted = gp.GaussianProcessRegressor(kernel).fit(POINTS, VALUES).kernel_.k2.length_scale
    archive = archive_of(POINTS, VALUES)
    found = jax.jit(
        lambda: likeliest_length(
            lambda length: GaussianProcess.fit(archive, POINTS[0], length, 0.0), 0.2, 20.0
        )
    )()
    assert found == pytest.approx(wanted, rel=0.12)


@pytest.mark.parametrize("kernel", ["squared-exponential", "matern-5/2"])
def test_float32_at_every_scale_with_duplicates_and_distant_points(kernel):
    def mean(unit):
        points = np.r_[unit * POINTS, unit * POINTS[:4], np.full((2, 3), 1e11)]
        values = unit * np.r_[VALUES, VALUES[:4], 1, 1]
        queries = np.float32(unit * np.r_[QUERIES, POINTS[:2]])
        return (
            predict(
                archive_of(points, values, np.float32), queries, np.float32(1.7 * unit), 0.0, kernel
            )[0]
            / unit
        )

    np.testing.assert_allclose(mean(1.0)[-2:], VALUES[:2], atol=1e-3)
    for unit in (1e-12, 1e8):
        np.testing.assert_allclose(mean(unit), mean(1.0), atol=2e-3)


def test_jitter_grows_only_for_the_run_that_needs_it():
    matrices = np.array([[[1, 0], [0, 1]], [[1, 1.005], [1.005, 1]]], np.float32)
    factors, jitters = jax.jit(jax.vmap(lambda matrix: factorise(matrix, 1e-6)))(matrices)
    np.testing.assert_allclose(jitters, [1e-6, 1e-2], rtol=1e-5)
    assert np.all(np.isfinite(factors))


def test_archive_keeps_the_latest_and_no_failure():
    archive, add = Archive.empty(3, np.zeros(1, np.float32)), jax.jit(Archive.add)
    for value in np.array([1, 2, np.inf, 3, 4], np.float32):
        archive = add(archive, value[None], value)
    assert archive.values.tolist() == archive.points[:, 0].tolist() == [4, 2, 3] and archive.full
