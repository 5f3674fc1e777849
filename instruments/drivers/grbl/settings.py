"""What the rig needs of Grbl's `$$` settings, and what they say about the axes."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from instruments.phrases import say

_STEP_RATE_MAX_HZ = 30e3
_REQUIRED = {
    1: (255, say("keeps the motors energised, so that the antennas cannot sink")),
    13: (0, say("reports in millimetres")),
    20: (1, say("soft limits")),
    21: (1, say("hard limits")),
    22: (1, "homing"),
}
X, Y, Z = 0, 1, 2


@dataclass(frozen=True)
class Axis:
    steps_per_m: float
    speed_max_m_s: float
    acceleration_m_s2: float
    travel_m: float
    pull_off_m: float
    homing_s: float  # the longest that finding the switch can take

    @classmethod
    def of(cls, settings: Mapping[int, float], axis: int) -> "Axis":
        rate, travel, pull_off = settings[110 + axis], settings[130 + axis], settings[27]
        # Grbl searches for 1.5 travels, then for 5 pull-offs, and backs off after each.
        minutes = (1.5 * travel + 2 * pull_off) / min(settings[25], rate) + 5 * pull_off / settings[24]
        ramps_s = 4 * min(settings[25], rate) / 60 / settings[120 + axis]
        return cls(
            steps_per_m=settings[100 + axis] * 1e3,
            speed_max_m_s=rate / 60e3,
            acceleration_m_s2=settings[120 + axis] / 1e3,
            travel_m=travel / 1e3,
            pull_off_m=pull_off / 1e3,
            homing_s=60 * minutes + ramps_s + 4 * settings.get(26, 250) / 1e3,
        )


def parse_settings(lines: Iterable[str]) -> dict[int, float]:
    matches = (re.match(r"\$(\d+)=(-?\d+(?:\.\d*)?)", line) for line in lines)
    return {int(match[1]): float(match[2]) for match in matches if match}


def settings_problems(settings: Mapping[int, float], axes: Sequence[int] = (X, Z)) -> list[str]:
    """Everything that is wrong for these axes, each with the line that mends it."""
    positive = (24, 25, 27, *(first + axis for first in (100, 110, 120, 130) for axis in axes))
    missing = [f"${number}" for number in sorted({*_REQUIRED, *positive, 10, 23}) if number not in settings]
    if missing:
        return [say("$$ does not list {missing}: install Grbl 1.1", missing=", ".join(missing))]
    problems = [
        say(
            "${number} is {settings:g}: send ${number}={wanted} ({why})",
            number=number,
            settings=settings[number],
            wanted=wanted,
            why=why,
        )
        for number, (wanted, why) in _REQUIRED.items()
        if settings[number] != wanted
    ]
    report, homing = int(settings[10]), int(settings[23])
    if not report & 1:
        problems.append(
            say(
                "$10 is {report}: send $10={report2} (reports the machine position)",
                report=report,
                report2=report | 1,
            )
        )
    if homing & (used := sum(1 << axis for axis in axes)):
        names = say("X, Y and Z") if Y in axes else say("X and Z")
        problems.append(
            say(
                "$23 is {homing}: send $23={homing2} ({names} home at their positive ends, Z away from "
                "the track)",
                homing=homing,
                homing2=homing & ~used,
                names=names,
            )
        )
    problems += [
        say("${number} is {settings:g}: set it above 0", number=number, settings=settings[number])
        for number in positive
        if settings[number] <= 0
    ]
    for axis in axes:
        steps, rate = settings[100 + axis], settings[110 + axis]
        if steps * rate / 60 > _STEP_RATE_MAX_HZ:
            problems.append(
                say(
                    "${axis} is {rate:g}: send ${axis}={step_rate_max_hz} or less (Grbl makes at most 30 "
                    "000 steps a second)",
                    axis=110 + axis,
                    rate=rate,
                    step_rate_max_hz=int(60 * _STEP_RATE_MAX_HZ / steps),
                )
            )
    if all(settings[number] > 0 for number in positive):
        problems += _homing_problems(settings, axes)
    return problems


def _homing_problems(settings: Mapping[int, float], axes: Sequence[int]) -> list[str]:
    """Homing does not brake: the steps stop dead at the switch, and the axis may slide on by v²/2a.

    An axis's acceleration setting is the only braking that its motor is known to manage. The fast search
    may slide half the pull-off, so that pulling off still frees the switch. The slow one sets the machine's
    zero, so it must lose no step: a motor springs back from up to two.
    """
    problems = []
    for number, slides_mm, why in (
        (25, dict.fromkeys(axes, settings[27] / 2), say("overrun its switch by more than half of $27")),
        (24, {axis: 2 / settings[100 + axis] for axis in axes}, say("lose steps as it finds its zero")),
    ):
        safe_mm_min = {axis: 60 * math.sqrt(2 * settings[120 + axis] * slides_mm[axis]) for axis in axes}
        too_fast = [axis for axis in axes if min(settings[number], settings[110 + axis]) > safe_mm_min[axis]]
        if too_fast:
            axis = min(too_fast, key=safe_mm_min.__getitem__)
            problems.append(
                say(
                    "${number} is {settings:g}: send ${number}={safe_mm_min} or less (homing does not "
                    "brake, so {value} could {why})",
                    number=number,
                    settings=settings[number],
                    safe_mm_min=int(safe_mm_min[axis]),
                    value="XYZ"[axis],
                    why=why,
                )
            )
    return problems
