"""`assess` and `best_of`, which tell how good an answer is, and which of many to take.

In a *race*, the answers are evaluated under shared keys, and the worse half drops out after each
stage. This method is known as successive halving.
"""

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
from jaxes.utils.settings import outside_user_settings

# The share of the budget that goes to the race. The rest measures the winner afresh, because its
# values in the race are biased by the luck that helped it to win.
_RACE_SHARE = 0.8


class Winner(NamedTuple):
    """The result of `best_of`.

    Attributes:
        index: The position of the winning run in the sweep or the list.
        estimate: The winner's value, from evaluations that played no part in the race.
    """

    index: int  # type: ignore[assignment]
    estimate: Estimate


@outside_user_settings()
def assess(
    fn: Callable,
    x: PyTree | Result,
    *,
    num_evals: int | float,
    x0: PyTree = None,
    maximize: bool | None = None,
    args: tuple = (),
    per_run_args: tuple = (),
    carry: PyTree = None,
    key: int | Array = 0,
    has_aux: bool | None = None,
    aux_constraints: Callable | None = None,
    batched: bool = False,
    jit: bool = True,
    workers: Any = None,
    eval_timeout: float | None = None,
) -> Estimate:
    """Estimate the expected value of `fn` at `x`, with keys that no search has seen.

    An error of a Python objective is raised with the estimate so far as its `partial_result`.
    Ctrl-C returns that estimate, with a warning.

    All points get the same keys. The options that are not listed here are those of `sweep`.

    Args:
        fn: The objective.
        x: A point, or a `Result`. The result of a sweep gives an estimate for each run.
        num_evals: The number of evaluations of each point, and of `x0`.
        x0: A point to compare with. `Estimate.gain` is then positive where `x` is better.
        maximize: Whether higher values are better. The default is what the result's run did, or
            False for a plain point.
        carry: What an objective with a parameter `carry` gets. The default is the result's own.
        has_aux: Whether `fn` returns `(value, aux)`. The default is True if it did so in the
            result's run, or if `aux_constraints` is given.

    Examples:
        >>> import jax, jaxes
        >>> fn = lambda x, key: x**2 + jax.random.normal(key)
        >>> estimate = jaxes.assess(fn, 1.0, num_evals=400, x0=3.0)
        >>> estimate.low < 1 < estimate.high, round(estimate.gain.mean, 3)
        (True, 8.0)
    """
    hardware = Hardware.read(jit, workers=workers, eval_timeout=eval_timeout)
    answers = Answers.read(x, maximize, key, hardware, per_run_args, carry)
    check_count("num_evals", num_evals, 2, MOST_VALUES // len(answers.points))
    with answers.evaluating(fn, args, batched, has_aux, aux_constraints) as evaluate:
        estimate = answers.estimate(evaluate, answers.words(ASSESSING, 0, int(num_evals)), x0)
    _report(evaluate.failure, estimate)
    return estimate


@outside_user_settings()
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
    """Find the best answer among several runs, by a race on fresh evaluations.

    The answers are evaluated under shared keys, and the worse half drops out after each stage. A
    fifth of the budget is kept to assess the winner afresh. Infeasible answers take no part, and
    those that violate `aux_constraints` in the race rank last. The options that are not listed here
    are those of `assess`, and so is the handling of errors. If one cuts the race short, the leader
    so far is the winner, and its estimate comes from the race.

    Args:
        fn: The objective.
        runs: The result of a sweep, or a list of the results of single runs.
        max_evals: The budget for the race and the winner's assessment together. It must be at least
            about 3 for each answer.

    Returns:
        A named tuple `(index, estimate)`, with the winner's position in `runs` and its `Estimate`.

    Examples:
        >>> import jaxes
        >>> fn = lambda x: x**2
        >>> runs = jaxes.sweep(fn, 3.0, jaxes.OnePlusOne(), num_runs=4, max_evals=20)
        >>> index, estimate = jaxes.best_of(fn, runs, max_evals=40)
        >>> index == int(abs(runs.x).argmin())
        True
    """
    hardware = Hardware.read(jit, workers=workers, eval_timeout=eval_timeout)
    answers = Answers.read(runs, maximize, key, hardware)
    if not answers.many:
        raise TypeError("best_of needs a sweep, or a list of results. For one run, use assess.")
    entrants = _feasible(runs)
    stages = _stages(len(entrants))
    num_assessed = 1 if x0 is None else 2  # The winner is assessed, and so is any x0.
    check_count("max_evals", max_evals, 1, MOST_VALUES)
    if max_evals < (least := least_evals(len(entrants), num_assessed)):
        raise ValueError(
            f"A race of {len(entrants):,} answers needs a max_evals of at least {least:,}. "
            "Raise it, or race fewer."
        )
    race_budget = max(
        sum(stages), min(int(_RACE_SHARE * max_evals), int(max_evals) - 2 * num_assessed)
    )
    with answers.evaluating(fn, args, batched, has_aux, aux_constraints) as evaluate:
        index, spent, raced = _race(answers, evaluate, entrants, race_budget)
        winner = dataclasses.replace(answers, points=[answers.points[index]], many=False)
        words = answers.words(CONFIRMING, 0, (int(max_evals) - spent) // num_assessed)
        if evaluate.failure is None:
            estimate = winner.estimate(evaluate, words, x0)
        else:
            estimate = Estimate.of(raced[~np.isnan(raced)], noisy=evaluate.noisy)
    _report(evaluate.failure, Winner(index, estimate))
    if estimate.constraints and np.any(estimate.constraints.low > 0):
        warnings.warn(f"Even the winner violates aux_constraints: {estimate}.", stacklevel=3)
    return Winner(index, estimate)


def _report(failure: BaseException | None, so_far: Estimate | Winner) -> None:
    """Raise the objective's error with what has been found so far, or warn of a Ctrl-C."""
    if isinstance(failure, KeyboardInterrupt):
        warnings.warn("Interrupted. The estimate rests on the evaluations so far.", stacklevel=4)
    elif failure is not None:
        failure.partial_result = so_far  # type: ignore[attr-defined]
        failure.add_note(
            f"jaxes kept the finished evaluations. error.partial_result is {so_far!r}."
        )
        raise failure


def _feasible(runs: Result | list[Result]) -> np.ndarray:
    """Return the indices of the runs whose answers are feasible, and so may win."""

    def may_win(result: Result) -> np.ndarray:
        if "violation" in result.history:
            return np.ravel(result.history["violation"][..., -1] == 0)
        return np.ravel(result.status != Status.INFEASIBLE)

    indices = np.flatnonzero(np.hstack([*map(may_win, runs if isinstance(runs, list) else [runs])]))
    if not len(indices):
        raise ValueError(f"No run has a feasible answer. {Status.INFEASIBLE.message}")
    return indices


def least_evals(count: int, assessed: int) -> int:
    """Return the smallest budget to race `count` answers and then assess `assessed` points."""
    return sum(_stages(count)) + 2 * assessed


def _stages(count: int) -> list[int]:
    """Return how many of `count` answers take part in each stage of a race."""
    return [math.ceil(count / 2**k) for k in range(math.ceil(math.log2(count)))]


def _race(
    answers: Answers, evaluate: Evaluate, alive: np.ndarray, budget: int
) -> tuple[int, int, np.ndarray]:
    """Race the answers whose indices are `alive`, at about the same cost for each stage.

    Returns:
        The index of the winner, the number of evaluations that were spent, and the winner's values.
    """
    stages = _stages(len(alive))
    # The evaluations so far, by answer and key. The last axis has the value and the constraints.
    seen = np.empty((len(alive), 0, 1))
    spent = 0
    num_keys_used = 0
    for i, count in enumerate(stages):
        # Each stage gets one key, and an equal share of what the budget allows beyond that.
        spare = budget - spent - sum(stages[i:])
        words = answers.words(RACING, num_keys_used, 1 + spare // (len(stages) - i) // count)
        values, _, constraints, *_ = evaluate([answers.points[j] for j in alive], words)
        rows = np.dstack([values] if constraints is None else [values, constraints])
        if seen.shape[2:] == rows.shape[2:]:
            seen = np.hstack([seen, rows])
        elif not np.isnan(values).all():
            seen = rows
        losses = np.ma.masked_invalid(answers.sign * seen[..., 0])
        # Subtract each key's mean over the answers. Otherwise an answer would gain by failing under
        # a key that is hard for all of them.
        scores = (losses - losses.mean(axis=0)).mean(axis=1).filled(np.inf)
        # Rank by violation first, and by score among equal violations.
        kept = np.lexsort([scores, _violation(seen[..., 1:])])[: math.ceil(count / 2)]
        alive = alive[kept]
        seen = seen[kept]
        spent += count * len(words)
        num_keys_used += len(words)
    return int(alive[0]), spent, seen[0, :, 0]


def _violation(constraints: np.ndarray) -> np.ndarray:
    """Return each answer's total violation, from constraints by answer, key and constraint.

    A constraint counts by how far its mean exceeds 0, in units of its standard deviation over all
    answers and keys. One value of +inf makes the violation infinite.
    """
    finite = np.ma.masked_invalid(constraints)
    excess = finite.mean(axis=1).filled(np.inf)
    excess[(constraints == np.inf).any(axis=1)] = np.inf
    units = finite.std(axis=(0, 1)).filled(0)
    return np.sum(np.maximum(excess, 0) / np.where(units > 0, units, 1), axis=1)
