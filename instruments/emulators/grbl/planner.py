"""A look-ahead motion planner like Grbl's, giving position as a continuous function of time.

Lengths are millimetres. Each move is a trapezoid of speed. The speed through a corner is that at which
the acceleration limit holds a circle passing within the junction deviation of it.
"""

import math
from bisect import bisect_right
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

Vector = NDArray[np.float64]
INSTANT_S = 1e-9
_NOTHING_MM = 1e-9
_TIMER_HZ = 16e6


@dataclass(frozen=True)
class Dynamics:
    speeds_mm_s: Vector
    accelerations_mm_s2: Vector
    junction_deviation_mm: float
    steps_per_mm: Vector


@dataclass(frozen=True, eq=False)
class _Move:
    target: Vector
    direction: Vector
    length: float  # still to go when it was last planned
    speed: float
    acceleration: float
    entry_max: float
    trip: float | None  # how far short of the target a limit switch stops it


@dataclass(frozen=True, eq=False)
class _Ramp:
    """A stretch of one move at constant acceleration."""

    move: int
    start_s: float
    duration_s: float
    to_go: float
    speed: float
    acceleration: float


def _along(limits: Vector, direction: Vector) -> float:
    """The most that can be had in a direction without any axis passing its own limit."""
    return float(1 / np.max(np.abs(direction) / limits))


def _timed_speed(speed_mm_s: float, steps_per_mm: float) -> float:
    """The speed that Grbl's step timer gives, which is a little under the speed asked for.

    The timer's period is rounded up to whole clock cycles, and the timer counts one more. Below 8, 4 and
    2 kHz it ticks 2, 4 and 8 times for each step.
    """
    step_hz = speed_mm_s * steps_per_mm
    cycles: float = _TIMER_HZ / (step_hz * 2 ** sum(step_hz <= level_hz for level_hz in (8e3, 4e3, 2e3)))
    return speed_mm_s * cycles / (math.ceil(round(cycles, 6)) + 1)


