"""`Result`, which `minimize` and `sweep` return, and the functions that build and join results."""

import collections
import dataclasses
import os
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from jaxes.core.record import Record
from jaxes.core.state import State
from jaxes.core.status import Status
from jaxes.space.layout import LARGE_MODEL
from jaxes.storage import evaluations, tables, writing
from jaxes.storage.notes import notes_on_answers
from jaxes.storage.problem_digests import ProblemDigests
from jaxes.storage.strategy_json import is_own, strategy_from_json
from jaxes.utils.checks import check_choice
from jaxes.utils.pytree import (
    AnyArray,
    PyTree,
    Scalar,
    frozen,
    is_array,
    is_traced,
    optional,
    static,
)
from jaxes.wrappers.carry import Carry
from jaxes.wrappers.final_check.wrapper import FinalCheck
from jaxes.wrappers.given_points import GivenPoints
from jaxes.wrappers.stack import wrapped
from jaxes.wrappers.stopwatch import RunningTimes, Stopwatch

T = TypeVar("T")


@frozen
class Result:
    """The outcome of a run. After `sweep`, every array has a leading run axis.

    The history has 20 entries for each power of ten of evaluations. Its entry at 1,000, say, shows
    the run after its last round within 1,000. It holds "sigma", "population_size",
    "num_generations", "best_value", the strategy's diagnostics, and as "value" what the round
    observed, which for a population is its mean. Your `metrics` are those of the recommendation,
    and in the last entry those of the checked answer. An objective with a method `regret(x)` adds
    "regret".

    In `evaluations`, a failure has the value NaN, and rounds count from 0. A sweep's arrays are as
    long as its longest run, and under jit they have `max_evals` rows. A row that is padding has the
    round −1. In a table, a heading that is taken already gets a number, as in "aux.a (2)".

    Attributes:
        x: The answer, a pytree like x0. Without noise it is the best point evaluated. Under noise
            it is the strategy's recommendation, or x0 if that was clearly better.
        sigma: The final step size, as the root mean square over the coordinates.
        num_evals: The number of evaluations that were made.
        num_failed: How many of them were NaN or infinite.
        num_generations: The number of generations that were completed.
        status: Why the run ended. After a sweep it holds codes, which `Status(code)` names.
        best_x: The point of the best evaluation seen.
        best_value: The value of that evaluation. Under noise it is biased, because the best
            evaluation is also a lucky one. Use `assess` for a fair estimate.
        history: The run's progress, as arrays by name. Each has an entry for each count of
            evaluations in the logarithmic grid `history["num_evals"]`.
        state: The final `State`, or None if a sweep's states would not fit in memory.
        labels: For a sweep, each run's "seed", its values in the grid, and its scalar arguments.
        pending: The values that an unfinished round has already, from which a resumed run goes on.
            It holds NaN for a row that is still open, and +inf for a failure.
        strategy_json: The strategy and its options, as JSON text.
        best_aux: With `has_aux`, the side results of the best evaluation.
        evaluations: With `record`, a dict of "x", "value", "round" and "aux", each with a row for
            each evaluation.
        pending_aux: With `has_aux`, for each row of `pending` its flat side results, and then the
            values of `aux_constraints`.
        carry: With `carry=`, its value after the search's last round.
        running_times: For a run of an `Experiment`, when it first reached each target.
        problem_digests: Digests of the objective and its data, by which `resume=` sees a change.

    Examples:
        >>> import jaxes
        >>> result = jaxes.minimize(lambda x: (x - 4) ** 2, 0.0, jaxes.OnePlusOne(), max_evals=20)
        >>> result.num_evals, result.status.name
        (20, 'BUDGET_SPENT')
    """

    x: PyTree
    sigma: Scalar
    num_evals: Scalar
    num_failed: Scalar
    num_generations: Scalar
    status: Scalar
    best_x: PyTree
    best_value: Scalar
    history: dict[str, AnyArray]
    state: State | None
    labels: dict[str, AnyArray] = dataclasses.field(default_factory=dict)
    pending: AnyArray = None
    strategy_json: str = static("")
    best_aux: PyTree = optional()
    evaluations: dict[str, PyTree] | None = optional()
    pending_aux: AnyArray = optional()
    carry: PyTree = optional()
    running_times: RunningTimes | None = optional()
    problem_digests: ProblemDigests = static(ProblemDigests())

    def save(self, path: str | os.PathLike) -> None:
        """Write the result as one .npz file, which `jaxes.load` opens and `resume=` goes on from.

        The write is atomic: if it fails, an older file at `path` stays whole.
        """
        writing.save(self, path)

    def to_dataframe(self, table: str = "runs") -> tables.DataFrame:
        """Return the result as a pandas data frame.

        Args:
            table: "runs" gives a row for each run, and "history" a row for each run and point of
                its history. "evaluations" gives a row for each evaluation, and needs `record=True`.
        """
        check_choice("table", table, tuple(tables.TABLES))
        return tables.data_frame([tables.TABLES[table](self)])

    @property
    def num_restarts(self) -> Scalar:
        """How often the run has started again, under `restarts=True`."""
        counts = self.history.get("num_restarts", 0 * self.history["num_evals"])[..., -1]
        return counts if np.ndim(counts) or is_traced(counts) else int(counts)

    @property
    def message(self) -> str:
        """What the status means, and what to do about it. A sweep has a line for each status."""
        never_began = (np.asarray(self.num_evals) == 0) & (self.status == Status.BUDGET_SPENT)
        if self.state is not None and np.all(never_began):
            if is_own(self.strategy_json):
                return "Nothing was evaluated: max_evals is less than the first round."
            is_sweep = never_began.ndim > 0
            first = jax.tree.map(lambda leaf: leaf[0], self.state) if is_sweep else self.state
            least = int(wrapped(strategy_from_json(self.strategy_json), first).round_size(first))
            return f"Nothing was evaluated: the first round needs a max_evals of at least {least}."
        lines = [Status(int(code)).message for code in np.unique(self.status)]
        notes = notes_on_answers(self.state) if self.state else []
        return ("\n" if np.ndim(self.status) else " ").join(lines + notes)

    def __getitem__(self, index: Any) -> "Result":
        """Select runs of a sweep: an integer gives one, and a slice or a mask gives several."""
        if np.ndim(self.status) == 0:
            raise TypeError("This result holds one run; only a sweep's result can be indexed.")
        index = np.array(index) if isinstance(index, list) else index
        # NumPy raises an error here for an index that is out of range, which JAX would clamp.
        np.asarray(self.status)[index]
        selected = map_runs(lambda leaf: leaf[index], self)
        if hasattr(self.x, "iloc"):  # `map_runs` leaves a pandas data frame alone.
            rows = np.arange(len(self.x))[index]
            selected = dataclasses.replace(
                selected, x=self.x.iloc[rows], best_x=self.best_x.iloc[rows]
            )
        digests = self.problem_digests.of_some_runs()
        return tidy(dataclasses.replace(selected, problem_digests=digests))

    def __repr__(self) -> str:
        if is_traced(self) or not (is_array(self.status) or isinstance(self.status, Status)):
            return f"Result(x={self.x}, status={self.status}, ...)"
        is_sweep = np.ndim(self.status) > 0
        counts = collections.Counter(np.ravel(self.status).tolist()).most_common()

        def show(values: Scalar, style: str = ".4g") -> str:
            if not is_sweep:
                return f"{np.asarray(values).item():{style}}"
            low, mid, high = np.quantile(np.asarray(values), [0, 0.5, 1], method="nearest").tolist()
            return f"median {mid:{style}}, from {low:{style}} to {high:{style}}"

        if is_sweep:
            rows = {"runs": f"{np.size(self.status):,}"}
            rows["status"] = ", ".join(f"{count:,} {Status(code).name}" for code, count in counts)
        else:
            with np.printoptions(precision=4, threshold=12, linewidth=200):
                rows = {
                    "x": str(jax.tree.map(lambda a: np.asarray(a) if is_array(a) else a, self.x))
                }
            rows["status"] = f"{Status(counts[0][0]).name}. {self.message}"
        if "regret" in self.history:
            rows["regret"] = show(self.history["regret"][..., -1])
        rows["best_value"] = f"{show(self.best_value)} (the best seen: biased under noise)"
        rows["sigma"] = show(self.sigma)
        rows["num_evals"] = show(self.num_evals, ",")
        if np.any(self.num_failed):
            rows["num_failed"] = show(self.num_failed, ",")
        rows["num_generations"] = show(self.num_generations, ",")
        if "num_restarts" in self.history:
            rows["num_restarts"] = show(self.num_restarts, ",")
        return "Result(\n" + "".join(f"  {k + ':':17}{v}\n" for k, v in rows.items()) + ")"


