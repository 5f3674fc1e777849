"""Whether the carriage really went at the speed for which a result is certified.

A DUT's delays cover less track at a lower speed, so a slow pass flatters it. The carriage's own settings do not
show a feed override, so the encoder is the witness.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from instruments.errors import RigError
from procedures.acquisition.capture import Capture
from reports.phrases import say

STRETCH_M = (
    0.02  # the speed at a place is the mean over this much track: short beside any run-up that matters
)
# A sound encoder follows the motor within 0.2 mm, the default `following_mm`, at each end of a stretch. That is
# 2 % of `STRETCH_M`. Over a long stretch Grbl's step timer matters more: it rounds a speed by up to 0.3 %.
_FOLLOWING_M = 0.0002
_LEAST_TOLERANCE = 0.005


def require_speed(capture: Capture, places_m: Iterable[float], speed_m_s: float, setting: str) -> None:
    """Raise RigError unless the carriage passed each place at this speed, on a pass in either direction.

    `setting` is the plan's key for the speed. A place may lie at the very end of a run-up, so the fastest of
    the stretches before, around and after it counts.
    """
    for place_m in places_m:
        starts_m = place_m - STRETCH_M * np.array([0.0, 0.5, 1.0])
        stretches = [(start_m, start_m + STRETCH_M) for start_m in starts_m.tolist()]
        require_mean_speed(
            capture, max(stretches, key=lambda s: mean_speed_m_s(capture, s)), speed_m_s, setting
        )


def require_mean_speed(
    capture: Capture, stretch_m: tuple[float, float], speed_m_s: float, setting: str, tolerance: float = 0.0
) -> None:
    """Raise RigError unless the mean speed over a stretch was this one. `tolerance` is a share of it."""
    made_m_s, (low_m, high_m) = mean_speed_m_s(capture, stretch_m), sorted(stretch_m)
    if abs(made_m_s / speed_m_s - 1) > max(tolerance, _LEAST_TOLERANCE, 2 * _FOLLOWING_M / (high_m - low_m)):
        raise RigError(
            say(
                "In capture `{name}` the carriage passed {low_mm:.0f} to {high_mm:.0f} mm at "
                "{made_m_s:.3f} m/s, not {speed_m_s:.3f} m/s. Check its drive, its acceleration and its "
                "feed override, or lower `{setting}` in the plan.",
                name=capture.name,
                low_mm=low_m * 1000.0,
                high_mm=high_m * 1000.0,
                made_m_s=made_m_s,
                speed_m_s=speed_m_s,
                setting=setting,
            )
        )


def mean_speed_m_s(capture: Capture, stretch_m: tuple[float, float]) -> float:
    """The encoder's mean speed over a stretch, on a pass in either direction. It is 0 if not all was covered."""
    sign = np.sign(capture.carriage_m[-1] - capture.carriage_m[0])
    onward_m = np.maximum.accumulate(sign * capture.carriage_m)
    ends_m = np.sort(sign * np.array(stretch_m))
    if ends_m[0] <= onward_m[0] or ends_m[1] >= onward_m[-1]:
        return 0.0
    return float(np.ptp(ends_m) / np.ptp(np.interp(ends_m, onward_m, capture.slow_time_s)))


def legs_back(capture: Capture, places_m: Iterable[float]) -> list[Capture]:
    """For each place, the part of a to-and-fro capture in which the carriage backed over it."""
    legs, along_m = [], capture.carriage_m
    for place_m in places_m:
        crossed = int(np.argmax((along_m[:-1] >= place_m) & (along_m[1:] < place_m)))
        first = int(np.argmax(along_m[: crossed + 1]))
        last = crossed + int(np.argmin(along_m[crossed:]))
        legs.append(replace(capture, carriage_m=along_m[first : last + 1], line_bits=capture.line_bits[:0]))
    return legs
