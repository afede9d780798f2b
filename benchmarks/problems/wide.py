"""Networks of 50,000 weights and more, in Flax and Equinox. Their x is the model's own pytree."""

import dataclasses
import inspect
import textwrap
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from benchmarks.problems.networks import classifier, policy
from benchmarks.problems.task import Task

_BUDGET = 20_000
_SIGMA0 = 0.03  # This is below the size of the weights, where too low a learning rate shows.
_CONTEXT, _TEXTS = 16, 4  # characters, and passages in a minibatch


def perceptron(inputs: int, hidden: tuple[int, ...], outputs: int) -> tuple[Any, Callable]:
    import flax.linen as nn

    layers = [layer for width in hidden for layer in (nn.Dense(width), nn.tanh)]
    network = nn.Sequential([*layers, nn.Dense(outputs)])
    return network.init(jax.random.key(0), jnp.zeros(inputs)), network.apply


def next_character() -> Task:
    """An embedding and a GRU in Equinox, on the source of Python's `textwrap`."""
    import equinox as eqx

    alphabet, codes = np.unique(list(inspect.getsource(textwrap)), return_inverse=True)
    text, keys = jnp.int32(codes), jax.random.split(jax.random.key(0), 3)
    x0 = (
        eqx.nn.Embedding(len(alphabet), 32, key=keys[0]),
        eqx.nn.GRUCell(32, 128, key=keys[1]),
        eqx.nn.Linear(128, len(alphabet), key=keys[2]),
    )

    def cost(model: Any, key: Array) -> Array:
        embed, cell, read = model

        def loss(first: Array) -> Array:
            passage = jax.lax.dynamic_slice_in_dim(text, first, _CONTEXT + 1)
            states = jax.lax.scan(
                lambda state, code: (cell(embed(code), state),) * 2, jnp.zeros(128), passage[:-1]
            )[1]
            logits = jax.vmap(read)(states)
            return optax.softmax_cross_entropy_with_integer_labels(logits, passage[1:]).mean()

        return jax.vmap(loss)(jax.random.randint(key, (_TEXTS,), 0, len(text) - _CONTEXT)).mean()

    return Task(cost, x0, _SIGMA0, _BUDGET, scenarios=256)


def digits() -> Task:
    task = classifier("digits", (256, 256), _BUDGET, make=perceptron)
    return dataclasses.replace(task, sigma0=_SIGMA0)


def _policy(name: str, hidden: tuple[int, ...], steps: int) -> Callable[[], Task]:
    return lambda: policy(name, hidden, steps, _SIGMA0, _BUDGET, perceptron)


DEVELOPMENT: dict[str, Callable[[], Task]] = {
    "Pendulum": _policy("Pendulum-v1", (256, 256), 200),
    "Reacher": _policy("Reacher-misc", (256, 256), 100),
    "digits": digits,
    "Breakout": _policy("Breakout-MinAtar", (128,), 200),
}
HELD_OUT: dict[str, Callable[[], Task]] = {
    "Acrobot": _policy("Acrobot-v1", (256, 256), 200),
    "next character": next_character,
}
