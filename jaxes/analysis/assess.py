"""`assess` and `best_of`: how good an answer is, and which of many to take."""

import dataclasses
import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxes.analysis.answers import ASSESSING, CONFIRMING, MOST_VALUES, RACING, Answers
from jaxes.analysis.estimate import Estimate
from jaxes.core.status import Status
from jaxes.run.evaluator import Evaluate
from jaxes.run.inputs.hardware import Hardware
from jaxes.storage.result import Result
from jaxes.utils.checks import check_count
from jaxes.utils.pytree import PyTree
from jaxes.utils.settings import in_engine
from jaxes.wrappers.constraints.feasibility_test import TOLERANCE
from jaxes.wrappers.constraints.queries import violation_of
from jaxes.wrappers.constraints.wrapper import Constraints

_RACE_SHARE = 0.8  # of the budget; the rest measures the winner, who was lucky in the race


class Winner(NamedTuple):
    """What `best_of` gives."""

    index: int  # type: ignore[assignment]
    estimate: Estimate


@in_engine()
def assess(
    fn: Callable,
    x: PyTree | Result,
    *,
    num_evals: int | float,
    x0: PyTree = None,
    maximize: bool | None = None,
    args: tuple = (),
    per_run_args: tuple = (),
    key: int | Array = 0,
    has_aux: bool | None = None,
    aux_constraints: Callable | None = None,
    batched: bool = False,
    jit: bool = True,
    workers: Any = None,
    eval_timeout: float | None = None,
) -> Estimate:
    """The expected value of `fn` at `x`, from evaluations with keys that no search has seen.

    All points get the same keys. The options not listed here are those of `sweep`.

    Args:
        x: A point, or a `Result`. A sweep's gives an estimate for each run.
        num_evals: For each point, and for `x0`.
        x0: A point to compare with. `Estimate.gain` is then positive where `x` is better.
        maximize: Which way is better. Defaults to what the result did, and else to False.
        has_aux: Defaults likewise, or to True with `aux_constraints`.

    Examples:
        >>> import jax, jaxes
        >>> fn = lambda x, key: x**2 + jax.random.normal(key)
        >>> estimate = jaxes.assess(fn, 1.0, num_evals=400, x0=3.0)
        >>> estimate.low < 1 < estimate.high, round(estimate.gain.mean, 3)
        (True, 8.0)
    """
    hardware = Hardware.read(jit, workers=workers, eval_timeout=eval_timeout)
    answers = Answers.read(x, maximize, key, hardware, per_run_args)
    check_count("num_evals", num_evals, 2, MOST_VALUES // len(answers.points))
    with answers.evaluating(fn, args, batched, has_aux, aux_constraints) as values:
        return answers.estimate(values, answers.words(ASSESSING, 0, int(num_evals)), x0)


@in_engine()
def best_of(
    fn: Callable,
    runs: Result | list[Result],
    *,
    max_evals: int | float,
    x0: PyTree = None,
    maximize: bool | None = None,
    args: tuple = (),
    key: int | Array = 0,
    has_aux: bool | None = None,
    aux_constraints: Callable | None = None,
    batched: bool = False,
    jit: bool = True,
    workers: Any = None,
    eval_timeout: float | None = None,
) -> Winner:
    """Race the answers of a sweep, or of a list of runs. Gives `(index, estimate)` of the winner.

    The answers meet under shared keys, and the worse half drops out in each stage. A fifth of the
    budget is kept to assess the winner afresh. Infeasible answers take no part, and those that
    violate `aux_constraints` in the race rank last. The other options are those of `assess`.

    Args:
        max_evals: For all of it together: at least about 3 for each answer.
    """
    hardware = Hardware.read(jit, workers=workers, eval_timeout=eval_timeout)
    answers = Answers.read(runs, maximize, key, hardware)
    if not answers.many:
        raise TypeError("best_of needs a sweep, or a list of results. For one run, use assess.")
    field = _feasible(runs)
    stages, each = _stages(len(field)), 1 if x0 is None else 2
    check_count("max_evals", max_evals, 1, MOST_VALUES)
    if max_evals < (least := least_evals(len(field), each)):
        raise ValueError(
            f"A race of {len(field):,} answers needs a max_evals of at least {least:,}. "
            "Raise it, or race fewer."
        )
    budget = max(sum(stages), min(int(_RACE_SHARE * max_evals), int(max_evals) - 2 * each))
    with answers.evaluating(fn, args, batched, has_aux, aux_constraints) as values:
        index, spent = _race(answers, values, field, budget)
        winner = dataclasses.replace(answers, points=[answers.points[index]], many=False)
        words = answers.words(CONFIRMING, 0, (int(max_evals) - spent) // each)
        estimate = winner.estimate(values, words, x0)
    if estimate.constraints and np.any(estimate.constraints.low > 0):
        warnings.warn(f"Even the winner violates aux_constraints: {estimate}.", stacklevel=3)
    return Winner(index, estimate)


def _feasible(runs: Any) -> np.ndarray:
    """The numbers of the runs that may win."""

    def may_win(part: Result) -> np.ndarray:
        if part.state and Constraints.is_in(part.state):
            return np.ravel(violation_of(part.state) == 0)
        return np.ravel(part.status != Status.INFEASIBLE)

    field = np.flatnonzero(np.hstack([*map(may_win, runs if isinstance(runs, list) else [runs])]))
    if not len(field):
        raise ValueError(f"No run has a feasible answer. {Status.INFEASIBLE.message}")
    return field


def least_evals(count: int, assessed: int) -> int:
    """To race `count` answers, and then assess so many points."""
    return sum(_stages(count)) + 2 * assessed


def _stages(count: int) -> list[int]:
    """How many answers are left in each."""
    return [math.ceil(count / 2**k) for k in range(math.ceil(math.log2(count)))]


def _race(answers: Answers, evaluate: Evaluate, alive: np.ndarray, budget: int) -> tuple[int, int]:
    """Successive halving, with about the same cost for each stage. The winner, and the cost."""
    stages, seen, spent = _stages(len(alive)), np.empty(0), 0
    used = 0  # keys
    for i, count in enumerate(stages):
        spare = budget - spent - sum(stages[i:])
        words = answers.words(RACING, used, 1 + spare // (len(stages) - i) // count)
        values, _, g, *_ = evaluate([answers.points[j] for j in alive], words)
        rows = np.dstack([values] if g is None else [values, g])
        seen = np.hstack([seen, rows]) if seen.shape[2:] == rows.shape[2:] else rows
        # Each key's common part is taken out, or a failure under a hard key would count as a gain.
        found = np.ma.masked_invalid(answers.sign * seen[..., 0])
        scores = (found - found.mean(axis=0)).mean(axis=1).filled(np.inf)
        kept = np.lexsort([scores, _violation(seen[..., 1:])])[: math.ceil(count / 2)]
        alive, seen, spent = alive[kept], seen[kept], spent + count * len(words)
        used += len(words)
    return int(alive[0]), spent


def _violation(g: np.ndarray) -> np.ndarray:
    """From constraints by answer and key: by how many deviations their means pass the tolerance."""
    known = np.ma.masked_invalid(g)
    excess = (known.mean(axis=1) - TOLERANCE * known.std(axis=1)).filled(np.inf)
    excess[(g == np.inf).any(axis=1)] = np.inf
    units = known.std(axis=(0, 1)).filled(0)
    return np.sum(np.maximum(excess, 0) / np.where(units > 0, units, 1), axis=1)
