"""Reads and checks the problems of an experiment."""

import dataclasses
import inspect
import re
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxes.problems.base import Problem
from jaxes.run.api import sweep
from jaxes.run.inputs.objective import Function
from jaxes.space.layout import Layout
from jaxes.utils.checks import check_flag, check_range
from jaxes.utils.precision import enable_x64

# The experiment sets these arguments of `sweep` itself, or they would make its pairs incomparable.
_RESERVED = {
    *("strategy", "num_runs", "max_evals", "key", "target", "grid"),
    *("resume", "checkpoint", "progress", "callback", "time_limit"),
}
_OWN = {"optimum", "regret", "instances", "family", "x64"}
PROBLEM_OPTIONS = (inspect.signature(sweep).parameters.keys() - _RESERVED) | _OWN
# Run i has the key `fold_in(key, i)`. The instances take this number, which no run has.
_INSTANCES = 2**32 - 1
# A test problem starts within ±_BOX in each coordinate, with the step size SIGMA0, as in COCO.
_BOX = 4.0
SIGMA0 = 2.0


@dataclasses.dataclass(frozen=True)
class Facts:
    """What the tables and the figures need to know of a problem.

    Attributes:
        dimension: The number of coordinates of x.
        family: The name that it shares with the same function in other dimensions.
        sign: 1 if lower values are better, and −1 if higher ones are.
        optimum: The best value, if the problem is free of noise and that value is known.
        has_regret: Whether the regret is known, from that optimum or from a function.
        has_instances: Whether each run has an instance of the problem to itself.
    """

    dimension: int
    family: str
    sign: int
    optimum: float | None
    has_regret: bool
    has_instances: bool


@dataclasses.dataclass(frozen=True)
class Task:
    """A checked problem of an experiment.

    Attributes:
        facts: What the tables and the figures need to know of it.
        options: Its arguments of `sweep`, among them `fn` and `x0`.
        takes_key: Whether its function has a parameter `key`, and so is taken to be noisy.
        x64: Whether it runs with JAX's 64-bit types enabled.
    """

    facts: Facts
    options: dict[str, Any]
    takes_key: bool
    x64: bool

    @staticmethod
    def read(name: str, given: Any, shared: Mapping[str, Any], key: Array, num_runs: int) -> "Task":
        """Check one problem, whose own options take precedence over the `shared` ones."""
        options = {**shared, **(given if isinstance(given, Mapping) else {"fn": given})}
        fn = options.get("fn")
        if not callable(fn):
            raise TypeError(
                f"The problem {name!r} must be a function, or a dict such as "
                "{'fn': fn, 'x0': x0, 'optimum': 0.0}."
            )
        check_options(f"The problem {name!r}", options, PROBLEM_OPTIONS)
        options = _with_defaults_of(fn, options)
        if "x0" not in options:
            raise TypeError(f"The problem {name!r} needs an x0: {{'fn': fn, 'x0': x0}}.")

        x64 = options.pop("x64", False)
        check_flag("x64", x64)
        x64 |= jax.config.read("jax_enable_x64")
        instances = options.pop("instances", None)
        with enable_x64(x64):
            dimension = _dimension_of(options["x0"], key)
            if instances is not None:
                keys = jax.random.split(jax.random.fold_in(key, _INSTANCES), num_runs)
                is_compiled = options.get("jit", True)
                drawn = jax.vmap(instances)(keys) if is_compiled else list(map(instances, keys))
                options["per_run_args"] = (*options.get("per_run_args", ()), jax.device_get(drawn))

        optimum = options.pop("optimum", None)
        check_range(
            f"The optimum of {name!r}, which is its best value,", optimum, -np.inf, ends="()"
        )
        regret = options.pop("regret", None)
        takes_key = _takes_key(options)
        if regret is not None:
            optimum = None
            options["metrics"] = {**(options.get("metrics") or {}), "regret": regret}
        elif isinstance(fn, Problem) and fn.noise is None:
            optimum = 0.0
            takes_key = False
        elif hasattr(fn, "regret"):  # `sweep` makes that method a metric.
            optimum = None
            regret = fn.regret
        elif optimum is not None and takes_key:
            raise ValueError(noisy_optimum(name))

        facts = Facts(
            dimension=dimension,
            family=str(options.pop("family", _without_dimension(name, dimension))),
            sign=-1 if options.get("maximize") else 1,
            optimum=None if optimum is None else float(optimum),
            has_regret=optimum is not None or regret is not None,
            has_instances=bool(options.get("per_run_args")),
        )
        return Task(facts, options, takes_key, x64)


def check_options(subject: str, options: Mapping[str, Any], allowed: set[str]) -> None:
    """Refuse options whose names are not `allowed`. The message begins with `subject`."""
    if unknown := options.keys() - allowed:
        raise TypeError(
            f"{subject} cannot have the option {min(map(repr, unknown))} in an experiment. "
            f"It takes {', '.join(sorted(allowed))}."
        )


def noisy_optimum(name: str) -> str:
    """Return the message for a noisy problem that has an optimum, but no regret."""
    return (
        f"The problem {name!r} is noisy, so its values do not show how near a point is to the "
        "optimum. In place of 'optimum', give it 'regret': a function of x that returns the "
        "noise-free distance from the best value."
    )


def _with_defaults_of(fn: Any, options: dict[str, Any]) -> dict[str, Any]:
    """Add what a test problem knows of itself: its direction, and a start for its dimension."""
    defaults: dict[str, Any] = {"maximize": getattr(fn, "maximize", None) is True}
    if "x0" not in options and isinstance(dimension := getattr(fn, "dimension", None), int):
        defaults |= {"x0": uniform_start(dimension), "sigma0": SIGMA0}
    return defaults | options


def uniform_start(dimension: int) -> Callable[[Array], Array]:
    """Return an `x0` that draws each run's start from the box that COCO's users draw from."""
    return lambda key: jax.random.uniform(key, (dimension,), float, -_BOX, _BOX)


def _dimension_of(x0: Any, key: Array) -> int:
    # A model is callable too, but unlike a function it has leaves of its own.
    is_function = callable(x0) and jax.tree_util.all_leaves([x0])
    return Layout.of(x0(key) if is_function else x0).size


def _takes_key(options: dict[str, Any]) -> bool:
    function = Function.of(
        options["fn"],
        options.get("args", ()),
        num_own=len(options.get("per_run_args", ())),
        has_carry=options.get("carry") is not None,
    )
    return function.takes_key


def _without_dimension(name: str, dimension: int) -> str:
    """Cut the dimension off the end of a name such as "sphere 10", "sphere_d10" or "f1, 10-D"."""
    ending = rf"[ ,(/_-]+(?:[dn] ?=? ?)?{dimension}(?:[-_ ]?d)?\)?$"
    return re.sub(ending, "", name, flags=re.IGNORECASE) or name
