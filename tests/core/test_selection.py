import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from jaxes.core import selection

WIDTH = 64
numbers = st.floats(width=32, allow_nan=False, allow_subnormal=False, min_value=-(2.0**127))
values = st.lists(
    numbers | st.sampled_from([0.0, -0.0, 1.0, np.inf]), min_size=WIDTH, max_size=WIDTH
)
METHODS = [
    jax.jit(selection.best_by_bisection),
    jax.jit(lambda v, count: selection.ranks_by_pairs(v) < count),
    jax.jit(lambda v, count: selection.ranks_by_sorting(v) < count),
    jax.jit(lambda v, count: selection.ranks_by_digits(v) < count),
]
best_rows = jax.jit(selection.best_rows, static_argnums=4)


@pytest.mark.parametrize("width", [40, 600, 2**16])
def test_ranks_and_margins_equal_scipys(width):
    rng, live = np.random.default_rng(0), np.arange(width) < width - 6
    values = rng.choice(np.float32([*rng.normal(size=width // 2), np.inf, 0.0, -0.0]), width)
    values[~live] = np.inf
    ranks, margins = jax.jit(lambda v: (selection.ranks(v), selection.margins(v, live)))(values)
    np.testing.assert_array_equal(ranks, stats.rankdata(values, "ordinal") - 1)
    np.testing.assert_array_equal(margins[live], 2 * stats.rankdata(values[live]) - 1 - live.sum())


@given(values, st.integers(1, WIDTH))
def test_every_method_equals_a_stable_sort(values, count):
    values = np.array(values, np.float32)
    wanted = np.sort(np.argsort(values, kind="stable")[:count])
    for method in METHODS:
        np.testing.assert_array_equal(np.flatnonzero(method(values, count)), wanted)


@given(values, st.integers(1, WIDTH), st.floats(0, 1))
def test_streamed_selection_equals_a_stable_sort(values, size, share):
    values = np.where(np.arange(WIDTH) < size, np.array(values, np.float32), np.float32(np.inf))
    count = max(1, int(share * size))
    rows = best_rows(values, size, count, values.min(), 4)
    np.testing.assert_array_equal(rows[:count], np.sort(np.argsort(values, kind="stable")[:count]))


def test_runs_with_different_counts_under_vmap():
    values = np.random.default_rng(0).integers(20, size=(5, 300)).astype(np.float32)
    counts = np.array([1, 7, 100, 299, 300])
    ranks = np.argsort(np.argsort(values, kind="stable"))
    np.testing.assert_array_equal(
        jax.vmap(selection.best_mask)(values, counts), ranks < counts[:, None]
    )


def test_a_tpu_orders_float64_without_its_bits(x64):
    rng = np.random.default_rng(0)
    close = rng.normal(size=(20, 1)) * 10.0 ** rng.integers(-20, 20, (20, 1))
    values = np.append(close * (1 + 1e-11 * rng.permutation(20)), [0.0, np.inf, -np.inf])
    np.testing.assert_array_equal(
        np.argsort(selection._bits_of_halves(jnp.asarray(values))), np.argsort(values)
    )
    text = jax.export.export(jax.jit(selection.ranks), platforms=["tpu"])(values).mlir_module()
    casts = [line for line in text.splitlines() if "stablehlo.bitcast_convert" in line]
    assert casts and not any("f64" in line for line in casts)
