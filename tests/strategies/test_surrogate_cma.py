"""SurrogateCMA where its model fits, and where it is useless."""

import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxes
from jaxes import Status
from jaxes.strategies.surrogate.turns import Turns
from jaxes.utils.precision import enable_x64
from tests.compiling import optimise

pytestmark = [pytest.mark.usefixtures("optimised"), pytest.mark.xdist_group("surrogate_cma")]

N, ES, BATCHED = 5, jaxes.SurrogateCMA(), jaxes.SurrogateCMA(batch_size=8)
ROTATION = np.float32(np.linalg.qr(np.random.default_rng(0).normal(size=(N, N)))[0])
COEFFICIENTS = (N + 1) * (N + 2) // 2


class Landscape(NamedTuple):
    """A quadratic with its distortions and its noise. The fields are data of one program."""

    root: np.ndarray
    centre: float = 0
    power: float = 1
    scale: float = 1
    blur: float = 0
    offset: float = 0
    ripple: float = 0
    noise: float = 0
    outliers: float = 0
    failures: float = 0
    common: float = 0  # This part of the noise is the same for all points under one key.


def objective(x, land, key):
    bowl = jnp.sum((land.root @ (x - land.centre)) ** 2)
    bowl += land.ripple * jnp.sum(jnp.sin(3 * x) ** 2)
    blur = jnp.exp(land.blur * jnp.sin(1e3 * jnp.log(bowl + 1e-30)))
    own = jax.random.fold_in(key, jax.lax.bitcast_convert_type(x[0], jnp.int32))
    chance, quantile = jax.random.uniform(own, (2,), minval=2**-24)
    value = land.offset + land.scale * bowl**land.power * blur
    value += land.common * jax.random.uniform(key) + land.noise * jax.scipy.special.ndtri(quantile)
    value = jnp.where(chance > 1 - land.failures, jnp.nan, value)
    return jnp.where(chance < land.outliers, 1e6, value)


def eight_runs(es, land, start, bounds=(-np.inf, np.inf), **options):
    """Batches always share their keys, so that each strategy compiles once."""
    options |= {"args": (Landscape(*map(np.float32, land)),), "share_keys": es == BATCHED}
    x0 = np.full(N, start, np.float32)
    return jaxes.sweep(objective, x0, es, num_runs=8, bounds=bounds, **options)


def root_of(curvatures):
    return np.sqrt(curvatures)[:, None] * ROTATION


def sweep(es, condition=100, start=1, max_evals=3000, **distortions):
    """To where the quadratic is 1e-8."""
    land = Landscape(root_of(np.geomspace(1, condition, N)), **distortions)
    target = land.scale * 1e-8**land.power if land.scale > 0 else -np.inf
    return eight_runs(es, land, start, max_evals=max_evals, target=target)


def cost(es, **options):
    return np.median(sweep(es, **options).num_evals)


@pytest.mark.parametrize(
    ("options", "gain"),
    [
        ({}, 5),
        ({"scale": 1e25}, 5),
        ({"scale": 1e-20}, 5),
        ({"power": 0.5}, 5),
        ({"power": 2}, 5),
        ({"condition": 1e6}, 4),
    ],
    ids=str,
)
def test_needs_a_fraction_of_the_evaluations_of_cma(options, gain):
    assert gain * cost(ES, **options) < cost(jaxes.CMA(), **options)


def test_is_about_cma_where_the_model_is_useless():
    runs = sweep(ES, blur=0.7)
    assert np.median(runs.num_evals) < 1.5 * cost(jaxes.CMA(), blur=0.7)
    assert np.mean(runs.history["guided"][runs.history["num_evals"] >= 100]) < 0.5


def test_the_answer_stays_at_the_minimum_when_cma_takes_over():
    runs = sweep(ES, offset=100, max_evals=300)
    assert not np.all(runs.history["guided"][:, -1])
    np.testing.assert_allclose(runs.x, 0, atol=0.01)


@pytest.mark.parametrize("start", [1, 0])
def test_converges_once_three_turns_rest_at_one_point(start):
    runs = sweep(ES, offset=100, start=start)
    assert np.all(runs.status == Status.CONVERGED)
    assert np.median(runs.num_evals) < 400
    np.testing.assert_allclose(runs.x, 0, atol=0.01)


