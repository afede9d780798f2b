"""Turns what a Python objective returned into the `Outputs` that a run takes."""

from jaxes.core.outputs import Outputs
from jaxes.run.call import Call
from jaxes.run.host.aux_reader import AuxReader
from jaxes.run.host.calls import Outcome
from jaxes.run.host.stepper import Stepper


class OutputReader:
    """Reads the outcomes of calls for all `steppers` of a wave.

    The states have no room for an aux until the first one has shown its form. So after each `read`,
    the caller must check `has_first_aux`, and if it is true call `make_room_for_aux`.
    """

    def __init__(self, call: Call, steppers: list[Stepper]) -> None:
        self.call = call
        self.steppers = steppers
        self._has_made_room = False
        self._aux_reader = AuxReader(call.job.aux_constraints, call.problem.layout.dtype)

    def read(self, stepper: Stepper, outcome: Outcome) -> Outputs:
        """Return the outputs of one call that was made for this stepper's run."""
        if self.call.problem.aux is None:
            return Outputs(outcome)
        return self._aux_reader.read(outcome, stepper.round.args)

    @property
    def has_first_aux(self) -> bool:
        """Whether an aux has been read, but no room has been made for it yet."""
        return self._aux_reader.layout is not None and not self._has_made_room

    def make_room_for_aux(self) -> None:
        """Give all runs room for the aux. This must happen before any stepper is handed one."""
        reader = self._aux_reader
        self.call.require_room_for_record(reader.layout)
        for stepper in self.steppers:
            stepper.sync()
        with self.call.hardware.entered():
            # All steppers share one `Runs`.
            self.steppers[0].runs.expect(reader.layout, reader.num_constraints)
        for stepper in self.steppers:
            stepper.load()
        self._has_made_room = True