def summarise(
    state: State, history: dict[str, AnyArray], strategy_json: str, record: Record | None = None
) -> Result:
    """Return the result of a run in this state, or of several runs along a leading axis.

    If the state holds NumPy arrays, so does the result.
    """
    decoded = _decode(state)
    if isinstance(state.status, np.ndarray):
        # With JAX arrays, `unflatten` would compile a program to cut out each leaf.
        decoded = jax.device_get(decoded)
    x, best_x, best_value, sigma = decoded
    layout = state.space.layout
    aux = state.best.aux and state.best.aux.layout
    copy = layout.size <= LARGE_MODEL or not is_shared(state)
    return Result(
        x=layout.unflatten(x, copy=copy),
        sigma=sigma,
        num_evals=state.num_evals,
        num_failed=state.num_failed,
        num_generations=state.num_generations,
        status=state.status,
        best_x=layout.unflatten(best_x, copy=copy),
        best_value=best_value,
        history=history,
        state=state,
        pending=np.empty((*np.shape(state.status), 0), np.float32),
        strategy_json=strategy_json,
        carry=Carry.value(state),
        running_times=Stopwatch.times(state),
        best_aux=aux.unflatten(state.best.aux.values) if state.best.aux and aux else None,
        evaluations=evaluations.shown(record, layout, aux or None) if record else None,
    )


