"""Fault frequencies: each break made and mended by its relays, in an empty and an occupied section."""

from collections.abc import Iterator
from functools import partial
from itertools import product
from typing import NamedTuple

from fixtures.systems.three_wire.drawing import GROUND_OUTPUTS, INFORMATION, VEHICLE_OUTPUTS
from instruments.roles import Move
from procedures.acquisition.session import Session
from procedures.framework.plotting import Rows, cell
from procedures.framework.step import StepData, StepResult
from procedures.metrology.accuracy import BenchAccuracy
from procedures.metrology.deadlines import OnTime, require_on_time, retake_if_late
from procedures.metrology.discrepancies import count_discrepancies
from procedures.metrology.measurement import MeasuredValue, MeasurementSpec, count_spec, no_value, size_spec
from procedures.metrology.worst_case import largest
from procedures.systems.three_wire import plots
from procedures.systems.three_wire.decoding import ToneTimeline, listed, listen
from procedures.systems.three_wire.settings import BREAKS, SILENCE, sending
from procedures.systems.three_wire.steps import ThreeWireStep
from reports.record import Table

MEASURES = (
    count_spec("fault_state_errors", "Tries of the truth table that gave the wrong tone"),
    count_spec("fault_output_errors", "Tries of the truth table that gave the wrong outputs"),
    size_spec("fault_detection_max_ms", "Time from a break to its indication", "ms"),
    size_spec("fault_permissive_max_ms", "Time for which a permissive tone outlasts a break", "ms"),
    size_spec("fault_masking_max_ms", "Time for which a vehicle's tone masks a resistive break", "ms"),
    size_spec("fault_recovery_max_ms", "Time from a repair to normal working", "ms"),
    size_spec("fault_silence_max_pct", "Loudest tone, against its threshold, where silence is due", "%"),
)


_PERMISSIVE = (*INFORMATION, "fa")  # the tones that say the line is healthy
_SELECTED = INFORMATION[0], INFORMATION[-1]  # the likeliest to outlast a break in wire 1, and in wire 1'
_SECTIONS = ("empty", "occupied")
_OBSERVED_S = 0.045  # for which each state of the line is observed, once it has had `settle_s`
_EDGE_S = 0.005  # the demodulator's filter sees this far ahead
_HEALTHY = "healthy"


class InjectedBreaks(ThreeWireStep):
    measures: tuple[MeasurementSpec, ...] = MEASURES

    def __post_init__(self) -> None:
        masks = any(_is_masked(name, "occupied") for name in self.settings.breaks)
        self.measures = tuple(spec for spec in MEASURES if masks or spec.name != "fault_masking_max_ms")
        self.captures = len(self.settings.senders) * len(_SECTIONS) * len(_SELECTED)

    def acquire(self, bench: Session) -> None:
        ends_m = self.config.outside_m
        for sender, section, tone in product(self.settings.senders, _SECTIONS, _SELECTED):
            retake_if_late(partial(self._take, bench, ends_m, sender, section, tone), bench.rest)
            if section == "occupied":
                ends_m = ends_m[1], ends_m[0]

    def _take(
        self,
        bench: Session,
        ends_m: tuple[float, float],
        sender: str,
        section: str,
        tone: str,
        on_time: OnTime,
    ) -> None:
        config, settings, gap_m = self.config, self.settings, self.config.break_gap_m
        hold_s = settings.settle_s + _OBSERVED_S + _EDGE_S
        self.settle(bench, ends_m[0], gap_m, sending(sender, tone))
        notes = {"sender": sender, "section": section, "tone": tone}
        with bench.capture(f"breaks/{sender}/{section}/{tone}", listen(config), **notes) as recorder:
            if section == "occupied":
                recorder.travel(Move(config.middle_m, gap_m, settings.speed_m_s))
            recorder.wait(2 * _OBSERVED_S)
            recorder.inputs(_HEALTHY)
            for name, broken in product(settings.breaks, (True, False)):
                label, before_s = name if broken else f"{name} mended", recorder.time_s
                recorder.switch(f"relays: {label}", dict.fromkeys(BREAKS[name].relays, broken))
                if broken and section == "occupied":
                    recorder.wait(settings.vehicle_release_s)
                    recorder.inputs(f"{name} early")
                    on_time(recorder.time_s - before_s - settings.vehicle_release_s)
                    recorder.wait(hold_s - settings.vehicle_release_s)
                else:
                    recorder.wait(hold_s)
                recorder.inputs(label)
            if section == "occupied":
                recorder.travel(Move(ends_m[1], gap_m, settings.speed_m_s))

    def evaluate(self, data: StepData) -> StepResult:
        timelines = [ToneTimeline(self.config, capture) for capture in data.named("breaks/")]
        rows = [row for timeline in timelines for row in _rows(timeline, data.accuracy)]
        tones = [f"{r.where}: heard {listed(r.seen[0])}, not {r.expected[0]}" for r in rows if r.wrong_tone]
        outputs = [
            f"{r.where}: outputs {listed(r.seen[1])}, not {listed(r.expected[1])}"
            for r in rows
            if r.wrong_outputs
        ]
        results = {
            "fault_state_errors": count_discrepancies(tones),
            "fault_output_errors": count_discrepancies(outputs),
        }
        for name in [spec.name for spec in self.measures if spec.name not in results]:
            results[name] = largest(row.results[name] for row in rows if name in row.results)
        shown = next(timeline for timeline in timelines if timeline.capture.notes["section"] == "occupied")
        return StepResult(results, [plots.tone_chart(shown), _table(rows, data)])


