"""The legs of a slow pass, which hurries over the track between one crossing and the next.

A receiver acts only while its antennas are over a crossing. That stretch is taken at the pass's own speed.
"""

import math
from itertools import pairwise

import numpy as np

from fixtures.physics.field import Floats
from fixtures.systems.address import Drawing
from instruments.roles import CarriageLimits, Move
from procedures.acquisition.motion import run_up_m
from procedures.framework.carriage_speed import STRETCH_M

_BEFORE_M, _AFTER_M = 0.010, 0.005  # of the nulls that open and close a crossing; braking ends at the first
_ZONES_A_MOVE = 5  # each takes two legs, and the carriage queues a dozen
_WORTH_IT = 3.0  # the least ratio of the carriage's top speed to the pass's. Below it, ramps use up the gain


def hurries(speed_m_s: float, limits: CarriageLimits) -> bool:
    return _WORTH_IT * speed_m_s <= limits.speed_max_m_s


def zones_m(drawing: Drawing) -> Floats:
    """For each crossing, where the pass's own speed begins and ends. It is long enough to measure that speed."""
    other_m = -drawing.antennas.auxiliary_ahead_mm / 1e3
    first_m, last_m = min(other_m, 0) - _BEFORE_M, max(other_m, 0) + _AFTER_M
    spare_m = max(0.0, STRETCH_M - (last_m - first_m) / 2)
    return np.add.outer(drawing.line.crossings_m, [first_m - spare_m, last_m + spare_m])


def moves(drawing: Drawing, gap_m: float, speed_m_s: float, limits: CarriageLimits) -> list[list[Move]]:
    """A whole pass, as moves of several legs. Between two moves the carriage stops, well clear of a crossing."""
    (start_m, end_m), top_m_s = drawing.pass_m, limits.speed_max_m_s
    if not hurries(speed_m_s, limits):
        return [[Move(end_m, gap_m, speed_m_s)]]
    room_m = 2 * run_up_m(speed_m_s, limits) + _AFTER_M  # to stop and start again
    zones: list[list[float]] = []
    for first_m, last_m in np.clip(zones_m(drawing), start_m + 1e-3, end_m - 1e-3).tolist():
        if zones and first_m - zones[-1][1] < room_m:
            zones[-1][1] = last_m
        else:
            zones.append([first_m, last_m])
    groups = np.array_split(np.array(zones), math.ceil(len(zones) / _ZONES_A_MOVE))
    stops_m = [(one[-1, 1] + after[0, 0]) / 2 for one, after in pairwise(groups)]
    return [
        [
            Move(round(float(x), 4), gap_m, speed)
            for x, speed in (
                *zip(group.ravel(), (top_m_s, speed_m_s) * len(group), strict=True),
                (stop_m, top_m_s),
            )
        ]
        for group, stop_m in zip(groups, [*stops_m, end_m], strict=True)
    ]
