"""jaxes within other people's JAX programs."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxes
from jaxes import Status
from jaxes.integrations.optax import as_optax
from tests.helpers import Bowl, CrossEntropy, assert_same, drive, squares

pytestmark = pytest.mark.xdist_group("inside JAX")
X0 = np.full(5, 2.0, np.float32)
CAPACITY = 64


@pytest.mark.parametrize("es", [jaxes.NoisyCMA(), jaxes.OnePlusOne()], ids=type)
@pytest.mark.parametrize("offset", [0, 5])
def test_a_converged_loop_keeps_its_answer_and_follows_a_move(es, offset):
    rounds = 400 if isinstance(es, jaxes.NoisyCMA) else 1500
    state = drive(es, es.init(0, X0), lambda x: squares(x - 1), rounds, CAPACITY)
    for _ in range(60):
        state = drive(es, state, lambda x: squares(x - 1), 1, CAPACITY)
        assert state.status == Status.CONVERGED and np.all(abs(state.x - 1) < 1e-5)
    state = drive(es, state, lambda x: squares(x + 1) + offset, rounds, CAPACITY)
    assert state.status == Status.CONVERGED and np.all(abs(state.x + 1) < 1e-2)


def test_an_optimizer_goes_on_when_it_is_asked_to():
    optimizer = jaxes.Optimizer(X0, jaxes.CMA(), max_evals=6000)

    def tell(fn, rounds):
        for _ in range(rounds):
            optimizer.tell(fn(optimizer.ask()))

    while not optimizer.done:
        tell(lambda x: np.ones(len(x)), 1)
    assert optimizer.result.status == Status.FLAT
    tell(lambda x: squares(x - 1), 250)
    np.testing.assert_allclose(optimizer.result.x, 1, atol=1e-4)
    tell(lambda x: squares(x + 1) + 1, 250)
    np.testing.assert_allclose(optimizer.result.x, -1, atol=1e-2)
    with pytest.raises(RuntimeError, match="max_evals"):
        tell(lambda x: squares(x + 1) + 1, 1000)


@pytest.mark.parametrize("jit", [True, False])
def test_a_run_that_has_seen_only_ties_warns_once_and_spends_its_budget(jit):
    fn = Bowl(curvature=0.0) if jit else lambda x: 7.0
    with pytest.warns(UserWarning, match="same value at every point") as caught:
        runs = jaxes.sweep(fn, X0, num_runs=4, max_evals=1000, jit=jit)
    assert len(caught) == 1 and np.all(runs.status == Status.FLAT) and np.all(runs.num_evals > 950)
    assert np.all(runs.x == X0) and np.all(runs.sigma == 30)


@pytest.mark.filterwarnings("ignore")
def test_a_sparse_reward_is_found(optimised):
    env, settings = pytest.importorskip("gymnax").make("MountainCar-v0")

    def steps_to_goal(weights, key):
        def step(now, _):
            seen, state, on_way = now
            hidden = jnp.tanh(seen @ weights["in"] + weights["bias"])
            action = jnp.argmax(hidden @ weights["out"] + weights["last"])
            seen, state, *_ = env.step_env(key, state, action, settings)
            return (seen, state, on_way & (state.position < settings.goal_position)), on_way

        return jax.lax.scan(step, (*env.reset(key, settings), True), length=200)[1].sum()

    shapes = {"in": (2, 8), "bias": (8,), "out": (8, 3), "last": (3,)}
    x0 = {name: np.zeros(shape, np.float32) for name, shape in shapes.items()}
    runs = jaxes.sweep(steps_to_goal, x0, num_runs=8, max_evals=20_000)
    assert np.sum(jaxes.assess(steps_to_goal, runs, num_evals=32).mean < 190) >= 6


def test_recenter_works_through_the_wrappers_under_jit_and_vmap():
    es = jaxes.CMA()
    options = {"bounds": (-5, 5), "integrality": np.arange(5) < 2, "restarts": True}
    old = drive(
        es, es.init(0, X0, **options), lambda x: x**2 @ np.geomspace(1, 1e4, 5), 30, CAPACITY
    )
    centres = np.float32([[1, -2, 0.5, 9, 0], [np.nan] * 5])
    states = jax.jit(jax.vmap(lambda x: es.recenter(old, x)))(centres)
    state = jax.tree.map(lambda leaf: leaf[0], states)
    assert states.status.tolist() == [Status.RUNNING, Status.INVALID_INPUT]
    np.testing.assert_allclose(state.x, [1, -2, 0.5, 5, 0], atol=1e-5)
    steps = [one.search.sigma * one.search.covariance.spread[2:] for one in (state, old)]
    np.testing.assert_allclose(*steps, rtol=1e-4)
    batch = es.ask(old, CAPACITY)
    with pytest.raises(ValueError, match="stale"):
        es.tell(state, batch, np.zeros(CAPACITY))


@pytest.mark.parametrize("kind", [jaxes.DiagonalES, jaxes.LowRankES])
@pytest.mark.parametrize("slope", [0, 1])
def test_weight_decay_shrinks_the_mean_apart_from_the_step(kind, slope):
    x0 = np.full((3, 3), 2.0, np.float32)

    def mean_after_a_generation(decay):
        es = kind(8, weight_decay=decay)
        batch = es.ask(state := es.init(0, x0))
        return es.tell(state, batch, slope * np.sum(batch.x, axis=(1, 2)))[0].x

    shift = mean_after_a_generation(0.25) - mean_after_a_generation(0.0)
    np.testing.assert_allclose(shift, -0.25 * x0, atol=0.02)


def test_a_gradient_through_a_run_is_refused_unless_it_is_stopped():
    def cost(x, centre):
        return (x - centre) ** 2 + centre**2

    def solved(centre):
        return jaxes.minimize(cost, 0.0, jaxes.OnePlusOne(), args=(centre,), max_evals=200).x

    with pytest.raises(TypeError, match=r"jax\.lax\.stop_gradient"):
        jax.eval_shape(jax.grad(solved), 3.0)
    least = jax.jit(jax.vmap(jax.grad(lambda c: cost(jax.lax.stop_gradient(solved(c)), c))))
    np.testing.assert_allclose(least(jnp.array([1.0, 3.0])), [2, 6], rtol=1e-3)


def test_flax_stores_a_state_and_that_of_the_optax_adapter():
    serialization = pytest.importorskip("flax.serialization")
    es = jaxes.NoisyCMA()
    optimizer = as_optax(es)
    state = drive(es, es.init(0, X0), squares, 3, CAPACITY)
    adapters = optimizer.init(X0)._replace(run=state)
    for fresh, used in ((es.init(1, X0), state), (optimizer.init(X0), adapters)):
        assert_same(serialization.from_bytes(fresh, serialization.to_bytes(used)), used)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_model_with_more_than_weights_gets_a_recipe_that_works():
    nnx = pytest.importorskip("flax.nnx")
    rngs = nnx.Rngs(0)
    layers = nnx.Linear(2, 2, rngs=rngs), nnx.BatchNorm(2, rngs=rngs), nnx.Dropout(0.1, rngs=rngs)
    for x0 in (nnx.Sequential(*layers[:2]), layers[2], {"params": X0, "batch_stats": X0}):
        with pytest.raises(TypeError, match=r"nnx\.split\(model, nnx\.Param|variables\['params'\]"):
            jaxes.minimize(jnp.sum, x0, max_evals=10)
    graph, params, rest = nnx.split(nnx.Sequential(*layers), nnx.Param, ...)

    def loss(params):
        return jnp.mean((nnx.merge(graph, params, rest, copy=True)(jnp.eye(2)) - 1) ** 2)

    assert (
        loss(jaxes.minimize(loss, params, jaxes.OnePlusOne(), max_evals=500).x) < loss(params) / 2
    )


def trained(optimizer, params, losses, steps):
    """The parameters after each update. `losses(params, step)` is the loss at that step."""

    def update(carry, step):
        params, state = carry
        updates, state = optimizer.update(None, state, params, value_fn=lambda p: losses(p, step))
        params = optax.apply_updates(params, updates)
        return (params, state), params

    return jax.lax.scan(update, (params, optimizer.init(params)), jnp.arange(steps))[1]


@pytest.mark.parametrize("es", [None, jaxes.CMA()], ids=type)
def test_under_optax_a_plateau_and_convergence_are_both_left_again(es):
    def losses(x, step):
        return jnp.where(step < 50, 1.0, jnp.sum((x - jnp.where(step < 500, 1, -1)) ** 2) + 1)

    path = trained(as_optax(es, sigma0=0.1), X0, losses, 800)
    assert np.all(path[49] == X0) and np.max(abs(path)) < 20
    np.testing.assert_allclose(path[499], 1, atol=0.01)
    np.testing.assert_allclose(path[-1], -1, atol=0.01)


@dataclasses.dataclass(frozen=True)
class Creeping(CrossEntropy):
    def update(self, state, points, values):
        return state._replace(mean=state.mean - 0.001)


def test_under_optax_small_steps_add_up_in_bfloat16():
    """The spacing of bfloat16 below 2 is 0.008."""
    x0 = jnp.full(1, 2, jnp.bfloat16)
    path = trained(as_optax(Creeping()), x0, lambda x, _: jnp.float32(x[0]), 500)
    assert path.dtype == jnp.bfloat16
    np.testing.assert_allclose(np.float32(path[:, 0]), 2 - 0.001 * np.arange(1, 501), atol=0.005)


def test_a_loss_that_returns_a_pair_gets_a_hint_that_the_adapter_can_follow():
    optimizer = as_optax(jaxes.CMSA())
    with pytest.raises(TypeError, match=r"loss alone.*\[0\]"):
        optimizer.update(None, optimizer.init(X0), X0, value_fn=lambda x: (x.sum(), x))


def test_an_equinox_model_is_searched_in_a_scan():
    eqx = pytest.importorskip("equinox")
    model = eqx.nn.MLP(1, 1, 4, 1, key=jax.random.key(0))
    params, static = eqx.partition(model, eqx.is_array)

    def error(params, step):
        return (eqx.combine(params, static)(jnp.ones(1))[0] - 3) ** 2

    path = trained(as_optax(jaxes.DiagonalES(weight_decay=1e-3), sigma0=0.1), params, error, 100)
    assert error(jax.tree.map(lambda leaf: leaf[-1], path), 0) < 0.01
