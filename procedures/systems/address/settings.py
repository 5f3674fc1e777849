"""The plan's settings for `address`."""

from pydantic import Field

from fixtures.files.datafile import Spec
from procedures.metrology.setting_types import Distinct, DriveV, GapMm, SpeedMS


class Settings(Spec):
    drive_v: DriveV = 8.0
    gaps_mm: Distinct[GapMm] = Field((10, 20, 30), min_length=1, max_length=20)
    speeds_m_s: Distinct[SpeedMS] = Field((0.2, 0.6, 1.2), min_length=1, max_length=20)
