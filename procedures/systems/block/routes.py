"""The carriage's journeys over a healthy track, each no longer than its boundaries need."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

from fixtures.systems.block import Drawing
from instruments.roles import CarriageLimits, Move
from procedures.acquisition.motion import run_up_m
from procedures.systems.block.settings import Settings

SETBACK_M = 0.03  # how far the tail goes back into the block that it had left
_GARBLED_M = 0.02  # an antenna this near a boundary may hear both cables
_CHECK_OUT_FRAMES = 4  # the vehicle and the ground each wait for a frame to begin, and read it


@dataclass(frozen=True)
class Journey:
    """From power-up at `start_m`, with a stop after each leg. One that notes `speed_m_s` counts as a pass."""

    name: str
    notes: dict[str, float]
    start_m: float
    legs: list[list[Move]]


def journeys(settings: Settings, drawing: Drawing, limits: CarriageLimits) -> Iterator[Journey]:
    """A pass at each gap and speed, and the set-backs. Those at the top speed run the whole track.

    The set-backs are at the largest gap, where the number is garbled over the longest distance. They are made
    during that gap's slowest pass, if the blocks leave it room to stop.
    """
    top, slowest, widest_mm = max(settings.speeds_m_s), min(settings.speeds_m_s), max(settings.gaps_mm)
    passes = list(product(sorted(settings.gaps_mm, reverse=True), settings.speeds_m_s))
    inner, first_m, last_m = (
        range(1, drawing.count),
        drawing.berth_m(0)[0],
        drawing.berth_m(drawing.count - 1)[1],
    )

    def start_m(speed: float) -> float:
        return first_m if speed == top else max(first_m, drawing.berth_m(0)[1] - run_up_m(speed, limits))

    def stop_m(block: int, speed: float) -> float:
        """The nearest stop in a block that lets the vehicle check out of the one before at this speed."""
        needs_m = _CHECK_OUT_FRAMES * drawing.radio.frame_s * speed + run_up_m(speed, limits)
        return max(drawing.berth_m(block)[0], _cleared_m(drawing, block) + needs_m)

    if slowest < top and all(stop_m(block, slowest) <= drawing.berth_m(block)[1] for block in inner):
        passes.remove((widest_mm, slowest))
        legs = _setbacks(settings, drawing, slowest, [stop_m(block, slowest) for block in inner])
        yield Journey("setback", {"gap_mm": widest_mm, "speed_m_s": slowest}, start_m(slowest), legs)
    else:
        legs = _setbacks(settings, drawing, top, [drawing.berth_m(block)[0] for block in inner])
        yield Journey("setback", {"gap_mm": widest_mm}, first_m, legs)
    for index, (gap_mm, speed) in enumerate(passes, 1):
        end_m = last_m if speed == top else min(last_m, stop_m(drawing.count - 1, speed))
        notes = {"gap_mm": gap_mm, "speed_m_s": speed}
        yield Journey(f"pass-{index}", notes, start_m(speed), [[Move(end_m, gap_mm / 1e3, speed)]])


def _cleared_m(drawing: Drawing, block: int) -> float:
    """The carriage's position once the body and the rear antenna are clear of a block's first boundary."""
    return float(drawing.boundaries_m[block]) - drawing.vehicle.extent_mm[0] / 1e3 + _GARBLED_M


def _setbacks(settings: Settings, drawing: Drawing, speed: float, stops_m: list[float]) -> list[list[Move]]:
    """At each boundary: cross it at `speed`, stop, reverse until the tail is behind it again, stop, and go on."""
    gap_m, top = max(settings.gaps_mm) / 1e3, max(settings.speeds_m_s)
    legs: list[list[Move]] = [[]]
    for block, stop_m in enumerate(stops_m, 1):
        astride_m = float(drawing.boundaries_m[block]) - drawing.vehicle.tail_mm / 1e3 - SETBACK_M
        back = [
            Move(_cleared_m(drawing, block), gap_m, top),
            Move(astride_m, gap_m, settings.setback_speed_m_s),
        ]
        onward_m = drawing.berth_m(block)[block < len(stops_m)]
        legs[-1].append(Move(stop_m, gap_m, speed))
        legs += [back, [Move(onward_m, gap_m, top)]]
    return legs
