"""The default finds the minimum of the mean: under rare losses, and at asymmetric minima."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import chi2

import jaxes
from jaxes import Status
from jaxes.strategies.mirrored.drift import Drift
from tests.helpers import squares

pytestmark = [pytest.mark.usefixtures("optimised"), pytest.mark.xdist_group("bias")]
RUNS = 32
X0 = np.full(2, 0.5, np.float32)


def quartic(x):
    return (x**4 / 4 + x**3 / 2 + x**2).sum(-1)


def chance_of_crash(x):
    return 0.2 * jax.nn.sigmoid(x.sum(-1) - 6)


def newsvendor(order, demand):
    return jnp.sum(jnp.maximum(0.8 * (demand - order), 0.2 * (order - demand)))


# Of x and a uniform number. A typical evaluation is least at x = 3.
KINDS = {
    "disaster": lambda x, u: squares(x - 3) + 200 * squares(x) * (u < 0.01),
    "jackpot": lambda x, u: squares(x - 3) - 100 * (60 - squares(x)) * (u < 0.02),
    "crash": lambda x, u: squares(x - 3) + 300 * (u < chance_of_crash(x)),
    "spikes": lambda x, u: squares(x - 3) + 1000 * (u < 0.01),
    "Cauchy": lambda x, u: squares(x - 3) + jnp.tan(np.pi * (u - 0.5)),
    "failures": lambda x, u: jnp.where(x[0] < 2, jnp.nan, KINDS["disaster"](x, u)),
    "decades": lambda x, u: squares(x - 3) * (1e9 / (squares(x - 3) + 1e-9)) ** (0.7 * u),
    "cliff": lambda x, u: squares(x - 3) + 1e4 * (x[0] > 2),
}
NEWSVENDOR = len(KINDS)


def objective(x, kind, key):
    return jnp.stack([f(x, jax.random.uniform(key)) for f in (*KINDS.values(), newsvendor)])[kind]


@functools.cache
def swept(share_keys):
    kinds = np.repeat(np.arange(len(KINDS)), RUNS)
    options = {"max_evals": 20_000, "per_run_args": (kinds,), "share_keys": share_keys}
    runs = jaxes.sweep(objective, X0, num_runs=len(kinds), **options)
    return {kind: runs[kinds == i] for i, kind in enumerate(KINDS)}


@pytest.fixture(params=[False, True], ids=["own keys", "shared keys"])
def runs(request):
    return swept(request.param)


def test_a_rare_disaster_counts_by_its_size(runs):
    """The mean is 12 at its minimum x = 1, and 36 at the typical one."""

    def mean(x):
        return squares(x - 3) + 2 * squares(x)

    assert np.median(mean(runs["disaster"].x)) < mean(X0)


def test_a_run_does_not_end_at_the_typical_optimum(runs):
    """A run that meets no disaster before it has converged cannot know better, but that is rare."""
    assert np.mean(runs["disaster"].status != Status.BUDGET_SPENT) < 0.1


def test_a_rare_gain_counts_too():
    """The mean has its minimum at x = 1 here as well."""
    x = swept(False)["jackpot"].x
    assert np.median(squares(x - 1)) < np.median(squares(x - 3))


def test_a_fixed_loss_counts_by_its_chance(runs):
    def mean(x):
        return squares(x - 3) + 300 * chance_of_crash(x)

    least = np.min(mean(np.linspace(0, 3, 301)[:, None] * np.ones(2)))
    assert np.median(mean(runs["crash"].x)) < least + 1


@pytest.mark.parametrize(("kind", "reached"), [("spikes", 1e-5), ("Cauchy", 2e-3)])
def test_outliers_that_do_not_depend_on_x_cost_little(runs, kind, reached):
    assert np.median(squares(runs[kind].x - 3)) < reached


def test_noise_that_spans_many_decades_does_not_lead_it_away():
    assert np.quantile(squares(swept(False)["decades"].x - 3), 0.9) < squares(X0 - 3) / 100


def test_failures_are_avoided_while_it_follows_the_values(runs):
    x = runs["failures"].x[runs["failures"].num_evals > 1000]
    assert len(x) > RUNS / 4 and np.mean(x[:, 0] > 2) > 0.9 and np.median(x[:, 1]) < 2.5


def test_a_cliff_without_noise_is_no_rare_loss(runs):
    assert np.all(runs["cliff"].status != Status.BUDGET_SPENT)
    np.testing.assert_allclose(np.median(runs["cliff"].x, axis=0), [2, 3], atol=0.01)


def test_shared_keys_come_near_the_optimum_of_the_mean_under_skewed_noise():
    """A newsvendor: the best order is the demand's 0.8-quantile, and the median slope's is 0.5."""
    kinds = np.full(len(KINDS) * RUNS, NEWSVENDOR)
    options = {"sigma0": 0.2, "max_evals": 5000, "per_run_args": (kinds,), "share_keys": True}
    assert 0.72 < np.median(jaxes.sweep(objective, 0 * X0, num_runs=len(kinds), **options).x) < 0.85


def test_more_evaluations_give_a_better_answer_at_an_asymmetric_minimum():
    def noisy(x, key):
        return quartic(x) + jax.random.normal(key)

    first = jaxes.sweep(noisy, np.ones(5, np.float32), num_runs=16, max_evals=10**5)
    last = jaxes.sweep(noisy, np.ones(5, np.float32), num_runs=16, max_evals=10**6, resume=first)
    assert np.median(quartic(first.x)) < 0.008 and np.median(quartic(last.x)) < 0.002


@pytest.mark.parametrize("strategy", [jaxes.NoisyCMA(), jaxes.DiagonalES()])
def test_a_noisy_minimum_near_a_bound_is_not_taken_for_one_on_it(strategy):
    """The regret is 0.55 in the corner, where samples of the width sigma0 see the minimum."""
    centres = np.float32([[0.2, 0.3, 0.1, 0.5, 0.4], [-1, -1, -0.2, 1, 2]]).repeat(16, axis=0)

    def noisy(x, centre, key):
        return squares(x - centre) + jax.random.normal(key)

    options = {"max_evals": 20_000, "bounds": (0, np.inf), "per_run_args": (centres,)}
    x = jaxes.sweep(noisy, np.ones(5, np.float32), strategy, num_runs=32, **options).x
    regrets = squares(x - centres) - squares(np.minimum(centres, 0))
    assert np.median(regrets[:16]) < 0.1 and np.max(regrets[16:]) < 0.05


@pytest.mark.parametrize(("highest", "noise", "reached"), [(8, 10.0, 4), (1, 3.0, 0.15)])
def test_noisy_integers_are_found_near_their_bounds(highest, noise, reached):
    """The samples must narrow near a bound, but still try both values of a binary parameter.

    Without any narrowing, the first case ends at a regret of 13. If integers narrow as far as real
    parameters, the second ends at 0.24.
    """
    centres = np.float32(np.random.default_rng(0).integers(0, highest + 1, (64, 20)))

    def regret(x, centre):
        return jnp.sum(np.geomspace(0.1, 1, 20) * (x - centre) ** 2, axis=-1)

    def noisy(x, noise, centre, key):
        return regret(x, centre) + noise * jax.random.normal(key)

    options = {"bounds": (0, highest), "integrality": True, "sigma0": highest / 3}
    options |= {"args": (np.float32(noise),), "per_run_args": (centres,), "max_evals": 20_000}
    runs = jaxes.sweep(noisy, np.full(20, highest // 2, np.float32), num_runs=64, **options)
    assert np.mean(regret(runs.x, centres)) < reached


@pytest.mark.parametrize("n", [2, 50])
def test_the_significance_of_pure_chance_follows_the_chi_distribution(n):
    rng = np.random.default_rng(0)
    weights = rng.exponential(size=(30, 2000))
    terms = weights[..., None] * rng.normal(size=(*weights.shape, n))

    def significance(terms, weights):
        def add(drift, new):
            return drift.add(Drift(new[0], new[1] ** 2), kept=0.9), None

        none = Drift(jnp.zeros(n), jnp.zeros(()))
        return jax.lax.scan(add, none, (terms, weights))[0].significance

    found = jax.vmap(significance, 1)(np.float32(terms), np.float32(weights))
    wanted = chi2.ppf([0.1, 0.5, 0.9], n) ** 0.5 - n**0.5
    np.testing.assert_allclose(np.quantile(found, [0.1, 0.5, 0.9]), wanted, atol=0.08)
