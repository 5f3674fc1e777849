"""What a procedure is: stages that capture, and then judge what they captured.

A system named `three-wire` has its procedure at `procedures.systems.three_wire.PROCEDURE` and its built-in plan
in `plans/three-wire.toml`. Capturing and judging are kept apart so that a stored run can be judged again.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from procedures.acquisition.capture import Capture
from procedures.metrology.accuracy import BenchAccuracy
from procedures.metrology.measurement import MeasuredValue, MeasurementSpec
from reports.record import ReportItem

if TYPE_CHECKING:
    from procedures.acquisition.session import Session


@dataclass(frozen=True)
class StepResult:
    figures: Mapping[str, MeasuredValue]  # one for each of the stage's quantities, by name
    exhibits: Sequence[ReportItem] = ()


@dataclass(frozen=True)
class StepData:
    """What a judge may look at: the captures of its stage and of the procedure's earlier stages."""

    captures: Mapping[str, Capture]  # by name, in the order taken
    tolerances: BenchAccuracy
    limits: Mapping[str, tuple[float | None, float | None]]  # for drawing on exhibits

    def named(self, prefix: str) -> list[Capture]:
        return [capture for name, capture in self.captures.items() if name.startswith(prefix)]


@dataclass(frozen=True)
class Step:
    """The generator is switched off and the relays are released after each stage.

    `judge` is a pure function that never raises for a bad unit. It raises RigError if the captures show
    that the rig was at fault.
    """

    title: str
    quantities: tuple[MeasurementSpec, ...]
    acquire: Callable[["Session"], None]
    judge: Callable[[StepData], StepResult]
    captures: int  # exactly how many `acquire` takes
    gate: bool = False  # if it fails, the procedure's later stages are not run
