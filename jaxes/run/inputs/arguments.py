"""The arguments of `minimize`, `sweep` or `Optimizer`, as they were given."""

import dataclasses
import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from jaxes.utils.pytree import PyTree

DEFAULT_MAX_MEMORY = 2**29  # This many bytes are 512 MiB.


class Timing(NamedTuple):
    """The request of an experiment that its runs keep their running times.

    Attributes:
        targets: The regrets to reach, from the easiest to the hardest.
        optimum: The objective's best value, with its own sign.
        regret_of: Under noise, where the metric "regret" is taken: at the "evaluations" or at the
            "answers". It is None if an evaluation's value shows its regret.
    """

    targets: tuple[float, ...]
    optimum: float
    regret_of: str | None


@dataclasses.dataclass(frozen=True, kw_only=True)
class Arguments:
    """The user's arguments before any check, which is why many of them may have any type.

    The docstrings of `minimize` and `sweep` describe them. An argument that one of the three entry
    points lacks has a default here.

    Attributes:
        budgeted: Whether the user gave `max_evals`, which an `Optimizer` does not require.
        outlasts_ties: Whether a run that has seen only ties goes on. An `Optimizer` reports it.
        num_runs: The number of seeds of a sweep, or None for a single run.
        timing: Which running times to keep, or None. Only `experiment` sets this.
    """

    fn: Callable
    x0: PyTree
    strategy: Any
    sigma0: PyTree
    max_evals: Any
    target: Any
    bounds: Any
    integrality: PyTree
    log_scale: PyTree
    categorical: PyTree
    constraints: Callable | None
    keep_feasible: Any
    has_aux: bool
    aux_constraints: Callable | None
    record: bool
    carry: PyTree
    update_carry: Callable | None
    maximize: Any
    key: Any
    share_keys: bool
    restarts: bool
    final_check: bool
    metrics: Mapping[str, Callable] | None
    resume: Any
    warm_start: Any
    devices: Any
    max_memory: int

    budgeted: bool = True
    outlasts_ties: bool = True
    args: tuple = ()
    batched: bool = False
    jit: bool = False
    workers: Any = None
    eval_timeout: float | None = None
    callback: Callable | None = None
    time_limit: float | None = None
    progress: bool | None = None
    checkpoint: Any = None
    checkpoint_interval: float = 60.0

    num_runs: int | None = None
    grid: Any = None
    per_run_args: tuple = ()
    timing: Timing | None = None

    @staticmethod
    def of(entry: Callable, *args: Any, **options: Any) -> "Arguments":
        """Return the arguments of a call of `minimize` or `sweep`, with that entry's defaults."""
        bound = inspect.signature(entry).bind(*args, **options)
        bound.apply_defaults()
        return Arguments(**bound.arguments)
