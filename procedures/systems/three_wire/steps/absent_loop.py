"""The absent loop: its tone in an empty section, and its hand-over as the vehicle enters and leaves."""

from itertools import product
from typing import NamedTuple

import numpy as np

from fixtures.systems.three_wire.drawing import INFORMATION
from procedures.acquisition.capture import Capture
from procedures.acquisition.session import Session
from procedures.framework.carriage_speed import require_speed
from procedures.framework.conditions import conditions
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
from procedures.systems.three_wire.decoding import ENDS, Flags, ToneTimeline, listen
from procedures.systems.three_wire.passes import Pass, began_absent, drive_through
from procedures.systems.three_wire.settings import OBSERVED_S, Config, sending
from procedures.systems.three_wire.settling import await_state
from procedures.systems.three_wire.steps import ThreeWireStep
from procedures.systems.three_wire.tries import Try, spread, worst_condition, worst_mean
from procedures.systems.three_wire.wording import NEVER, SENDS
from reports.phrases import joined, say
from reports.record import Table

MEASURES = (
    size_spec("absent_frequency_error_hz", say("Frequency of the absent tone against the drawing"), "Hz"),
    least_spec("absent_level_min_v", say("Level of the absent tone"), "V", is_size=True),
    size_spec("absent_start_max_ms", say("Start-up of the absent tone from noise"), "ms"),
    most_spec("absent_entry_depth_max_mm", say("How far in the vehicle is when absent ends"), "mm"),
    most_spec("absent_exit_depth_max_mm", say("How far in the vehicle still is when absent returns"), "mm"),
    size_spec("absent_handover_max_ms", say("Hand-over between the absent and information tones"), "ms"),
    count_spec("absent_while_occupied_passes", say("Passes that showed absent with the vehicle inside")),
    size_spec("absent_time_spread_max_ms", say("Spread of the start-up and hand-over times"), "ms", since=2),
    size_spec(
        "absent_depth_spread_max_mm", say("Spread of the places where absent ends and returns"), "mm", since=2
    ),
)

_STEADY_S = 0.15  # for which the settled tone is recorded
_RING_DOWN_NEPERS = 12  # from a resonator's full amplitude to its noise


class AbsentLoop(ThreeWireStep):
    title = say("Absent loop")
    measures = MEASURES

    def __post_init__(self) -> None:
        settings = self.settings
        self.captures = len(settings.senders) * (1 + len(INFORMATION) * len(settings.gaps_mm))
        self.captures += 2 * (settings.tries - 1)

    def in_words(self) -> str:
        what = say(
            "The loops are closed in an empty section. The vehicle then drives through, for each sender, "
            "information tone and gap."
        )
        return conditions(what, gaps_mm=self.settings.gaps_mm, speeds_m_s=[self.settings.speed_m_s])

    def acquire(self, bench: Session) -> None:
        config, settings = self.config, self.settings
        bench.goto(config.outside_m[0], config.lab.gap_m(config.gaps_m[0]))
        starts = [self._start(bench, sender, 1) for sender in settings.senders]
        if slowest := worst_condition(_start_time(config, capture) for capture in starts):
            for number in range(2, settings.tries + 1):
                self._start(bench, slowest, number)

        def entry(capture: Capture) -> Try[Pass]:
            return Try(Pass.of(capture), _hand_overs(config, capture, BenchAccuracy()).entry_depth)

        every = product(settings.gaps_mm, settings.senders, INFORMATION)
        drive_through(bench, config, "pass", (Pass(s, tone, gap) for gap, s, tone in every), entry)

    def _start(self, bench: Session, sender: str, number: int) -> Capture:
        """Close the loops in an empty section. The first try goes on, for the steady tone and for any howl."""
        config, drawing = self.config, self.drawing
        bench.switch(sending(sender, INFORMATION[0], closed=False))
        bench.dwell(_RING_DOWN_NEPERS / min(drawing.absent.decay_per_s, drawing.link.decay_per_s))
        name = f"start/{sender}" if number == 1 else f"restart/{sender}/{number}"
        with bench.capture(
            name, listen(config, ENDS if number == 1 else ENDS[:1]), sender=sender
        ) as recorder:
            recorder.wait(0.02)
            recorder.switch("loops closed", {"close_loops": True})
            since_s = recorder.time_s + (_STEADY_S - OBSERVED_S) * (number == 1)
            await_state(recorder, config, "started", "fa", occupied=False, since_s=since_s, full=number == 1)
        return recorder.capture

    def evaluate(self, data: StepData) -> StepResult:
        config = self.config
        accuracy, frequencies, levels = data.accuracy, [], []
        for capture in data.named("start/"):
            timeline, where = ToneTimeline(config, capture), empty_section(capture)
            steady = float(timeline.contacts_s(rising=False, count=1)[0]) + config.settings.settle_s, np.inf
            frequencies.append(timeline.frequency_error("fa", *steady, accuracy, where))
            levels.append(timeline.level("fa", *steady, accuracy, where))
        starts = [_start_time(config, capture) for capture in data.named("start/") + data.named("restart/")]

        passes = [_hand_overs(config, capture, accuracy) for capture in data.named("pass/")]
        false_absent = count_discrepancies([each.false_absent for each in passes if each.false_absent])
        unheard = [each.where for each in passes if not each.heard_absent]
        if unheard and not false_absent.value:
            why = say("{where}: fa never sounded, so its silence inside shows nothing", where=unheard[0])
            false_absent = no_value(why)
        entries = [Try(each.condition, each.entry_depth) for each in passes]
        exits = [Try(each.condition, each.exit_depth) for each in passes]
        handovers = [Try((each.condition, "entry"), each.entry_time) for each in passes]
        handovers += [Try((each.condition, "exit"), each.exit_time) for each in passes]
        half_coil_mm = config.drawing.coils.length_mm / 2
        results = {
            "absent_frequency_error_hz": largest(frequencies),
            "absent_level_min_v": smallest(levels),
            "absent_start_max_ms": worst_mean(starts, data.version),
            "absent_entry_depth_max_mm": worst_mean(entries, data.version, half_coil_mm),
            "absent_exit_depth_max_mm": worst_mean(exits, data.version, half_coil_mm),
            "absent_handover_max_ms": worst_mean(handovers, data.version),
            "absent_while_occupied_passes": false_absent,
        }
        if data.version > 1:
            results["absent_time_spread_max_ms"] = spread(starts, handovers)
            results["absent_depth_spread_max_mm"] = spread(entries, exits)
        return StepResult(results, [_table(passes, data, config)])


