"""Reads `metrics=`: the functions of the recommendation that the history records."""

from collections.abc import Callable, Mapping
from typing import Any

from jax.tree_util import Partial

from jaxes.utils.pytree import PyTree, Scalar

# Every history has entries of these names already.
_RESERVED = ("num_evals", "num_generations", "sigma", "population_size", "value", "best_value")


def read_metrics(fn: Callable, metrics: Mapping[str, Callable] | None) -> dict[str, Callable]:
    """Check the user's metrics, and add "regret" if the objective has a method of that name."""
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
    built_in = {"regret": Partial(_regret, fn)} if callable(getattr(fn, "regret", None)) else {}
    return {**built_in, **(metrics or {})}


def _regret(problem: Any, x: PyTree) -> Scalar:
    return problem.regret(x)
