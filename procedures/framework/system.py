"""A system: the kind of equipment that a procedure of a plan tests, with its files and its steps."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from types import ModuleType
from typing import Generic, TypeVar

from fixtures.files.datafile import Spec
from fixtures.files.fixture import Fixture
from procedures.framework.diagnosis import Diagnose
from procedures.framework.step import Step
from procedures.metrology.measurement import MeasurementSpec
from reports.phrases import say

SettingsT = TypeVar("SettingsT", bound=Spec)


DrawingT = TypeVar("DrawingT", bound=Fixture)


@dataclass(frozen=True)
class BenchRequirements:
    """What a procedure asks of the bench. It is checked before anything is energised.

    Leave out whatever concerns an instrument that no step requires.
    """

    position_m: tuple[float, float] = (0.0, 0.0)
    gap_m: tuple[float, float] = (0.0, 0.0)
    speed_m_s: float = 0.0
    carriers_hz: tuple[float, ...] = ()  # the self-test proves the wired inputs at each
    rate_hz: float = 0.0
    amplitude_v: float = 0.0
    sums_channels: bool = False
    arbitrary_points: int = 0
    # Given the generator's memory in points, the least peak volts that will make up for its filter.
    equalised_v: Callable[[int], float] | None = field(default=None, compare=False)
    # For a line that can be tested in sections: given the carriage's reach, why not there, or "" if it can.
    in_sections: Callable[[tuple[float, float]], str] | None = field(default=None, compare=False)
    # For each field above that a bench may fall short of, the keys of the plan or the fixture that decide it.
    set_by: Mapping[str, str] = field(default_factory=dict, compare=False)


BY_PLAN, UNWIRED = say("left out by the plan"), say("not wired in the fixture")


# A measurement, or in words any other part of the test, and the reason why it is left out.
LeftOut = tuple[MeasurementSpec | str, str]


@dataclass(frozen=True, kw_only=True)
class System(Generic[SettingsT, DrawingT]):
    """A kind of equipment and how it is tested. A plan's `[procedures.NAME]` table runs the system `NAME`.

    `steps`, `requirements` and `omissions` take that table's settings and its fixture. The first two raise
    ValueError("field: problem. Fix") if the settings do not suit the drawing.

    Raise `version` whenever the steps acquire or measure something new, and give each new measurement that
    number as its `since`. Older plans then still run, and older runs still replay.
    """

    name: str
    version: int = 1
    title: str
    method: str  # a paragraph for the certificate
    settings: type[SettingsT]  # the keys of its table in a plan
    drawing: type[DrawingT]  # the keys of its fixture files
    steps: Callable[[SettingsT, DrawingT], Sequence[Step]]
    requirements: Callable[[SettingsT, DrawingT], BenchRequirements] = lambda *_: BenchRequirements()
    # Every measurement that a step can make. One that no step of a plan makes is reported as not tested.
    measures: tuple[MeasurementSpec, ...] = ()
    # Why each of those is left out, and anything else that these settings and this wiring leave out.
    omissions: Callable[[SettingsT, DrawingT], Iterable[LeftOut]] = lambda *_: ()
    # Raises ValueError, as `steps` does, if the drawing's predicted field shows that a flawless DUT would fail.
    # Stored runs are replayed without it.
    forecast: Callable[[SettingsT, DrawingT], None] | None = None
    # Gives the causes of a FAIL, likeliest first, when the procedure ends: a function, or the name of a module
    # whose function `diagnose` it is. It cannot change a verdict.
    diagnose: Diagnose | str | None = None
    plan: Path | None = None  # the default plan, which takes the system's name
    fixture: Path | None = None  # the default fixture, likewise
    # For the emulated bench: a module, or its name, with `DEFECTS` and `build(drawing, defects, rng)`.
    model: str | ModuleType | None = None
