"""The [calibration] table of a bench file."""

from pydantic import Field

from fixtures.files.datafile import Spec


class CalibrationTable(Spec):
    standard: str | None = Field(None, max_length=1000)  # its file. An emulated bench has its own
    check_hours: float = Field(24.0, gt=0, le=24 * 366)  # for which a check, or the calibration itself, holds
    valid_days: float = Field(365.0, gt=0, le=3660)
    # What a calibration cannot see, from the room's and the parts' data sheets.
    temperature_k: float = Field(2.0, ge=0, le=50)  # half the room's range
    amplifier_ppm_k: float = Field(200.0, ge=0, le=1e4)
    encoder_ppm_k: float = Field(11.0, ge=0, le=100)  # a steel tape
    contact_ohm: float = Field(0.05, ge=0, le=10)  # how far any relay contact may be from the one measured
