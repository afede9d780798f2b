"""Evaluations a second of compiled sweeps, and their time to a target, beside peers."""

import dataclasses
import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.stats import gmean

import jaxes
from benchmarks.peers import cmaes, evosax, fcmaes, modcma, plain, pycma
from benchmarks.problems.ellipsoid import noisy_ellipsoid
from benchmarks.speed.timing import Runner, Timing, side_by_side
from benchmarks.tables import publish
from jaxes.core.random import Stream
from jaxes.run.xla import cpu_options, num_cores

SETTINGS = ((1024, 10, 12), (512, 30, 15), (64, 30, 200), (2, 30, 10_000))  # runs, N, λ
DEFAULT_SETTINGS = ((256, 10, 12, 20_000), (64, 30, 64, 30_000))  # and our budget
GENERATIONS = 200


def ours(es: jaxes.Strategy | None, runs: int, n: int, max_evals: int, **options: Any) -> Runner:
    options |= {"num_runs": runs, "max_evals": max_evals, "progress": False}
    return lambda: jaxes.sweep(noisy_ellipsoid(n), np.ones(n), es, **options).num_evals.sum()


def frozen(runs: int, n: int, size: int) -> Runner:
    """PcCMSA at a fixed λ, from a state in which its trend test has frozen C."""
    es = jaxes.PcCMSA(window=10**6, num_parents=size // 3)
    start = jaxes.sweep(noisy_ellipsoid(n), np.ones(n), es, num_runs=runs, max_evals=1)
    search = dataclasses.replace(start.state.search, adapting=np.zeros(runs, bool))
    start = dataclasses.replace(start, state=dataclasses.replace(start.state, search=search))
    return ours(es, runs, n, size * GENERATIONS, resume=start)


def floor(n: int) -> Runner:
    """Only drawing jaxes's normals and evaluating the objective, compiled as a sweep is."""
    on_cpu = jax.default_backend() == "cpu"
    rows, problem = jnp.arange(1024 if on_cpu else 2**20), noisy_ellipsoid(n)

    def block(i: Array, total: Array) -> Array:
        stream = Stream(jnp.stack([i, i]).astype(jnp.uint32))
        values = jax.vmap(problem)(stream.normal(rows, n, jnp.float32), stream.keys(rows, None))
        return total + values * stream.normal(rows, 1, jnp.float32, column=n)[:, 0]

    loop = jax.jit(lambda: jax.lax.fori_loop(0, 500, block, jnp.zeros(len(rows), jnp.float32)))
    compiled = loop.lower().compile(cpu_options() if on_cpu else None)
    workers = num_cores() if on_cpu else 1

    def run() -> int:
        with ThreadPoolExecutor(workers) as pool:
            return 500 * sum(pool.map(lambda _: np.asarray(compiled()).size, range(workers)))

    return run


def forms_of_cma(runs: int, n: int, size: int) -> dict[str, Runner]:
    """evosax's CMA_ES, in each form that is the fastest somewhere."""
    forms = {"evosax under vmap": {}, "evosax, Philox key": {"kind": "philox4x32"}}
    if jax.default_backend() == "cpu":
        threaded = {"kind": "philox4x32", "threads": num_cores(), "in_turn": True}
        forms["evosax, a thread a core"] = threaded
    setting = runs, n, size, 20 if size < 100 else 40
    return {name: evosax.timed("CMA_ES", *setting, **form) for name, form in forms.items()}


def fastest(timings: dict[str, Timing]) -> Timing:
    """Of evosax's forms."""
    return max(timing for name, timing in timings.items() if name.startswith("evosax"))


def throughput() -> None:
    columns = []
    for runs, n, size in SETTINGS:
        runners = {
            "jaxes CMSA": ours(jaxes.CMSA(size), runs, n, size * GENERATIONS),
            "jaxes, the default": ours(None, runs, n, min(size, 200) * GENERATIONS),
            "jaxes CMA": ours(jaxes.CMA(size), runs, n, size * GENERATIONS),
            **forms_of_cma(runs, n, size),
            "pycma": pycma.timed(n, size),
            "cmaes": cmaes.timed(n, size),
            "fcmaes": fcmaes.timed(n, size),
            "modcma": modcma.timed(n, size),
            "NumPy pcCMSA-ES": plain.timed_pc_cmsa(n, size),
            "floor": floor(n),
        }
        if size >= 200:
            isotropic = jaxes.CMSA(size, adapt_covariance=False)
            runners["jaxes CMSA, C = I"] = ours(isotropic, runs, n, size * GENERATIONS)
            runners["jaxes PcCMSA, C frozen"] = frozen(runs, n, size)
        columns.append(side_by_side(runners))
    rows = []
    for name in columns[-1]:
        ratios = [c[name].rate / fastest(c).rate if name in c else None for c in columns]
        mean = "" if None in ratios else f"{gmean(ratios):.2f}"
        cores = np.mean([c[name].cores for c in columns if name in c])
        rows.append([name, *(f"{r:.2f}" if r else "" for r in ratios), mean, f"{cores:.1f}"])
    row = ["evosax, evaluations a second", *(f"{fastest(c).rate:,.0f}" for c in columns), "", ""]
    rows.append(row)
    for name in ("jaxes CMSA", "evosax under vmap"):
        seconds = [f"{c[name].compile_seconds:.0f}" for c in columns]
        rows.append([f"{name}, seconds to compile", *seconds, "", ""])
    header = ["rate over evosax's best at (runs, N, λ)", *SETTINGS, "geometric mean", "cores"]
    publish("throughput", header, rows)


def default_throughput() -> None:
    rows = []
    for runs, n, size, budget in DEFAULT_SETTINGS:
        found = side_by_side({"ours": ours(None, runs, n, budget), **forms_of_cma(runs, n, size)})
        mine, peer = found["ours"], fastest(found)
        rows.append([(runs, n, size, budget), f"{peer.rate:,.0f}", round(mine.rate / peer.rate, 2)])
    rows.append(["geometric mean", "", f"{gmean([row[2] for row in rows]):.2f}"])
    header = ["(runs, N, evosax's λ, budget)", "evosax", "the default over it"]
    publish("default_throughput", header, rows)


def time_to_target() -> None:
    problem, rows = jaxes.problems.ellipsoid(10, condition=1e6, rotation=0), []
    for es in (jaxes.CMA(), jaxes.CMSA()):
        for _ in range(2):
            began = time.perf_counter()
            options = {"num_runs": 1024, "max_evals": 10**5, "target": 1e-8, "progress": False}
            runs = jaxes.sweep(problem, np.ones(10), es, **options)
        solved = np.mean(runs.status == jaxes.Status.TARGET_REACHED)
        seconds, evals = time.perf_counter() - began, np.median(runs.num_evals)
        rows.append([type(es).__name__, f"{seconds:.1f}", f"{solved:.0%}", f"{evals:,.0f}"])
    # evosax's scan has a fixed length. It is timed on an eighth of the runs, and charged only for
    # the generations that its median run needs.
    run = evosax.cma_runs(problem, 128, 10, 10, 1000)
    run()
    began, best = time.perf_counter(), np.asarray(run())
    seconds, needed = time.perf_counter() - began, np.median(np.sum(best > 1e-8, axis=1) + 1)
    solved = np.mean(best[:, -1] <= 1e-8)
    row = ["evosax", f"{8 * seconds * needed / 1000:.1f}", f"{solved:.0%}", f"{10 * needed:,.0f}"]
    rows.append(row)
    header = ["to 1e-8, 1,024 runs", "seconds", "solved", "median evaluations"]
    publish("time_to_target", header, rows)