def test_among_many_minima_the_run_ends_and_keeps_the_lowest_that_it_found():
    runs = sweep(ES, condition=1, offset=100, ripple=10, max_evals=12000)
    assert np.all(runs.status == Status.CONVERGED)
    np.testing.assert_array_equal(runs.x, runs.best_x)


def test_values_that_fall_until_they_overflow_are_no_success():
    assert np.all(sweep(ES, scale=-1).status == Status.DIVERGED)


def test_a_failed_turn_earns_cma_as_many_evaluations_and_a_pause_that_doubles():
    step, spell = jax.jit(Turns.after_step, static_argnums=3), 6 * (N + 2)
    turns = Turns.first(N)
    for pause in (spell, 2 * spell):
        for i in range(3 * spell):  # one success in six clears 10% and 15%, but not 20%
            assert i == 0 or turns.wait == 0
            turns = step(turns, i % 6 == 0, False, N)
        assert turns.wait == 3 * spell + pause


def test_in_float64_a_quadratic_costs_few_more_points_than_it_has_coefficients():
    def fn(x):
        return np.sum(np.geomspace(1, 1e6, N) * (ROTATION @ x) ** 2)

    def solve(**options):
        result = jaxes.minimize(
            fn, np.ones(N), ES, max_evals=200, target=1e-8, jit=False, **options
        )
        return result.num_evals

    with enable_x64(True):
        known = np.random.default_rng(0).normal(size=(30, N))
        assert solve() < 4 * COEFFICIENTS
        assert solve(warm_start=(known, [fn(x) for x in known])) < solve() / 2


def test_an_archive_too_small_for_a_slope_is_refused():
    with pytest.raises(ValueError, match=r"archive_size must lie in \[7,"):
        jaxes.SurrogateCMA(archive_size=6).init(0, np.ones(N))


def test_batches_of_eight_need_a_quarter_of_the_rounds():
    def rounds(es):
        def fn(x):
            return np.sum(np.cumsum(x) ** 2)

        options = {"num_runs": 3, "max_evals": 500, "target": 1e-8, "jit": False}
        return np.median(jaxes.sweep(fn, np.ones(N), es, **options).num_evals) / (
            es.batch_size or 1
        )

    one_by_one = rounds(ES)
    optimise(False)  # So few rounds do not repay an optimised program.
    assert rounds(BATCHED) <= one_by_one / 4


@functools.cache
def under_noise(es=ES, max_evals=500, upper=9, **troubles):
    """24 runs on a noisy quadratic whose minimum is at 1."""
    land = Landscape(root_of(np.linspace(1, 30, N)), centre=1, noise=1, **troubles)
    parts = [eight_runs(es, land, -1, (-9, upper), max_evals=max_evals, key=k) for k in range(3)]
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)


def error(runs):
    return np.median(np.sum((runs.x - 1) ** 2, axis=1))


def test_it_finds_the_noise_and_recommends_the_models_minimum():
    runs = under_noise()
    np.testing.assert_allclose(np.median(runs.history["noise"][:, -1]), 1, rtol=0.3)
    # In some runs the luckiest evaluation is one of the final check's, at x itself.
    assert 10 * error(runs) < np.quantile(np.sum((runs.best_x - 1) ** 2, axis=1), 0.75)
    # The trust region shrinks and grows from step to step, so a stretch of each run is judged.
    assert np.all(runs.history["sigma"][:, -10:].max(axis=1) > 0.2) and np.median(runs.sigma) > 1
    assert np.all(sweep(ES).history["noise"] == 0)


@pytest.mark.parametrize("trouble", ["outliers", "failures"])
def test_outliers_and_failures_cost_little(trouble):
    assert error(under_noise(**{trouble: 0.1})) < 3 * error(under_noise())


def test_the_answer_goes_on_gaining_once_the_rows_are_full():
    assert 2 * error(under_noise(max_evals=1000)) < error(under_noise(max_evals=125))


def test_under_noise_a_minimum_on_faces_of_the_box_is_found():
    hessian = ROTATION.T * np.linspace(1, 30, N) @ ROTATION
    wanted = optimize.lsq_linear(
        np.linalg.cholesky(hessian).T, np.linalg.cholesky(hessian).T.sum(1), (-9, 0.8)
    )
    gaps = under_noise(upper=0.8).x - 1
    assert np.median(np.sum(gaps @ hessian * gaps, axis=1)) < 2 * wanted.cost + 0.2


