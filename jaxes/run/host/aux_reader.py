"""The aux of a Python objective, whose form is known only once it has given one."""

from typing import Any

import numpy as np

from jaxes.core.outputs import Outputs, flattened
from jaxes.run.inputs.constraints import as_limits
from jaxes.run.inputs.objective import Function
from jaxes.space.layout import Layout
from jaxes.utils import settings
from jaxes.utils.pytree import PyTree


class AuxReader:
    """Holds each aux against the first, and applies `aux_constraints` to it."""

    def __init__(self, constraints: Function | None, dtype: Any) -> None:
        self.constraints, self.dtype = constraints, dtype
        self.layout: Layout | None = None
        self.count: int | None = None  # of the constraints

    def read(self, outcome: Any, own: tuple) -> Outputs:
        """What `read_returned` made of one call. One that has failed need not give an aux."""
        values, aux = outcome if isinstance(outcome, tuple) else (outcome, None)
        rows = np.shape(values)
        if aux is None and not np.isfinite(values).any():
            return Outputs(values)
        layout, flat = flattened(aux, self.dtype, rows)
        if layout != (self.layout or layout):
            if not np.isfinite(values).any():
                return Outputs(values)
            raise ValueError(
                f"aux must always have one structure and shape, but was {_form(self.layout)}, and "
                f"is now {_form(layout)}. A failed evaluation may give None."
            )
        g = None
        if self.constraints is not None:
            found = [self._at(layout.unflatten(flat[row]), own) for row in np.ndindex(rows)]
            with np.errstate(over="ignore"):
                g = np.array(found, self.dtype).reshape(*rows, -1)
        self.layout = layout
        return Outputs(values, flat, g)

    def _at(self, aux: PyTree, own: tuple) -> np.ndarray:
        assert self.constraints is not None
        with settings.as_called():
            found = self.constraints(aux, None, own)
        g = as_limits(found, self.count, "aux_constraints")
        self.count = len(g)
        return g


def _form(layout: Any) -> str:
    return f"{layout.treedef} with the shapes {list(layout.shapes)}"
