"""The policy of examples/policy.py beside evosax's Open_ES with its own normalisation.

Both get the same network, first weights and number of episodes, and 8 seeds. Their answers are
judged by the example's objective on the same fresh episodes, each with its own statistics.
"""

import argparse
from typing import Any

import flax.linen as nn
import jax
import numpy as np
import optax
from jax import Array

from benchmarks.ledger import measure_all
from benchmarks.tables import publish
from examples import policy

EPISODES = {"Pendulum-v1": 20_000, "hopper": 1600}
_SEEDS = 8
_FRESH_EPISODES = 64
# The population, Adam's rate and the step size of Open_ES. The best median of these counts.
_SETTINGS = {"hopper": [(32, 0.03, 0.1), (32, 0.1, 0.2), (32, 0.1, 0.5)]}
_SETTINGS["Pendulum-v1"] = [*_SETTINGS["hopper"], (128, 0.1, 0.2), (32, 0.2, 1.0)]
_SIGMAS = 0.2, 0.5, 1.0  # These are jaxes's values of sigma0.


class _Policy(nn.Module):
    """The example's network in the form that evosax calls. `scale` is the largest action."""

    num_actions: int
    scale: float

    @nn.compact
    def __call__(self, observation: Array, key: Array) -> Array:
        hidden = nn.tanh(nn.Dense(16, name="layers_0")(observation))
        return self.scale * nn.tanh(nn.Dense(self.num_actions, name="layers_2")(hidden))


def _returns(name: str, weights: Any, statistics: dict) -> list[float]:
    """Return each seed's mean return on fresh episodes."""
    keys = jax.random.split(jax.random.key(2**31 - 1), _FRESH_EPISODES)
    episodes = jax.vmap(policy.task(name)[0], (None, 0, None))
    return jax.jit(jax.vmap(episodes, (0, None, 0)))(weights, keys, statistics)[0].mean(1).tolist()


def _open_es(name: str, size: int, rate: float, sigma: float) -> tuple[Any, dict]:
    from evosax import algorithms, problems

    weights = policy.task(name)[1]
    if name == "hopper":
        options = {"episode_length": policy.STEPS, "env_kwargs": {"backend": "positional"}}
        problem = problems.BraxProblem(name, _Policy(3, 1.0), **options)
    else:
        problem = problems.GymnaxProblem(name, _Policy(1, 2.0), policy.STEPS)
    schedule = optax.constant_schedule(sigma)
    es = algorithms.Open_ES(size, weights, optimizer=optax.adam(rate), std_schedule=schedule)

    def generation(carry: tuple, key: Array) -> tuple:
        state, statistics = carry
        ask_key, episode_key, tell_key = jax.random.split(key, 3)
        population, state = es.ask(ask_key, state, es.default_params)
        returns, statistics, _ = problem.eval(episode_key, population, statistics)
        return (
            es.tell(tell_key, population, -returns, state, es.default_params)[0],
            statistics,
        ), None

    def run(key: Array) -> tuple[Any, dict]:
        first = es.init(key, weights, es.default_params), problem.init(key)
        keys = jax.random.split(key, EPISODES[name] // size)
        state, seen = jax.lax.scan(generation, first, keys)[0]
        return es.get_mean(state), {
            "mean": seen.obs_mean,
            "square": seen.obs_mean**2 + seen.obs_std**2,
        }

    return jax.jit(jax.vmap(run))(jax.random.split(jax.random.key(0), _SEEDS))


def returns_of(method: str, name: str, *settings: float) -> list[float]:
    if method == "Open_ES":
        return _returns(name, *_open_es(name, *settings))
    runs = policy.train(name, EPISODES[name], _SEEDS, *settings)
    return _returns(name, runs.x, runs.carry)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tasks", nargs="+", choices=EPISODES, default=list(EPISODES))
    names = parser.parse_args().tasks
    cases = [("jaxes", name, sigma0) for name in names for sigma0 in _SIGMAS]
    cases += [("Open_ES", name, *settings) for name in names for settings in _SETTINGS[name]]
    known = measure_all("normalisation", returns_of, cases, 2, lambda case: case[0] == "jaxes")
    rows = [
        [
            case[1],
            case[0],
            ", ".join(map(str, case[2:])),
            *np.round(np.quantile(known[case], [0.5, 0, 1])),
        ]
        for case in sorted(cases, key=lambda case: case[1])
    ]
    publish(
        "normalisation",
        ["task", "method", "sigma0, or λ, rate and σ", "median return", "lowest", "highest"],
        rows,
    )


if __name__ == "__main__":
    main()
