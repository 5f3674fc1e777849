"""The plan's settings for `phase-reversal`, and the signals that they and the drawing predict."""

import numpy as np
from pydantic import Field

from fixtures.files.datafile import added_key
from fixtures.physics.parts import SOURCE_OHM
from fixtures.systems.phase_reversal import Drawing
from procedures.acquisition.recorder import Listen, range_for, rate_for
from procedures.framework.envelope import Envelope
from procedures.metrology.setting_types import Distinct, DriveV, GapMm, SpeedMS


class Settings(Envelope):
    carrier_hz: float = Field(30e3, ge=10e3, le=250e3)
    drive_v: DriveV = 8.0
    gaps_mm: Distinct[GapMm] = Field((10, 15, 20, 25, 30), min_length=1, max_length=50)
    speed_m_s: SpeedMS = 0.5
    end_gaps_only: bool = added_key(False)  # sweep only the narrowest and the widest of them
    span_mm: tuple[float, float] | None = added_key(None)  # the part of the line to test, if not all
    interferer_offset_hz: float | None = added_key(None)  # from the carrier; it adds the immunity step

    @property
    def swept_gaps_mm(self) -> list[float]:
        ends_mm = min(self.gaps_mm), max(self.gaps_mm)
        return [gap_mm for gap_mm in self.gaps_mm if gap_mm in ends_mm or not self.end_gaps_only]

    @property
    def bandwidth_hz(self) -> float:
        """A phasor every 0.2 mm, whatever the speed."""
        return min(max(100.0, 1e3 * self.speed_m_s), self.carrier_hz / 5)


def line_volts(settings: Settings, drawing: Drawing) -> float:
    """The peak voltage across the line's termination, as drawn."""
    line = drawing.line
    return settings.drive_v * line.termination_ohm / abs(SOURCE_OHM + line.loop_ohm(settings.carrier_hz))


def transfer_per_henry(settings: Settings, drawing: Drawing) -> complex:
    """The antenna's volts over the termination's, for each henry of one turn's coupling."""
    antenna, hz = drawing.antenna, settings.carrier_hz
    return 2j * np.pi * hz * antenna.turns * antenna.response(hz) / drawing.line.termination_ohm


def listening(settings: Settings, drawing: Drawing, gap_mm: float) -> Listen:
    """What a sweep captures, in ranges that hold the signals at this gap."""
    henries = drawing.antenna.coupling(drawing.line).exact(np.arange(*ends_m(drawing), 0.005), gap_mm / 1e3)
    line_v = line_volts(settings, drawing)
    antenna_v = line_v * abs(transfer_per_henry(settings, drawing)) * float(np.abs(henries).max())
    return Listen(
        {"antenna": range_for(antenna_v), "line_current": range_for(line_v)},
        (settings.carrier_hz,),
        settings.bandwidth_hz,
        rate_for(settings.carrier_hz),
        reference="line_current",
    )


def ends_m(drawing: Drawing) -> tuple[float, float]:
    """The carriage's positions with the antenna over each end of the line."""
    ahead_mm = drawing.antenna.ahead_mm
    return (drawing.line.start_mm - ahead_mm) / 1e3, (drawing.line.end_mm - ahead_mm) / 1e3
