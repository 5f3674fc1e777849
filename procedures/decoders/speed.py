"""Speed from the time between two crossings a known distance apart (JPS6118988B2)."""

import math
from dataclasses import dataclass

from numpy.typing import ArrayLike

from procedures.decoders.errors import NoSignal
from procedures.decoders.reversals import Reversals, find_reversals
from reports.phrases import say

_WORST_RELATIVE_UNCERTAINTY = 0.01


@dataclass(frozen=True)
class Speed:
    """The mean speed between two reversals, positive in either direction, and its standard uncertainty."""

    speed_m_s: float
    uncertainty_m_s: float
    first_s: float
    second_s: float


def measure_speed(
    time_s: ArrayLike,
    discriminated: ArrayLike,
    distance_m: float,
    *,
    threshold_v: float | None = None,
    smoothing_s: float | None = None,
) -> Speed:
    """``find_reversals``, whose options these are, and then ``speed_between``."""
    found = find_reversals(time_s, discriminated, threshold_v=threshold_v, smoothing_s=smoothing_s)
    return speed_between(found, distance_m)


def speed_between(found: Reversals, distance_m: float) -> Speed:
    """Divide the distance between two nulls, taken as exact, by the time between them.

    Raises NoSignal unless there are exactly two reversals and both could be timed.
    """
    if not 0 < distance_m < math.inf:
        raise ValueError(f"the distance between the crossings must be positive, not {distance_m} m")
    if len(found) != 2:
        raise NoSignal(
            say("a speed needs exactly two phase reversals, and the capture has {count}", count=len(found))
        )
    first_s, second_s = (float(time) for time in found.times_s)
    elapsed_s = second_s - first_s
    doubt_s = math.hypot(*found.uncertainties_s)
    if doubt_s >= _WORST_RELATIVE_UNCERTAINTY * elapsed_s:
        raise NoSignal(
            say(
                "the reversals near {first_s:.4g} s and {second_s:.4g} s cannot be timed: the vehicle "
                "stopped on a crossing, or the carrier was lost there",
                first_s=first_s,
                second_s=second_s,
            )
        )
    speed_m_s = distance_m / elapsed_s
    return Speed(speed_m_s, speed_m_s * doubt_s / elapsed_s, first_s, second_s)
