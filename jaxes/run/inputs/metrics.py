"""Reads `metrics=`: the functions of the recommendation that the history records."""

from collections.abc import Callable, Mapping
from typing import Any

from jax.tree_util import Partial

_RESERVED = ("num_evals", "num_generations", "sigma", "population_size", "value", "best_value")


def read_metrics(fn: Callable, metrics: Mapping[str, Callable] | None) -> dict[str, Callable]:
    """The user's metrics, and the true regret if the objective knows it."""
    if metrics is not None and not isinstance(metrics, Mapping):
        raise TypeError(
            "metrics must map names to functions of x, as in {'norm': jnp.linalg.norm}."
        )
    for name in metrics or ():
        if name in _RESERVED or not isinstance(name, str):
            raise ValueError(
                f"A metric cannot be named {name!r}. Use a string outside {_RESERVED}."
            )
    # Through Partial the problem's arrays stay traced, so another instance does not recompile.
    known = {"regret": Partial(_regret, fn)} if callable(getattr(fn, "regret", None)) else {}
    return {**known, **(metrics or {})}


def _regret(problem: Any, x: Any) -> Any:
    return problem.regret(x)
