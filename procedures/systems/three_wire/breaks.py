"""Fault frequencies: each break made and mended by its relays, in an empty and an occupied section."""

from collections.abc import Iterator
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np

from fixtures.systems.three_wire.drawing import GROUND_OUTPUTS, INFORMATION, TONES, VEHICLE_OUTPUTS
from instruments.roles import Move
from procedures.acquisition.session import Session
from procedures.framework.step import FunctionStep, Step, StepData, StepResult
from procedures.metrology.accuracy import BenchAccuracy
from procedures.metrology.measurement import MeasuredValue, MeasurementSpec
from procedures.metrology.worst_case import largest
from procedures.systems.three_wire.hearing import SILENCE, ToneTimeline, counted, listed, listen
from procedures.systems.three_wire.settings import Setup, sending
from reports.record import Chart, Mark, Series, Table

QUANTITIES = (
    MeasurementSpec("fault_state_errors", "Tries of the truth table that gave the wrong tone"),
    MeasurementSpec("fault_output_errors", "Tries of the truth table that gave the wrong outputs"),
    MeasurementSpec("fault_detection_max_ms", "Time from a break to its indication", "ms"),
    MeasurementSpec("fault_permissive_max_ms", "Time for which a permissive tone outlasts a break", "ms"),
    MeasurementSpec("fault_masking_max_ms", "Time for which a vehicle's tone masks a resistive break", "ms"),
    MeasurementSpec("fault_recovery_max_ms", "Time from a repair to normal working", "ms"),
    MeasurementSpec(
        "fault_silence_max_pct", "Loudest tone, against its threshold, where silence is due", "%"
    ),
)


class Break(NamedTuple):
    title: str
    relays: tuple[str, ...]
    tone: str  # what the patent says must follow


BREAKS = {
    "wire-1": Break("wire 1 open", ("break_1",), "f01"),
    "wire-1p": Break("wire 1' open", ("break_1p",), "f02"),
    "wire-2": Break("wire 2 open", ("break_2",), SILENCE),
    "both-outers": Break("1 and 1' open", ("break_1", "break_1p"), SILENCE),
    "winding-4": Break("winding 4 open", ("break_winding_4",), "f01"),
    "winding-3": Break("winding 3 open", ("break_winding_3",), SILENCE),
    "partial-1": Break("wire 1 resistive", ("partial_1",), "f01"),
    "partial-1p": Break("wire 1' resistive", ("partial_1p",), "f02"),
}

_PERMISSIVE = (*INFORMATION, "fa")
_SELECTED = INFORMATION[0], INFORMATION[-1]  # the likeliest to outlast a break in wire 1, and in wire 1'
_SECTIONS = ("empty", "occupied")
_JUDGED_S = 0.045  # of each state, after it has had `settle_s`
_EDGE_S = 0.005  # the demodulator's filter sees this far ahead
_HEALTHY = "healthy"


def stage(setup: Setup) -> Step:
    captures = len(setup.settings.senders) * len(_SECTIONS) * len(_SELECTED)
    acquire, judge = partial(_acquire, setup), partial(_judge, setup)
    return FunctionStep("Injected breaks", quantities(setup), acquire, judge, captures)


def quantities(setup: Setup) -> tuple[MeasurementSpec, ...]:
    masks = any(_is_masked(name, "occupied") for name in setup.settings.breaks)
    return tuple(each for each in QUANTITIES if masks or each.name != "fault_masking_max_ms")


def _is_masked(name: str, section: str) -> bool:
    """A resistive line still carries the vehicle's loop, which then competes with a weakened fault loop."""
    return name.startswith("partial") and section == "occupied"


def _acquire(setup: Setup, session: Session) -> None:
    settings, gap_m, (from_m, to_m) = setup.settings, setup.break_gap_m, setup.outside_m
    hold_s = settings.settle_s + _JUDGED_S + _EDGE_S
    for sender, section, tone in product(settings.senders, _SECTIONS, _SELECTED):
        session.goto(from_m, gap_m)
        session.switch(sending(sender, tone))
        session.dwell(settings.settle_s)
        notes = {"sender": sender, "section": section, "tone": tone}
        with session.capture(f"breaks/{sender}/{section}/{tone}", listen(setup), **notes) as recorder:
            if section == "occupied":
                recorder.travel(Move(setup.middle_m, gap_m, settings.speed_m_s))
            recorder.wait(2 * _JUDGED_S)
            recorder.inputs(_HEALTHY)
            for name, broken in product(settings.breaks, (True, False)):
                label = name if broken else f"{name} mended"
                recorder.switch(f"relays: {label}", dict.fromkeys(BREAKS[name].relays, broken))
                if broken and section == "occupied":
                    recorder.wait(settings.vehicle_release_s)
                    recorder.inputs(f"{name} early")
                    recorder.wait(hold_s - settings.vehicle_release_s)
                else:
                    recorder.wait(hold_s)
                recorder.inputs(label)
            if section == "occupied":
                recorder.travel(Move(to_m, gap_m, settings.speed_m_s))
                from_m, to_m = to_m, from_m


