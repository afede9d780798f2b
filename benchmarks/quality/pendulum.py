"""How many of the default's runs swing the pendulum up with a policy of 30 parameters."""

import jax
import numpy as np

import jaxes
from benchmarks.problems.pendulum import POLICY, episode_return, held_out_return
from benchmarks.tables import publish

RUNS, BUDGET = 12, 300_000
SWUNG_UP = 300  # a mean cost that no policy reaches while the pendulum hangs or circles


def main() -> None:
    rows = []
    for share_keys in (True, False):
        options = {"num_runs": RUNS, "max_evals": BUDGET, "share_keys": share_keys}
        runs = jaxes.sweep(episode_return, POLICY, maximize=True, **options)
        costs = -np.asarray(jax.vmap(held_out_return)(runs.x))
        rows.append([share_keys, np.sum(costs < SWUNG_UP), f"{np.median(costs):.0f}"])
    publish("pendulum", ["share_keys", f"of {RUNS} runs, swung up", "median cost"], rows)


if __name__ == "__main__":
    main()
