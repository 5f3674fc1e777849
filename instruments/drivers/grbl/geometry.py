"""Where a Grbl carriage's machine coordinates lie on the track."""

from dataclasses import dataclass


@dataclass(frozen=True)
class CarriageGeometry:
    """position = home_position_m + X and gap = home_gap_m + Z. Machine coordinates are negative."""

    home_position_m: float = 1.9
    home_gap_m: float = 0.06
    gap_min_m: float = 0.005
    home_offset_m: float | None = None  # offset = home_offset_m + Y, if there is a Y axis
