"""SurrogateCMA's evaluations until its answer has a regret of 1e-4, as relative noise grows.

Medians, in float64, from the origin with σ0 = 2. All problems but Schwefel's served the
design.
"""

import argparse
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.stats import gmean

import jaxes
from benchmarks.ledger import measure_all
from benchmarks.problems.formulas import SHAPES, placement, relative
from benchmarks.tables import publish
from jaxes.utils.precision import enable_x64

TARGET, NOISES, EVALS_PER_DIMENSION = 1e-4, (0, 1e-5, 1e-3, 1e-2), 500
DEVELOPMENT = {
    name: functools.partial(SHAPES[name], jnp) for name in ("Rosenbrock", "ellipsoid", "cusp")
}
OTHERS = {
    "winding valley": lambda y: jnp.sum(30 * (y[1:] - jnp.sin(y[:-1])) ** 2 + y[:-1] ** 2 / 4),
    "Schwefel": lambda y: jnp.sum(jnp.cumsum(y) ** 2),
    "cone": lambda y: jnp.sqrt(SHAPES["mild ellipsoid"](jnp, y)),
}
PROBLEMS = DEVELOPMENT | OTHERS


@functools.cache
def _runner(n: int) -> Callable:
    es, (rotation, shift) = jaxes.SurrogateCMA(), placement(n)

    def run(problem: int, noise: float, seed: int) -> Array:
        def regret(x: Array) -> Array:
            return lax.switch(problem, list(PROBLEMS.values()), (x - shift) @ rotation)

        def goes_on(state: jaxes.State) -> Array:
            affordable = state.running & (state.num_evals < EVALS_PER_DIMENSION * n)
            return affordable & (regret(state.x) > TARGET)

        def step(state: jaxes.State) -> jaxes.State:
            batch = es.ask(state)
            return es.tell(state, batch, relative(noise)(regret(batch.x[0]), batch.keys[0])[None])[
                0
            ]

        last = lax.while_loop(goes_on, step, es.init(seed, jnp.zeros(n), 2.0))
        return jnp.where(regret(last.x) > TARGET, jnp.inf, last.num_evals)

    return jax.jit(run)


def evaluations(name: str, n: int, seeds: int) -> list[float]:
    with enable_x64(True):
        run = functools.partial(_runner(n), list(PROBLEMS).index(name))
        return [np.median([run(float(noise), seed) for seed in range(seeds)]) for noise in NOISES]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--dims", type=int, nargs="+", default=[2, 6, 12])
    parser.add_argument("--seeds", type=int, default=7)
    options = parser.parse_args()
    cases = [(name, n, options.seeds) for n in options.dims for name in options.problems]
    known = measure_all("faint_noise", evaluations, cases, 2, lambda case: True)
    rows = [[*case[:2], *(f"{count:.0f}" for count in known[case])] for case in cases]
    publish("faint_noise", ["problem", "N", *(f"noise {noise:g}" for noise in NOISES)], rows)
    for part, names in {"development": DEVELOPMENT, "others": OTHERS}.items():
        if counts := [known[case] for case in cases if case[0] in names]:
            ratios = np.array(counts)[:, 1:] / np.array(counts)[:, :1]
            print(f"{part}: over no noise {gmean(ratios).round(2)}, most {ratios.max(0).round(2)}")


if __name__ == "__main__":
    main()
