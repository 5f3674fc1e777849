"""The absent loop: its tone in an empty section, and its hand-over as the vehicle enters and leaves."""

from itertools import cycle, product
from typing import NamedTuple

import numpy as np

from fixtures.systems.three_wire.drawing import INFORMATION
from instruments.roles import Move
from procedures.acquisition.session import Session
from procedures.framework.carriage_speed import require_speed
from procedures.framework.plotting import Rows, cell
from procedures.framework.step import StepData, StepResult
from procedures.metrology.accuracy import BenchAccuracy
from procedures.metrology.discrepancies import count_discrepancies
from procedures.metrology.measurement import (
    MeasuredValue,
    count_spec,
    least_spec,
    most_spec,
    no_value,
    size_spec,
)
from procedures.metrology.worst_case import largest, smallest
from procedures.systems.three_wire.decoding import Flags, ToneTimeline, listen
from procedures.systems.three_wire.settings import sending
from procedures.systems.three_wire.steps import ThreeWireStep

MEASURES = (
    size_spec("absent_frequency_error_hz", "Frequency of the absent tone against the drawing", "Hz"),
    least_spec("absent_level_min_v", "Level of the absent tone", "V", is_size=True),
    size_spec("absent_start_max_ms", "Start-up of the absent tone from noise", "ms"),
    most_spec("absent_entry_depth_max_mm", "How far in the vehicle is when absent ends", "mm"),
    most_spec("absent_exit_depth_max_mm", "How far in the vehicle still is when absent returns", "mm"),
    size_spec("absent_handover_max_ms", "Hand-over between the absent and information tones", "ms"),
    count_spec("absent_while_occupied_passes", "Passes that showed absent with the vehicle inside"),
)

_STEADY_S = 0.15  # for which the settled tone is recorded
_WAYS = ("near to far", "far to near")


class AbsentLoop(ThreeWireStep):
    measures = MEASURES

    def __post_init__(self) -> None:
        self.captures = len(self.settings.senders) * (1 + len(_WAYS) * len(self.settings.gaps_mm))

    def acquire(self, bench: Session) -> None:
        config = self.config
        settings, tones = config.settings, cycle(INFORMATION)
        for sender in settings.senders:
            loops_open = sending(sender, INFORMATION[0], closed=False)
            self.settle(bench, config.outside_m[0], config.gaps_m[0], loops_open)
            with bench.capture(f"start/{sender}", listen(config), sender=sender) as recorder:
                recorder.wait(0.02)
                recorder.switch("loops closed", {"close_loops": True})
                recorder.wait(settings.settle_s + _STEADY_S)
            for gap_m, way in product(config.gaps_m, _WAYS):
                from_m, to_m = config.outside_m[:: 1 if way == _WAYS[0] else -1]
                tone = next(tones)
                bench.switch(sending(sender, tone))
                bench.goto(from_m, gap_m)
                where = f"{way}, gap {gap_m * 1e3:g} mm, {sender} sends {tone}"
                name = f"pass/{sender}/{gap_m * 1e3:g}/{way}"
                with bench.capture(name, listen(config), where=where, tone=tone) as recorder:
                    recorder.wait(0.02)
                    recorder.travel(Move(to_m, gap_m, settings.speed_m_s))
                    recorder.wait(_STEADY_S)

    def evaluate(self, data: StepData) -> StepResult:
        config = self.config
        accuracy, frequencies, levels, starts = data.accuracy, [], [], []
        for capture in data.named("start/"):
            timeline, where = ToneTimeline(config, capture), f"empty section, {capture.notes['sender']} sends"
            closed_s = float(timeline.contacts_s(rising=False, count=1)[0])
            steady = closed_s + config.settings.settle_s, np.inf
            frequencies.append(timeline.frequency_error("fa", *steady, accuracy, where))
            levels.append(timeline.level("fa", *steady, accuracy, where))
            started_s = timeline.last_s(~timeline.shows_only("fa"), closed_s, np.inf)
            starts.append(timeline.duration(closed_s, started_s, where, "fa and D41 alone were never shown"))

        passes = [_evaluate_pass(ToneTimeline(config, capture), accuracy) for capture in data.named("pass/")]
        false_absent = count_discrepancies([each.false_absent for each in passes if each.false_absent])
        unheard = [each.where for each in passes if not each.heard_absent]
        if unheard and not false_absent.value:
            false_absent = no_value(f"{unheard[0]}: fa never sounded, so its silence inside shows nothing")
        results = {
            "absent_frequency_error_hz": largest(frequencies),
            "absent_level_min_v": smallest(levels),
            "absent_start_max_ms": largest(starts),
            "absent_entry_depth_max_mm": largest(each.entry_depth for each in passes),
            "absent_exit_depth_max_mm": largest(each.exit_depth for each in passes),
            "absent_handover_max_ms": largest(
                time for each in passes for time in (each.entry_time, each.exit_time)
            ),
            "absent_while_occupied_passes": false_absent,
        }
        rows = Rows(["Pass", "Absent ends (mm)", "Entry (ms)", "Absent returns (mm)", "Exit (ms)"])
        entry_depth, exit_depth, handover = MEASURES[3:6]
        for each in passes:
            ways = (
                {entry_depth: each.entry_depth, handover: each.entry_time},
                {exit_depth: each.exit_depth, handover: each.exit_time},
            )
            cells = (cell(value, ".0f", "never") for way in ways for value in way.values())
            rows.add(each.where, *cells, flagged=bool(each.false_absent) or any(map(data.flags, ways)))
        note = f"At {config.settings.speed_m_s:g} m/s. Distances are of the coils' centre inside the section's end, "
        note += "and are negative outside it. Times are from one tone's end to the other's start."
        return StepResult(results, [rows.table("Hand-over at entry and exit", note)])


