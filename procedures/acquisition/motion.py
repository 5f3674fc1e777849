"""How long the carriage takes, and how much run-up it needs."""

import math
from collections.abc import Sequence

from instruments.roles import CarriageLimits, Move


def run_up_m(speed_m_s: float, limits: CarriageLimits) -> float:
    """The distance in which the carriage reaches this speed from rest, or stops from it."""
    return speed_m_s**2 / (2 * limits.acceleration_m_s2)


def fastest(start: tuple[float, float], position_m: float, gap_m: float, limits: CarriageLimits) -> Move:
    """The straight move that keeps both axes just within their speeds."""
    along, up = abs(position_m - start[0]), abs(gap_m - start[1])
    gap_bound = 0.99 * limits.gap_speed_max_m_s * math.hypot(along, up) / up if up else math.inf
    return Move(position_m, gap_m, min(limits.speed_max_m_s, gap_bound))


def duration_s(start: tuple[float, float], moves: Sequence[Move], limits: CarriageLimits) -> float:
    """Exact for one leg. For several it leaves out the ramps between them."""
    total = 0.0
    for index, move in enumerate(moves):
        along, up = abs(move.position_m - start[0]), abs(move.gap_m - start[1])
        start = move.position_m, move.gap_m
        length = math.hypot(along, up)
        if length < 1e-9:
            continue
        speed = length / max(
            length / move.speed_m_s, along / limits.speed_max_m_s, up / limits.gap_speed_max_m_s
        )
        acceleration = length / max(along / limits.acceleration_m_s2, up / limits.gap_acceleration_m_s2)
        speed = min(speed, math.sqrt(acceleration * length))
        ramps = (index == 0) + (index == len(moves) - 1)
        total += length / speed + ramps * speed / (2 * acceleration)
    return total
