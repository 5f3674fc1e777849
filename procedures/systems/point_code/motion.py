"""The speeds of stepped passes, whose mean speed changes by a set factor from each interval to the next."""

import math

import numpy as np

from fixtures.physics.field import Floats
from fixtures.systems.point_code import Drawing
from instruments.roles import CarriageLimits

_RUN = 4  # intervals after which acceleration gives way to braking, which bounds the speeds for any code
_STEPS = 8  # changes of speed in one pass: the carriage queues only a dozen moves
_RAMPS_MAX = 0.8  # the share of an interval's length that may be spent changing speed


def crossings_m(drawing: Drawing, direction: str) -> Floats:
    """Where the carriage is at each crossing, in the order met."""
    along = drawing.line.crossings_m - drawing.antenna.ahead_mm / 1e3
    return along if direction == "forward" else along[::-1]


def as_met(bits: str, direction: str) -> str:
    """The bits in the order in which a pass meets them: mirrored on the way back."""
    return bits if direction == "forward" else bits[::-1]


def turns(drawing: Drawing) -> int:
    """How many passes in one direction take every interval of the code both faster and slower."""
    return 2 * math.ceil((len(drawing.code) + 1) / _STEPS)


def mean_speeds_m_s(
    drawing: Drawing, direction: str, turn: int, factors: tuple[float, float], top_m_s: float
) -> Floats:
    """The mean speed for each interval, in the order met, on the round trip numbered `turn`.

    Each pair of turns steps through one stretch of the code: one accelerates where the other brakes. The plain
    interval after the code is stepped too, since it decides whether the frame has ended.
    """
    first = as_met(drawing.pattern, direction).index(as_met(drawing.code, direction))
    changes = np.ones(len(drawing.pattern))
    start = turn % turns(drawing) // 2 * _STEPS
    stepped = np.arange(len(drawing.code) + 1)[start : start + _STEPS]
    changes[first + stepped] = np.array(factors)[(stepped // _RUN + turn) % 2]
    motion = np.cumprod(changes)
    return np.asarray(motion * top_m_s / motion.max())


def cruising_speeds_m_s(
    lengths_m: Floats, means_m_s: Floats, limits: CarriageLimits
) -> tuple[Floats, Floats]:
    """The speeds to ask for, and the means that they give: all scaled down as far as the carriage needs.

    The ramp between two intervals falls within the faster one. From u to v it takes (v² − u²) / 2a of the
    length, and (v − u)² / 2av longer than cruising at v.
    """
    room = 2 * limits.acceleration_m_s2 * lengths_m
    while True:
        motion = means_m_s
        for _ in range(30):
            beside = np.pad(motion, 1, mode="edge")
            ends = np.minimum([beside[:-2], beside[2:]], motion)
            motion = means_m_s * np.minimum(1 + ((motion - ends) ** 2).sum(axis=0) / room, 2)
        ramps = (motion**2 - ends**2).sum(axis=0) / room
        if ramps.max() <= _RAMPS_MAX and motion.max() <= limits.speed_max_m_s:
            return motion, means_m_s
        means_m_s = 0.95 * means_m_s
