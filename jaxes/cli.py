"""The `jaxes` command. Its one subcommand, `jaxes sweep`, runs many seeds and reports on them."""

import argparse
import ast
import dataclasses
import functools
import importlib
import math
import os
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import jaxes
from jaxes import problems
from jaxes.analysis.assess import least_evals
from jaxes.analysis.slope import fit_slope
from jaxes.cli_options import (
    ASSESS,
    ASSESS_EACH,
    ASSESS_SHARE,
    NOISES,
    PROBLEMS,
    STRATEGIES,
    make_parser,
    numbers_in,
)
from jaxes.problems.noise import check_noise
from jaxes.storage.loading import first_part
from jaxes.storage.strategy_json import strategy_from_json
from jaxes.storage.tables import evaluation_table, run_table, write_csv
from jaxes.strategies.default import default_strategy

_MOST_DIMENSIONS = 10**7


class UsageError(Exception):
    """The command line asks for something that cannot be done."""


def _import_function(spec: str) -> Callable:
    """Import what `module:name` or `file.py:name` refers to. The name may contain dots."""
    source, _, name = spec.rpartition(":")
    folder = Path(source).resolve().parent if source.endswith(".py") else Path.cwd()
    module = Path(source).stem if source.endswith(".py") else source
    sys.path.insert(0, str(folder))
    try:
        return functools.reduce(getattr, name.split("."), importlib.import_module(module))  # type: ignore[return-value]
    except (ImportError, AttributeError) as error:
        raise UsageError(f"cannot load {spec}: {error}") from error


def _objective(options: argparse.Namespace, n: int) -> Callable:
    """Return the objective in `n` dimensions, with any noise that the options add.

    If the objective is marked as one to maximise, this also sets `options.maximize`.
    """
    if (options.batched or options.has_aux) and (options.problem in PROBLEMS or options.noise):
        raise UsageError("--batched and --has-aux are for your own function, with its own noise.")
    if options.problem in PROBLEMS:
        objective = PROBLEMS[options.problem](n)
    elif ":" in options.problem:
        objective = _import_function(options.problem)
    else:
        raise UsageError(
            f"unknown problem {options.problem!r}. Choose from {', '.join(PROBLEMS)}, or name your "
            "own as module:function."
        )
    options.maximize |= getattr(objective, "maximize", None) is True
    if not options.noise:
        return objective
    noise = NOISES[options.noise_model](options.noise)
    check_noise(noise)
    if isinstance(objective, problems.Problem):
        return dataclasses.replace(objective, noise=noise)
    return problems.noisy(objective, noise)


def _setting_names(settings: list[str]) -> list[str]:
    """Return the NAME of each NAME=VALUE, with underscores in place of hyphens."""
    return [setting.partition("=")[0].strip().replace("-", "_") for setting in settings]


def _strategy(options: argparse.Namespace, n: int) -> jaxes.Strategy:
    """Build the strategy that `--strategy` names, with the options of `--set`.

    Without `--strategy`, the class is that of an existing checkpoint, or else the default for `n`
    dimensions. A built-in name may be in any case, and may contain hyphens or underscores.
    """
    name = options.strategy
    settings = options.set
    if name is None and (earlier := first_part(options.checkpoint)):
        name = type(strategy_from_json(earlier.strategy_json)).__name__
    by_lower_name: dict[str, Any] = {known.lower(): kind for known, kind in STRATEGIES.items()}
    kind: Any
    if name is None:
        kind = type(default_strategy(n, _setting_names(settings + options.grid)))
    elif ":" in name:
        kind = _import_function(name)
        if isinstance(kind, jaxes.Strategy) and not settings:
            return kind
        if not (isinstance(kind, type) and issubclass(kind, jaxes.Strategy)):
            raise UsageError(f"{name} must be a subclass of jaxes.BasicStrategy.")
    elif not (kind := by_lower_name.get(name.lower().replace("-", "").replace("_", ""))):
        raise UsageError(
            f"unknown strategy {name!r}. Choose from {', '.join(STRATEGIES)}, or name your own as "
            "file.py:Class."
        )
    known = [field.name for field in dataclasses.fields(kind)]
    values = {}
    for setting in settings:
        option, equals, text = (part.strip() for part in setting.partition("="))
        option = option.replace("-", "_")
        if not equals or option not in known:
            raise UsageError(f"--set takes NAME=VALUE, and {kind.__name__} has {', '.join(known)}.")
        try:
            # Capitalising turns true, false and none into Python's literals.
            values[option] = ast.literal_eval(text.capitalize())
        except (ValueError, SyntaxError):
            values[option] = text
    return kind(**values)


def _grid(settings: list[str]) -> dict[str, list[float]]:
    """Parse the NAME=A,B,C of each `--grid` into the `grid` argument of `sweep`."""
    try:
        pairs = (setting.split("=") for setting in settings)
        return {name.strip().replace("-", "_"): numbers_in(values) for name, values in pairs}
    except (ValueError, argparse.ArgumentTypeError):
        raise UsageError("--grid takes NAME=A,B,C with numbers, as in window=50,150.") from None


def _check_outputs(options: argparse.Namespace) -> None:
    """Make the output files' folders, and refuse before the sweep a file that cannot be written."""
    if options.figure:
        from matplotlib.backend_bases import FigureCanvasBase

        if options.figure.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
            raise UsageError(f"--figure {options.figure} must end in .png, .pdf or .svg.")
    for path in filter(None, (options.csv, options.record, options.figure)):
        path.parent.mkdir(parents=True, exist_ok=True)
        if path.is_dir() or not os.access(path if path.exists() else path.parent, os.W_OK):
            raise UsageError(f"cannot write the file {path}.")