def is_shared(state: State) -> bool:
    """Return whether the state's points are read-only NumPy arrays, which need no copy."""
    return isinstance(state.recommendation, np.ndarray) and not state.recommendation.flags.writeable


@jax.jit
def _decode(state: State) -> tuple:
    """Return the answer and the best point in the user's coordinates, its value, and σ."""
    points = map(state.space.decode, (FinalCheck.answer(state), state.best.point))
    return *points, state.best_value, state.sigma


def tidy(result: Result) -> Result:
    """Give a result the types that the user sees, and cut its evaluations to the longest run.

    One run gets Python ints as counts, and a `Status`. A sweep gets int64 counts, which cannot
    overflow when they are summed.
    """
    single = np.ndim(result.status) == 0
    fields = dict(vars(result))
    for name in ("num_evals", "num_failed", "num_generations"):
        fields[name] = int(fields[name]) if single else np.asarray(fields[name], np.int64)
    fields["status"] = Status(int(result.status)) if single else np.asarray(result.status)
    if result.evaluations:
        length = np.max(fields["num_evals"], initial=0)
        fields["evaluations"] = evaluations.resized(result.evaluations, length)
    return Result(**fields)


def map_runs(fn: Callable, result: T) -> T:
    """Apply `fn` to each leaf that holds data of the runs, but not to the functions in a model."""
    return jax.tree.map(
        lambda leaf: fn(leaf) if is_array(leaf) or type(leaf) in (int, Status) else leaf, result
    )


def on_host(result: Result) -> Result:
    """Return the result with NumPy arrays in place of all its arrays and counts."""
    return map_runs(np.asarray, result)


def join(parts: list[Result]) -> Result:
    """Return one result with the runs of all parts, in order. Each part has a run axis."""
    if len(parts) == 1:
        return parts[0]
    width = max(part.pending.shape[1] for part in parts)
    length = max(np.max(part.num_evals) for part in parts)
    aux = next((part.best_aux for part in parts if part.best_aux is not None), None)

    def padded(rows: np.ndarray) -> np.ndarray:
        """Pad `pending` or `pending_aux` with open rows, up to the widest part."""
        missing = [(0, (width - rows.shape[1]) * (axis == 1)) for axis in range(rows.ndim)]
        return np.pad(rows, missing, constant_values=np.nan)

    def unknown_aux(*shape: int) -> PyTree:
        return jax.tree.map(lambda a: np.full(shape + a.shape[1:], np.nan, a.dtype), aux)

    def widen(part: Result) -> Result:
        """Give a part the structure and the shapes that all parts must share."""
        rows = part.evaluations and evaluations.resized(part.evaluations, length)
        if part.best_aux is None:
            # A wave that never began has not seen the aux of a Python objective.
            part = dataclasses.replace(part, best_aux=unknown_aux(len(part.status)))
            rows = rows and rows | {"aux": unknown_aux(len(part.status), length)}
        if part.state and GivenPoints.is_in(part.state):
            states = [other.state for other in parts if other.state]
            part = dataclasses.replace(part, state=GivenPoints.padded_like(part.state, states))
        pending_aux = part.state and jax.tree.map(padded, part.pending_aux)
        return dataclasses.replace(
            part, pending=padded(part.pending), pending_aux=pending_aux, evaluations=rows
        )

    def concatenate(*leaves: Any) -> Any:
        return np.concatenate(leaves) if is_array(leaves[0]) else leaves[0]

    return jax.tree.map(concatenate, *map(widen, parts))
