"""The kinds of noise that users have, under the default strategy; and how runs end in noise."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxes
from jaxes import Status
from tests.helpers import Bowl, squares

pytestmark = [pytest.mark.usefixtures("optimised"), pytest.mark.xdist_group("real_noise")]
RUNS = 32
KINDS = {
    "win or lose": lambda s, z, u: -1.0 * (u < 0.2 + 0.7 * jnp.exp(-s / 4)),
    "mostly losses": lambda s, z, u: -1.0 * (u < 0.9 * jnp.exp(-s / 4)),
    "rounded": lambda s, z, u: jnp.round(s + 0.3 * z),
    "unrounded": lambda s, z, u: s + (0.3**2 + 1 / 12) ** 0.5 * z,
    "wide plateau": lambda s, z, u: -1.0 * (s > 100),
}
for _share in (0.02, 0.1, 0.3):
    for _bad in (np.nan, 1e10):
        KINDS[f"{_bad} at {_share}"] = lambda s, z, u, p=_share, v=_bad: jnp.where(
            u < p, v, s + 0.3 * z
        )


def objective(x, kind, key):
    normal, uniform = jax.random.split(key)
    draws = jnp.sum(x**2), jax.random.normal(normal), jax.random.uniform(uniform)
    return jnp.stack([f(*draws) for f in KINDS.values()])[kind]


@functools.cache
def swept():
    kinds = np.repeat(np.arange(len(KINDS)), RUNS)
    options = {"num_runs": len(kinds), "max_evals": 10**4, "per_run_args": (kinds,)}
    runs = jaxes.sweep(objective, np.ones(4), **options)
    return {kind: runs[kinds == i] for i, kind in enumerate(KINDS)}


def regret(runs):
    return np.median(squares(runs.x))


@pytest.mark.parametrize(("kind", "least"), [("win or lose", 0.2), ("mostly losses", 0.0)])
def test_wins_and_losses(kind, least):
    runs = swept()[kind]
    assert least + (0.9 - least) * np.exp(-regret(runs) / 4) > 0.88
    assert np.sum(squares(runs.x) > 4) <= 1 and np.all(runs.status == Status.BUDGET_SPENT)


def test_whole_number_scores():
    assert regret(swept()["rounded"]) < 3 * min(regret(swept()["unrounded"]), 1.6e-4)


@pytest.mark.parametrize("share", [0.02, 0.1, 0.3])
def test_a_penalty_costs_no_more_than_a_failure(share):
    failing, penalised = (swept()[f"{bad} at {share}"] for bad in (np.nan, 1e10))
    assert regret(penalised) < 3 * regret(failing) < 3e-3
    assert np.all(penalised.status == Status.BUDGET_SPENT)


def test_a_start_on_a_plateau_that_reaches_far_beyond_sigma0():
    assert np.all(swept()["wide plateau"].best_value < 0)


def moving_bowl():
    calls = []
    return lambda x: calls.append(1) or np.sum((x - [5e-4 * len(calls), 0, 0]) ** 2)


@pytest.mark.parametrize(("name", "lag"), [("NoisyCMA", 0.1), ("CMA", 0.05)])
def test_a_moving_optimum_is_followed_and_sigma_says_how_widely(name, lag):
    es = getattr(jaxes, name)()
    result = jaxes.minimize(moving_bowl(), np.ones(3), es, max_evals=4000, jit=False)
    assert np.linalg.norm(result.x - [2, 0, 0]) < lag
    assert 1e-4 < result.sigma == result.history["sigma"][-1] < 0.5


@pytest.mark.parametrize("name", ["OnePlusOne", "SurrogateOnePlusOne"])
def test_a_collapse_under_noise_is_not_convergence(name):
    def ends(noise):
        bowl, es = Bowl(centre=1.0, noise=noise), getattr(jaxes, name)()
        return jaxes.sweep(bowl, np.full(5, 2, np.float32), es, num_runs=4, max_evals=4000).status

    assert np.all(ends(0.1) == Status.STALLED) and np.all(ends(0.0) == Status.CONVERGED)


def test_a_tiny_population_warns_and_claims_no_success():
    with pytest.warns(UserWarning, match="at least 4") as caught:
        es = jaxes.CMSA(population_size=2)
        runs = jaxes.sweep(Bowl(), np.full(5, 2, np.float32), es, num_runs=16, max_evals=10**5)
    assert len(caught) == 1 and Status.STALLED in runs.status
    assert not any(Status(code).success for code in runs.status)


def test_a_budget_below_one_round_names_the_least_that_works():
    def run(max_evals):
        return jaxes.minimize(squares, np.ones(3), max_evals=max_evals, jit=False)

    assert "at least 12" in run(11).message and "at least 12" in repr(run(11))
    assert run(12).num_evals == 12
