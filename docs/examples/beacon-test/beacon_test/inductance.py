"""A meter step, which any plan can add."""

from dataclasses import dataclass

import looprig as lr

INDUCTANCE = lr.MeasurementSpec("coil_inductance_uh", "Coil's inductance", "µH")


@dataclass
class CoilInductance(lr.Step):
    """The series inductance, read with the bench's meter while the unit is unplugged."""

    across: str = "coil"
    frequency_hz: float = 10e3

    measures = (INDUCTANCE,)
    requires = ("meter",)

    def acquire(self, bench: lr.Session) -> None:
        bench.measure(INDUCTANCE, self.across, frequency_hz=self.frequency_hz)

    def evaluate(self, data: lr.StepData) -> lr.StepResult:
        return lr.StepResult({INDUCTANCE: data.measured(INDUCTANCE)})