def _is_masked(name: str, section: str) -> bool:
    """Whether a vehicle's tone can mask this break: a resistive line still carries the vehicle's loop."""
    return name.startswith("partial") and section == "occupied"


class _Row(NamedTuple):
    """One state of the line in one capture."""

    key: tuple[str, str, str]  # the line, the section and the sender: a row of the printed table
    where: str
    expected: tuple[str, set[str]]  # the tone and the outputs
    seen: tuple[set[str], set[str]]  # the tones and the outputs
    results: dict[str, MeasuredValue]

    @property
    def wrong_tone(self) -> bool:
        return self.seen[0] != {self.expected[0]}

    @property
    def wrong_outputs(self) -> bool:
        return self.seen[1] != self.expected[1]


def _rows(timeline: ToneTimeline, accuracy: BenchAccuracy) -> Iterator[_Row]:
    """The line's states in one capture: healthy at first, and then each break and the repair that follows it."""
    names, notes = timeline.config.settings.breaks, timeline.capture.notes
    occupied, settle_s = notes["section"] == "occupied", timeline.config.settings.settle_s
    normal = notes["tone"] if occupied else "fa"
    opened_s, mended_s = (
        timeline.contacts_s(rising=rising, count=len(names)).tolist() for rising in (True, False)
    )

    def row(line: str, title: str, label: str, tone: str, start_s: float) -> _Row:
        outputs = set() if tone == SILENCE else {GROUND_OUTPUTS[tone]}
        outputs |= {VEHICLE_OUTPUTS[tone]} if outputs and occupied else set()
        observed = start_s, start_s + _OBSERVED_S
        seen = timeline.tones(*observed), timeline.outputs(*observed) | timeline.vehicle_outputs(label)
        where = f"{title}, {notes['section']}, {notes['sender']} sends {notes['tone']}"
        return _Row((line, notes["section"], notes["sender"]), where, (tone, outputs), seen, {})

    before = row(_HEALTHY, _HEALTHY, _HEALTHY, normal, opened_s[0] - _EDGE_S - _OBSERVED_S)
    yield before
    for name, open_s, mend_s in zip(names, opened_s, mended_s, strict=True):
        title, _, tone = BREAKS[name]
        broken = row(title, title, name, tone, open_s + settle_s)
        after = row(_HEALTHY, f"after {title}", f"{name} mended", normal, mend_s + settle_s)
        during, mending = (open_s, mend_s - _EDGE_S), (mend_s, mend_s + settle_s + _OBSERVED_S)

        shown_s = timeline.last_s(~timeline.shows_only(tone), *during)
        permissive_s = timeline.last_s(timeline.shows_any(_PERMISSIVE), *during)
        normal_s = timeline.last_s(~timeline.shows_only(normal), *mending)
        results = broken.results
        results["fault_detection_max_ms"] = timeline.duration(open_s, shown_s, broken.where, "never shown")
        masked = _is_masked(name, notes["section"])
        outlasting = "fault_masking_max_ms" if masked else "fault_permissive_max_ms"
        results[outlasting] = timeline.duration(open_s, permissive_s, broken.where, "it persists")
        if occupied and not masked:
            held = timeline.vehicle_outputs(f"{name} early") & {VEHICLE_OUTPUTS[each] for each in INFORMATION}
            release_ms = timeline.config.settings.vehicle_release_s * 1e3
            if not held:
                late_s = timeline.capture.event_s(f"{name} early") - open_s - release_ms / 1e3
                require_on_time(late_s, f"its reading of the vehicle's outputs ({broken.where})")
            broken.seen[1].update(f"{output} for {release_ms:g} ms" for output in held - broken.seen[1])
        results["fault_recovery_max_ms"] = timeline.duration(mend_s, normal_s, after.where, "no recovery")
        # While the tones change over, even a blip of the wrong permissive one is a wrong-side failure.
        for state, times in ((broken, during), (after, mending)):
            for other in set(_PERMISSIVE) - {normal}:
                if timeline.sounding[other][timeline.between(*times)].any():
                    state.seen[0].add(other)
                if (
                    timeline.reported[other][timeline.between(*times)].any()
                    and GROUND_OUTPUTS[other] not in state.seen[1]
                ):
                    state.seen[1].add(f"{GROUND_OUTPUTS[other]} at times")
        if tone == SILENCE:
            if all(each.seen[0] - {SILENCE} for each in (before, after)):
                results["fault_silence_max_pct"] = timeline.loudest(
                    open_s + settle_s, during[1], accuracy, broken.where
                )
            else:
                why = "no tone was heard on both sides of it, so the silence shows nothing"
                results["fault_silence_max_pct"] = no_value(f"{broken.where}: {why}")
                if not broken.wrong_tone:
                    broken.seen[0].add("unproven")
        yield broken
        yield after
        before = after


