"""The plan's settings for `phase-reversal`, and the signals that they and the drawing predict."""

import numpy as np
from pydantic import Field

from fixtures.files.datafile import Spec
from fixtures.physics.parts import SOURCE_OHM
from fixtures.systems.phase_reversal import Drawing
from procedures.metrology.setting_types import Distinct, DriveV, GapMm, SpeedMS


class Settings(Spec):
    carrier_hz: float = Field(30e3, ge=10e3, le=250e3)
    drive_v: DriveV = 8.0
    gaps_mm: Distinct[GapMm] = Field((10, 15, 20, 25, 30), min_length=1, max_length=50)
    speed_m_s: SpeedMS = 0.5


def line_volts(settings: Settings, drawing: Drawing) -> float:
    """The peak voltage across the line's termination, as drawn."""
    line = drawing.line
    return settings.drive_v * line.termination_ohm / abs(SOURCE_OHM + line.loop_ohm(settings.carrier_hz))


def transfer_per_henry(settings: Settings, drawing: Drawing) -> complex:
    """The antenna's volts over the termination's, for each henry of one turn's coupling."""
    antenna, hz = drawing.antenna, settings.carrier_hz
    return 2j * np.pi * hz * antenna.turns * antenna.response(hz) / drawing.line.termination_ohm


def ends_m(drawing: Drawing) -> tuple[float, float]:
    """The carriage's positions with the antenna over each end of the line."""
    ahead_mm = drawing.antenna.ahead_mm
    return (drawing.line.start_mm - ahead_mm) / 1e3, (drawing.line.end_mm - ahead_mm) / 1e3
