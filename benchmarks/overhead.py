"""The cost of one evaluation of a trivial Python objective, beside pycma (extra: bench)."""

from collections.abc import Callable

import cma
import numpy as np

import jaxes
from benchmarks.timing import machine, print_table, side_by_side

N, EVALS = 10, 6000


def noisy_sphere(x: np.ndarray, rng: np.random.Generator) -> float:
    return float(x @ x) + rng.normal()


def ours(strategy: jaxes.Strategy) -> Callable[[], int]:
    options = {"max_evals": EVALS, "jit": False, "progress": False}
    args = (np.random.default_rng(0),)
    return lambda: (
        jaxes.minimize(noisy_sphere, np.ones(N), strategy, args=args, **options).num_evals
    )


def pycma() -> int:
    es, rng = cma.CMAEvolutionStrategy(np.ones(N), 1.0, {"verbose": -9}), np.random.default_rng(0)
    while es.countevals < EVALS:
        points = es.ask()
        es.tell(points, [noisy_sphere(x, rng) for x in points])
        es.stop()
    return es.countevals


def main() -> None:
    strategies = jaxes.CMSA(10), jaxes.PcCMSA()
    times = side_by_side({"pycma": pycma} | {type(es).__name__: ours(es) for es in strategies})
    print(machine())
    print_table(
        ["", "µs an evaluation", "share of pycma's"],
        [
            [k, f"{1e6 / t.rate:.0f}", f"{times['pycma'].rate / t.rate:.2f}"]
            for k, t in times.items()
        ],
    )


if __name__ == "__main__":
    main()
