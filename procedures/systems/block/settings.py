"""The plan's settings for `block`, the faults to inject, and the signals that the drawing predicts."""

from dataclasses import dataclass
from itertools import product
from typing import Annotated

from pydantic import Field

from fixtures.files.datafile import Spec
from fixtures.systems.block import Drawing
from fixtures.systems.block.drawing import BLOCK_FAULTS
from procedures.metrology.setting_types import WideGapMm

Speed = Annotated[float, Field(ge=0.1, le=10)]
_SUPERVISED = ("cable_break", "receiver_dead", "check_dead")  # the faults that silence a check signal


class Settings(Spec):
    gaps_mm: tuple[WideGapMm, ...] = Field((10.0, 20.0, 30.0), min_length=1, max_length=10)
    speeds_m_s: tuple[Speed, ...] = Field((0.4, 0.7, 1.1), min_length=1, max_length=10)
    setback_speed_m_s: Speed = 0.15
    rate_hz: float = Field(125e3, ge=40e3, le=2e6)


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


def injections(drawing: Drawing) -> list[Injection]:
    """Every fault relay in turn. The vehicle runs through the faulty block, stopping in it."""
    found = []
    for block, kind in product(range(drawing.count), BLOCK_FAULTS):
        stops = tuple(range(max(block - 1, 0), min(block + 2, drawing.count)))
        if kind in _SUPERVISED and (block == 0 or kind == "check_dead"):
            # The block must be clear beforehand, and the first cannot be entered from before.
            stops = (block - 1 if block else 1,)
        found.append(Injection(kind, block, stops))
    return [
        *found,
        Injection("vehicle_receiver_dead", None, (0, 1, 2)),
        Injection("vehicle_transmitter_dead", None, (2,)),
    ]


def parked_m(drawing: Drawing, block: int) -> float:
    """The carriage's position with the vehicle in the middle of a block."""
    return sum(drawing.berth_m(block)) / 2


def peak_v(settings: Settings, drawing: Drawing) -> float:
    """The highest level at any cable's tap: both ground signals, and the echo at the smallest gap."""
    steady_v, gap_m = (
        (drawing.ground.transmitter_mv + drawing.ground.check_mv) / 1e3,
        min(settings.gaps_mm) / 1e3,
    )
    return max(
        drawing.tap_gain(block, drawing.radio.ground_hz)
        * (steady_v + drawing.echo_v(block, parked_m(drawing, block), gap_m))
        for block in range(drawing.count)
    )