def empty_section(capture: Capture) -> str:
    return say("empty section, {sends}", sends=SENDS[capture.notes["sender"]])


def _start_time(config: Config, capture: Capture) -> Try[str]:
    timeline = ToneTimeline(config, capture)
    closed_s = float(timeline.contacts_s(rising=False, count=1)[0])
    started_s = timeline.last_s(~timeline.shows_only("fa"), closed_s, np.inf)
    never = say("fa and D41 alone were never shown")
    time = timeline.duration(closed_s, started_s, empty_section(capture), never)
    return Try(capture.notes["sender"], config.lab.start_time(time))


class _HandOvers(NamedTuple):
    """The hand-overs between the absent and information tones on one drive through the section."""

    condition: Pass
    where: str
    entry_depth: MeasuredValue
    entry_time: MeasuredValue
    exit_depth: MeasuredValue
    exit_time: MeasuredValue
    heard_absent: bool
    false_absent: str  # where absent showed with the vehicle inside, or ""


def _hand_overs(config: Config, capture: Capture, accuracy: BenchAccuracy) -> _HandOvers:
    timeline, condition = ToneTimeline(config, capture), Pass.of(capture)
    onward = capture.carriage_m[-1] > capture.carriage_m[0]
    where, time_s = (
        joined([say("near to far") if onward else say("far to near"), condition.where]),
        timeline.time_s,
    )
    entering, leaving = joined([say("entry"), where]), joined([say("exit"), where])
    require_speed(capture, config.drawing.section.ends_m, config.settings.speed_m_s, "speed_m_s")
    depth_m = config.depth_m(capture.carriage_m)
    middle_s = float(time_s[np.argmax(depth_m)])
    absent, empty = timeline.shows_any(["fa"]), timeline.shows_only("fa")
    informed, was_empty = timeline.shows_only(condition.tone), began_absent(timeline)

    def depth(at_s: float | None, event: str, otherwise: str) -> MeasuredValue:
        if at_s is None:
            return no_value(joined([event, otherwise], ": "))
        return condition.depth(timeline, at_s, accuracy, event)

    def handover(stops_s: float | None, starts_s: float | None, event: str) -> MeasuredValue:
        if stops_s is None:
            starts_s = None
        return timeline.duration(stops_s or 0.0, starts_s, event, say("the tones did not change over"))

    def first_s(flags: Flags) -> float | None:
        """When `flags` first becomes true after mid-section. None if it never does, or is true already."""
        times_s = time_s[flags & (time_s >= middle_s)]
        return float(times_s[0]) if times_s.size and times_s[0] > middle_s else None

    absent_ends_s = timeline.last_s(absent, 0.0, middle_s) if was_empty else None
    absent_returns_s = first_s(absent) if empty[-1] else None
    information_ends_s = first_s(~informed)
    exit_time = handover(information_ends_s, timeline.last_s(~empty, middle_s, np.inf), leaving)
    wrong_mm = 1e3 * capture.carriage_m[absent & (depth_m >= config.settings.inside_mm / 1e3)]
    return _HandOvers(
        condition,
        where,
        depth(
            absent_ends_s, entering, say("absent did not end") if was_empty else say("not absent before it")
        ),
        handover(absent_ends_s, timeline.last_s(~informed, 0.0, middle_s), entering),
        depth(
            absent_returns_s,
            leaving,
            say("absent had not ended") if empty[-1] else say("not absent after it"),
        ),
        condition.exit_time(timeline, exit_time, information_ends_s or middle_s),
        bool(timeline.sounding["fa"].any()),
        say("from {first:.0f} to {last:.0f} mm, {where}", first=wrong_mm[0], last=wrong_mm[-1], where=where)
        if wrong_mm.size
        else "",
    )


def _table(passes: list[_HandOvers], data: StepData, config: Config) -> Table:
    rows = Rows(
        [
            say("Pass"),
            say("Absent ends (mm)"),
            say("Entry (ms)"),
            say("Absent returns (mm)"),
            say("Exit (ms)"),
        ]
    )
    entry_depth, exit_depth, handover = MEASURES[3:6]
    for each in passes:
        ways = (
            {entry_depth: each.entry_depth, handover: each.entry_time},
            {exit_depth: each.exit_depth, handover: each.exit_time},
        )
        cells = (cell(value, ".0f", NEVER) for way in ways for value in way.values())
        rows.add(each.where, *cells, flagged=bool(each.false_absent) or any(map(data.flags, ways)))
    note = say(
        "At {speed_m_s:g} m/s. Distances are of the coils' centre inside the section's end, and are negative "
        "outside it. Times are from one tone's end to the other's start.",
        speed_m_s=config.settings.speed_m_s,
    )
    return rows.table(say("Hand-over at entry and exit"), note)
