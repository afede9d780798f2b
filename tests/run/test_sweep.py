import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxes
from jaxes import Status
from jaxes.run.inputs.budget import read_budget
from jaxes.wrappers.stack import wrapped
from tests.helpers import Bowl, assert_same, sphere, stepped

X0 = np.full(5, 2.0, np.float32)


@pytest.mark.xdist_group("scale")
def test_a_run_is_the_same_alone_in_waves_and_in_a_larger_sweep():
    def run(num_runs, **options):
        return jaxes.sweep(
            Bowl(), X0, jaxes.OnePlusOne(), num_runs=num_runs, max_evals=50, **options
        )

    whole, waves = run(7), run(5, max_memory=300)
    alone = jaxes.minimize(
        Bowl(), X0, jaxes.OnePlusOne(), max_evals=50, key=jax.random.fold_in(jax.random.key(0), 6)
    )
    np.testing.assert_allclose(waves.x, whole.x[:5], rtol=1e-4)
    np.testing.assert_allclose(alone.x, whole[6].x, rtol=1e-4)
    assert waves.state is None and len(np.unique(whole.best_value)) == 7


def test_streaming_in_blocks_equals_ask_and_tell(x64):
    es, bowl = jaxes.PcCMSA(num_parents=100), Bowl(noise=1.0, flaky=0.1)
    state = es.init(0, np.ones(5))
    batch = es.ask(state)
    told, _ = es.tell(state, batch, jax.jit(jax.vmap(bowl))(batch.x, batch.keys))
    streamed = jax.jit(lambda s: stepped(es, s, jax.vmap(bowl), 1024, 32))(state)
    for a, b in zip(jax.tree.leaves(told), jax.tree.leaves(streamed), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-12, atol=1e-14)


@pytest.mark.xdist_group("scale")
def test_fused_minimize_under_jit_and_vmap_compiles_once_and_equals_the_sweep(x64, compilations):
    bowl, options = Bowl(noise=1.0), {"max_evals": 3000}

    @jax.jit
    @jax.vmap
    def solve(sigma, key):
        return jaxes.minimize(bowl, np.ones(3), jaxes.PcCMSA(), sigma0=sigma, key=key, **options)

    keys = jax.vmap(jax.random.fold_in, (None, 0))(jax.random.key(0), np.arange(8))
    other = solve(np.linspace(0.1, 0.8, 8), keys)
    compilations.clear()
    fused = solve(np.ones(8), keys)
    assert compilations == [] and fused.x.shape == (8, 3) and np.all(fused.x != other.x)
    swept = jaxes.sweep(bowl, np.ones(3), jaxes.PcCMSA(), num_runs=8, **options)
    assert swept.history["population_size"].max() > 32
    np.testing.assert_array_equal(fused.num_evals, swept.num_evals)
    np.testing.assert_allclose(fused.history["regret"], swept.history["regret"], rtol=1e-6)


def test_nested_vmaps_over_what_the_objective_closes_over():
    def solve(centre):
        return jaxes.minimize(lambda x: (x - centre) ** 2, 0.0, jaxes.OnePlusOne(), max_evals=300).x

    centres = np.float32([[1, -3], [0.5, 20]])
    np.testing.assert_allclose(jax.vmap(jax.vmap(solve))(centres), centres, atol=1e-3)


def test_traced_shape_option_fails_clearly():
    with pytest.raises(TypeError, match="population_size fixes a shape"):
        jax.jit(lambda size: jaxes.minimize(sphere, X0, jaxes.CMSA(size), max_evals=50))(8)


def test_counts_are_exact_at_the_limit():
    es, goal = jaxes.CMSA(population_size=10), read_budget(2**32 - 1, None, np.dtype(np.float32))
    state = dataclasses.replace(es.init(0, X0), num_evals=jnp.uint32(2**32 - 17))
    assert wrapped(es, state).settled(state, goal).status == Status.RUNNING
    batch = es.ask(state)
    state = wrapped(es, state).settled(es.tell(state, batch, jax.vmap(sphere)(batch.x))[0], goal)
    assert (int(state.num_evals), state.status) == (2**32 - 7, Status.BUDGET_SPENT)
    with pytest.raises(ValueError, match="at most 4,294,967,295"):
        jaxes.minimize(sphere, X0, max_evals=1e10)


def test_args_metrics_progress_and_poisson_noise(capsys):
    def loss(x, centre, key, power):
        return jnp.sum(abs(x["w"] - centre) ** power) + 1e-4 * jax.random.poisson(key, 3.0)

    result = jaxes.minimize(
        loss,
        {"w": np.zeros(2)},
        jaxes.CMSA(),
        max_evals=1e3,
        args=(np.array([1.0, 2.0]), 2),
        metrics={"w": lambda x: x["w"]},
        progress=True,
    )
    np.testing.assert_allclose(result.x["w"], [1, 2], atol=0.05)
    np.testing.assert_array_equal(result.history["w"][[0, -1]], [[0, 0], result.x["w"]])
    assert "100%" in capsys.readouterr().err
    assert_same(jax.tree.map(lambda leaf: leaf, result), result)


def test_a_diverging_run_keeps_its_last_good_state_and_the_others_go_on():
    def loss(x):
        return jnp.where(x > 0, -jnp.log(abs(x)), (x + 1e4 + 1) ** 2 - 1e3)

    runs = jaxes.sweep(
        loss,
        lambda key: 1e4 * jax.random.rademacher(key, (), float),
        jaxes.OnePlusOne(),
        num_runs=8,
        max_evals=3000,
        sigma0=1.0,
        key=1,
    )
    assert set(runs.status.tolist()) >= {Status.DIVERGED, Status.CONVERGED}
    assert np.all(np.isfinite(runs.x)) and np.all(np.isfinite(runs.sigma))


@pytest.mark.parametrize(
    ("fn", "error", "message"),
    [
        (lambda x: sphere(x) + np.random.randn(), ValueError, r"freeze.*`key`.*jit=False"),
        (lambda x: sphere(x + np.random.randn(5)), ValueError, "freeze"),
        (lambda x: x[0] if x[0] > 0 else 0.0, TypeError, r"Python `if`.*jit=False"),
        (lambda x: np.dot(x, x), TypeError, "jit=False"),
        (lambda x, rng: sphere(x), TypeError, r"rng.*named `key`"),
        (lambda x: x**2, ValueError, r"one real number.*\(5,\)"),
        (lambda x: (sphere(x), x), ValueError, "one real number.*tuple"),
    ],
)
def test_bad_objective_names_the_cause_and_the_mend(fn, error, message):
    with pytest.raises(error, match=message):
        jaxes.minimize(fn, X0, max_evals=100)


def test_objectives_that_differ_only_in_class_do_not_share_a_compilation():
    def run(objective):
        return jaxes.minimize(objective, np.zeros(2), jaxes.OnePlusOne(), max_evals=1).best_value

    def constant(value):
        kind = dataclasses.make_dataclass(
            "Constant", [], namespace={"__call__": lambda self, x: value + 0 * x[0]}
        )
        return jax.tree_util.register_dataclass(kind)()

    assert [run(constant(value)) for value in (1.0, 2.0)] == [1, 2]
    noises = jaxes.problems.AdditiveNoise(), jaxes.problems.DistanceNoise()
    assert [run(jaxes.problems.sphere(2, noise=noise)) == 0 for noise in noises] == [False, True]