class _Row(NamedTuple):
    """One state of the line in one capture."""

    key: tuple[str, str, str]  # the line, the section and the sender: a row of the printed table
    where: str
    expected: tuple[str, set[str]]
    seen: tuple[set[str], set[str]]
    figures: dict[str, MeasuredValue]

    @property
    def wrong_tone(self) -> bool:
        return self.seen[0] != {self.expected[0]}

    @property
    def wrong_outputs(self) -> bool:
        return self.seen[1] != self.expected[1]


def _rows(heard: ToneTimeline, tolerances: BenchAccuracy) -> Iterator[_Row]:
    names, notes = heard.setup.settings.breaks, heard.capture.notes
    occupied, settle_s = notes["section"] == "occupied", heard.setup.settings.settle_s
    normal = notes["tone"] if occupied else "fa"
    opened_s, mended_s = (
        heard.contacts_s(rising=rising, count=len(names)).tolist() for rising in (True, False)
    )

    def row(line: str, title: str, label: str, tone: str, start_s: float) -> _Row:
        outputs = (
            set()
            if tone == SILENCE
            else {GROUND_OUTPUTS[tone], *([VEHICLE_OUTPUTS[tone]] if occupied else [])}
        )
        judged = start_s, start_s + _JUDGED_S
        seen = heard.tones(*judged), heard.outputs(*judged) | heard.vehicle_outputs(label)
        where = f"{title}, {notes['section']}, {notes['sender']} sends {notes['tone']}"
        return _Row((line, notes["section"], notes["sender"]), where, (tone, outputs), seen, {})

    before = row(_HEALTHY, _HEALTHY, _HEALTHY, normal, opened_s[0] - _EDGE_S - _JUDGED_S)
    yield before
    for name, open_s, mend_s in zip(names, opened_s, mended_s, strict=True):
        title, _, tone = BREAKS[name]
        broken = row(title, title, name, tone, open_s + settle_s)
        after = row(_HEALTHY, f"after {title}", f"{name} mended", normal, mend_s + settle_s)
        during, mending = (open_s, mend_s - _EDGE_S), (mend_s, mend_s + settle_s + _JUDGED_S)

        shown_s = heard.last_s(~heard.shows_only(tone), *during)
        permissive_s = heard.last_s(heard.shows_any(_PERMISSIVE), *during)
        normal_s = heard.last_s(~heard.shows_only(normal), *mending)
        figures = broken.figures
        figures["fault_detection_max_ms"] = heard.duration(open_s, shown_s, broken.where, "never shown")
        masked = _is_masked(name, notes["section"])
        outlasting = "fault_masking_max_ms" if masked else "fault_permissive_max_ms"
        figures[outlasting] = heard.duration(open_s, permissive_s, broken.where, "it persists")
        if occupied and not masked:
            held = heard.vehicle_outputs(f"{name} early") & {VEHICLE_OUTPUTS[each] for each in INFORMATION}
            release_ms = heard.setup.settings.vehicle_release_s * 1e3
            broken.seen[1].update(f"{output} for {release_ms:g} ms" for output in held - broken.seen[1])
        figures["fault_recovery_max_ms"] = heard.duration(mend_s, normal_s, after.where, "no recovery")
        # While the tones change over, even a blip of the wrong permissive one is a wrong-side failure.
        for state, times in ((broken, during), (after, mending)):
            for other in set(_PERMISSIVE) - {normal}:
                if heard.sounding[other][heard.between(*times)].any():
                    state.seen[0].add(other)
                if (
                    heard.reported[other][heard.between(*times)].any()
                    and GROUND_OUTPUTS[other] not in state.seen[1]
                ):
                    state.seen[1].add(f"{GROUND_OUTPUTS[other]} at times")
        if tone == SILENCE:
            if all(each.seen[0] - {SILENCE} for each in (before, after)):
                figures["fault_silence_max_pct"] = heard.loudest(
                    open_s + settle_s, during[1], tolerances, broken.where
                )
            else:
                why = "no tone was heard on both sides of it, so the silence shows nothing"
                figures["fault_silence_max_pct"] = MeasuredValue(None, where=f"{broken.where}: {why}")
                if not broken.wrong_tone:
                    broken.seen[0].add("unproven")
        yield broken
        yield after
        before = after


