"""Policy search on gymnax's Pendulum: `python -m benchmarks.pendulum` (extra: gymnax).

Each evaluation is one episode from a random start, so the return is very noisy.
"""

import gymnax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxes

ENV, PARAMS = gymnax.make("Pendulum-v1")
POLICY = {"hidden": np.zeros((4, 6), np.float32), "output": np.zeros(6, np.float32)}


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


def search(num_runs: int = 8, max_evals: int = 60_000) -> np.ndarray:
    """The held-out return of each run's policy."""
    runs = jaxes.sweep(
        episode_return,
        POLICY,
        jaxes.PcCMSA(window=10, num_parents=20),
        num_runs=num_runs,
        max_evals=max_evals,
        sigma0=1.0,
        maximize=True,
    )
    return np.asarray(jax.vmap(held_out_return)(runs.x))


def by_default(share_keys: bool, num_runs: int = 12, max_evals: int = 300_000) -> np.ndarray:
    options = {"num_runs": num_runs, "max_evals": max_evals, "share_keys": share_keys}
    runs = jaxes.sweep(episode_return, POLICY, maximize=True, **options)
    return np.asarray(jax.vmap(held_out_return)(runs.x))


if __name__ == "__main__":
    print(f"held-out return before: {held_out_return(POLICY):.0f}")
    print("PcCMSA, for each run:", np.sort(search()).round())
    for share_keys in (True, False):
        print(f"the default, {share_keys=}:", np.sort(by_default(share_keys)).round(), flush=True)
