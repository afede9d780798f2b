"""A policy of 30 parameters on gymnax's Pendulum.

Each evaluation is one episode from a random start, so the return is very noisy.
"""

from collections.abc import Callable

import gymnax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

ENV, PARAMS = gymnax.make("Pendulum-v1")
POLICY = {"hidden": np.zeros((4, 6), np.float32), "output": np.zeros(6, np.float32)}
_unravel = ravel_pytree(POLICY)[1]


def episode_return(policy: dict[str, Array], key: Array) -> Array:
    def step(carry: tuple, _: None) -> tuple[tuple, Array]:
        observation, state = carry
        hidden = jnp.tanh(observation @ policy["hidden"][:3] + policy["hidden"][3])
        torque = PARAMS.max_torque * jnp.tanh(hidden @ policy["output"])
        observation, state, reward, *_ = ENV.step_env(key, state, torque, PARAMS)
        return (observation, state), reward

    _, rewards = jax.lax.scan(step, ENV.reset(key, PARAMS), length=PARAMS.max_steps_in_episode)
    return rewards.sum()


@jax.jit
def held_out_return(policy: dict[str, Array]) -> Array:
    """The mean return over 256 episodes that no search has seen."""
    keys = jax.random.split(jax.random.key(2**31 - 1), 256)
    return jax.vmap(episode_return, (None, 0))(policy, keys).mean()


@jax.jit
@jax.vmap
def _episodes(x: Array, seed: Array) -> Array:
    return episode_return(_unravel(x), jax.random.key(seed))


def numpy_problem(seed: int) -> tuple[Callable, Callable]:
    """The cost of an episode for a flat point or rows of them, and the held-out cost."""
    rng = np.random.default_rng(seed)

    def objective(x: np.ndarray) -> np.ndarray:
        rows = np.float32(np.atleast_2d(x))
        padded = np.resize(rows, (1 << (len(rows) - 1).bit_length(), rows.shape[1]))
        returns = _episodes(padded, rng.integers(2**30, size=len(padded), dtype=np.int32))
        return -np.asarray(returns)[: len(rows)].reshape(np.shape(x)[:-1])

    return objective, lambda x: -held_out_return(_unravel(np.float32(x)))
