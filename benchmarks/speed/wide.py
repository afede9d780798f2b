"""LowRankES on wide networks: its scores and times beside DiagonalES's, and its memory."""

import time
from collections.abc import Iterator

import jax
import numpy as np
from scipy.stats import sem

import jaxes
from benchmarks.problems.policies import pendulum
from benchmarks.problems.task import Task
from benchmarks.problems.wide import DEVELOPMENT, HELD_OUT
from benchmarks.speed.timing import in_new_process, peak_gigabytes
from benchmarks.tables import publish

_SEEDS = 8
_LEGS, _MOST_BUDGETS = 4, 3  # LowRankES is scored so often in a budget, and runs for so many
_WIDEST, _SIZE = 3162, 1024  # two hidden layers of this width have 10⁷ weights


def _size(x: object) -> str:
    return f"{sum(leaf.size for leaf in jax.tree.leaves(x)):,}"


def _legs(task: Task, es: jaxes.Strategy, budgets: range) -> Iterator[tuple[np.ndarray, float]]:
    """At each budget the seeds' scores, and a run's seconds so far. Medians omit compilation."""
    options = {"sigma0": task.sigma0, "share_keys": True, "progress": False}
    score, runs, total = jax.jit(task.score), [None] * _SEEDS, 0.0
    for budget in budgets:
        seconds = []
        for seed, run in enumerate(runs):
            began = time.perf_counter()
            runs[seed] = jaxes.minimize(
                task.cost, task.x0, es, max_evals=budget, key=seed, resume=run, **options
            )
            seconds.append(time.perf_counter() - began)
        total += float(np.median(seconds))
        yield np.array([score(run.x) for run in runs]), total


def _compared(task: Task) -> list[str]:
    def shown(scores: np.ndarray) -> str:
        return f"{scores.mean():.3g} ± {sem(scores):.2g}"

    start, leg = float(task.score(task.x0)), task.budget // _LEGS
    full, seconds = next(_legs(task, jaxes.DiagonalES(), range(task.budget, task.budget + 1)))
    legs, found, level = range(leg, _MOST_BUDGETS * task.budget + 1, leg), [], []
    for scores, so_far in _legs(task, jaxes.LowRankES(), legs):
        found.append(scores)
        level += [f"{so_far / seconds:.2f}"] if scores.mean() <= full.mean() else []
        if level and len(found) >= _LEGS:
            break
    own = found[_LEGS - 1]
    gain = f"{(start - own.mean()) / (start - full.mean()):.0%}"
    return [f"{start:.4g}", shown(full), shown(own), gain, level[0] if level else "not reached"]


def wide_tasks() -> None:
    rows = []
    for name, make in (DEVELOPMENT | HELD_OUT).items():
        task, label = make(), f"held out: {name}" if name in HELD_OUT else name
        rows.append([label, _size(task.x0), *_compared(task)])
        print(*rows[-1], sep=" | ", flush=True)
    header = ["task", "N", "x0", "DiagonalES", "LowRankES", "share of the gain", "of the time"]
    publish("wide_tasks", header, rows)


def _peaks() -> tuple[str, float, float]:
    policy, es = pendulum(_WIDEST, _WIDEST), jaxes.LowRankES(_SIZE)
    before = peak_gigabytes()
    jaxes.minimize(*policy, es, sigma0=0.01, max_evals=3 * _SIZE, share_keys=True, progress=False)
    return _size(policy.x0), before, peak_gigabytes()


def wide_memory() -> None:
    size, *peaks = in_new_process(_peaks)
    header = ["N", "λ", "peak GB before the call", "with it"]
    publish("wide_memory", header, [[size, f"{_SIZE:,}", *(f"{p:.2f}" for p in peaks)]])
