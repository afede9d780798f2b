"""Train a classifier on accuracy itself: `python examples/accuracy.py` (needs scikit-learn).

Accuracy on a minibatch is a step function of the weights, so its gradient is zero.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from sklearn.datasets import load_wine
from sklearn.model_selection import train_test_split

import jaxes
from jaxes.integrations.optax import as_optax


def error_rate(params: dict[str, Array], features: Array, labels: Array) -> Array:
    return jnp.mean(jnp.argmax(features @ params["weights"] + params["bias"], axis=1) != labels)


def train(steps: int = 300) -> float:
    """The accuracy on held-out wines."""
    x, x_test, y, y_test = train_test_split(*load_wine(return_X_y=True), random_state=0)
    x, x_test = ((part - x.mean(axis=0)) / x.std(axis=0) for part in (x, x_test))
    optimizer = as_optax(jaxes.CMSA(population_size=40), sigma0=0.3)
    params = {"weights": jnp.zeros((13, 3)), "bias": jnp.zeros(3)}
    state = optimizer.init(params)

    @jax.jit
    def step(params: dict, state: optax.OptState, features: Array, labels: Array) -> tuple:
        updates, state = optimizer.update(
            None, state, params, value_fn=error_rate, features=features, labels=labels
        )
        return optax.apply_updates(params, updates), state

    for rows in np.random.default_rng(0).integers(len(x), size=(steps, 64)):
        params, state = step(params, state, x[rows], y[rows])
    return 1 - float(error_rate(params, x_test, y_test))


if __name__ == "__main__":
    print(f"held-out accuracy: {train():.0%}")
