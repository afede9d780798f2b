"""Reads the aux of a Python objective, whose form is unknown until the objective returns one.

*Aux* is the pytree of side results that an objective with `has_aux` returns beside its value.
"""

from typing import Any

import numpy as np

from jaxes.core.outputs import Outputs, flattened
from jaxes.run.host.calls import Outcome
from jaxes.run.inputs.constraints import as_constraint_vector
from jaxes.run.inputs.objective import Function
from jaxes.space.layout import Layout
from jaxes.utils import settings
from jaxes.utils.pytree import PyTree


class AuxReader:
    """Checks that each aux has the form of the first, and applies `aux_constraints` to it.

    Attributes:
        constraints: The user's `aux_constraints`, or None.
        dtype: The dtype of the flat aux and of the constraints' values.
        layout: The structure of the first aux, or None until there has been one.
        num_constraints: How many values the constraints return, or None until they are called.
    """

    def __init__(self, constraints: Function | None, dtype: Any) -> None:
        self.constraints = constraints
        self.dtype = dtype
        self.layout: Layout | None = None
        self.num_constraints: int | None = None

    def read(self, outcome: Outcome, own_args: tuple) -> Outputs:
        """Return the values, the flat aux and the constraints' values of one call.

        A call whose evaluations have all failed may give no aux, or one of another form. Only its
        values are then returned.

        Args:
            outcome: What `read_returned` made of the call.
            own_args: The arguments that belong to the run, which the constraints may take.
        """
        values, aux = outcome if isinstance(outcome, tuple) else (outcome, None)
        shape = np.shape(values)
        if aux is None and not np.isfinite(values).any():
            return Outputs(values)
        layout, flat = flattened(aux, self.dtype, shape)
        if layout != (self.layout or layout):
            if not np.isfinite(values).any():
                return Outputs(values)
            raise ValueError(
                f"aux must always have one structure and shape, but was {_form(self.layout)}, and "
                f"is now {_form(layout)}. A failed evaluation may give None."
            )
        g = None
        if self.constraints is not None:
            by_row = [
                self._constraints_at(layout.unflatten(flat[row]), own_args)
                for row in np.ndindex(shape)
            ]
            with np.errstate(over="ignore"):
                g = np.array(by_row, self.dtype).reshape(*shape, -1)
        self.layout = layout
        return Outputs(values, aux=flat, g=g)

    def _constraints_at(self, aux: PyTree, own_args: tuple) -> np.ndarray:
        """Return the constraints' values for one aux. The first call fixes their number."""
        assert self.constraints is not None
        with settings.as_called():
            returned = self.constraints(aux, None, own_args)
        g = as_constraint_vector(returned, self.num_constraints, "aux_constraints")
        self.num_constraints = len(g)
        return g


def _form(layout: Any) -> str:
    """Describe a layout for an error message."""
    return f"{layout.treedef} with the shapes {list(layout.shapes)}"
