"""The sentences that `Result.message` adds to that of the status, about the answer itself."""

import jax
import numpy as np

from jaxes.core.state import State
from jaxes.core.status import Status
from jaxes.utils.precision import enable_x64
from jaxes.utils.pytree import AnyArray
from jaxes.wrappers.constraints.aux_wrapper import AuxConstraints
from jaxes.wrappers.final_check.wrapper import FinalCheck

_KEPT_START = (
    "x is x0, because the strategy's recommendation was clearly worse on fresh evaluations. Lower "
    "sigma0, or raise max_evals."
)
_CLEARLY_INFEASIBLE = (
    "x clearly violates the constraints, so more evaluations of it would not settle that. Only a "
    "longer search, or another start, could find a feasible point."
)
_UNDECIDED = (
    "x may be feasible, but too few evaluations support that. More evaluations could settle it: "
    "raise max_evals."
)


def notes_on_answers(state: State) -> list[str]:
    """Return the notes that apply to a run, or to any run of a sweep, with their number of runs."""
    applies: dict[str, AnyArray] = {}
    if FinalCheck.is_in(state):
        applies[_KEPT_START] = FinalCheck.kept_start(state)
    is_infeasible = np.asarray(state.status) == Status.INFEASIBLE
    is_clear = np.asarray(True)
    if AuxConstraints.is_in(state) and is_infeasible.any():
        with enable_x64(state.sign.dtype == np.float64):
            judge = AuxConstraints.is_clearly_infeasible
            is_clear = np.asarray((jax.vmap(judge) if is_infeasible.ndim else judge)(state))
    applies[_CLEARLY_INFEASIBLE] = is_infeasible & is_clear
    applies[_UNDECIDED] = is_infeasible & ~is_clear
    return [
        f"In {np.sum(runs):,} of the runs, {note}" if np.ndim(runs) else note
        for note, runs in applies.items()
        if np.any(runs)
    ]
