"""`Optimizer`: ask and tell in NumPy, for simulators and lab work."""

import dataclasses
import math
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxes.core.outputs import as_arrays, pair
from jaxes.core.state import MAX_EVALS, State
from jaxes.core.status import Status
from jaxes.run.beginning import begin_runs
from jaxes.run.call import Call
from jaxes.run.host.calls import Outcome, read_returned
from jaxes.run.host.output_reader import OutputReader
from jaxes.run.host.rows import Rows, rounds_of
from jaxes.run.host.stepper import RowIndex, Stepper
from jaxes.run.inputs.arguments import DEFAULT_MAX_MEMORY, Arguments
from jaxes.run.runs import PAUSED
from jaxes.storage.result import Result
from jaxes.storage.strategy_json import is_own
from jaxes.strategies.base import Strategy
from jaxes.utils.pytree import PyTree
from jaxes.utils.settings import outside_user_settings
from jaxes.utils.values import as_values
from jaxes.wrappers.stack import wrapped


def _told_by_the_user(x: PyTree) -> float:
    """Stand in for the objective, which a `Call` needs and an `Optimizer` does not have."""
    raise RuntimeError("An Optimizer's values come through tell.")


class Optimizer:
    """A run that you drive: `ask` for points, evaluate them anywhere, and `tell` their values.

    An optimizer can be pickled at any time, even in the middle of a round. The options that are not
    listed here mean what they do in `minimize`.

    The numbers in `rows` know their round, even after indexing, `tolist()` and pickle. So `tell`
    refuses a value that comes after its round has ended. It cannot check a plain `int`, such as one
    read from JSON.

    Args:
        x0: The starting point, as any pytree of numbers.
        strategy: The algorithm. The default is that of `minimize`.
        sigma0: The initial step size: a scalar, or a pytree like `x0`.
        max_evals: An upper bound on the evaluations. Without it, `done` waits for convergence.
        has_aux: Whether `tell` gets side results, called aux, along with the values.
        resume: A `Result`, or the path of a saved one, to go on from. The values of points that
            were asked for before the save may be told without asking again.

    Examples:
        >>> import numpy as np, jaxes
        >>> optimizer = jaxes.Optimizer([3.0, -2.0], jaxes.CMSA(), max_evals=600)
        >>> while not optimizer.done:
        ...     points = optimizer.ask()
        ...     optimizer.tell([np.sum((x - 1) ** 2) for x in points])
        >>> optimizer.result.x.round(3)
        array([1., 1.])
    """

    @outside_user_settings()
    def __init__(
        self,
        x0: PyTree,
        strategy: Strategy | None = None,
        *,
        sigma0: PyTree = 1.0,
        max_evals: int | float | None = None,
        target: float | None = None,
        bounds: tuple[PyTree, PyTree] | None = None,
        integrality: PyTree = False,
        log_scale: PyTree = False,
        categorical: PyTree = False,
        constraints: Callable | None = None,
        keep_feasible: bool | Sequence[bool] = False,
        has_aux: bool = False,
        aux_constraints: Callable | None = None,
        record: bool = False,
        carry: PyTree = None,
        update_carry: Callable | None = None,
        maximize: bool = False,
        key: int | Array = 0,
        share_keys: bool = False,
        restarts: bool = False,
        final_check: bool = True,
        metrics: Mapping[str, Callable] | None = None,
        resume: Result | str | os.PathLike | None = None,
        warm_start: tuple[PyTree, Any] | dict | None = None,
        devices: Any = None,
        max_memory: int = DEFAULT_MAX_MEMORY,
    ) -> None:
        # This must come first, while the arguments are the only local variables.
        given = {name: value for name, value in locals().items() if name != "self"}
        given["max_evals"] = MAX_EVALS if max_evals is None else max_evals
        self._budgeted = max_evals is not None
        self._call = Call.read(
            Arguments(fn=_told_by_the_user, budgeted=self._budgeted, outlasts_ties=False, **given)
        )
        self._begin(None)
        # After a resume, the values may belong to points that an earlier process handed out.
        self._asked = resume is not None

    def _begin(self, checkpointed: Result | None) -> None:
        """Start the run, or go on from `checkpointed`, and advance to a round with open rows."""
        call = self._call
        runs = begin_runs(call, range(1), checkpointed)
        self._stepper = Stepper(call.job, call.hardware, runs, index=0)
        self._output_reader = OutputReader(call, [self._stepper])
        self._stepper.catch_up()

    @property
    def done(self) -> bool:
        """Whether the run has ended. `result.message` says why.

        If the search has converged, stalled, diverged or seen only ties or failures, you may ask
        for more.
        """
        return self._stepper.done

    @property
    def carry(self) -> PyTree:
        """The carry with which to evaluate the points that `ask` returns, or None without one."""
        return None if self._call.problem.carry is None else self._stepper.round.args[-1]

    @property
    @outside_user_settings()
    def result(self) -> Result:
        """The `Result` of the run so far. Save it to go on later with `resume=`."""
        self._stepper.sync()
        num_evals = self._stepper.round.num_evals
        history_end = self._call.max_evals if self._budgeted else max(1, num_evals)
        return self._call.present(self._call.snapshot(self._stepper.runs, max_evals=history_end))

    @property
    @outside_user_settings()
    def keys(self) -> Array:
        """A JAX key for each point that `ask` returns. Only `share_keys` makes some equal."""
        return self._stepper.key(self._stepper.open_rows)

    @property
    def rows(self) -> np.ndarray:
        """The row number of each point that `ask` returns. It holds until the round ends."""
        return Rows.of(self._stepper.open_rows, self._stepper.round.num_evals)

    @outside_user_settings()
    def ask(self) -> PyTree:
        """Return the points of this round that still need a value, like x0 with a leading axis.

        Asking again returns the same points. If the search has converged or given up, asking makes
        it go on. Once `max_evals` or `target` has ended the run, this raises a RuntimeError.
        """
        self._stepper.catch_up()  # An error in `update_carry` may have left a round untold.
        if self.done:
            self._reopen()
        if self.done:
            raise RuntimeError(f"The run has ended, as `done` shows. {self.result.message}")
        self._asked = True
        return self._stepper.x(self._stepper.open_rows)

    @outside_user_settings()
    def tell(self, values: Any, rows: Any = None) -> None:
        """Report the values of points that `ask` returned. The round ends with its last value.

        Args:
            values: One value for each point, in order. Give NaN or None for a failed evaluation.
                With `has_aux`, give a list of pairs `(value, aux)`, or one pair whose arrays have a
                leading axis.
            rows: To tell only some of the points, give their row numbers, as the property `rows`
                had them when the points were asked for.
        """
        if not self._asked or self.done:
            raise RuntimeError(
                "This batch is stale: it was told already, or never asked. Call ask first."
            )
        rows = self.rows if rows is None else self._checked_rows(rows)
        calls = _as_calls(values, rows, self._call.problem.aux is not None)
        # All calls are read before any is stored, so that bad input finishes no row.
        reader = self._output_reader
        told = [(call_rows, reader.read(self._stepper, outcome)) for call_rows, outcome in calls]
        if reader.has_first_aux:
            reader.make_room_for_aux()
        for call_rows, outputs in told:
            self._stepper.finish(call_rows, outputs)
        if not len(self.rows):
            self._stepper.catch_up()
            self._asked = False

    def _reopen(self) -> None:
        """Let a search that has ended by itself go on."""
        stepper = self._stepper
        stepper.sync()
        state = jax.tree.map(lambda leaf: leaf[0], stepper.runs.states)
        if state.status in PAUSED or state.status == Status.INVALID_INPUT:
            return
        with self._call.hardware.entered():
            state = _reopened(self._call.job.algorithm, state)
        stepper.runs.states = jax.tree.map(lambda leaf: np.array(leaf)[None], state)
        stepper.load()
        stepper.catch_up()

    def _checked_rows(self, given: Any) -> np.ndarray:
        """Return the `given` rows as an array, if they are distinct open rows of this round."""
        if rounds_of(given) - {self._stepper.round.num_evals}:
            raise ValueError(
                f"rows={given!r} was asked in an earlier round, which has all its values. Drop "
                "this late value: that row now stands for another point."
            )
        rows = np.atleast_1d(np.asarray(given))
        are_integers = rows.ndim == 1 and (rows.dtype.kind in "iu" or not len(rows))
        if not are_integers or len(np.intersect1d(rows, self.rows)) < len(rows):
            raise ValueError(
                f"rows must name open rows of this round, each once, but is {given!r}. "
                f"Open are {self.rows.tolist()}; the others have been told."
            )
        return rows.astype(int)

    def __getstate__(self) -> dict[str, Any]:
        """Replace the compiled parts by the arguments that resume from the present result."""
        starts = self._call.problem.starts
        job = self._call.job
        result = self.result
        options = {
            "x0": starts.start.layout.as_given(starts.start.x),
            "maximize": starts.maximize,
            "max_evals": self._call.max_evals if self._budgeted else None,
            "target": None if np.isnan(job.budget.target) else job.budget.target,
        }
        options["metrics"] = {name: metric.fn for name, metric in job.metrics.items()}
        options["constraints"] = job.constraints and job.constraints.fn
        options["aux_constraints"] = job.aux_constraints and job.aux_constraints.fn
        options |= {"has_aux": job.objective.has_aux, "max_memory": self._call.hardware.max_memory}
        # The result describes any strategy but one of the user's own class.
        options["strategy"] = self._call.problem.strategy if is_own(result.strategy_json) else None
        options["carry"] = self._call.problem.carry
        options["update_carry"] = job.update_carry and job.update_carry.fn
        options["final_check"] = starts.final_check
        options |= {"resume": result, "share_keys": result.state and result.state.random.share_keys}
        return _without_compiled(vars(self), "_call") | {"_options": options}

    @outside_user_settings()
    def __setstate__(self, state: dict[str, Any]) -> None:
        Optimizer.__init__(self, **state["_options"])
        vars(self).update(_without_compiled(state, "_options"))
        # Begin again with the result as a checkpoint, because `resume=` would reopen a failed run.
        self._begin(self._call.problem.resume)


