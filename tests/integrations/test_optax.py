import functools

import jax
import jax.numpy as jnp
import optax
import pytest

import jaxes
from jaxes.integrations.optax import as_optax
from tests.helpers import assert_same


def loss(params, centre, offset=0.0):
    return jnp.sum(abs(params["w"] - centre)) + offset


@functools.partial(jax.jit, static_argnums=0)
def train_step(optimizer, params, state, offset):
    extra = {"centre": 2.0, "offset": offset, "value": 0.0, "unrelated": "text"}
    updates, state = optimizer.update(params, state, params, value_fn=loss, **extra)
    return optax.apply_updates(params, updates), state


def train(optimizer, steps, offsets=lambda i: 0.0):
    params = {"w": jnp.zeros(3)}
    state = optimizer.init(params)
    for i in range(steps):
        params, state = train_step(optimizer, params, state, offsets(i))
    return params["w"], state


def test_a_stale_parent_value_is_measured_again():
    w, state = train(as_optax(jaxes.OnePlusOne()), 200, offsets=lambda i: 0.5 * i)
    assert jnp.allclose(w, 2, atol=0.01) and state.run.num_evals == 400


def test_in_a_chain_the_search_follows_params():
    w, _ = train(optax.chain(as_optax(jaxes.PcCMSA()), optax.scale(0.5), optax.clip(0.1)), 150)
    assert jnp.allclose(w, 2, atol=0.02)


def test_a_model_keeps_its_archive_between_updates():
    optimizer = optax.chain(as_optax(jaxes.SurrogateCMA()), optax.scale(0.5))
    w, (state, _) = train(optimizer, 50)
    assert jnp.allclose(w, 2, atol=0.02) and state.run.search.count == 50  # and a repeat


def test_injected_sigma0_rescales_the_steps():
    def sigma0(count):
        return jnp.where(count < 1, 1.0, 1e-3)

    optimizer = optax.inject_hyperparams(as_optax)(jaxes.CMSA(tau=0.0), sigma0=sigma0, key=3)
    assert train(optimizer, 3)[1].inner_state.run.search.sigma == pytest.approx(1e-3, rel=1e-4)


def test_missing_value_fn():
    optimizer = as_optax(jaxes.CMSA())
    with pytest.raises(ValueError, match="value_fn=loss"):
        optimizer.update(None, None, jnp.ones(2))


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_flax_nnx_optimizer_with_a_noisy_loss():
    nnx = pytest.importorskip("flax.nnx")
    model = nnx.Linear(2, 1, rngs=nnx.Rngs(0))
    optimizer = nnx.Optimizer(model, as_optax(jaxes.CMSA()), wrt=nnx.Param)
    graph = nnx.graphdef(model)

    def value_fn(params, x, key):
        return abs(nnx.merge(graph, params)(x)[0] - 3) + 1e-3 * jax.random.normal(key)

    @nnx.jit
    def step(model, optimizer, x):
        optimizer.update(model, nnx.state(model, nnx.Param), value_fn=value_fn, x=x)

    for _ in range(60):
        step(model, optimizer, jnp.ones(2))
    assert model(jnp.ones(2))[0] == pytest.approx(3, abs=0.02)


def test_training_on_accuracy():
    pytest.importorskip("sklearn")
    from examples import accuracy

    assert accuracy.train() > 0.88


def test_a_growing_population_is_capped_and_training_goes_on(monkeypatch):
    monkeypatch.setattr(jaxes.integrations.optax, "_CAPACITY", 64)
    es = jaxes.PcCMSA(window=2, significance=1e-9)
    assert train(as_optax(es), 30)[1].run.num_generations == 30


@pytest.mark.parametrize("es", [jaxes.CMSA(), jaxes.DiagonalES()])
def test_a_schedule_may_start_at_zero_and_touch_it(es):
    def sigma0(count):
        return jnp.where((count == 0) | (count == 5), 0.0, 0.5)

    optimizer = optax.inject_hyperparams(as_optax)(es, sigma0=sigma0)
    assert jnp.all(train(optimizer, 1)[0] == 0)
    w, state = train(optimizer, 80)
    assert jnp.allclose(w, 2, atol=0.01) and state.inner_state.run.num_generations == 78


def test_part_of_a_model_gets_a_recipe_that_works():
    params = {"w": jnp.zeros(3), "centre": jnp.float32(2)}
    optimizer = optax.partition(
        {"es": as_optax(jaxes.CMSA()), "fixed": optax.set_to_zero()}, {"w": "es", "centre": "fixed"}
    )
    state = optimizer.init(params)
    with pytest.raises(TypeError, match="fill them in"):
        optimizer.update(params, state, params, value_fn=lambda p: loss(p, p["centre"]))

    @jax.jit
    def step(params, state):
        def value_fn(candidate):
            filled = jax.tree.map(
                lambda whole, part: whole if isinstance(part, optax.MaskedNode) else part,
                params,
                candidate,
            )
            return loss(filled, filled["centre"])

        updates, state = optimizer.update(params, state, params, value_fn=value_fn)
        return optax.apply_updates(params, updates), state

    for _ in range(60):
        params, state = step(params, state)
    assert jnp.allclose(params["w"], 2, atol=0.02) and params["centre"] == 2


def test_optaxs_utilities_take_the_state():
    params, extra = {"w": jnp.zeros(3)}, {"value_fn": loss, "centre": 2.0}
    optimizer = optax.chain(as_optax(jaxes.CMSA()), optax.trace(0.5))
    state = optimizer.init(params)
    mapped = optax.tree_map_params(optimizer, jnp.ones_like, state)
    assert_same(mapped, (state[0], optax.TraceState({"w": jnp.ones(3)})))
    assert optax.tree.get(state, "sigma0") == 1
    for wrapped in (optax.apply_if_finite(optimizer, 1), optax.MultiSteps(optimizer, 1)):
        updates, _ = wrapped.update(params, wrapped.init(params), params, **extra)
        assert jnp.allclose(updates["w"], optimizer.update(None, state, params, **extra)[0]["w"])


def test_extra_arguments_are_not_dropped_in_silence():
    optimizer, params = as_optax(jaxes.CMSA()), {"w": jnp.zeros(3)}
    state = optimizer.init(params)

    def best(value_fn, **extra):
        return optimizer.update(None, state, params, value_fn=value_fn, **extra)[1].run.best_value

    assert best(lambda p, **named: loss(p, 0, **named), offset=100.0, value=0.0) > 100
    with pytest.warns(UserWarning, match="not take ofset, and was not given offset"):
        best(loss, centre=0.0, ofset=100.0)
