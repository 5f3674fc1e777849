"""A system: the kind of equipment that a procedure of a plan tests, with its files and its steps."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from types import ModuleType
from typing import Generic, TypeVar

from fixtures.files.datafile import Spec
from fixtures.files.fixture import Fixture
from procedures.framework.step import Step
from procedures.metrology.measurement import MeasurementSpec

SettingsT = TypeVar("SettingsT", bound=Spec)


DrawingT = TypeVar("DrawingT", bound=Fixture)


@dataclass(frozen=True)
class BenchRequirements:
    """What a procedure asks of the bench. It is checked before anything is energised."""

    position_m: tuple[float, float]
    gap_m: tuple[float, float]
    speed_m_s: float
    carriers_hz: tuple[float, ...]  # the self-test proves the wired inputs at each
    rate_hz: float
    amplitude_v: float
    sums_channels: bool = False
    arbitrary_points: int = 0
    # For each field above that a bench may fall short of, the keys of the plan or the fixture that decide it.
    set_by: Mapping[str, str] = field(default_factory=dict, compare=False)


BY_PLAN, UNWIRED = "left out by the plan", "not wired in the fixture"


# A measurement, or in words any other part of the test, and the reason why it is left out.
LeftOut = tuple[MeasurementSpec | str, str]


@dataclass(frozen=True)
class System(Generic[SettingsT, DrawingT]):
    """`stages` and `needs` raise ValueError("field: problem. Fix") if the settings do not suit the drawing."""

    name: str
    version: int
    drawing: type[DrawingT]
    plan: Path | None
    fixture: Path | None
    model: str | ModuleType | None
    title: str
    method: str  # a paragraph for the certificate
    settings: type[SettingsT]
    quantities: tuple[MeasurementSpec, ...]  # all that any stage may measure
    stages: Callable[[SettingsT, DrawingT], Sequence[Step]]
    needs: Callable[[SettingsT, DrawingT], BenchRequirements]
    # What these settings and this wiring leave out. A quantity that no stage measures is reported even if
    # it is not given here, but then without its own reason.
    omissions: Callable[[SettingsT, DrawingT], Iterable[LeftOut]]
    # For a line with crossings: raises ValueError, as `stages` does, if the drawing's predicted field shows
    # that a flawless unit would fail. Stored runs are replayed without it.
    forecast: Callable[[SettingsT, DrawingT], None] | None = None
