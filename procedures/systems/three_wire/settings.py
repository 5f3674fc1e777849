"""The plan's settings for `three-wire`, and the positions, relays and breaks that follow from them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple, get_args

import numpy as np
from pydantic import Field, field_validator

from fixtures.files.datafile import Spec
from fixtures.physics.field import Floats
from fixtures.physics.parts import SOURCE_OHM
from fixtures.systems.three_wire import Drawing
from fixtures.systems.three_wire.drawing import INFORMATION
from procedures.metrology.setting_types import Distinct, WideGapMm
from procedures.systems.three_wire.laboratory import COUPLINGS, Laboratory
from procedures.systems.three_wire.wording import SILENCE
from reports.phrases import say

Sender = Literal["ground", "vehicle"]
BreakName = Literal[
    "wire-1", "wire-1p", "wire-2", "both-outers", "winding-4", "winding-3", "partial-1", "partial-1p"
]

_DAQ_CLOCK_HZ = 100e6
_IMAGE_MARGIN_HZ = 7e3  # from the highest tone to half the sample rate
_LOADING_MAX = 0.25  # of an amplifier's limit: beyond this its gain is compressed too much to measure
_BANDWIDTH_HZ = 200.0  # round each tone. The DUT's clocked outputs show anything briefer than this passes
_SETTLING_TIME_CONSTANTS = 4  # after which a resonator holds 98 % of its final amplitude
OBSERVED_S = 0.045  # for which each state of the line is judged


class MaxGaps(Spec):
    """The widest gap at which each end must still send. A gap that `gaps_mm` already reaches adds no test."""

    ground: WideGapMm = 30.0
    vehicle: WideGapMm = 25.0


class Settings(Spec):
    gaps_mm: Distinct[WideGapMm] = Field((10.0, 20.0), min_length=1, max_length=10)
    widest_gap_mm: MaxGaps = MaxGaps()
    senders: Distinct[Sender] = Field(get_args(Sender), min_length=1)
    speed_m_s: float = Field(1.0, ge=0.05, le=5)
    inside_mm: float = Field(150.0, ge=0, le=5000)
    outside_mm: float = Field(280.0, ge=10, le=5000)
    drive_v: float = Field(2.0, ge=0.2, le=5)
    settle_s: float = Field(0.35, ge=0.05, le=5)
    breaks: Distinct[BreakName] = Field(get_args(BreakName), min_length=1)
    break_gap_mm: WideGapMm = 10.0
    vehicle_release_s: float = Field(0.15, ge=0.01, le=5)
    tries: int = Field(4, ge=3, le=30)

    @field_validator("breaks")
    @classmethod
    def _proves_every_indication(cls, names: tuple[str, ...]) -> tuple[str, ...]:
        if not {"wire-1", "wire-1p", "wire-2"} <= set(names):
            raise ValueError("nothing else proves the fault channels. Keep wire-1, wire-1p and wire-2")
        return names


@dataclass(frozen=True)
class Config:
    """The settings together with a drawing that they suit. Positions are those of the coils' centre."""

    settings: Settings
    mounted: Drawing  # as the bench holds it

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
        if self.settings.vehicle_release_s > self.settings.settle_s:
            raise ValueError(
                f"vehicle_release_s: is longer than settle_s. Use {self.settings.settle_s:g} or less"
            )
        if self.loading > _LOADING_MAX:
            raise ValueError(
                "drive_v: would drive the amplifiers into their limiters, so their gains would read low. Use "
                f"{0.99 * self.settings.drive_v * _LOADING_MAX / self.loading:.2g} or less, or a larger harness.pad_db"
            )

    @cached_property
    def drawing(self) -> Drawing:
        """Off the bench: the conditions for which every result is given."""
        return self.mounted.as_drawn

    @cached_property
    def lab(self) -> Laboratory:
        return Laboratory(self.mounted)

    @property
    def loading(self) -> float:
        """The highest output that the drive, through the pad, gives any amplifier, as a share of its limit."""
        drawing, levels = self.drawing, self.drawing.levels
        load_ohm = 2 * drawing.section.port_ohm
        input_v = (
            self.settings.drive_v * load_ohm / (load_ohm + SOURCE_OHM) / 10 ** (drawing.harness.pad_db / 20)
        )
        ways = drawing.ground_sends, drawing.vehicle_sends
        blocks = [*drawing.faults, *(block for way in ways for block in (*way.tones, way.repeater))]
        shares = [abs(block.gain) / levels.limit_v for block in blocks]
        return input_v * max(*shares, abs(drawing.absent.gain) / levels.absent_limit_v)

    @property
    def gaps_m(self) -> tuple[float, ...]:
        return tuple(gap / 1e3 for gap in self.settings.gaps_mm)

    @property
    def max_gaps_m(self) -> dict[str, float]:
        """The widest gap of each sender that must work beyond the working gaps."""
        settings = self.settings
        max_mm = {sender: getattr(settings.widest_gap_mm, sender) for sender in settings.senders}
        return {sender: gap / 1e3 for sender, gap in max_mm.items() if gap > max(settings.gaps_mm)}

    @property
    def swept_gaps_m(self) -> tuple[float, ...]:
        return *self.gaps_m, *sorted(set(self.max_gaps_m.values()))

    @property
    def break_gap_m(self) -> float:
        """On the bench. The vehicle's amplifier is then at its limit, so only its coupling to the ground counts."""
        return self.lab.gap_m(self.settings.break_gap_mm / 1e3, COUPLINGS[1:])

    @property
    def bandwidth_hz(self) -> float:
        return min(self.drawing.levels.detector_half_width_hz, _BANDWIDTH_HZ)

    @property
    def edge_s(self) -> float:
        """How far the demodulator's filter sees ahead, and so how late its last output is."""
        return 1 / self.bandwidth_hz

    @property
    def settled_s(self) -> float:
        """For how long a state must have held to count as settled."""
        slowest = min(r.decay_per_s for way in (False, True) for r in self.drawing.resonators(way).values())
        return max(OBSERVED_S + self.edge_s, _SETTLING_TIME_CONSTANTS / slowest)

    @property
    def outside_m(self) -> tuple[float, float]:
        """A position beyond each end of the section, where the vehicle counts as absent."""
        start, end = self.drawing.section.ends_m
        return start - self.settings.outside_mm / 1e3, end + self.settings.outside_mm / 1e3

    @property
    def inside_m(self) -> tuple[float, float]:
        """The ends of the length over which the vehicle must be detected."""
        start, end = self.drawing.section.ends_m
        return start + self.settings.inside_mm / 1e3, end - self.settings.inside_mm / 1e3

    @property
    def swept_m(self) -> tuple[float, float]:
        """That length, and enough beyond it for the demodulator's filter to settle."""
        return self.inside_m[0] - 0.01, self.inside_m[1] + 0.01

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
    """The relays that power the DUT, with this end sending this information tone."""
    selected = {f"select_{each}": each == tone for each in INFORMATION}
    return {"power": True, "close_loops": closed, "vehicle_sends": sender == "vehicle", **selected}


class Break(NamedTuple):
    title: str
    relays: tuple[str, ...]
    tone: str  # the tone that the patent says must follow the break


BREAKS = {
    "wire-1": Break(say("wire 1 open"), ("break_1",), "f01"),
    "wire-1p": Break(say("wire 1' open"), ("break_1p",), "f02"),
    "wire-2": Break(say("wire 2 open"), ("break_2",), SILENCE),
    "both-outers": Break(say("1 and 1' open"), ("break_1", "break_1p"), SILENCE),
    "winding-4": Break(say("winding 4 open"), ("break_winding_4",), "f01"),
    "winding-3": Break(say("winding 3 open"), ("break_winding_3",), SILENCE),
    "partial-1": Break(say("wire 1 resistive"), ("partial_1",), "f01"),
    "partial-1p": Break(say("wire 1' resistive"), ("partial_1p",), "f02"),
}
