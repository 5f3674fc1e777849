"""The plan's settings for `point-code`, and the passes that follow from them and the drawing."""

from dataclasses import dataclass
from typing import Literal

from pydantic import Field

from fixtures.files.datafile import Spec
from fixtures.physics.field import Floats
from fixtures.systems.point_code import Drawing
from procedures.acquisition.recorder import rate_for
from procedures.metrology.setting_types import DriveV, GapMm, SpeedMS
from procedures.systems.point_code import motion


class Settings(Spec):
    drive_v: DriveV = 8.0
    gaps_mm: tuple[GapMm, ...] = Field((25, 10), min_length=1, max_length=20)
    data_speed_m_s: SpeedMS = 0.4
    top_speed_m_s: float = Field(0.8, ge=0.05, le=5)
    # Factors on the speed from one interval to the next. Any nearer to 1 would make a steady pass, which the
    # certificate would still describe as accelerating and braking.
    accelerating: float = Field(1.28, ge=1.1, le=1.5)
    braking: float = Field(0.70, ge=0.5, le=0.9)
    # For a shorter test. Left out, they are all of the fixture's phases, and every pass that `rounds` calls for.
    phases: tuple[Literal[2, 4, 8], ...] | None = Field(None, min_length=1, max_length=3)
    stepped_passes: int | None = Field(None, ge=1, le=100)


@dataclass(frozen=True)
class Pass:
    """One run along the line, in whichever direction is next."""

    name: str
    gap_mm: float
    phases: int
    turn: int | None = None  # which steps of speed it makes; None is a steady pass
    judges_data: bool = False


def tested_phases(settings: Settings, drawing: Drawing) -> list[int]:
    return sorted(each for each in drawing.phases if each in (settings.phases or drawing.phases))


def schedule(settings: Settings, drawing: Drawing) -> list[Pass]:
    """Every pass in order. Those on which the data is judged come first, at the widest gap.

    The fewest phases get a steady pass. The others ride on the first stepped passes, if those last at least as long
    as a steady one, and so show as low an error rate. All later passes send the most phases, which disturb the
    reference most.
    """
    phases, widest_mm = tested_phases(settings, drawing), max(settings.gaps_mm)
    gaps_mm = [settings.gaps_mm[turn % len(settings.gaps_mm)] for turn in range(rounds(settings, drawing))]
    first = gaps_mm.index(widest_mm)
    turns = sorted(2 * list(range(len(gaps_mm))), key=lambda turn: (turn != first, turn))[
        : settings.stepped_passes
    ]
    start_m, end_m = ends_m(drawing)
    lasts_s = min(stepped_s(settings, drawing, way, first) for way in ("forward", "back"))
    room = min(2, len(turns)) if lasts_s >= (end_m - start_m) / settings.data_speed_m_s else 0
    steady = max(1, len(phases) - room)
    riding = dict(enumerate(phases[steady:]))
    return [
        *(Pass(f"data {each}-phase", widest_mm, each, judges_data=True) for each in phases[:steady]),
        *(
            Pass(f"stepped {n + 1}", gaps_mm[turn], riding.get(n, phases[-1]), turn, n in riding)
            for n, turn in enumerate(turns)
        ),
    ]


def stepped_s(settings: Settings, drawing: Drawing, direction: str, turn: int) -> float:
    """How long a stepped pass takes, at the least."""
    start_m, end_m = ends_m(drawing)
    edges_m = motion.crossings_m(drawing, direction).copy()
    edges_m[[0, -1]] = (start_m, end_m) if direction == "forward" else (end_m, start_m)
    return float(
        (abs(edges_m[1:] - edges_m[:-1]) / planned_speeds_m_s(settings, drawing, direction, turn)).sum()
    )


def rounds(settings: Settings, drawing: Drawing) -> int:
    """Trips out and back at changing speed: enough for every gap and every turn."""
    return max(motion.turns(drawing), len(settings.gaps_mm))


def ends_m(drawing: Drawing) -> tuple[float, float]:
    """Where a pass starts and ends: halfway through the lobe beyond each outer crossing."""
    line, ahead_mm = drawing.line, drawing.antenna.ahead_mm
    start_mm, end_mm = (line.start_mm + line.crossings_mm[0]) / 2, (line.end_mm + line.crossings_mm[-1]) / 2
    return (start_mm - ahead_mm) / 1e3, (end_mm - ahead_mm) / 1e3


def sample_rate_hz(drawing: Drawing) -> float:
    # At 10/3 of f2, no second or third harmonic of either carrier aliases onto it.
    return rate_for(drawing.f2_hz)


def planned_speeds_m_s(settings: Settings, drawing: Drawing, direction: str, turn: int) -> Floats:
    factors = settings.accelerating, settings.braking
    return motion.mean_speeds_m_s(drawing, direction, turn, factors, settings.top_speed_m_s)
