"""The absent loop: its tone in an empty section, and its hand-over as the vehicle enters and leaves."""

from functools import partial
from itertools import cycle, product
from typing import NamedTuple

import numpy as np

from fixtures.systems.three_wire.drawing import INFORMATION
from instruments.roles import Move
from procedures.acquisition.session import Session
from procedures.framework.step import FunctionStep, Step, StepData, StepResult
from procedures.metrology.accuracy import BenchAccuracy
from procedures.metrology.measurement import MeasuredValue, MeasurementSpec
from procedures.metrology.worst_case import largest, smallest
from procedures.systems.three_wire.hearing import Flags, ToneTimeline, counted, listen
from procedures.systems.three_wire.settings import Setup, sending
from reports.record import Table

QUANTITIES = (
    MeasurementSpec("absent_frequency_error_hz", "Frequency of the absent tone against the drawing", "Hz"),
    MeasurementSpec("absent_level_min_v", "Level of the absent tone", "V"),
    MeasurementSpec("absent_start_max_ms", "Start-up of the absent tone from noise", "ms"),
    MeasurementSpec("absent_entry_depth_max_mm", "How far in the vehicle is when absent ends", "mm"),
    MeasurementSpec("absent_exit_depth_max_mm", "How far in the vehicle still is when absent returns", "mm"),
    MeasurementSpec("absent_handover_max_ms", "Hand-over between the absent and information tones", "ms"),
    MeasurementSpec("absent_while_occupied_passes", "Passes that showed absent with the vehicle inside"),
)

_STEADY_S = 0.15
_WAYS = ("near to far", "far to near")


def stage(setup: Setup) -> Step:
    captures = len(setup.settings.senders) * (1 + len(_WAYS) * len(setup.gaps_m))
    return FunctionStep("Absent loop", QUANTITIES, partial(_acquire, setup), partial(_judge, setup), captures)


def _acquire(setup: Setup, session: Session) -> None:
    settings, tones = setup.settings, cycle(INFORMATION)
    for sender in settings.senders:
        session.goto(setup.outside_m[0], setup.gaps_m[0])
        session.switch(sending(sender, INFORMATION[0], closed=False))
        session.dwell(settings.settle_s)  # for the resonators to ring down
        with session.capture(f"start/{sender}", listen(setup), sender=sender) as recorder:
            recorder.wait(0.02)
            recorder.switch("loops closed", {"close_loops": True})
            recorder.wait(settings.settle_s + _STEADY_S)
        for gap_m, way in product(setup.gaps_m, _WAYS):
            from_m, to_m = setup.outside_m[:: 1 if way == _WAYS[0] else -1]
            tone = next(tones)
            session.switch(sending(sender, tone))
            session.goto(from_m, gap_m)
            where = f"{way}, gap {gap_m * 1e3:g} mm, {sender} sends {tone}"
            name = f"pass/{sender}/{gap_m * 1e3:g}/{way}"
            with session.capture(name, listen(setup), where=where, tone=tone) as recorder:
                recorder.wait(0.02)
                recorder.travel(Move(to_m, gap_m, settings.speed_m_s))
                recorder.wait(_STEADY_S)


class _Pass(NamedTuple):
    where: str
    entry_depth: MeasuredValue
    entry_time: MeasuredValue
    exit_depth: MeasuredValue
    exit_time: MeasuredValue
    heard_absent: bool
    false_absent: str  # where it was, or empty


def _judge_pass(heard: ToneTimeline, tolerances: BenchAccuracy) -> _Pass:
    setup, capture = heard.setup, heard.capture
    where, tone, time_s = capture.notes["where"], capture.notes["tone"], heard.time_s
    depth_m = setup.depth_m(capture.carriage_m)
    middle_s = float(time_s[np.argmax(depth_m)])
    absent, informed, empty = heard.shows_any(["fa"]), heard.shows_only(tone), heard.shows_only("fa")

    def depth(at_s: float | None, what: str, otherwise: str) -> MeasuredValue:
        if at_s is None:
            return MeasuredValue(None, where=f"{what}, {where}: {otherwise}")
        return heard.depth(at_s, tolerances, f"{what}, {where}")

    def handover(stops_s: float | None, starts_s: float | None, what: str) -> MeasuredValue:
        if stops_s is None:
            starts_s = None
        return heard.duration(stops_s or 0.0, starts_s, f"{what}, {where}", "the tones did not change over")

    def first_s(flags: Flags) -> float | None:
        """After the middle."""
        times_s = time_s[flags & (time_s >= middle_s)]
        return float(times_s[0]) if times_s.size and times_s[0] > middle_s else None

    absent_ends_s = heard.last_s(absent, 0.0, middle_s) if empty[0] else None
    absent_returns_s = first_s(absent) if empty[-1] else None
    wrong_m = capture.carriage_m[absent & (depth_m >= setup.settings.inside_mm / 1e3)]
    return _Pass(
        where,
        depth(absent_ends_s, "entry", "absent did not end" if empty[0] else "not absent before it"),
        handover(absent_ends_s, heard.last_s(~informed, 0.0, middle_s), "entry"),
        depth(absent_returns_s, "exit", "absent had not ended" if empty[-1] else "not absent after it"),
        handover(first_s(~informed), heard.last_s(~empty, middle_s, np.inf), "exit"),
        bool(heard.sounding["fa"].any()),
        f"from {wrong_m[0] * 1e3:.0f} to {wrong_m[-1] * 1e3:.0f} mm, {where}" if wrong_m.size else "",
    )


def _judge(setup: Setup, evidence: StepData) -> StepResult:
    tolerances, frequencies, levels, starts = evidence.accuracy, [], [], []
    for capture in evidence.named("start/"):
        heard, where = ToneTimeline(setup, capture), f"empty section, {capture.notes['sender']} sends"
        closed_s = float(heard.contacts_s(rising=False, count=1)[0])
        steady = closed_s + setup.settings.settle_s, np.inf
        frequencies.append(heard.frequency_error("fa", *steady, tolerances, where))
        levels.append(heard.level("fa", *steady, tolerances, where))
        started_s = heard.last_s(~heard.shows_only("fa"), closed_s, np.inf)
        starts.append(heard.duration(closed_s, started_s, where, "fa and D41 alone were never shown"))

    passes = [_judge_pass(ToneTimeline(setup, capture), tolerances) for capture in evidence.named("pass/")]
    false_absent = counted([each.false_absent for each in passes if each.false_absent])
    unheard = [each.where for each in passes if not each.heard_absent]
    if unheard and not false_absent.value:
        false_absent = MeasuredValue(
            None, where=f"{unheard[0]}: fa never sounded, so its silence inside shows nothing"
        )
    figures = {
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
    cells = [(each.entry_depth, each.entry_time, each.exit_depth, each.exit_time) for each in passes]
    table = Table(
        title="Hand-over at entry and exit",
        columns=["Pass", "Absent ends (mm)", "Entry (ms)", "Absent returns (mm)", "Exit (ms)"],
        rows=[
            [each.where, *("never" if figure.value is None else f"{figure.value:.0f}" for figure in row)]
            for each, row in zip(passes, cells, strict=True)
        ],
        flagged=[
            n for n, row in enumerate(cells) if passes[n].false_absent or any(f.value is None for f in row)
        ],
        note=f"At {setup.settings.speed_m_s:g} m/s. Distances are of the coils' centre inside the section's end, "
        "and are negative outside it. Times are from one tone's end to the other's start.",
    )
    return StepResult(figures, [table])
