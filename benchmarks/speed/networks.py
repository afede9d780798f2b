"""DiagonalES's speed beside evosax's Open_ES, and its memory."""

import numpy as np
from scipy.stats import gmean

import jaxes
from benchmarks.peers import evosax
from benchmarks.problems.ellipsoid import noisy_ellipsoid
from benchmarks.speed.throughput import fastest
from benchmarks.speed.timing import Runner, in_new_process, peak_gigabytes, side_by_side
from benchmarks.tables import publish
from jaxes.run.xla import num_cores

SETTINGS = ((8, 1000, 128), (1, 10**4, 256), (1, 3 * 10**5, 64))  # runs, N, λ
_NUMBERS = 10**9  # in all points of one timing


def ours(runs: int, n: int, size: int, generations: int) -> Runner:
    problem, es = noisy_ellipsoid(n), jaxes.DiagonalES(size)
    options = {"num_runs": runs, "max_evals": size * generations, "progress": False}
    return lambda: jaxes.sweep(problem, np.ones(n), es, sigma0=0.1, **options).num_evals.sum()


def _peak() -> float:
    ours(1, 10**6, 1024, 2)()
    return peak_gigabytes()


def networks() -> None:
    rows = []
    for setting in SETTINGS:
        generations = _NUMBERS // int(np.prod(setting))
        runners = {"ours": ours(*setting, generations)} | {
            f"evosax on {threads}": evosax.timed(
                "Open_ES", *setting, generations // 4, threads=threads
            )
            for threads in {1, min(num_cores(), setting[0])}
        }
        found = side_by_side(runners)
        mine, peer = found["ours"], fastest(found)
        rows.append([setting, f"{peer.rate:,.0f}", round(mine.rate / peer.rate, 2)])
    rows.append(["geometric mean", "", f"{gmean([row[2] for row in rows]):.2f}"])
    header = ["(runs, N, λ)", "Open_ES, evaluations a second", "DiagonalES over it"]
    publish("network_throughput", header, rows)
    small, large = side_by_side({n: ours(1, n, 1024, 3) for n in (10**5, 10**6)}, 2).values()
    rows = [
        ["time over that at N = 10⁵", f"{small.rate / large.rate:.1f}"],
        ["peak GB", f"{in_new_process(_peak):.2f}"],
    ]
    publish("network_scaling", ["N = 10⁶, λ = 1,024", "measured"], rows)