def _sweep(options: argparse.Namespace) -> jaxes.Result:
    """Run the sweep, print its summary, write the requested files, and assess the best answer."""
    n = options.dim or (len(options.x0) if len(options.x0) > 1 else 10)
    if n > _MOST_DIMENSIONS:
        raise UsageError(f"--dim takes at most {_MOST_DIMENSIONS:,}. For more, call jaxes.sweep.")

    def vector(name: str) -> np.ndarray | None:
        """Return the option `name` with one number for each coordinate, or None if it is unset."""
        values = getattr(options, name)
        if values is not None and len(values) not in (1, n):
            raise UsageError(
                f"--{name.replace('_', '-')} has {len(values)} numbers, but the dimension is {n}."
            )
        return None if values is None else np.resize(values, n)

    strategy = _strategy(options, n)
    objective = _objective(options, n)
    options.aux_constraints = options.aux_constraints and _import_function(options.aux_constraints)
    _check_outputs(options)
    extra_evals = _extra_evals(options)
    title = f"{type(strategy).__name__} on {options.problem}, N = {n}"
    print(f"{title}: {options.runs:,} runs of {options.budget:,} evaluations", flush=True)
    began = time.perf_counter()
    result = jaxes.sweep(
        objective,
        vector("x0"),
        strategy,
        num_runs=options.runs,
        sigma0=vector("sigma0"),
        max_evals=options.budget,
        target=options.target,
        bounds=(vector("lower"), vector("upper")) if options.lower or options.upper else None,
        integrality=vector("integrality"),
        log_scale=vector("log_scale"),
        categorical=vector("categorical"),
        constraints=options.constraints and _import_function(options.constraints),
        keep_feasible=options.keep_feasible,
        has_aux=options.has_aux,
        aux_constraints=options.aux_constraints,
        record=options.record is not None,
        max_memory=options.max_memory,
        maximize=options.maximize,
        key=options.seed,
        share_keys=options.share_keys,
        restarts=options.restarts,
        final_check=not options.no_final_check,
        batched=options.batched,
        grid=_grid(options.grid),
        checkpoint=options.checkpoint,
        checkpoint_interval=options.checkpoint_interval,
    )
    print(result, result.message.replace("max_evals", "--budget"), sep="\n")
    print(f"time: {time.perf_counter() - began:.1f} s, with compilation")
    if "regret" in result.history and not options.grid:
        try:
            fit = fit_slope(result)
            print(
                f"slope of the median regret, {fit.span[0]:,} to {fit.span[1]:,} evaluations: {fit}"
            )
        except ValueError as error:
            print(f"no slope: {error}")
    for path, table in ((options.csv, run_table), (options.record, evaluation_table)):
        if path:
            write_csv(table(result), path)
            print(f"wrote {path}")
    if options.figure:
        import matplotlib

        matplotlib.use("Agg")
        ax = jaxes.plot.convergence(result, slope="regret" in result.history and not options.grid)
        ax.set_title(title)
        ax.figure.savefig(options.figure, dpi=130)
        print(f"wrote {options.figure}")
    has_answer = np.any(result.status != jaxes.Status.INFEASIBLE) and not _all_failed(result)
    if extra_evals and has_answer and jaxes.Status.INTERRUPTED not in result.status:
        _report_best(options, objective, result, vector("x0"), extra_evals)
    return result


def _all_failed(result: jaxes.Result) -> bool:
    """Return whether the objective was evaluated, and never gave a number."""
    return 0 < np.sum(result.num_evals) == np.sum(result.num_failed)


def _extra_evals(options: argparse.Namespace) -> int:
    """Return the number of evaluations for choosing and assessing the best answer, or 0 for none.

    By default a built-in problem gets none, since its true regret is known. The user's own function
    gets at least as many as the race between the runs' answers needs.
    """
    runs = options.runs * math.prod(map(len, _grid(options.grid).values()))
    least = least_evals(runs, 2)  # Two points are assessed: the winner of the race, and x0.
    if options.assess is None:
        usual = min(max(ASSESS, ASSESS_EACH * runs), runs * options.budget // ASSESS_SHARE)
        return 0 if options.problem in PROBLEMS else max(usual, least)
    if 0 < options.assess < least:
        raise UsageError(f"--assess needs at least {least:,} evaluations for {runs:,} runs, or 0.")
    return options.assess


def _report_best(
    options: argparse.Namespace, fn: Callable, runs: jaxes.Result, x0: Any, max_evals: int
) -> None:
    """Race the runs' answers, and print the winner with an estimate of its expected value."""
    # The winner is compared with x0, whose integers and categories must be whole numbers for that.
    for is_whole in (options.integrality, options.categorical):
        x0 = np.where(np.resize(is_whole or 0, len(x0)), np.round(x0), x0)
    keywords = {"maximize": options.maximize, "batched": options.batched, "key": options.seed}
    keywords["aux_constraints"] = options.aux_constraints
    index, estimate = jaxes.best_of(fn, runs, max_evals=max_evals, x0=x0, **keywords)
    print(f"best answer: run {index}, x = {runs.x[index]}")
    print(f"its expected value: {estimate}")
    print(f"Choosing and assessing it took up to {max_evals:,} extra evaluations, beyond --budget.")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with the arguments `argv`, which default to those of the process.

    Returns:
        The exit status, which is 0 for success, 1 if every evaluation has failed, 2 after an error
        and 130 after Ctrl-C.
    """
    options = make_parser().parse_args(argv)
    try:
        result = _sweep(options)
    except (UsageError, ValueError, TypeError, OSError, MemoryError) as error:
        print(f"jaxes: {error}", file=sys.stderr)
        return 2
    if jaxes.Status.INTERRUPTED in result.status:
        return 130
    return int(_all_failed(result))
