"""Train a classifier through optax, without gradients: `python examples/minibatch.py`.

It needs flax and scikit-learn. All points of a generation are compared on one minibatch.
"""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split

from jaxes.integrations.optax import as_optax

MODEL = nn.Sequential([nn.Dense(32), nn.tanh, nn.Dense(10)])


def loss(params: dict, images: Array, labels: Array) -> Array:
    logits = MODEL.apply(params, images)
    return optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()


def train(steps: int = 1000) -> float:
    """The accuracy on held-out digits."""
    images, labels = load_digits(return_X_y=True)
    x, x_test, y, y_test = train_test_split(images / 16, labels, random_state=0)
    params = MODEL.init(jax.random.key(0), x[:1])
    optimizer = as_optax(sigma0=0.1)  # DiagonalES, at these 2,410 parameters
    state = optimizer.init(params)

    @jax.jit
    def step(params: dict, state: optax.OptState, images: Array, labels: Array) -> tuple:
        updates, state = optimizer.update(
            None, state, params, value_fn=loss, images=images, labels=labels
        )
        return optax.apply_updates(params, updates), state

    for rows in np.random.default_rng(0).integers(len(x), size=(steps, 64)):
        params, state = step(params, state, x[rows], y[rows])
    return float(jnp.mean(jnp.argmax(MODEL.apply(params, x_test), axis=1) == y_test))


if __name__ == "__main__":
    print(f"held-out accuracy: {train():.0%}")
