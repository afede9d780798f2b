"""`experiment`, which runs every strategy on every problem."""

import contextlib
import os
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxes.core.random import as_key
from jaxes.core.state import MAX_EVALS
from jaxes.experiments.experiment import Experiment
from jaxes.experiments.folder import Folder
from jaxes.experiments.pairs import Outcome, Pair, read_strategy
from jaxes.experiments.problems import PROBLEM_OPTIONS, Task, check_options
from jaxes.run.call import Call
from jaxes.run.identity import CallIdentity
from jaxes.run.inputs.arguments import Timing
from jaxes.run.monitor import ProgressBar, progress_bar
from jaxes.run.python_data import digest_inputs
from jaxes.run.waves import run_to_end
from jaxes.utils.checks import check_choice, check_count, check_size
from jaxes.utils.precision import enable_x64
from jaxes.utils.settings import outside_user_settings

_COCO_TARGETS = np.array([float(f"{target:.15g}") for target in np.logspace(2, -8, 51)])
_MOST_TARGETS = 1000


@outside_user_settings()
def experiment(
    problems: Mapping[str, Any],
    strategies: Mapping[str, Any],
    *,
    num_runs: int,
    max_evals: int | float | Callable[[int], int | float],
    targets: ArrayLike | None = None,
    judge: str = "answers",
    key: int | Array = 0,
    folder: str | os.PathLike | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Experiment:
    """Run every strategy on every problem, each pair as one `sweep`.

    All strategies get the same seeds, starts and instances. A pair that fails is reported in a
    warning and in `Experiment.errors`, and the others go on. Ctrl-C returns what has finished.

    A problem is one of `jaxes.problems`, a function, or a dict with the function as "fn". A test
    problem without an "x0" draws each run's from [−4, 4]^N, with a `sigma0` of 2. A dict may hold
    the arguments of `sweep` that describe a problem, and these:

    - "optimum": The best value of a function without noise. A run ends at the hardest target.
    - "regret": For a noisy function, a function of x that gives by how much the noise-free value
      misses the best one. It gets the objective's further arguments if it needs any.
    - "instances": A function that draws an instance from a key. Each run gets one of its own, as
      an argument of the objective after any `args`.
    - "family": A name for the function in all dimensions, for `plot.ert`. The default is the
      problem's name without the dimension at its end.
    - "x64": If true, the problem runs with JAX's 64-bit types.

    A function counts as noisy if it has a parameter named `key`. A Python function without one is
    evaluated four more times after the runs, to see whether its values repeat. A strategy's options
    take precedence over a problem's, and those over `options`. A folder is refused if `num_runs`,
    `key`, `targets` or `judge` has changed, or if it holds none of the call's problems.

    Args:
        problems: The problems by name.
        strategies: The strategies by name. Each is a `Strategy`, or None for the default, or a dict
            with one as "strategy" and any of "sigma0", "restarts", "share_keys" and "final_check".
        num_runs: The number of seeds.
        max_evals: The budget of each run, or a function that gives it for a dimension.
        targets: The regrets for which to keep the running times, up to 1,000 of them. The default
            is COCO's 51 from 100 down to 1e-8, for each problem whose optimum is known.
        judge: What is compared with the targets under noise: the noise-free regret of the run's
            "answers" or, as in COCO, that of its "evaluations". Without noise both are the same.
        key: The seed of every pair: an int, or any JAX key.
        folder: Where to save each pair. The same call goes on from there, and with further
            strategies or problems it runs only the new pairs.
        progress: Whether to draw a progress bar. By default, terminals and notebooks get one.
        **options: Defaults for the problems' and the strategies' dicts, such as `restarts=True`.

    Examples:
        >>> import jaxes
        >>> problems = {"bowl": {"fn": lambda x: x @ x, "x0": [3.0, 3.0], "optimum": 0.0}}
        >>> strategies = {"CMA": jaxes.CMA(), "CMSA": jaxes.CMSA()}
        >>> found = jaxes.experiment(problems, strategies, num_runs=4, max_evals=lambda n: 900 * n)
        >>> found["bowl", "CMA"].x.shape
        (4, 2)
    """
    _check_names("problems", problems)
    _check_names("strategies", strategies)
    check_size("num_runs", num_runs or 0)
    check_choice("judge", judge, ("answers", "evaluations"))
    check_options("A call", options, PROBLEM_OPTIONS)
    seed = as_key(key)
    checked_strategies = {name: read_strategy(name, given) for name, given in strategies.items()}
    tasks = {}
    for name, given in problems.items():
        with _naming(f"the problem {name!r}"):
            tasks[name] = Task.read(name, given, options, seed, num_runs)
    regrets = _read_targets(targets, tasks)

    pairs = []
    for problem, task in tasks.items():
        budget = max_evals(task.facts.dimension) if callable(max_evals) else max_evals
        check_count(f"max_evals for {problem!r}", budget or 0, 1, MAX_EVALS)
        timing = _timing(task, regrets, judge)
        for strategy, own in checked_strategies.items():
            names = problem, strategy
            pairs.append(Pair(names, task, own, num_runs, int(budget), seed, timing))

    store = None
    if folder is not None:
        settings = {"num_runs": int(num_runs), "key": digest_inputs(seed), "judge": judge}
        store = Folder(folder, settings | {"targets": regrets.tolist()}, set(tasks))
    with store.locked() if store else contextlib.nullcontext():
        outcomes, errors = _run_all(pairs, store, progress)
    _report(errors)
    facts = {name: task.facts for name, task in tasks.items()}
    return Experiment(facts, tuple(checked_strategies), regrets, outcomes, errors)


def _check_names(name: str, given: Any) -> None:
    if not isinstance(given, Mapping) or not all(isinstance(key, str) for key in given):
        raise TypeError(f"{name} must be a dict whose keys are names, but is {given!r}.")
    if not given:
        raise ValueError(f"{name} is empty. An experiment needs at least one of them.")


@contextlib.contextmanager
def _naming(subject: str) -> Iterator[None]:
    """Add a note to any error within this context, which says what was being read."""
    try:
        yield
    except Exception as error:
        error.add_note(f"This came from {subject}.")
        raise


def _read_targets(targets: ArrayLike | None, tasks: dict[str, Task]) -> np.ndarray:
    """Return the distinct targets, from the easiest to the hardest."""
    if targets is None:
        return _COCO_TARGETS
    for name, task in tasks.items():
        if not task.facts.has_regret:
            raise ValueError(
                f"Targets are distances from the optimum, and that of {name!r} is unknown. Give "
                "the problem its 'optimum', or under noise its 'regret', or leave targets out."
            )
    regrets = np.ravel(targets)
    are_numbers = regrets.dtype.kind in "iuf" and 0 < len(regrets) <= _MOST_TARGETS
    if not are_numbers or not np.all((regrets >= 0) & (regrets < np.inf)):
        raise ValueError(
            f"targets must be 1 to {_MOST_TARGETS:,} regrets, each finite and at least 0, but is "
            f"{targets!r}."
        )
    return np.unique(regrets.astype(float))[::-1]


def _timing(task: Task, regrets: np.ndarray, judge: str) -> Timing | None:
    """Ask for a problem's running times.

    A first target of +inf notes the regret at the start, with which IOHprofiler's tables begin.
    """
    facts = task.facts
    if not facts.has_regret:
        return None
    targets = (np.inf, *regrets.tolist())
    if facts.optimum is None:
        return Timing(targets, optimum=0, regret_of=judge)
    return Timing(targets, facts.optimum, regret_of=None)


def _run_all(
    pairs: list[Pair], store: Folder | None, progress: bool | None
) -> tuple[dict[tuple[str, str], Outcome], dict[tuple[str, str], BaseException]]:
    """Return the outcome of each pair that finishes, and the error of each other one."""
    saved = store.finished(pairs) if store else {}
    outcomes = {}
    errors: dict[tuple[str, str], BaseException] = {}
    budgets = np.cumsum([pair.num_runs * pair.max_evals for pair in pairs]).tolist()
    with progress_bar(budgets[-1], progress) as bar:
        is_interrupted = False
        for pair, spent in zip(pairs, budgets, strict=True):
            bar.set_description_str(", ".join(pair.names), refresh=False)
            try:
                if (outcome := saved.get(pair.names)) is None and is_interrupted:
                    raise KeyboardInterrupt
                with enable_x64(pair.task.x64):
                    outcomes[pair.names] = outcome or _run(pair, store, bar)
            except (Exception, KeyboardInterrupt) as error:
                errors[pair.names] = error
                is_interrupted |= isinstance(error, KeyboardInterrupt)
            if not is_interrupted:
                bar.update(spent - bar.n)
    return outcomes, errors


def _run(pair: Pair, store: Folder | None, bar: ProgressBar) -> Outcome:
    """Run one pair, and save it. An error holds the runs so far as its `partial_result`."""
    call = Call.read(pair.arguments(store.checkpoint(pair) if store else None))
    if store:
        identity = CallIdentity(call)  # A Python objective must be digested before it is called.
        store.begin(pair)
    result, failure = run_to_end(call, bar)
    try:
        if failure:
            if store and not result.num_evals.any():  # It would only bar a mended objective.
                store.remove_checkpoint(pair)
            raise failure
        outcome = pair.scored(result)
        if store:
            store.finish(pair, outcome, identity)
    except (Exception, KeyboardInterrupt) as error:
        error.partial_result = result  # type: ignore[union-attr]
        raise
    return outcome


def _report(errors: dict[tuple[str, str], BaseException]) -> None:
    """Give one warning for all pairs that have failed, or that Ctrl-C has kept from finishing."""
    lines = [
        f"{strategy!r} failed on {problem!r}, with {type(error).__name__}: {error}"
        for (problem, strategy), error in errors.items()
        if isinstance(error, Exception)
    ]
    if num_interrupted := len(errors) - len(lines):
        lines.append(f"Interrupted, so {num_interrupted} of the pairs did not finish.")
    if lines:
        warnings.warn("\n".join([*lines, "Experiment.errors holds the exceptions."]), stacklevel=4)
