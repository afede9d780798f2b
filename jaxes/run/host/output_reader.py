"""Hands what a Python objective returned to the runs that asked for it."""

from typing import Any

from jaxes.core.outputs import Outputs
from jaxes.run.call import Call
from jaxes.run.host.aux_reader import AuxReader
from jaxes.run.host.stepper import Stepper


class OutputReader:
    """For all `steppers` of a wave. The first aux tells their states what to make room for."""

    def __init__(self, call: Call, steppers: list[Stepper]) -> None:
        self.call, self.steppers, self._knows = call, steppers, False
        self._reader = AuxReader(call.job.aux_constraints, call.problem.layout.dtype)

    def read(self, stepper: Stepper, outcome: Any) -> Outputs:
        if self.call.problem.aux is None:
            return Outputs(outcome)
        return self._reader.read(outcome, stepper.own_args)

    @property
    def has_news(self) -> bool:
        return self._reader.layout is not None and not self._knows

    def prepare(self) -> None:
        """Once it `has_news`, before any aux is handed on."""
        self.call.require_room_for_record(self._reader.layout)
        for stepper in self.steppers:
            stepper.sync()
        with self.call.hardware.entered():
            self.steppers[0].runs.expect(self._reader.layout, self._reader.count)
        for stepper in self.steppers:
            stepper.load()
        self._knows = True
