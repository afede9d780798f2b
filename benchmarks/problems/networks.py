"""Networks to train without gradients: policies on gymnax, and classifiers on minibatches."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.flatten_util import ravel_pytree

from benchmarks.problems.task import Task

SIGMA0 = 0.1


def _network(inputs: int, hidden: int, outputs: int) -> tuple[Array, Callable]:
    """Flat weights by LeCun's initialisation, which is Flax's default, and their function."""
    rng, shapes = np.random.default_rng(0), ((inputs, hidden), (hidden, outputs))
    x0, unravel = ravel_pytree([(rng.normal(0, a**-0.5, (a, b)), np.zeros(b)) for a, b in shapes])

    def apply(x: Array, features: Array) -> Array:
        (w, b), (v, c) = unravel(x)
        return jnp.tanh(features @ w + b) @ v + c

    return x0, apply


def policy(
    name: str, hidden: Any, steps: int, sigma0: float, budget: int, make: Callable = _network
) -> Task:
    """An evaluation is one episode from a random start."""
    import gymnax

    env, params = gymnax.make(name)
    space, inputs = env.action_space(params), int(np.prod(env.observation_space(params).shape))
    x0, network = make(inputs, hidden, space.shape[0] if space.shape else space.n)

    def cost(x: Array, key: Array) -> Array:
        start, later = jax.random.split(key)

        def step(carry: tuple, chance: Array) -> tuple[tuple, Array]:
            observation, state, over = carry
            out = network(x, observation.ravel())
            action = space.high * jnp.tanh(out) if space.shape else jnp.argmax(out)
            observation, state, reward, done, *_ = env.step_env(chance, state, action, params)
            return (observation, state, over | done), jnp.where(over, 0, reward)

        first = *env.reset(start, params), jnp.array(False)
        return -jax.lax.scan(step, first, jax.random.split(later, steps))[1].sum()

    return Task(cost, x0, sigma0, budget, scenarios=256)


def blank_pendulum() -> Task:
    """30 weights that all start at 0: the output has no bias."""
    task = policy("Pendulum-v1", 6, 200, 1.0, 20_000)
    return dataclasses.replace(
        task, cost=lambda x, key: task.cost(jnp.append(x, 0), key), x0=np.zeros(30)
    )


def classifier(
    data: str,
    hidden: Any,
    budget: int,
    errors: bool = False,
    make: Callable = _network,
    minibatch: int = 32,
    centred: bool = False,
) -> Task:
    """On a data set of scikit-learn. The cost is the cross-entropy, or the share of `errors`.

    The digits' pixels run from 0 to 1, or from −1 to 1 if they are `centred`.
    """
    from sklearn import datasets

    features, labels = getattr(datasets, f"load_{data}")(return_X_y=True)
    scale = features / 16 if data == "digits" else (features - features.mean(0)) / features.std(0)
    scale = 2 * scale - 1 if centred else scale
    x0, network = make(features.shape[1], hidden, labels.max() + 1)
    features, labels = jnp.float32(scale), jnp.int32(labels)

    def loss(x: Array, rows: Array | slice = slice(None)) -> Array:
        logits = network(x, features[rows])
        if errors:
            return jnp.mean(jnp.argmax(logits, axis=1) != labels[rows])
        return optax.softmax_cross_entropy_with_integer_labels(logits, labels[rows]).mean()

    def cost(x: Array, key: Array) -> Array:
        return loss(x, jax.random.randint(key, (minibatch,), 0, len(labels)))

    floor = 1 / len(labels) if errors else None
    return Task(cost, x0, SIGMA0, budget, loss, least=0.0, floor=floor)
