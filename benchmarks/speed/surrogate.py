"""What the surrogate strategies' own computations cost, beside peers."""

import jax
import numpy as np

import jaxes
from benchmarks.peers import plain
from benchmarks.problems.expensive import SMOOTH
from benchmarks.problems.expensive_noise import problem
from benchmarks.quality.expensive_noise import METHODS
from benchmarks.quality.surrogate import LQ, OURS, regrets
from benchmarks.speed.timing import Runner, side_by_side
from benchmarks.tables import publish

N, TARGET = 10, 1e-8


def _sweep() -> int:
    es, problem = jaxes.SurrogateOnePlusOne(), jaxes.problems.sphere(N)
    options = {"num_runs": 1024, "max_evals": 10**4, "target": TARGET, "progress": False}
    return jaxes.sweep(
        problem, lambda key: jax.random.normal(key, (N,)), es, **options
    ).num_evals.sum()


def surrogate_sweep() -> None:
    def loop() -> int:
        return sum(plain.surrogate_run(N, TARGET, np.random.default_rng(i)) for i in range(32))

    times = side_by_side({"jaxes": _sweep, "NumPy": loop}, repeats=2)
    rows = [
        [name, f"{own.rate:,.0f}", f"{own.rate / times['NumPy'].rate:.1f}", f"{own.cores:.1f}"]
        for name, own in times.items()
    ]
    publish("surrogate_sweep", ["method", "true evaluations a second", "ratio", "cores"], rows)


def surrogate_time() -> None:
    """On the host path, with the objective's few microseconds included."""

    def runner(method: str) -> Runner:
        return lambda: len(regrets(method, SMOOTH["Rosenbrock"], lambda: np.zeros(N), 1.0, 600, 0))

    times = side_by_side({method: runner(method) for method in (OURS, LQ)})
    rows = [[name, f"{1e3 / own.rate:.2f}"] for name, own in times.items()]
    publish("surrogate_time", ["method", "ms an evaluation"], rows)


def noisy_surrogate_time() -> None:
    """Whole runs of 50·N evaluations on the noisy Rosenbrock function, on the host path."""

    def runner(method: str, n: int) -> Runner:
        def run() -> int:
            (objective, _), calls = problem("Rosenbrock", n, 0), []
            METHODS[method](lambda x: calls.append(x) or objective(x), n, 50 * n, 0)
            return len(calls)

        return run

    rows = []
    for n in (2, 6, 12):
        times = side_by_side({method: runner(method, n) for method in (OURS, "PyBADS")}, repeats=1)
        own, peer = (1e3 / one.rate for one in times.values())
        rows.append([n, f"{own:.2f}", f"{peer:.1f}", f"{own / peer:.2f}"])
    publish("noisy_surrogate_time", ["N", "ms an evaluation", "PyBADS's", "ratio"], rows)