class _Pass(NamedTuple):
    """The hand-overs between the absent and information tones on one drive through the section."""

    where: str
    entry_depth: MeasuredValue
    entry_time: MeasuredValue
    exit_depth: MeasuredValue
    exit_time: MeasuredValue
    heard_absent: bool
    false_absent: str  # where absent showed with the vehicle inside, or ""


def _evaluate_pass(timeline: ToneTimeline, accuracy: BenchAccuracy) -> _Pass:
    config, capture = timeline.config, timeline.capture
    where, tone, time_s = capture.notes["where"], capture.notes["tone"], timeline.time_s
    require_speed(capture, config.drawing.section.ends_m, config.settings.speed_m_s, "speed_m_s")
    depth_m = config.depth_m(capture.carriage_m)
    middle_s = float(time_s[np.argmax(depth_m)])
    absent, informed, empty = timeline.shows_any(["fa"]), timeline.shows_only(tone), timeline.shows_only("fa")

    def depth(at_s: float | None, event: str, otherwise: str) -> MeasuredValue:
        if at_s is None:
            return no_value(f"{event}, {where}: {otherwise}")
        return timeline.depth(at_s, accuracy, f"{event}, {where}")

    def handover(stops_s: float | None, starts_s: float | None, event: str) -> MeasuredValue:
        if stops_s is None:
            starts_s = None
        return timeline.duration(
            stops_s or 0.0, starts_s, f"{event}, {where}", "the tones did not change over"
        )

    def first_s(flags: Flags) -> float | None:
        """When `flags` first becomes true after mid-section. None if it never does, or is true already."""
        times_s = time_s[flags & (time_s >= middle_s)]
        return float(times_s[0]) if times_s.size and times_s[0] > middle_s else None

    absent_ends_s = timeline.last_s(absent, 0.0, middle_s) if empty[0] else None
    absent_returns_s = first_s(absent) if empty[-1] else None
    wrong_m = capture.carriage_m[absent & (depth_m >= config.settings.inside_mm / 1e3)]
    return _Pass(
        where,
        depth(absent_ends_s, "entry", "absent did not end" if empty[0] else "not absent before it"),
        handover(absent_ends_s, timeline.last_s(~informed, 0.0, middle_s), "entry"),
        depth(absent_returns_s, "exit", "absent had not ended" if empty[-1] else "not absent after it"),
        handover(first_s(~informed), timeline.last_s(~empty, middle_s, np.inf), "exit"),
        bool(timeline.sounding["fa"].any()),
        f"from {wrong_m[0] * 1e3:.0f} to {wrong_m[-1] * 1e3:.0f} mm, {where}" if wrong_m.size else "",
    )
