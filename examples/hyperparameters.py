"""Tune the hyperparameters of a compiled training run: `python examples/hyperparameters.py`.

The objective trains a small network with optax, and returns its error on held-out data. jaxes vmaps
it, so each generation trains all its networks at once.
"""

import jax
import jax.numpy as jnp
import optax
from jax import Array

import jaxes

X0 = {"rate": 1e-4, "decay": 1e-3, "init_scale": 0.1}
BOUNDS = {"rate": 1e-5, "decay": 1e-5, "init_scale": 0.01}, dict.fromkeys(X0, 10.0)
WIDTH = 16


def data(key: Array, count: int) -> tuple[Array, Array]:
    """Return noisy samples of a wave."""
    x_key, noise_key = jax.random.split(key)
    x = jax.random.uniform(x_key, (count, 1), minval=-1, maxval=1)
    return x, jnp.sin(6 * x[:, 0]) + 0.1 * jax.random.normal(noise_key, (count,))


def squared_error(weights: dict, x: Array, y: Array) -> Array:
    return jnp.mean((jnp.tanh(x @ weights["in"] + weights["bias"]) @ weights["out"] - y) ** 2)


def validation_error(settings: dict, key: Array) -> Array:
    """Train a network for 200 steps. The key draws its first weights and its data."""
    init_key, train_key, held_out_key = jax.random.split(key, 3)
    first = settings["init_scale"] * jax.random.normal(init_key, (2, WIDTH))
    weights = {"in": first[:1], "bias": first[1], "out": jnp.zeros(WIDTH)}
    optimizer = optax.adamw(settings["rate"], weight_decay=settings["decay"])
    train = data(train_key, 32)

    def step(carry: tuple, _: None) -> tuple[tuple, None]:
        weights, state = carry
        updates, state = optimizer.update(jax.grad(squared_error)(weights, *train), state, weights)
        return (optax.apply_updates(weights, updates), state), None

    (weights, _), _ = jax.lax.scan(step, (weights, optimizer.init(weights)), length=200)
    return squared_error(weights, *data(held_out_key, 256))


def tune(trainings: int = 1500) -> jaxes.Result:
    options = {"bounds": BOUNDS, "log_scale": True, "share_keys": True, "record": True}
    return jaxes.minimize(validation_error, X0, sigma0=2.0, max_evals=trainings, **options)


def draw(result: jaxes.Result) -> None:
    axes = jaxes.plot.evaluations(result, "rate", "init_scale")
    axes.set(xscale="log", yscale="log")
    axes.figure.savefig("hyperparameters.png")


if __name__ == "__main__":
    result = tune()
    print(result.x, jaxes.assess(validation_error, result, x0=X0, num_evals=64))
    draw(result)
