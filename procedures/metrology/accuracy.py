"""How far the bench itself may be out. These are the Type B terms of every uncertainty budget."""

import math

from pydantic import Field

from fixtures.files.datafile import Spec, added_key

# A bench of real instruments must state these itself: their defaults describe the emulated one.
CALIBRATED = {  # each with the role that it describes
    "home_mm": "carriage",
    "encoder_ppm": "encoder",
    "gap_mm": "carriage",
    "timebase_ppm": "digitizer",
    "gain_db": "digitizer",
    "phase_deg": "digitizer",
    "generator_db": "generator",
}
DB_PER_NEPER = 20 / math.log(10)


def rectangular(half_width: float) -> float:
    """The standard uncertainty of an error that lies anywhere within ±half_width."""
    return abs(half_width) / math.sqrt(3)


class BenchAccuracy(Spec):
    """Each is the half-width of a rectangular distribution, from a calibration or a data sheet."""

    home_mm: float = Field(0.015, gt=0, le=5)  # the home switch against the track's zero
    encoder_ppm: float = Field(5.0, gt=0, le=1e4)
    gap_mm: float = Field(0.02, gt=0, le=5)
    timebase_ppm: float = Field(50.0, gt=0, le=1e4)
    gain_db: float = Field(0.03, gt=0, le=3)  # each DAQ channel
    phase_deg: float = Field(0.1, gt=0, le=10)  # each DAQ channel
    generator_db: float = Field(0.1, gt=0, le=3)
    # A plan's offsets and tilts, as the carriage or the operator sets them.
    set_offset_mm: float = added_key(0.2, gt=0, le=5)
    set_tilt_deg: float = added_key(0.1, gt=0, le=2)
    # What a calibration's corrections may leave. `looprig calibrate` gives these.
    amplifier_db: float = added_key(0.0, ge=0, le=10)  # the rig's antenna amplifiers
    amplifier_deg: float = added_key(0.0, ge=0, le=90)
    pitch_deg: float = added_key(0.0, ge=0, le=10)  # of the antennas' mount
    bed_per_m2: float = added_key(0.0, ge=0, le=1e5)  # of 1 / depth² of a metal bed
    cable_pf: float = added_key(0.0, ge=0, le=1e4)
    relay_ohm: float = added_key(0.0, ge=0, le=10)
    # The self-test and every move hold the rig to these.
    following_mm: float = Field(0.2, gt=0, le=10)  # encoder against motor steps
    noise_uv_rthz: float = Field(10.0, gt=0, le=1e4)
    interference_mv: float = added_key(
        2.0, gt=0, le=1e3
    )  # peak, at an antenna input while the carriage moves
    distortion_dbc: float = Field(-60.0, ge=-140, le=-20)