@jax.jit
def _reopened(strategy: Strategy, state: State) -> State:
    state = wrapped(strategy, state).reopened(state)
    return dataclasses.replace(state, status=jnp.int32(Status.RUNNING.value))


def _as_calls(told: Any, rows: np.ndarray, has_aux: bool) -> list[tuple[RowIndex, Outcome]]:
    """Recast what the user told as calls of an objective: each with its rows and its outcome."""
    if not has_aux:
        return [(rows, _as_values(told, rows))]
    if isinstance(told, list) or (isinstance(told, tuple) and _holds_pairs(told)):
        _as_values([0] * len(told), rows)  # This only checks that there is a pair for each row.
        pairs = (math.nan if item is None else item for item in told)
        return [
            (row, read_returned(item, count=None, has_aux=True))
            for row, item in zip(rows, pairs, strict=True)
        ]
    values, aux = pair(told)
    return [(rows, (_as_values(values, rows), as_arrays(aux)))]


def _holds_pairs(told: tuple) -> bool:
    """Return whether a tuple has a pair for each point, and is not itself `(values, aux)`."""
    return len(told) != 2 or told[0] is None or isinstance(told[0], tuple)


def _as_values(values: Any, rows: np.ndarray) -> np.ndarray:
    """Return one float for each of the `rows`, with +inf for a failure, or raise an error."""
    if (numbers := as_values(values, len(rows))) is None:
        raise ValueError(
            f"tell needs one value for each point asked, shape {rows.shape}, but got shape "
            f"{getattr(values, 'shape', None) or np.shape(np.array(values, object))}. "
            "Give NaN for a failed evaluation, or name the rows."
        )
    return numbers


def _without_compiled(attributes: dict[str, Any], *names: str) -> dict[str, Any]:
    """Return the attributes without those that hold compiled code, and without the `names`."""
    left_out = "_stepper", "_output_reader", *names
    return {name: value for name, value in attributes.items() if name not in left_out}
