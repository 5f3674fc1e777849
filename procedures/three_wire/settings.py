"""What a plan may choose for a three-wire unit, and the places and relays that follow from it."""

from dataclasses import dataclass
from typing import Annotated, Literal, get_args

import numpy as np
from pydantic import Field, field_validator

from fixtures.datafile import Spec
from fixtures.field import Floats
from fixtures.three_wire import Drawing
from fixtures.three_wire.drawing import INFORMATION

Sender = Literal["ground", "vehicle"]
BreakName = Literal[
    "wire-1", "wire-1p", "wire-2", "both-outers", "winding-4", "winding-3", "partial-1", "partial-1p"
]
Gap = Annotated[float, Field(ge=1, le=200)]

_DAQ_CLOCK_HZ = 100e6
_IMAGE_MARGIN_HZ = 7e3  # from the highest tone to half the sample rate


class Settings(Spec):
    gaps_mm: tuple[Gap, ...] = Field((10.0, 20.0), min_length=1, max_length=10)
    senders: tuple[Sender, ...] = Field(get_args(Sender), min_length=1)
    speed_m_s: float = Field(1.0, ge=0.05, le=5)
    inside_mm: float = Field(150.0, ge=0, le=5000)
    outside_mm: float = Field(280.0, ge=10, le=5000)
    drive_v: float = Field(2.0, ge=0.2, le=5)
    settle_s: float = Field(0.35, ge=0.05, le=5)
    breaks: tuple[BreakName, ...] = Field(get_args(BreakName), min_length=1)
    break_gap_mm: Gap = 15.0

    @field_validator("gaps_mm", "senders", "breaks")
    @classmethod
    def _each_once(cls, values: tuple[object, ...]) -> tuple[object, ...]:
        if len({f"{value:g}" if isinstance(value, float) else value for value in values}) < len(values):
            raise ValueError("an entry is repeated. List each once")
        return values

    @field_validator("breaks")
    @classmethod
    def _proves_every_indication(cls, names: tuple[str, ...]) -> tuple[str, ...]:
        if not {"wire-1", "wire-1p", "wire-2"} <= set(names):
            raise ValueError("nothing else proves the fault channels. Keep wire-1, wire-1p and wire-2")
        return names


@dataclass(frozen=True)
class Setup:
    """Settings that suit a drawing. Positions are those of the coils' centre."""

    settings: Settings
    drawing: Drawing

    def __post_init__(self) -> None:
        section, coil_mm = self.drawing.section, self.drawing.coils.length_mm
        most_mm = (section.end_mm - section.start_mm) / 2 - 50
        if self.settings.inside_mm > most_mm:
            raise ValueError(
                f"inside_mm: leaves under 100 mm of the section to test. Use {most_mm:g} or less"
            )
        if self.settings.outside_mm < coil_mm:
            raise ValueError(
                f"outside_mm: the coils would not be clear of the section. Use {coil_mm:g} or more"
            )

    @property
    def gaps_m(self) -> tuple[float, ...]:
        return tuple(gap / 1e3 for gap in self.settings.gaps_mm)

    @property
    def break_gap_m(self) -> float:
        return self.settings.break_gap_mm / 1e3

    @property
    def outside_m(self) -> tuple[float, float]:
        start, end = self.drawing.section.ends_m
        return start - self.settings.outside_mm / 1e3, end + self.settings.outside_mm / 1e3

    @property
    def inside_m(self) -> tuple[float, float]:
        start, end = self.drawing.section.ends_m
        return start + self.settings.inside_mm / 1e3, end - self.settings.inside_mm / 1e3

    @property
    def middle_m(self) -> float:
        return sum(self.drawing.section.ends_m) / 2

    @property
    def rate_hz(self) -> float:
        return _DAQ_CLOCK_HZ / (
            _DAQ_CLOCK_HZ // (2 * (max(self.drawing.tones_hz.values()) + _IMAGE_MARGIN_HZ))
        )

    def depth_m(self, position_m: Floats) -> Floats:
        """How far into the section from its nearer end; negative outside."""
        start, end = self.drawing.section.ends_m
        return np.minimum(position_m - start, end - position_m)


def sending(sender: str, tone: str, *, closed: bool = True) -> dict[str, bool]:
    """The relays that power the unit, with this end sending this information tone."""
    selected = {f"select_{each}": each == tone for each in INFORMATION}
    return {"power": True, "close_loops": closed, "vehicle_sends": sender == "vehicle", **selected}