def test_in_a_batch_shared_keys_cancel_common_noise():
    assert error(under_noise(BATCHED, common=1e3)) < 5 * error(under_noise())


def paid_for(fn, x0, es=ES, key=0, **options):
    """The result in float64, and each call's point and value."""
    calls = []

    def counted(x):
        calls.append([*x, fn(x)])
        return calls[-1][-1]

    result = jaxes.minimize(counted, np.float64(x0), es, key=key, jit=False, **options)
    assert result.num_evals == len(calls)
    return result, np.array(calls)


def valley(x):
    return np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def bowl(x):
    return np.sum(np.geomspace(1, 100, N) * x**2)


def cone(x):
    return np.sqrt(bowl(x - 1))


@pytest.mark.parametrize(("fn", "levels"), [(valley, [1e-5, 1e-2]), (cone, [1e-5])])
def test_a_little_noise_costs_at_most_twice_the_evaluations(fn, levels):
    def cost(noise, key):
        rng = np.random.default_rng(key)
        options = {"key": key, "max_evals": 800, "target": 1e-4}
        return len(paid_for(lambda x: fn(x) * rng.lognormal(0, noise), [0] * N, **options)[1])

    quiet, *noisy = (np.median([cost(level, key) for key in range(5)]) for level in (0, *levels))
    assert max(noisy) < 2 * quiet < 500, noisy


def test_it_learns_where_evaluations_fail():
    """The minimum lies on that edge, where blind samples would fail half of the time."""
    least = 1 / np.sum(np.geomspace(1, 0.01, N))
    runs = [
        paid_for(lambda x: bowl(x) if x.sum() > 1 else np.nan, [2] * N, key=key, max_evals=400)[0]
        for key in range(3)
    ]
    assert np.median([run.best_value for run in runs]) < least + 0.003
    assert np.median([run.num_failed for run in runs]) < 400 / 4


@pytest.mark.parametrize("beyond", [np.nan, 1e9])
def test_under_noise_the_answer_keeps_out_of_where_evaluations_fail_or_blow_up(beyond):
    """The minimum, 15.74 by SLSQP, lies on a curved edge, and the model's own far beyond it."""
    rng = np.random.default_rng(0)

    def fn(x, noise=0.05):
        return bowl(x) + noise * rng.normal() if np.sum((x - 2) ** 2) < 9 else beyond

    ends = [fn(paid_for(fn, [2] * N, key=key, max_evals=300)[0].x, 0) for key in range(5)]
    assert np.median(np.nan_to_num(ends, nan=np.inf)) < 15.74 + 0.01 * bowl(np.full(N, 2))


def test_it_finds_its_way_where_nearly_all_first_samples_fail():
    result, _ = paid_for(lambda x: x.sum() if x @ x < 0.25 else np.nan, [0] * N, max_evals=300)
    assert result.best_value < -0.95 * np.sqrt(N) / 2


def test_an_objective_that_breaks_ends_the_run():
    count = itertools.count()
    result, _ = paid_for(
        lambda x: valley(x) if next(count) < 30 else np.nan, [0] * N, max_evals=900
    )
    assert result.status is Status.EVALUATIONS_FAILED


@pytest.mark.parametrize("start", [0, 9])
def test_with_constraints_it_models_the_objective_and_sees_no_noise(start):
    def within(x):
        return np.array([x @ x - 1, 0.2 - x[0]])

    result, _ = paid_for(np.sum, [start] * N, max_evals=150, constraints=within)
    assert np.all(within(result.x) <= 0) and np.all(result.history["noise"] == 0)
    np.testing.assert_allclose(result.x.sum(), 0.2 - np.sqrt(0.96 * (N - 1)), atol=1e-5)


def test_a_constraint_of_infinity_is_an_edge_where_evaluations_fail():
    def within(x):
        return np.array([x @ x - 1 if x[0] > -0.6 else np.inf, 0.2 - x[1]])

    rng = np.random.default_rng(0)
    fn = lambda x: x.sum() + 0.01 * rng.normal()  # noqa: E731
    result, _ = paid_for(fn, [0] * N, max_evals=200, constraints=within)
    assert result.status is Status.BUDGET_SPENT and result.num_failed == 0
    np.testing.assert_allclose(result.x.sum(), 0.2 - np.sqrt(0.96 * (N - 1)), atol=0.05)
