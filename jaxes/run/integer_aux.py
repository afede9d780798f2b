"""Refuses the integer side results of a compiled objective that floats could not hold exactly.

A run keeps its side results as floats. Compiled code cannot raise an error for a value, so the
side results are checked where the user would see them: in `best_aux` and in the record.
"""

import jax

from jaxes.core.outputs import largest_exact, too_large
from jaxes.run.call import Call
from jaxes.storage.result import Result
from jaxes.utils.pytree import AnyArray


def is_checked(call: Call) -> bool:
    """Return whether the call's objective is compiled, and has integers among its side results."""
    return call.hardware.compiled and any(call.job.objective.integer_aux)


def rounded_leaves(call: Call, result: Result) -> list[tuple[str, AnyArray]]:
    """Return the name of each integer leaf that the result shows, and whether it may be rounded."""
    limit = largest_exact(call.problem.layout.dtype)
    shown = result.best_aux, result.evaluations and result.evaluations["aux"]
    return [
        (jax.tree_util.keystr(path), (abs(leaf) >= limit).any())
        for aux in filter(lambda aux: aux is not None, shown)
        for (path, leaf), is_integer in zip(
            jax.tree.leaves_with_path(aux), call.job.objective.integer_aux, strict=True
        )
        if is_integer
    ]


def check(call: Call, result: Result) -> None:
    """Raise an error for the first leaf that may be rounded."""
    for name, is_rounded in rounded_leaves(call, result):
        if is_rounded:
            raise too_large(name, call.problem.layout.dtype)
