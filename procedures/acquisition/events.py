"""How a run reaches people: what it shows as it goes, and what it asks."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from fixtures.files.fixture import Fixture
from fixtures.physics.field import Floats
from reports.record import Measurement, Record


@dataclass(frozen=True)
class StepInfo:
    procedure: str
    title: str
    steps: int


@dataclass(frozen=True, eq=False)
class Trace:
    """The newest stretch of a capture in progress."""

    capture: str
    signals: tuple[str, ...]
    tones_hz: tuple[float, ...]
    time_s: Floats
    position_m: Floats
    phasors: NDArray[np.complex64]  # [signals, tones, outputs]
    reference: str | None  # the signal that phase is measured against


class RunObserver:
    """Override what you want to follow. Calls come from the run's threads and must return quickly."""

    live = False  # True asks for `trace`, and for captures to be read in short blocks

    def started(self, record: Record, stages: Sequence[StepInfo]) -> None:
        """The run is in the store."""

    def progress(self, stage: int, steps_done: int) -> None:
        """A stage, by its index, has begun or has taken another step."""

    def unsafe(self, warning: str | None) -> None:
        """The bench may not be safe, or with None, has been confirmed safe. This may come before `started`."""

    def ended(self, record: Record) -> None:
        """The bench is safe and let go, and the outcome is stored. The certificate is yet to be made."""

    def mounted(self, fixture: Fixture) -> None: ...

    def carriage(self, position_m: float, gap_m: float) -> None: ...

    def relays(self, energised: Mapping[str, bool]) -> None: ...

    def trace(self, trace: Trace) -> None: ...

    def measured(self, measurement: Measurement) -> None: ...


class Operator(Protocol):
    def ask(self, question: str, choices: Sequence[str]) -> str:
        """Wait for one of the choices, or for free text if there are none. Raises Cancelled on an abort.

        An operator that also has a `withdraw()` method is told by it when a question has timed out.
        """
