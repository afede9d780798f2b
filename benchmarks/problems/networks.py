"""Networks to train without gradients: policies on gymnax, and classifiers on minibatches."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.flatten_util import ravel_pytree

SIGMA0 = 0.1
_MINIBATCH = 32
_FRESH_EPISODES = 256


class Task(NamedTuple):
    """All of them take a flat vector, and lower is better."""

    x0: Callable[[int], Array]  # by seed
    cost: Callable[[Array, Array], Array]  # of one episode or minibatch, which the key draws
    score: Callable[[Array], Array]  # over fresh episodes, or over the whole data set
    budget: int


def _layers(key: Array, shapes: list[tuple[int, int]]) -> list:
    """LeCun's initialisation, which is Flax's default."""
    return [
        (jax.random.normal(k, shape) / shape[0] ** 0.5, jnp.zeros(shape[1]))
        for k, shape in zip(jax.random.split(key, len(shapes)), shapes, strict=True)
    ]


def _flat(shapes: list[tuple[int, int]]) -> tuple[Callable, Callable]:
    def x0(seed: int) -> Array:
        return ravel_pytree(_layers(jax.random.key(seed), shapes))[0]

    return x0, ravel_pytree(_layers(jax.random.key(0), shapes))[1]


def _mlp(layers: list, x: Array) -> Array:
    (w, b), (v, c) = layers
    return jnp.tanh(x @ w + b) @ v + c


def _recurrent(layers: list, images: Array) -> Array:
    """An Elman network that reads an image row by row."""
    (w, b), (v, c) = layers

    def read(hidden: Array, row: Array) -> tuple[Array, None]:
        return jnp.tanh(jnp.concatenate([row, hidden], axis=1) @ w + b), None

    rows = images.reshape(-1, 8, 8).swapaxes(0, 1)
    return jax.lax.scan(read, jnp.zeros((len(images), len(b))), rows)[0] @ v + c


def _control(name: str, hidden: int, steps: int, budget: int) -> Task:
    import gymnax

    env, params = gymnax.make(name)
    space = env.action_space(params)
    discrete = hasattr(space, "n")
    inputs = int(np.prod(env.observation_space(params).shape))
    x0, unravel = _flat([(inputs, hidden), (hidden, space.n if discrete else space.shape[0])])

    def cost(x: Array, key: Array) -> Array:
        layers, (start, chance) = unravel(x), jax.random.split(key)

        def step(carry: tuple, _: None) -> tuple[tuple, Array]:
            observation, state, over = carry
            out = _mlp(layers, observation.ravel())
            action = jnp.argmax(out) if discrete else space.high * jnp.tanh(out)
            observation, state, reward, done, *_ = env.step_env(chance, state, action, params)
            return (observation, state, over | done), jnp.where(over, 0, reward)

        first = *env.reset(start, params), jnp.array(False)
        return -jax.lax.scan(step, first, length=steps)[1].sum()

    keys = jax.random.split(jax.random.key(2**31 - 1), _FRESH_EPISODES)
    return Task(x0, cost, jax.jit(lambda x: jax.vmap(cost, (None, 0))(x, keys).mean()), budget)


def classifier(data: str, shapes: list, budget: int, network: Callable = _mlp) -> Task:
    from sklearn import datasets

    features, labels = getattr(datasets, f"load_{data}")(return_X_y=True)
    scale = features / 16 if data == "digits" else (features - features.mean(0)) / features.std(0)
    features, labels, (x0, unravel) = jnp.float32(scale), jnp.int32(labels), _flat(shapes)

    def loss(x: Array, rows: Array | slice) -> Array:
        logits = network(unravel(x), features[rows])
        return optax.softmax_cross_entropy_with_integer_labels(logits, labels[rows]).mean()

    def cost(x: Array, key: Array) -> Array:
        return loss(x, jax.random.randint(key, (_MINIBATCH,), 0, len(labels)))

    return Task(x0, cost, jax.jit(lambda x: loss(x, slice(None))), budget)


DEVELOPMENT = {
    "Pendulum": lambda: _control("Pendulum-v1", 32, 200, 40_000),
    "Catch": lambda: _control("Catch-bsuite", 16, 9, 40_000),
    "digits": lambda: classifier("digits", [(64, 32), (32, 10)], 40_000),
    "digits, recurrent": lambda: classifier("digits", [(24, 16), (16, 10)], 40_000, _recurrent),
    "Acrobot": lambda: _control("Acrobot-v1", 10, 200, 10_000),
    "Reacher": lambda: _control("Reacher-misc", 32, 100, 40_000),
}
HELD_OUT = {
    "Swimmer": lambda: _control("Swimmer-misc", 24, 100, 20_000),
    "PointRobot": lambda: _control("PointRobot-misc", 16, 50, 20_000),
    "wine": lambda: classifier("wine", [(13, 16), (16, 3)], 5000),
    "digits, small": lambda: classifier("digits", [(64, 8), (8, 10)], 20_000),
    "breast cancer": lambda: classifier("breast_cancer", [(30, 32), (32, 2)], 20_000),
    "digits, wide": lambda: classifier("digits", [(64, 266), (266, 10)], 10_000),
}


@functools.cache
def task(name: str) -> Task:
    return (DEVELOPMENT | HELD_OUT)[name]()
