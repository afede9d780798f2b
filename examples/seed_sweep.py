"""Compare strategies over many seeds, with plots: `python examples/seed_sweep.py` (needs gymnax).

A small network learns to swing a pendulum up. Some seeds never do, so one run would mislead.
"""

import gymnax
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from jax import Array

import jaxes

ENV, SETTINGS = gymnax.make("Pendulum-v1")
HELD_OUT = jax.random.split(jax.random.key(2**31 - 1), 64)
STRATEGIES = {"DiagonalES": jaxes.DiagonalES(), "CMA": jaxes.CMA()}


def first_policy(key: Array) -> dict[str, Array]:
    return {
        "hidden": jax.random.normal(key, (3, 8)) / 2,
        "bias": jnp.zeros(8),
        "output": jnp.zeros(8),
    }


def cost(policy: dict[str, Array], key: Array) -> Array:
    """Of one episode, from a start that the key draws."""

    def step(carry: tuple, _: None) -> tuple[tuple, Array]:
        observation, state = carry
        hidden = jnp.tanh(observation @ policy["hidden"] + policy["bias"])
        torque = SETTINGS.max_torque * jnp.tanh(hidden @ policy["output"])
        observation, state, reward, *_ = ENV.step_env(key, state, torque, SETTINGS)
        return (observation, state), -reward

    return jax.lax.scan(step, ENV.reset(key, SETTINGS), length=200)[1].sum()


def held_out_cost(policy: dict[str, Array]) -> Array:
    return jax.vmap(cost, (None, 0))(policy, HELD_OUT).mean()


def compare(num_runs: int = 16, max_evals: int = 30_000) -> dict[str, jaxes.Result]:
    results = {
        name: jaxes.sweep(
            cost,
            first_policy,  # each run draws its own
            strategy,
            num_runs=num_runs,
            max_evals=max_evals,
            sigma0=0.3,
            share_keys=True,
            metrics={"held-out cost": held_out_cost},
        )
        for name, strategy in STRATEGIES.items()
    }
    _, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
    jaxes.plot.compare(results, "held-out cost", ax=left)
    left.set(title="median and quartiles", yscale="linear", xlim=(100, None))
    jaxes.plot.ecdf(results, [300], "held-out cost", ax=right)
    right.set(title="runs that have reached a cost of 300", ylabel="share", xlim=(100, None))
    plt.savefig("seed_sweep.png")
    return results


if __name__ == "__main__":
    for name, runs in compare().items():
        print(name, np.sort(runs.history["held-out cost"][:, -1]).round())
    print("The plots are in seed_sweep.png.")
