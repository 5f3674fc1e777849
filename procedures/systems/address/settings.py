"""The plan's settings for `address`, and the signals that they and the drawing predict."""

import numpy as np
from pydantic import Field

from fixtures.files.datafile import Spec
from fixtures.physics.field import Floats
from fixtures.physics.parts import SOURCE_OHM
from fixtures.systems.address import Drawing
from procedures.metrology.setting_types import Distinct, DriveV, GapMm, SpeedMS


class Settings(Spec):
    drive_v: DriveV = 8.0
    gaps_mm: Distinct[GapMm] = Field((10, 20, 30), min_length=1, max_length=20)
    speeds_m_s: Distinct[SpeedMS] = Field((0.2, 0.6, 1.2), min_length=1, max_length=20)


def drawn_volts(settings: Settings, drawing: Drawing, gap_m: float) -> tuple[Floats, dict[str, Floats]]:
    """Positions along a pass, and each signal's level there as drawn."""
    line, hz = drawing.line, drawing.carrier_hz
    amps = settings.drive_v / abs(SOURCE_OHM + line.loop_ohm(hz))
    x = np.arange(*drawing.pass_m, 0.005)
    volts = {
        name: 2
        * np.pi
        * hz
        * amps
        * coil.turns
        * abs(coil.response(hz))
        * np.abs(coil.coupling(line).exact(x, gap_m))
        for name, coil in drawing.antennas.placed().items()
    }
    return x, {**volts, "line_current": np.full(x.size, amps * line.termination_ohm)}