def _judge(setup: Setup, evidence: StepData) -> StepResult:
    hearings = [ToneTimeline(setup, capture) for capture in evidence.named("breaks/")]
    rows = [row for heard in hearings for row in _rows(heard, evidence.accuracy)]
    figures = {
        "fault_state_errors": counted(
            [
                f"{row.where}: heard {listed(row.seen[0])}, not {row.expected[0]}"
                for row in rows
                if row.wrong_tone
            ]
        ),
        "fault_output_errors": counted(
            [
                f"{row.where}: outputs {listed(row.seen[1])}, not {listed(row.expected[1])}"
                for row in rows
                if row.wrong_outputs
            ]
        ),
    }
    for name in (quantity.name for quantity in quantities(setup) if quantity.name not in figures):
        figures[name] = largest(row.figures[name] for row in rows if name in row.figures)
    story = next(heard for heard in hearings if heard.capture.notes["section"] == "occupied")
    return StepResult(figures, [_chart(story), _table(rows)])


def _table(rows: list[_Row]) -> Table:
    groups: dict[tuple[str, str, str], list[_Row]] = {}
    for row in rows:
        groups.setdefault(row.key, []).append(row)

    def slowest(group: list[_Row], name: str) -> str:
        figures = [row.figures[name] for row in group if name in row.figures]
        value = largest(figures).value
        return "" if not figures else "never" if value is None else f"{value:.0f}"

    return Table(
        title="Truth table: injected breaks",
        columns=["Line", "Section", "Sender", "Expected", "Seen", "Shown (ms)", "Recovery (ms)"],
        rows=[
            [
                *key,
                "; ".join(dict.fromkeys(f"{row.expected[0]}: {listed(row.expected[1])}" for row in group)),
                "; ".join(dict.fromkeys(f"{listed(row.seen[0])}: {listed(row.seen[1])}" for row in group)),
                slowest(group, "fault_detection_max_ms"),
                slowest(group, "fault_recovery_max_ms"),
            ]
            for key, group in groups.items()
        ],
        flagged=[
            n
            for n, group in enumerate(groups.values())
            if any(r.wrong_tone or r.wrong_outputs for r in group)
        ],
        note=f"Tone, then outputs. Each row was tried with {_SELECTED[0]} and with {_SELECTED[1]} selected, and "
        "the slower time is shown. Semicolons part tries that differed. Healthy covers the state before the first "
        "break and after every repair. Silence means none of the seven tones; other frequencies are not heard.",
    )


def _chart(heard: ToneTimeline) -> Chart:
    setup, capture, names = heard.setup, heard.capture, [SILENCE, *TONES]
    x = [round(segment.start_s, 4) for segment in heard.segments] + [round(heard.segments[-1].end_s, 4)]
    y: list[float | None] = [names.index(segment.tone or SILENCE) for segment in heard.segments]
    inside_s = heard.time_s[setup.depth_m(capture.carriage_m) > 0]
    opened_s = heard.contacts_s(rising=True, count=len(setup.settings.breaks))
    events = {
        "entry": inside_s[0],
        **{BREAKS[name].title: at_s for name, at_s in zip(setup.settings.breaks, opened_s, strict=True)},
        "exit": inside_s[-1],
    }
    return Chart(
        title="Tone against time",
        x_label="Time (s)",
        y_label="Tone",
        series=[Series(label="heard at the ground station", x=x, y=[*y, y[-1]], style="steps")],
        marks=[Mark(axis="x", at=float(np.round(at_s, 4)), label=label) for label, at_s in events.items()],
        y_names=names,
        note=f"The {capture.notes['sender']} sends {capture.notes['tone']}. The vehicle enters, waits at "
        "mid-section while each break is made and mended, and leaves.",
    )
