"""A step: the one kind of test, whether it is built in or a user's own.

A step first acquires, with the bench, and then evaluates, without it. The two are kept apart so that a stored
run can be evaluated again.
"""

import re
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

from fixtures.files.fixture import Fixture
from procedures.acquisition.capture import Capture
from procedures.acquisition.session import Session
from procedures.metrology import readings as meter_readings
from procedures.metrology.accuracy import BenchAccuracy
from procedures.metrology.measurement import MeasuredValue, MeasurementSpec
from procedures.metrology.verdicts import Value, is_flagged
from reports.record import DecisionRule, ReportItem

# What a step requires if it drives a fixture, switches its relays and sweeps an antenna along it.
TRACK_ROLES = ("generator", "digitizer", "encoder", "digital_inputs", "switchboard", "carriage")


@dataclass(frozen=True)
class StepData:
    """All that `Step.evaluate` may look at: what its step acquired, and what its system's earlier steps did."""

    captures: Mapping[str, Capture]  # by name, in the order taken
    accuracy: BenchAccuracy  # how far the bench may be out, for the uncertainty budgets
    limits: Mapping[str, tuple[float | None, float | None]]  # low and high, by name, for drawing on plots
    readings: Mapping[str, Any] = field(default_factory=dict)  # the values given to `Session.keep`
    fixture: Fixture | None = None  # the drawing of what was on the bench
    version: int = 1  # of the system when the data was acquired, which in a replay may be an older one
    decision_rule: DecisionRule = "guard-band"  # the plan's

    def measured(self, spec: MeasurementSpec) -> MeasuredValue:
        """The reading that `Session.measure` took for this measurement, with the meter's uncertainty."""
        return meter_readings.measured(spec, self.readings[spec.name])

    def named(self, prefix: str) -> list[Capture]:
        """The captures whose names begin with `prefix`, in the order taken."""
        return [self.captures[name] for name in self.captures if name.startswith(prefix)]

    def flags(self, values: Mapping[MeasurementSpec, MeasuredValue]) -> bool:
        """Whether to flag a table's row: true if any of its values would not pass under the plan's rule."""
        return is_flagged(values, self.limits, self.decision_rule)


@dataclass(frozen=True)
class StepResult:
    """`values` has an entry for each of the step's measurements, by its `MeasurementSpec` or by its name."""

    values: Mapping[Any, Value]
    items: Sequence[ReportItem] = ()  # plots and tables for the certificate
    diagnoses: Sequence[str] = ()  # for a DUT that failed: the likely causes, in sentences, likeliest first
    attachments: Mapping[str, bytes] = field(default_factory=dict)  # files for the record, by name
    not_tested: Mapping[str, str] = field(default_factory=dict)  # anything that the data left out, and why

    def __post_init__(self) -> None:
        if isinstance(self.diagnoses, str):
            raise TypeError("`diagnoses` must be a list of sentences. Put the one sentence in [brackets]")
        if not (isinstance(self.attachments, Mapping) and all(isinstance(n, str) for n in self.attachments)):
            raise TypeError('`attachments` must give each file by its name, as in {"log.txt": data}')


class Step(ABC):
    """Subclass this, name the step's measurements and instruments, and write `acquire` and `evaluate`.

    A step keeps no state between the two, since a replay calls only `evaluate`. After each `acquire` the
    generator is switched off and the relays are released.
    """

    title: str = ""  # for people; the class's name if it is not given
    measures: tuple[MeasurementSpec, ...] = ()
    requires: tuple[str, ...] = ()  # the bench's roles that `acquire` uses; no other is opened for it
    stop_on_fail: bool = False  # a FAIL skips the rest of its procedure, or of the run if it is in none
    captures: int = 1  # about how many captures `acquire` takes, for the progress bar
    is_plain_phase: ClassVar[bool] = False  # set only on the stand-in for a plain OpenHTF phase

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "title" not in vars(cls):
            cls.title = re.sub(r"(?<=[a-z0-9])(?=[A-Z])", " ", cls.__name__.strip("_")).capitalize()

    def in_words(self) -> str:
        """What the step does and under which conditions, for the written procedure."""
        return ""

    @abstractmethod
    def acquire(self, bench: Session) -> None:
        """Drive the bench, and take captures and readings. Raise RigError if the rig is at fault."""

    @abstractmethod
    def evaluate(self, data: StepData) -> StepResult:
        """Work out the measurements from `data` alone.

        Never raise for a bad DUT: give `MeasuredValue(None, where=why)`, which fails. Raise RigError if the
        data shows that the rig was at fault.
        """