class Planner:
    def __init__(self, position_mm: Vector) -> None:
        self._moves: list[_Move] = []
        self._ramps: list[_Ramp] = []
        self._rest = position_mm  # where the ramps end
        self._table: NDArray[np.float64] | None = None
        self.end_s = -math.inf
        self.trips = False  # whether the ramps end at a limit switch

    @property
    def target_mm(self) -> Vector:
        return self._moves[-1].target if self._moves else self._rest

    def moving(self, now_s: float) -> bool:
        return now_s < self.end_s - INSTANT_S

    def move_ends_s(self, now_s: float) -> list[float]:
        """When each move that is under way or queued will end."""
        ends = {ramp.move: ramp.start_s + ramp.duration_s for ramp in self._ramps}
        return [end_s for end_s in ends.values() if now_s < end_s - INSTANT_S]

    def state(self, now_s: float) -> tuple[Vector, float]:
        """Position and speed."""
        if not self.moving(now_s):
            return self._rest, 0.0
        index, to_go, speed = self._progress(now_s)
        return self._moves[index].target - to_go * self._moves[index].direction, speed

    def positions_mm(self, times_s: NDArray[np.float64], axis: int) -> NDArray[np.float64]:
        if not self._ramps or not times_s.size or times_s.min() >= self.end_s:
            return np.full(times_s.shape, self._rest[axis])
        if self._table is None:
            self._table = np.array([self._row(ramp) for ramp in self._ramps]).T.copy()
        start_s, duration_s = self._table[:2]
        origin, velocity, half_acceleration = self._table[2 + axis :: 3]
        index = np.maximum(np.searchsorted(start_s, times_s, side="right") - 1, 0)
        elapsed_s = np.clip(times_s - start_s[index], 0.0, duration_s[index])
        positions: NDArray[np.float64] = origin[index] + elapsed_s * (
            velocity[index] + elapsed_s * half_acceleration[index]
        )
        return positions

    def add(
        self,
        now_s: float,
        target_mm: Vector,
        speed_mm_s: float,
        dynamics: Dynamics,
        trip_at: float | None = None,
    ) -> None:
        """Queue a move. `trip_at` is the fraction of it at which a limit switch closes."""
        path = target_mm - self.target_mm
        length = float(np.linalg.norm(path))
        if length < _NOTHING_MM:
            return
        speed_now = self._trim(now_s)
        direction = path / length
        speed = min(speed_mm_s, _along(dynamics.speeds_mm_s, direction))
        speed = _timed_speed(speed, float(np.max(np.abs(direction) * dynamics.steps_per_mm)))
        entry_max = 0.0
        if self._moves:
            before = self._moves[-1]
            entry_max = min(speed, before.speed, _corner_speed(before.direction, direction, dynamics))
        acceleration = _along(dynamics.accelerations_mm_s2, direction)
        trip = None if trip_at is None else (1 - trip_at) * length
        self._moves.append(_Move(target_mm, direction, length, speed, acceleration, entry_max, trip))
        self._plan(now_s, speed_now)

    def hold(self, now_s: float) -> None:
        """Brake along the path, keeping the rest of it for `resume`."""
        speed = self._trim(now_s)
        for index, move in enumerate(self._moves):
            exit_speed = math.sqrt(max(0.0, speed**2 - 2 * move.acceleration * move.length))
            self._lay(index, move.length, speed, -move.acceleration, (speed - exit_speed) / move.acceleration)
            speed = exit_speed

    def resume(self, now_s: float) -> None:
        self._plan(now_s, self._trim(now_s))

    def abandon(self, now_s: float) -> None:
        """Stop dead and forget the queue."""
        self._trim(now_s)
        self._moves = []

    def _row(self, ramp: _Ramp) -> list[float]:
        move = self._moves[ramp.move]
        origin = move.target - ramp.to_go * move.direction
        slopes = (*(ramp.speed * move.direction), *(ramp.acceleration / 2 * move.direction))
        return [ramp.start_s, ramp.duration_s, *origin, *slopes]

    def _progress(self, now_s: float) -> tuple[int, float, float]:
        ramp = self._ramps[max(0, bisect_right(self._ramps, now_s, key=lambda ramp: ramp.start_s) - 1)]
        elapsed_s = min(now_s - ramp.start_s, ramp.duration_s) if self.moving(now_s) else ramp.duration_s
        speed = ramp.speed + ramp.acceleration * elapsed_s
        return ramp.move, ramp.to_go - (ramp.speed + speed) / 2 * elapsed_s, max(speed, 0.0)

    def _trim(self, now_s: float) -> float:
        """Cut what has been travelled from the queue, clear the ramps, and return the present speed."""
        self._rest, speed = self.state(now_s)
        if self._ramps:
            index, to_go, _ = self._progress(now_s)
            current = [replace(self._moves[index], length=to_go)] if to_go > _NOTHING_MM else []
            self._moves = current + self._moves[index + 1 :]
        self._ramps, self._table, self.end_s, self.trips = [], None, now_s, False
        return speed

    def _plan(self, now_s: float, speed: float) -> None:
        exits = [0.0]
        for move in reversed(self._moves[1:]):
            exits.append(min(move.entry_max, math.sqrt(exits[-1] ** 2 + 2 * move.acceleration * move.length)))
        for index, move in enumerate(self._moves):
            rate, reach = move.acceleration, 2 * move.acceleration * move.length
            exit_speed = min(exits.pop(), math.sqrt(speed**2 + reach))
            top = max(speed, exit_speed, min(move.speed, math.sqrt((reach + speed**2 + exit_speed**2) / 2)))
            rising, falling = (top**2 - speed**2) / (2 * rate), (top**2 - exit_speed**2) / (2 * rate)
            self._lay(index, move.length, speed, rate, (top - speed) / rate)
            self._lay(index, move.length - rising, top, 0.0, (move.length - rising - falling) / top)
            self._lay(index, falling, top, -rate, (top - exit_speed) / rate)
            speed = exit_speed
        if self._moves and not self.trips:
            self._rest = self._moves[-1].target

    def _lay(self, index: int, to_go: float, speed: float, acceleration: float, duration_s: float) -> None:
        if self.trips or duration_s <= 0:
            return
        move = self._moves[index]
        length = (speed + acceleration * duration_s / 2) * duration_s
        if move.trip is not None and to_go - length <= move.trip:
            self.trips = True
            length = max(to_go - move.trip, _NOTHING_MM)
            duration_s = 2 * length / (speed + math.sqrt(max(0.0, speed**2 + 2 * acceleration * length)))
        self._ramps.append(_Ramp(index, self.end_s, duration_s, to_go, speed, acceleration))
        self.end_s += duration_s
        self._rest = move.target - (to_go - length) * move.direction


def _corner_speed(before: Vector, after: Vector, dynamics: Dynamics) -> float:
    cosine = float(before @ after)
    if cosine > 0.999999:
        return math.inf
    if cosine < -0.999999:
        return 0.0
    turn = after - before
    acceleration = _along(dynamics.accelerations_mm_s2, turn / np.linalg.norm(turn))
    sine_half = math.sqrt((1 + cosine) / 2)
    return math.sqrt(acceleration * dynamics.junction_deviation_mm * sine_half / (1 - sine_half))
