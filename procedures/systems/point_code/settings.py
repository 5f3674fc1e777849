"""The plan's settings for `point-code`, and the passes that follow from them and the drawing."""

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
