"""What LowRankES costs on distilgpt2, and how its compilation grows with the number of matrices.

The first part needs transformers, and downloads the model.
"""

import functools
import itertools
import time
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxes
from benchmarks.speed.timing import in_new_process, peak_gigabytes
from benchmarks.tables import publish
from examples import fine_tune, gpt2
from jaxes.utils.pytree import num_bytes

_MEMBERS = 32
_GENERATIONS = 10
_WIDTH = 32  # The matrices of the second part have this many rows and columns.


def _seconds(work: Callable) -> float:
    began = time.perf_counter()
    jax.block_until_ready(work())
    return time.perf_counter() - began


def _questions() -> tuple[Array, Array]:
    """Return questions of nine tokens. The tokeniser's library stays in this function's process."""
    question = "Words: {} {} {}. Last word:"
    return jax.device_get(fine_tune.questions(fine_tune.TRAINING, gpt2.tokeniser(), question))


def _costs(questions: tuple[Array, Array]) -> dict[str, float]:
    weights = gpt2.pretrained()

    def train(generations: int) -> Array:
        options = fine_tune.OPTIONS | {"max_evals": generations * _MEMBERS, "progress": False}
        es = jaxes.LowRankES(_MEMBERS)
        return jaxes.minimize(fine_tune.reward, weights, es, args=questions, **options).num_evals

    first_call = _seconds(lambda: train(2))
    short_call = _seconds(lambda: train(2))
    generation = (_seconds(lambda: train(2 + _GENERATIONS)) - short_call) / _GENERATIONS
    peak = peak_gigabytes()

    keys = jax.random.split(jax.random.key(0), _MEMBERS)
    passes = jax.jit(jax.vmap(fine_tune.reward, (None, None, None, 0)))
    on_device = jax.device_put(weights)
    forward = min(_seconds(lambda: passes(on_device, *questions, keys)) for _ in range(5))
    return {
        "seconds for the forward passes of a generation, with one set of weights": forward,
        "a generation over those passes": generation / forward,
        "peak GB of the process": peak,
        "that peak over the size of the weights": 1e9 * peak / num_bytes(weights),
        "seconds for a first call of 64 evaluations": first_call,
        "seconds for the same call again": short_call,
    }


def _first_call(num_matrices: int) -> float:
    def loss(matrices: list[Array], key: Array) -> Array:
        inputs = jax.random.normal(key, (4, _WIDTH))
        return jnp.mean(functools.reduce(lambda x, w: jnp.tanh(x @ w), matrices, inputs) ** 2)

    matrices = list(itertools.repeat(np.eye(_WIDTH, dtype=np.float32), num_matrices))
    es = jaxes.LowRankES(_MEMBERS)
    return _seconds(lambda: jaxes.minimize(loss, matrices, es, max_evals=2 * _MEMBERS).x)


def large_model() -> None:
    costs = in_new_process(_costs, in_new_process(_questions))
    few, many = (in_new_process(_first_call, count) for count in (6, 60))
    costs |= {"seconds for a first call with 6 small matrices": few, "60 over those 6": many / few}
    publish("large_model", ["measure", "value"], [[k, f"{v:.3g}"] for k, v in costs.items()])
