"""The parts shared by systems that are tested by moving an antenna along a fixture's track."""

import math
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Generic

import numpy as np

from fixtures.files.fixture import Fixture
from fixtures.physics.field import Floats
from instruments.errors import RigError
from instruments.roles import CarriageLimits
from procedures.acquisition.capture import Capture
from procedures.acquisition.motion import run_up_m
from procedures.framework.carriage_speed import STRETCH_M
from procedures.framework.step import Step
from procedures.framework.system import BY_PLAN, BenchRequirements, DrawingT, LeftOut, SettingsT
from reports.phrases import say

# A level or a phase can be trusted only once the self-test has proved the inputs. It does so through the loop-back
# relay, so the first step of each system requires these roles even if its own `acquire` does not use them all.
LOOPBACK_ROLES = ("generator", "digitizer", "switchboard")
SWEEP_ROLES = (*LOOPBACK_ROLES, "encoder", "carriage")  # to drive a line and sweep an antenna along it


_ENCODER_REACH = (
    12  # readings on each side of an instant through which `fitted_position_at` fits its parabola
)


@dataclass(eq=False)
class SystemStep(Step, Generic[SettingsT, DrawingT]):
    """A step that is made from its system's settings and its fixture's drawing.

    Where `measures`, `requires` or `captures` depend on those two, set them in `__post_init__`.
    """

    settings: SettingsT
    drawing: DrawingT

    def __post_init__(self) -> None:
        pass


def wired_roles(fixture: Fixture) -> tuple[str, ...]:
    """The roles for a sweep that also records the DUT's outputs, if the fixture wires any."""
    return SWEEP_ROLES + ("digital_inputs",) * bool(fixture.wiring.clocked)


def track_requirements(
    *,
    position_m: tuple[tuple[float, float], str],
    gaps_mm: tuple[Collection[float], str],
    speeds_m_s: tuple[Iterable[float], str],
    carriers_hz: tuple[Iterable[float], str],
    rate_hz: tuple[float, str],
    amplitude_v: float = 0.0,
    arbitrary_points: tuple[int, str] = (0, ""),
) -> BenchRequirements:
    """Each pair is a demand on the bench, and the keys of the plan or the fixture to change if it is not met."""
    return BenchRequirements(
        position_m=position_m[0],
        gap_m=(min(gaps_mm[0]) / 1e3, max(gaps_mm[0]) / 1e3),
        speed_m_s=max(speeds_m_s[0]),
        carriers_hz=tuple(carriers_hz[0]),
        rate_hz=rate_hz[0],
        amplitude_v=amplitude_v,
        arbitrary_points=arbitrary_points[0],
        set_by={
            "position_m": position_m[1],
            "gap_m": gaps_mm[1],
            "speed_m_s": speeds_m_s[1],
            "carriers_hz": carriers_hz[1],
            "rate_hz": rate_hz[1],
            "amplitude_v": "drive_v",
            "arbitrary_points": arbitrary_points[1],
        },
    )


def single_sweeps(gaps_mm: Collection[float], speeds_m_s: Collection[float]) -> Iterator[LeftOut]:
    """What a plan leaves out by moving at only one gap, or at only one speed."""
    if len(set(gaps_mm)) == 1:
        yield say("Gaps other than {gap_mm:g} mm", gap_mm=min(gaps_mm)), BY_PLAN
    if len(set(speeds_m_s)) == 1:
        yield say("Speeds other than {speed:g} m/s", speed=min(speeds_m_s)), BY_PLAN


def require_run_up(
    speed_m_s: float,
    limits: CarriageLimits,
    mark: str,
    rooms_m: Mapping[str, float],
    setting: str = "speeds_m_s",
) -> None:
    """Raise RigError unless the carriage is at full speed at every `mark`, such as a crossing.

    `rooms_m` gives the track before the first mark and after the last, each by the name of the part to lengthen.
    """
    for part, room_m in rooms_m.items():
        if (lack_m := run_up_m(speed_m_s, limits) - room_m) > 1e-6:
            raise RigError(
                f"The carriage cannot take every {mark} at {speed_m_s:g} m/s. Lengthen {part} by "
                f"{lack_m * 1e3:.3g} mm or more, or lower `{setting}` in the plan."
            )


def require_top_speed(speed_m_s: float, limits: CarriageLimits, length_m: float, setting: str) -> None:
    """Raise RigError unless a move of this length, from rest to rest, is at full speed around its middle."""
    most_m_s = math.sqrt(limits.acceleration_m_s2 * max(length_m - STRETCH_M, 0.0))
    if speed_m_s > most_m_s:
        raise out_of_reach(speed_m_s, most_m_s, f"in a move of {length_m * 1e3:.0f} mm", setting)


def out_of_reach(speed_m_s: float, most_m_s: float, where: str, setting: str) -> RigError:
    return RigError(
        f"The carriage cannot accelerate to {speed_m_s:g} m/s {where}. Lower `{setting}` in the plan to "
        f"{math.floor(most_m_s * 100) / 100:g} or less, or raise the carriage's acceleration."
    )


def require_short_pass(key: str, duration_s: float, most_s: float = 300.0, fix: str = "Raise it") -> None:
    """Raise ValueError, naming the plan's `key`, if a pass is so slow that its capture would be too large."""
    if duration_s > most_s:
        raise ValueError(f"{key}: one pass would take over {most_s:g} s. {fix}")


def times_at(capture: Capture, positions_m: Floats) -> Floats:
    """When the carriage first reached each position, on a pass in either direction."""
    sign = np.sign(capture.carriage_m[-1] - capture.carriage_m[0])
    onward_m = np.maximum.accumulate(sign * capture.carriage_m)
    return np.asarray(np.interp(sign * positions_m, onward_m, capture.slow_time_s))


def edges_between(
    capture: Capture, line: str, start_s: float, end_s: float = np.inf, *, rising: bool = True
) -> Floats:
    """The times of a clocked line's edges from `start_s` until just before `end_s`."""
    edges_s = capture.edges_s(line, rising=rising)
    return edges_s[(edges_s >= start_s) & (edges_s < end_s)]


def position_at(capture: Capture, time_s: float) -> float:
    """The carriage's position in metres at one instant, by the encoder."""
    return float(np.interp(time_s, capture.slow_time_s, capture.carriage_m))


def speed_at(capture: Capture, time_s: float) -> float:
    """The carriage's mean speed in m/s, in either direction, over the 10 ms around an instant."""
    return abs(position_at(capture, time_s + 0.005) - position_at(capture, time_s - 0.005)) / 0.01


def fitted_position_at(capture: Capture, time_s: float) -> tuple[float, float]:
    """The position at an instant, from a parabola through the encoder's readings nearby, and their scatter."""
    middle = int(np.searchsorted(capture.slow_time_s, time_s))
    near = slice(max(0, middle - _ENCODER_REACH), middle + _ENCODER_REACH)
    offsets, readings_m = (
        (capture.slow_time_s[near] - time_s) * capture.slow_rate_hz,
        capture.carriage_m[near],
    )
    parabola = np.polyfit(offsets, readings_m, 2)
    return float(parabola[-1]), float(np.std(readings_m - np.polyval(parabola, offsets), ddof=3))
