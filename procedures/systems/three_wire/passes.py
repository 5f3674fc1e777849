"""Driving the vehicle through the section from end to end, which is how every tone is tested on a sound line."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from instruments.errors import RigError
from instruments.roles import Move
from procedures.acquisition.capture import Capture
from procedures.acquisition.motion import run_up_m
from procedures.acquisition.recorder import Recorder
from procedures.acquisition.session import Session
from procedures.metrology.accuracy import BenchAccuracy
from procedures.metrology.budget import Budget, scaled
from procedures.metrology.measurement import MeasuredValue
from procedures.metrology.worst_case import smallest
from procedures.systems.three_wire.decoding import ENDS, ToneTimeline, listen
from procedures.systems.three_wire.howl import WIDEBAND_S
from procedures.systems.three_wire.settings import Config, sending
from procedures.systems.three_wire.settling import await_state
from procedures.systems.three_wire.tries import Try, worst_condition
from procedures.systems.three_wire.wording import ON_END, at_times, sends
from reports.phrases import joined, say

_READING = "inside"
_SPARE_S = 0.04  # the last reading comes this long before the end of the tested length, in case it is late


class Pass(NamedTuple):
    sender: str
    tone: str
    gap_mm: float

    @classmethod
    def of(cls, capture: Capture) -> "Pass":
        if "sender" in capture.notes:
            return cls(*(capture.notes[field] for field in cls._fields))
        _, sender, gap_mm, _ = capture.name.split("/")  # version 1 noted only the tone
        return cls(sender, capture.notes["tone"], float(gap_mm))

    @property
    def where(self) -> str:
        return say("{sends}, gap {gap_mm:g} mm", sends=sends(self.sender, self.tone), gap_mm=self.gap_mm)

    def depth(
        self, timeline: ToneTimeline, at_s: float, accuracy: BenchAccuracy, where: str
    ) -> MeasuredValue:
        """How far into the section the vehicle was at `at_s`, in the drawing's conditions."""
        lab, loop = timeline.config.lab, (self.sender, self.tone, self.gap_mm / 1e3)
        depth = lab.depth(timeline.depth(at_s, accuracy, where), accuracy, *loop)
        if at_s < inside_s(timeline)[1]:
            return lab.entry(depth, *loop)
        return _shifted(depth, *self._return_mm(timeline, at_s))

    def exit_time(self, timeline: ToneTimeline, time: MeasuredValue, from_s: float) -> MeasuredValue:
        """The hand-over to absent that began at `from_s`, in the drawing's conditions."""
        if time.value is None:
            return time
        config = timeline.config
        ended_mm, ended = self._fading_mm(timeline, from_s, config.drawing.levels.limit_v / 2)
        returned_mm, returned = self._return_mm(timeline, from_s + time.value / 1e3)
        # Both rest on the same doubt about the unit's gains, so the larger stands for their difference.
        doubt = max(ended, returned, key=lambda each: sum(each.values()))
        ms_per_mm = 1 / config.settings.speed_m_s
        return _shifted(time, (ended_mm - returned_mm) * ms_per_mm, scaled(doubt, ms_per_mm))

    def _return_mm(self, timeline: ToneTimeline, at_s: float) -> tuple[float, Budget]:
        """How much deeper absent would return off the bench: it is released elsewhere, and grows at another rate."""
        config, released_s = timeline.config, timeline.inhibited_until_s(inside_s(timeline)[1], at_s)
        released_mm, doubt = self._fading_mm(timeline, released_s, config.drawing.levels.inhibit_v)
        sooner_s = (at_s - released_s) * (1 - config.lab.absent_share)
        return released_mm + 1e3 * config.settings.speed_m_s * sooner_s, doubt

    def _fading_mm(self, timeline: ToneTimeline, at_s: float, level_v: float) -> tuple[float, Budget]:
        config, fell = timeline.config, timeline.depth(at_s, BenchAccuracy(), "")
        loop = self.sender, self.tone, self.gap_mm / 1e3
        return config.lab.fading_mm(fell, level_v, config.settings.speed_m_s, *loop)


def _shifted(result: MeasuredValue, by: float, more: Budget) -> MeasuredValue:
    if result.value is None:
        return result
    return replace(result, value=result.value + by, budget={**result.budget, **more})


def drive_through(
    bench: Session,
    config: Config,
    prefix: str,
    passes: Iterable[Pass],
    depth: Callable[[Capture], Try[Pass]],
) -> None:
    """Make each pass, to and fro, and then repeat the one with the greatest `depth`."""
    captures = [_drive(bench, config, prefix, each, 1) for each in passes]
    if worst := worst_condition(map(depth, captures)):
        for number in range(2, config.settings.tries + 1):
            _drive(bench, config, prefix, worst, number)


