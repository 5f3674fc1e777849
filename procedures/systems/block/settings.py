"""The plan's settings for `block`, the faults to inject, and the signals that the drawing predicts."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from typing import Annotated, Literal

from pydantic import Field, field_validator

from fixtures.files.datafile import Spec
from fixtures.systems.block import Drawing
from fixtures.systems.block.drawing import BLOCK_FAULTS
from procedures.metrology.setting_types import WideGapMm
from reports.phrases import say

Speed = Annotated[float, Field(ge=0.1, le=10)]
Fault = Literal[
    "cable_break",
    "receiver_dead",
    "transmitter_dead",
    "check_dead",
    "vehicle_receiver_dead",
    "vehicle_transmitter_dead",
]
_SUPERVISED = ("cable_break", "receiver_dead", "check_dead")  # the faults that silence a check signal


class Settings(Spec):
    gaps_mm: tuple[WideGapMm, ...] = Field((10.0, 20.0, 30.0), min_length=1, max_length=10)
    speeds_m_s: tuple[Speed, ...] = Field((0.4, 0.7, 1.1), min_length=1, max_length=10)
    setback_speed_m_s: Speed = 0.15
    rate_hz: float = Field(125e3, ge=40e3, le=2e6)
    faults: tuple[Fault, ...] | None = Field(None, max_length=6)  # the kinds to inject; all, if left out

    @field_validator("faults")
    @classmethod
    def _tests_supervision(cls, faults: tuple[Fault, ...] | None) -> tuple[Fault, ...] | None:
        if faults is not None and not set(faults) & set(_SUPERVISED):
            raise ValueError(f"must test the loss of a check signal. Add one of {', '.join(_SUPERVISED)}")
        return faults

    def injects(self, kind: str) -> bool:
        return self.faults is None or kind in self.faults


@dataclass(frozen=True)
class Injection:
    """A fault relay, energised with the vehicle in block `stops[0]`. The vehicle then visits the other stops."""

    kind: str
    block: int | None
    stops: tuple[int, ...]

    @property
    def relay(self) -> str:
        return self.kind if self.block is None else f"{self.kind}_{self.block + 1}"

    @property
    def silences(self) -> bool:
        """Whether the block's receiver loses the check signal."""
        return self.kind in _SUPERVISED

    @property
    def alarm_in(self) -> int:
        """Where the vehicle stands when the alarm is due. Silence must raise it wherever the vehicle is."""
        if self.silences:
            return self.stops[-1]
        return self.stops[0] if self.block is None else self.block

    @property
    def label(self) -> str:
        place = (self.block or 0) + 1
        return {
            "cable_break": say("cable break {block}", block=place),
            "receiver_dead": say("receiver dead {block}", block=place),
            "transmitter_dead": say("transmitter dead {block}", block=place),
            "check_dead": say("check dead {block}", block=place),
            "vehicle_receiver_dead": say("vehicle receiver dead"),
            "vehicle_transmitter_dead": say("vehicle transmitter dead"),
        }[self.kind]


def injections(settings: Settings, drawing: Drawing) -> list[Injection]:
    """Each fault relay that the plan asks for. The vehicle runs through the faulty block."""
    found = []
    for block, kind in product(range(drawing.count), BLOCK_FAULTS):
        stops = tuple(range(max(block - 1, 0), min(block + 2, drawing.count)))
        if kind in _SUPERVISED and (block == 0 or kind == "check_dead"):
            # The block must be clear beforehand, and the first cannot be entered from before.
            stops = (block - 1 if block else 1,)
        found.append(Injection(kind, block, stops))
    found.append(Injection("vehicle_receiver_dead", None, (0, 1, 2)))
    found.append(Injection("vehicle_transmitter_dead", None, (2,)))
    return [each for each in found if settings.injects(each.kind)]


def in_travel_order(faults: list[Injection], block: int) -> Iterator[Injection]:
    """From this block, always the fault that starts nearest to where the last one ended, shortest first."""
    left = list(faults)
    while left:
        fault = min(left, key=lambda each: (abs(each.stops[0] - block), len(each.stops)))
        left.remove(fault)
        block = fault.stops[-1]
        yield fault


def parked_m(drawing: Drawing, block: int) -> float:
    """The carriage's position with the vehicle in the middle of a block."""
    return sum(drawing.berth_m(block)) / 2


def sweep_m_s(settings: Settings, drawing: Drawing) -> float:
    """Along a leaky cable: slow enough for four bits at each place where its coupling is measured."""
    edges_m = drawing.coupling_edges_m(0)
    return min(max(settings.speeds_m_s), float(edges_m[1] - edges_m[0]) * drawing.radio.baud / 4)


def peak_v(settings: Settings, drawing: Drawing) -> float:
    """The highest level at any cable's tap: both ground signals, and the echo at the smallest gap."""
    steady_v, gap_m = (
        (drawing.ground.transmitter_mv + drawing.ground.check_mv) / 1e3,
        min(settings.gaps_mm) / 1e3,
    )

    def echo_v(block: int) -> float:
        if drawing.leaky_cable:
            return float(drawing.echoes_v(block, drawing.coupling_edges_m(block), gap_m).max())
        return drawing.echo_v(block, parked_m(drawing, block), gap_m)

    return max(
        drawing.tap_gain(block, drawing.radio.ground_hz) * (steady_v + echo_v(block))
        for block in range(drawing.count)
    )
