"""Policies beside evosax: episodes a second, and whole jobs with their compilation."""

import time
from collections.abc import Callable

import jax
import numpy as np

import jaxes
from benchmarks.peers import evosax
from benchmarks.problems.networks import SIGMA0
from benchmarks.problems.policies import Policy, hopper, pendulum
from benchmarks.speed.timing import Runner, in_new_process, side_by_side
from benchmarks.tables import publish
from jaxes.run.xla import num_cores

_SIZE = 64  # λ of the lone runs
_GENERATIONS = {16: 1000, 32: 500, 64: 250, 128: 80, 256: 40, 768: 6}  # by their layers' width
_HOPPER_SEEDS, _HOPPER_SIZE, _HOPPER_BUDGET = 8, 22, 154  # the default's λ; whole rounds of CMA too
_SEEDS, _SEEDS_BUDGET = 100, 4096
_JOB_SIZE, _RATES = 32, (0.01, 0.03, 0.1)  # of Open_ES, which gets the best
_SCORE, _MOST_EVALS, _TRIALS = 300, 40_000, 5  # the held-out cost to reach; x0's is above 1,200


def ours(policy: Policy, es: jaxes.Strategy | None, runs: int, budget: int) -> Runner:
    """Only the generations are timed. The peer has no final check, and the runs are short."""
    options = {"num_runs": runs, "max_evals": budget, "final_check": False}
    return lambda: _sweep(policy, es, **options).num_evals.sum()


def _sweep(policy: Policy, es: jaxes.Strategy | None, **options: object) -> jaxes.Result:
    return jaxes.sweep(*policy, es, sigma0=SIGMA0, share_keys=True, progress=False, **options)


def peers(
    policy: Policy, method: str, size: int, runs: int, budget: int, threads: int = 1
) -> Runner:
    es, evaluate = evosax.algorithm(method, size, policy.x0), evosax.on_one_key(policy.cost)
    run = evosax.runs_of(es, evaluate, policy.x0, runs, budget // size, threads=threads)
    return lambda: run()[1].size * size


def lone_policies() -> None:
    rows = []
    for width, generations in _GENERATIONS.items():
        policy, budget = pendulum(width, width), _SIZE * generations
        runners = {
            "Open_ES": peers(policy, "Open_ES", _SIZE, 1, budget),
            "DiagonalES": ours(policy, jaxes.DiagonalES(_SIZE), 1, budget),
            "LowRankES": ours(policy, jaxes.LowRankES(_SIZE), 1, budget),
        }
        peer, *mine = found = side_by_side(runners, repeats=4).values()
        ratios = (f"{timing.rate / peer.rate:.2f}" for timing in mine)
        cores = ", ".join(f"{timing.cores:.1f}" for timing in found)
        rows.append([width, f"{peer.rate:,.0f}", *ratios, cores])
    header = ["width", "Open_ES, episodes a second", "DiagonalES over it", "LowRankES over it"]
    publish("lone_policies", [*header, "cores, in this order"], rows)


def hoppers() -> None:
    policy, amount = hopper(), (_HOPPER_SEEDS, _HOPPER_BUDGET)
    runners = {
        "SNES": peers(policy, "SNES", _HOPPER_SIZE, *amount),
        "SNES, a thread a core": peers(policy, "SNES", _HOPPER_SIZE, *amount, num_cores()),
        "the default": ours(policy, None, *amount),
        "CMA": ours(policy, jaxes.CMA(), *amount),
    }
    found = side_by_side(runners, repeats=1)
    rows = [
        [name, f"{t.rate:.0f}", f"{t.rate / found['SNES'].rate:.2f}", f"{t.compile_seconds:.0f}"]
        for name, t in found.items()
    ]
    publish("hoppers", ["", "episodes a second", "over SNES's", "seconds to compile"], rows)


def _seconds(widths: tuple[int, ...], make: Callable[..., Runner], *args: object) -> float:
    """Of one job in this process, from the policy to the result."""
    import evosax.algorithms  # noqa: F401

    jax.config.update("jax_enable_compilation_cache", False)
    policy, began = pendulum(*widths), time.perf_counter()
    make(policy, *args)()
    return time.perf_counter() - began


def _evaluations_to_the_score(policy: Policy) -> tuple[float, dict[float, float]]:
    """Medians: the default's, and those of Open_ES by its rate."""
    keys = jax.random.split(jax.random.key(2**31 - 1), 32)

    def held_out(x: object) -> jax.Array:
        return jax.vmap(policy.cost, (None, 0))(x, keys).mean()

    def median(costs: np.ndarray, evals: np.ndarray) -> float:
        return float(np.median(np.where(costs <= _SCORE, evals, np.inf).min(axis=1)))

    mine = _sweep(policy, None, num_runs=_TRIALS, max_evals=_MOST_EVALS, metrics={"cost": held_out})
    grid, by_rate = mine.history["num_evals"][0], {}
    grid, seeds = grid[grid >= _JOB_SIZE], jax.random.split(jax.random.key(0), _TRIALS)
    for rate in _RATES:
        es = evosax.algorithm("Open_ES", _JOB_SIZE, policy.x0, rate)
        how = evosax.on_one_key(policy.cost), policy.x0, _MOST_EVALS // _JOB_SIZE, lambda x: x
        means = jax.jit(evosax.program(es, *how))(seeds)[1]
        on_grid = jax.tree.map(lambda leaf: leaf[:, grid // _JOB_SIZE - 1], means)
        by_rate[rate] = median(jax.jit(jax.vmap(jax.vmap(held_out)))(on_grid), grid)
    return median(mine.history["cost"], mine.history["num_evals"]), by_rate


def whole_jobs() -> None:
    def best(widths: tuple[int, ...], *job: object) -> float:
        return min(in_new_process(_seconds, widths, *job) for _ in range(2))

    amount, open_es = (_SEEDS, _SEEDS_BUDGET), (peers, "Open_ES", _JOB_SIZE)
    seconds = (
        best((16,), ours, None, *amount),
        best((16,), *open_es, *amount),
        best((16,), *open_es, *amount, num_cores()),
    )
    rows = [[f"{_SEEDS} seeds of {_SEEDS_BUDGET:,} episodes", *(f"{s:.1f}" for s in seconds)]]

    mine, by_rate = _evaluations_to_the_score(pendulum(32, 32))
    print(f"episodes to a cost of {_SCORE}: {mine:,.0f}; Open_ES by its rate: {by_rate}\n")
    needs = mine, min(by_rate.values())
    cells = [
        f"{best((32, 32), *job, 1, int(evals)):.1f}" if evals < np.inf else "not reached"
        for job, evals in zip(((ours, None), open_es), needs, strict=True)
    ]
    rows.append([f"one network to a cost of {_SCORE}", *cells, ""])
    rows.append(["its episodes", *(f"{evals:,.0f}" for evals in needs), ""])
    publish("whole_jobs", ["seconds", "the default", "Open_ES", "Open_ES, a thread a core"], rows)
