import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxes
from jaxes.space.box import Box
from jaxes.space.space import Start

BOX = Box(
    *np.array([[0, -np.inf, 2, -np.inf], [1, 3, np.inf, np.inf], [0.05, 0.5, 0.5, 0.5]], np.float32)
)
fold, unfold = jax.jit(Box.fold), jax.jit(Box.unfold)


@given(st.floats(-1e4, 1e4))
def test_fold_lands_in_the_box_and_unfold_inverts_it(y):
    x = fold(BOX, np.full(4, y, np.float32))
    assert np.all((BOX.lower <= x) & (x <= BOX.upper))
    assert x[3] == pytest.approx(y)
    np.testing.assert_allclose(fold(BOX, unfold(BOX, x)), x, atol=1e-5)


def test_fold_has_a_continuous_slope_and_piles_nothing_on_the_faces(x64):
    y = np.linspace(-6, 6, 120_001)
    x = np.asarray(fold(jax.tree.map(np.float64, BOX), np.tile(y[:, None], 4)))
    slope = np.diff(x, axis=0) / 1e-4
    assert np.abs(slope).max() < 1 + 1e-6 and np.abs(np.diff(slope, axis=0)).max() < 2e-3
    assert np.mean((x == BOX.lower) | (x == BOX.upper)) < 1e-4
    assert x[:, 0].min() < 1e-6 and x[:, 0].max() > 1 - 1e-6


@pytest.mark.parametrize(
    ("x0", "options", "message"),
    [
        ([0.5, 0.5], {"bounds": (np.array([0, 2]), 1)}, r"lower bound of x\[1\]"),
        ({"m": 9.0}, {"bounds": (0, 1)}, r"outside the bounds: x\['m'\]"),
        ([0.5] * 3, {"bounds": [(0, 1)] * 3}, r"\(lower, upper\)"),
        ([0.5, 0.5], {"bounds": [(0, 1), (0, 1)]}, "pair"),
        ([1.0, 3.0], {"bounds": ((0, 2), (1.5, 9))}, "pair"),
        ([0.5, 0.5], {"bounds": np.array([[0, 1], [0, 1]])}, r"\(lower, upper\)"),
        ([0.5] * 3, {"bounds": (np.zeros(2), 1)}, r"shape \(2,\)"),
        ([0.5, np.nan], {}, r"finite.*x\[1\]"),
        ([0.5], {"sigma0": 0}, "positive"),
        ({"a": 1.0}, {"sigma0": [1.0, 2.0]}, "structure of x0"),
    ],
)
def test_bad_start_names_the_cause(x0, options, message):
    with pytest.raises(ValueError, match=message):
        jaxes.CMSA().init(0, x0, **options)


@pytest.mark.parametrize("x0", ["one", [], np.ones(2, complex), {"key": jax.random.key(0)}])
def test_x0_without_real_numbers(x0):
    with pytest.raises(TypeError, match="real numbers"):
        jaxes.CMSA().init(0, x0)


def test_lists_of_lower_and_upper_bounds_are_read_as_such():
    lower, upper = Start.read([0.5, 0.5], 1, ([0, -1], [1, 2])).bounds
    assert (lower.tolist(), upper.tolist()) == ([0, -1], [1, 2])


def test_bounds_hold_after_rounding_to_each_leaf():
    x0 = {"a": jnp.full(2, 0.2, jnp.bfloat16), "b": np.float32(0.3)}
    es = jaxes.CMSA(population_size=2000)
    for leaf in es.ask(es.init(0, x0, bounds=(0.101, 0.3))).x.values():
        leaf = np.asarray(leaf).astype(float)
        assert 0.101 <= leaf.min() < 0.11 and 0.29 < leaf.max() <= 0.3


def test_sigma0_scales_each_coordinate():
    es = jaxes.CMSA(population_size=2000, tau=0.0)
    x = es.ask(es.init(0, {"a": 1.0, "b": 50.0}, sigma0={"a": 0.01, "b": 20})).x
    np.testing.assert_allclose([x["a"].std(), x["b"].std()], [0.01, 20], rtol=0.06)
    np.testing.assert_allclose([x["a"].mean(), x["b"].mean()], [1, 50], rtol=0.03)


def test_invalid_traced_start_gets_a_status():
    init = jax.vmap(lambda x0, s: jaxes.OnePlusOne().init(0, x0, s, bounds=(0, 1)).status)
    status = init(jnp.array([0.5, 2.0, 0.5]), jnp.array([1.0, 1.0, -1.0]))
    assert status.tolist() == [jaxes.Status.RUNNING, *[jaxes.Status.INVALID_INPUT] * 2]


NAMED = {"mass": 1.0, "n": 3, "arm": {"length": np.ones(2), "angle": 0.5}}


def test_entries_that_a_dict_leaves_out_get_the_default():
    bounds = {"mass": (0.1, 5), "arm": {"length": (None, np.array([2, 3]))}}
    start = Start.read(NAMED, {"arm": 0.25}, bounds, integrality={"n": True})
    lower, upper = (start.layout.unflatten(side) for side in start.bounds)
    assert (lower["mass"], upper["mass"]) == pytest.approx((0.1, 5))
    assert upper["arm"]["length"].tolist() == [2, 3] and np.isinf(lower["arm"]["length"]).all()
    assert np.isinf([lower["n"], upper["n"], upper["arm"]["angle"]]).all()
    # The leaves come in the order angle, length, mass, n.
    assert start.sigma.tolist() == [0.25, 0.25, 0.25, 1, 1]
    assert start.scales.integer.tolist() == [False, False, False, False, True]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": {"mas": (0, 5)}}, "bounds names 'mas', but x0 has"),
        ({"bounds": ({"arm": {"width": 0}}, None)}, r"bounds\['arm'\] names 'width'"),
        ({"bounds": {"mass": 5}}, r"bounds\['mass'\] must be a pair"),
        ({"bounds": None, "integrality": {"m": True}}, "integrality names 'm'"),
    ],
)
def test_an_unknown_name_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        Start.read(NAMED, 1.0, **options)
