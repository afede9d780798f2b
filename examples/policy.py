"""Train a policy on normalised observations: `python examples/policy.py Pendulum-v1` or `hopper`.

The observations' running statistics are the run's *carry*. Needs flax, and gymnax or brax.
"""

import sys
from collections.abc import Callable

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax import Array

import jaxes

STEPS = 200


def environment(name: str) -> tuple[Callable, Callable, int]:
    """Return `reset` and `step`, which give a state and its observation, and the action's size."""
    if name == "hopper":
        from brax import envs

        robot = envs.get_environment(name, backend="positional")

        def move(state: envs.State, action: Array, key: Array) -> tuple:
            state = robot.step(state, action)
            return state.obs, state, state.reward, state.done

        return lambda key: ((state := robot.reset(key)).obs, state), move, robot.action_size
    import gymnax

    env, settings = gymnax.make(name)
    return env.reset, lambda state, a, key: env.step_env(key, state, 2 * a, settings)[:4], 1


def update_statistics(carry: dict, latest: dict) -> dict:
    """Average the first two moments of the observations over all rounds so far."""
    rounds = carry["rounds"] + 1
    return {k: carry[k] + (latest[k] - carry[k]) / rounds for k in latest} | {"rounds": rounds}


def task(name: str) -> tuple[Callable, dict, dict]:
    """Return the objective, the first weights and the first statistics."""
    reset, step, num_actions = environment(name)
    policy = nn.Sequential([nn.Dense(16), nn.tanh, nn.Dense(num_actions), nn.tanh])

    def episode(weights: dict, key: Array, carry: dict) -> tuple[Array, dict]:
        deviation = jnp.sqrt(jnp.maximum(carry["square"] - carry["mean"] ** 2, 1e-6))

        def act(now: tuple, _: None) -> tuple:
            seen, state, alive = now
            action = policy.apply(weights, (seen - carry["mean"]) / deviation)
            seen, state, reward, done = step(state, action, key)
            return (seen, state, alive & (done == 0)), (reward, seen, alive)

        rewards, seen, alive = jax.lax.scan(act, (*reset(key), True), length=STEPS)[1]
        moments = {"mean": seen, "square": seen**2}
        means = jax.tree.map(lambda rows: rows.mean(axis=0, where=alive[:, None]), moments)
        return rewards.sum(where=alive), means

    zeros = jnp.zeros(jax.eval_shape(reset, jax.random.key(0))[0].shape)
    statistics = {"rounds": 0, "mean": zeros, "square": zeros + 1}
    return episode, policy.init(jax.random.key(0), zeros), statistics


def train(name: str, episodes: int = 20_000, seeds: int = 2, sigma0: float = 0.5) -> jaxes.Result:
    episode, weights, statistics = task(name)
    options = {"has_aux": True, "carry": statistics, "update_carry": update_statistics}
    options |= {"sigma0": sigma0, "maximize": True, "share_keys": True, "max_evals": episodes}
    return jaxes.sweep(episode, weights, jaxes.DiagonalES(), num_runs=seeds, **options)


if __name__ == "__main__":
    name = sys.argv[1] if sys.argv[1:] else "Pendulum-v1"
    runs = train(name)
    print(jaxes.assess(task(name)[0], runs, num_evals=256))
    jaxes.plot.convergence(runs, "value").figure.savefig("policy.png")