def _table(rows: list[_Row], data: StepData) -> Table:
    groups: dict[tuple[str, str, str], list[_Row]] = {}
    for row in rows:
        groups.setdefault(row.key, []).append(row)

    def slowest(group: list[_Row], name: str) -> str:
        results = [row.results[name] for row in group if name in row.results]
        return cell(largest(results), ".0f", "never") if results else ""

    specs = {spec.name: spec for spec in MEASURES}
    table = Rows(["Line", "Section", "Sender", "Expected", "Seen", "Shown (ms)", "Recovery (ms)"])
    for key, group in groups.items():
        expected = "; ".join(dict.fromkeys(f"{row.expected[0]}: {listed(row.expected[1])}" for row in group))
        seen = "; ".join(dict.fromkeys(f"{listed(row.seen[0])}: {listed(row.seen[1])}" for row in group))
        times = slowest(group, "fault_detection_max_ms"), slowest(group, "fault_recovery_max_ms")
        outside = any(
            data.flags({specs[name]: value}) for row in group for name, value in row.results.items()
        )
        table.add(
            *key,
            expected,
            seen,
            *times,
            flagged=outside or any(r.wrong_tone or r.wrong_outputs for r in group),
        )
    return table.table(
        "Truth table: injected breaks",
        f"Tone, then outputs. Each row was tried with {_SELECTED[0]} and with {_SELECTED[1]} selected, and "
        "the slower time is shown. Semicolons part tries that differed. Healthy covers the state before the first "
        "break and after every repair. Silence means none of the seven tones; other frequencies are not heard.",
    )