def _drive(bench: Session, config: Config, prefix: str, each: Pass, number: int) -> Capture:
    from_m, to_m = config.outside_m[:: 1 if bench.position_m < config.middle_m else -1]
    gap_m = config.lab.gap_m(each.gap_mm / 1e3)
    bench.switch(sending(each.sender, each.tone))
    bench.goto(from_m, gap_m)
    name = f"{prefix}/{each.sender}/{each.tone}/{each.gap_mm:g}/{number}"
    with bench.capture(name, listen(config, ENDS), **each._asdict()) as recorder:
        recorder.wait(3 * config.edge_s)
        _await_absent(recorder, config, "outside")
        meanwhile = partial(_read_inside, recorder, config, run_up_m(config.settings.speed_m_s, bench.limits))
        recorder.travel(Move(to_m, gap_m, config.settings.speed_m_s), meanwhile=meanwhile)
        _await_absent(recorder, config, "left")
    return recorder.capture


def _await_absent(recorder: Recorder, config: Config, label: str) -> None:
    if not ToneTimeline(config, recorder.so_far()).shows_only("fa")[-1]:
        await_state(recorder, config, label, "fa", occupied=False, since_s=recorder.time_s)


def began_absent(timeline: ToneTimeline) -> bool:
    """Whether absent alone was shown as the carriage set off."""
    moved = np.abs(timeline.capture.carriage_m - timeline.capture.carriage_m[0]) > 1e-4
    return bool(timeline.shows_only("fa")[np.argmax(moved)])


def _read_inside(recorder: Recorder, config: Config, run_up_m: float) -> None:
    """Read the wide-band power and the vehicle's outputs at the start, middle and end of the tested length."""
    speed_m_s, (first_m, last_m) = config.settings.speed_m_s, config.inside_m
    entered_s = recorder.time_s + (first_m - config.outside_m[0] + run_up_m) / speed_m_s
    length_s = (last_m - first_m) / speed_m_s
    for after_s in (config.edge_s, length_s / 2 + config.edge_s, length_s - _SPARE_S - WIDEBAND_S):
        recorder.wait(max(0.0, entered_s + after_s - recorder.time_s))
        recorder.wait_wideband(f"wide-band: {_READING}", WIDEBAND_S)
        recorder.inputs(_READING)


def inside_s(timeline: ToneTimeline) -> tuple[float, float, float]:
    """When the vehicle reached the tested length, its middle and its end."""
    config = timeline.config
    depth_m = config.depth_m(timeline.capture.carriage_m)
    times_s = timeline.time_s[depth_m >= config.settings.inside_mm / 1e3]
    return float(times_s[0]), float(timeline.time_s[np.argmax(depth_m)]), float(times_s[-1])


def readings(capture: Capture, start_s: float, end_s: float) -> list[set[str]]:
    """The vehicle's outputs that were high at each reading that surely fell between these times."""
    found = [
        {name for name, high in event["inputs"].items() if high}
        for before, event in zip(capture.events, capture.events[1:], strict=False)
        if event["label"] == _READING and start_s <= before["time_s"] and event["time_s"] <= end_s
    ]
    if not found:
        raise RigError(
            say(
                "The computer was too late to read the vehicle's outputs inside the section, in capture "
                "`{name}`. Close other programs, or lower `speed_m_s` in the plan.",
                name=capture.name,
            )
        )
    return found


def steady_outputs(read: list[set[str]]) -> set[str]:
    """The outputs that were high in these readings, with "at times" if not in all."""
    return {name if all(name in each for each in read) else at_times(name) for name in set().union(*read)}


def lowest_level(
    ends: Mapping[str, ToneTimeline], each: Pass, due_s: tuple[float, float], accuracy: BenchAccuracy
) -> MeasuredValue:
    """The information tone's lowest level on either amplifier."""
    levels = []
    for end, timeline in ends.items():
        lab, drawn_m = timeline.config.lab, each.gap_mm / 1e3
        along = partial(lab.along, end=end, sender=each.sender, tone=each.tone, drawn_m=drawn_m)
        level = timeline.level(each.tone, *due_s, accuracy, joined([each.where, ON_END[end]]), along)
        levels.append(lab.level(level, accuracy, end, each.sender, each.tone, drawn_m))
    return smallest(levels)
