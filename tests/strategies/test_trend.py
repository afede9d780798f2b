import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxes.strategies.pc_cmsa_trend import LinearTrend, MannKendall

pytestmark = pytest.mark.xdist_group("trend")


@jax.jit
def p_value(empty, values):
    def add(trend, item):
        return trend.add(*item), None

    return jax.lax.scan(add, empty, (jnp.arange(len(values)), values))[0].p_value()


def series(seed, length):
    rng = np.random.default_rng(seed)
    return rng.normal(size=length) + rng.normal() * np.linspace(0, 10 / np.sqrt(length), length)


def regression(values):
    time = np.flatnonzero(np.isfinite(values))
    return stats.linregress(time, values[time].astype(float), alternative="less").pvalue


@pytest.mark.parametrize("length", [3, 4, 5, 6, 11, 151, 9456])
def test_regression_agrees_with_scipy(length):
    for seed in range(20):
        values = series(seed, length).astype(np.float32)
        assert p_value(LinearTrend.empty(np.float32), values) == pytest.approx(
            regression(values), abs=1e-4
        )


@pytest.mark.parametrize(("offset", "scale"), [(1e6, 1), (0, 1e-30), (0, 1e30)])
def test_regression_in_float32_at_extremes_and_with_failures(offset, scale):
    for seed in range(10):
        values = (offset + scale * series(seed, 151)).astype(np.float32)
        values[::5] = np.inf
        assert p_value(LinearTrend.empty(np.float32), values) == pytest.approx(
            regression(values), abs=1e-4
        )


def test_a_perfect_line_is_a_trend_and_a_constant_is_not():
    line = np.arange(11, dtype=np.float32)
    for empty in (LinearTrend.empty(np.float32), MannKendall.empty(11, np.float32)):
        assert p_value(empty, -line) < 1e-4 and p_value(empty, line) > 0.999
        assert p_value(empty, 0 * line) == 1


def test_mann_kendall_agrees_with_scipys_tau():
    for seed in range(10):
        values = np.round(series(seed, 60), 1).astype(np.float32)
        values[7] = np.inf
        kept = values[np.isfinite(values)]
        score = np.sum(np.triu(np.sign(kept[None] - kept[:, None])))
        tau = stats.kendalltau(np.arange(59), kept, method="asymptotic", alternative="less")
        z = stats.norm.ppf(tau.pvalue) * (1 - 1 / abs(score))  # SciPy leaves out continuity
        assert p_value(MannKendall.empty(60, np.float32), values) == pytest.approx(
            stats.norm.cdf(z), abs=1e-5
        )
