"""`Optimizer`: ask and tell in NumPy, for simulators and lab work."""

import os
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from jax import Array

from jaxes.core.pytree import PyTree
from jaxes.core.strategy import Strategy
from jaxes.engine import assembly
from jaxes.engine.host.stepper import Stepper
from jaxes.engine.job import MAX_EVALS
from jaxes.engine.request import Request
from jaxes.results.result import Result


def _told_by_the_user(x: PyTree) -> float:
    raise RuntimeError("An Optimizer's values come through tell.")


class Optimizer:
    """A run that you drive: `ask` for points, evaluate them anywhere, and `tell` their values.

    The options are those of `minimize`. Without `max_evals` the run goes on until it converges.

    >>> import numpy as np, jaxes
    >>> optimizer = jaxes.Optimizer([3.0, -2.0], jaxes.CMSA(), max_evals=600)
    >>> while not optimizer.done:
    ...     points = optimizer.ask()
    ...     optimizer.tell([np.sum((x - 1) ** 2) for x in points])
    >>> optimizer.result.x.round(3)
    array([1., 1.])
    """

    def __init__(
        self,
        x0: PyTree,
        strategy: Strategy | None = None,
        *,
        sigma0: PyTree = 1.0,
        max_evals: int | float | None = None,
        target: float | None = None,
        bounds: tuple[PyTree, PyTree] | None = None,
        maximize: bool = False,
        key: int | Array = 0,
        share_keys: bool = False,
        metrics: Mapping[str, Callable] | None = None,
        resume: Result | str | os.PathLike | None = None,
        warm_start: tuple[PyTree, Any] | None = None,
    ) -> None:
        options = {name: value for name, value in locals().items() if name != "self"}
        options["max_evals"] = MAX_EVALS if max_evals is None else max_evals
        self._request = request = Request(fn=_told_by_the_user, jit=False, **options)
        self._stepper = Stepper(request.job, assembly.begin(request, range(1)), 0)
        self._budgeted = max_evals is not None
        # After a resume, the values may belong to points that an earlier process handed out.
        self._asked = resume is not None

    @property
    def done(self) -> bool:
        """Whether the run has ended. `result.message` says why."""
        return self._stepper.done

    @property
    def result(self) -> Result:
        """The run so far."""
        self._stepper.sync()
        reached = self._stepper.round.num_evals
        length = int(self._request.max_evals) if self._budgeted else max(1, reached)
        return assembly.snapshot(self._request, self._stepper.runs, max_evals=length)[0]

    @property
    def keys(self) -> Array:
        """A JAX key for each point that `ask` gives. Only under `share_keys` are some equal."""
        return self._stepper.key(self._open_rows())

    def ask(self) -> PyTree:
        """The points to evaluate: like x0, with a leading axis. Asking again gives the same."""
        if self.done:
            raise RuntimeError(f"The run has ended, as `done` shows. {self.result.message}")
        self._asked = True
        return self._stepper.x(self._open_rows())

    def tell(self, values: Any) -> None:
        """One value for each point asked, in order. Give NaN or None for a failed evaluation."""
        if not self._asked or self.done:
            raise RuntimeError(
                "This batch is stale: it was told already, or never asked. Call ask first."
            )
        values, rows = np.asarray(values, float), self._open_rows()
        if values.shape != rows.shape and (values.shape, len(rows)) != ((), 1):
            raise ValueError(
                f"tell needs one value for each point asked, shape {rows.shape}, but got shape "
                f"{values.shape}. Give NaN for a failed evaluation."
            )
        self._stepper.round.values[rows] = np.where(np.isfinite(values), values, np.inf)
        self._stepper.advance()
        self._asked = False

    def _open_rows(self) -> np.ndarray:
        return np.flatnonzero(np.isnan(self._stepper.round.values))
