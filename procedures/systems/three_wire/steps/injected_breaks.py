"""Fault frequencies: each break made and mended by its relays, in an empty and an occupied section."""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import product

from instruments.roles import Move
from procedures.acquisition.session import Session
from procedures.framework.conditions import conditions
from procedures.framework.plotting import Rows, cell
from procedures.framework.step import StepData, StepResult
from procedures.metrology.accuracy import BenchAccuracy
from procedures.metrology.deadlines import OnTime, retake_if_late
from procedures.metrology.discrepancies import count_discrepancies
from procedures.metrology.measurement import MeasuredValue, MeasurementSpec, count_spec, size_spec
from procedures.metrology.worst_case import largest
from procedures.systems.three_wire import plots
from procedures.systems.three_wire.break_states import (
    HEALTHY,
    SELECTED,
    Setup,
    State,
    break_label,
    is_masked,
    states,
)
from procedures.systems.three_wire.decoding import ENDS, ToneTimeline, listen
from procedures.systems.three_wire.howl import howls
from procedures.systems.three_wire.passes import Pass
from procedures.systems.three_wire.settings import BREAKS, sending
from procedures.systems.three_wire.settling import await_state
from procedures.systems.three_wire.steps import ThreeWireStep
from procedures.systems.three_wire.steps.absent_loop import empty_section
from procedures.systems.three_wire.tries import Try, spread, worst_condition, worst_mean
from procedures.systems.three_wire.wording import END, NEVER, SECTION, SILENCE, listed, state, wrong_outputs
from reports.phrases import joined, say
from reports.record import Table

MEASURES = (
    count_spec("fault_state_errors", say("Tries of the truth table that gave the wrong tone")),
    count_spec("fault_output_errors", say("Tries of the truth table that gave the wrong outputs")),
    size_spec("fault_detection_max_ms", say("Time from a break to its indication"), "ms"),
    size_spec("fault_permissive_max_ms", say("Time for which a permissive tone outlasts a break"), "ms"),
    size_spec("fault_masking_max_ms", say("Time for which a vehicle's tone masks a resistive break"), "ms"),
    size_spec("fault_recovery_max_ms", say("Time from a repair to normal working"), "ms"),
    size_spec("fault_silence_max_pct", say("Loudest tone, against its threshold, where silence is due"), "%"),
    size_spec(
        "fault_recovery_spread_ms", say("Spread of the time from a repair to normal working"), "ms", since=2
    ),
    size_spec(
        "howl_power_max_pct", say("Power outside the seven tones, against an amplifier's limit"), "%", since=2
    ),
)

_TIMES = tuple(spec.name for spec in MEASURES[2:6])


class InjectedBreaks(ThreeWireStep):
    title = say("Injected breaks")
    measures: tuple[MeasurementSpec, ...] = MEASURES

    def __post_init__(self) -> None:
        masks = any(is_masked(name, "occupied") for name in self.settings.breaks)
        self.measures = tuple(spec for spec in MEASURES if masks or spec.name != "fault_masking_max_ms")
        self.captures = len(self.settings.senders) * len(SECTION) * len(SELECTED) + len(_TIMES)

    def in_words(self) -> str:
        what = say(
            "Relays make and mend each of these faults, in an empty and an occupied section: {breaks}.",
            breaks=joined((BREAKS[name].title for name in self.settings.breaks), "; "),
        )
        return conditions(what, gaps_mm=[self.settings.break_gap_mm])

    def acquire(self, bench: Session) -> None:
        config, settings = self.config, self.settings
        seen: list[State] = []

        def take(prefix: str, setup: Setup, names: Sequence[str]) -> None:
            retake_if_late(partial(self._take, bench, prefix, setup, names, seen), bench.rest)

        for section, sender, tone in product(SECTION, settings.senders, SELECTED):
            take("breaks", Setup(sender, section, tone), settings.breaks)
        slowest = {worst_condition(_tries(seen, name)) for name in _TIMES}
        # The vehicle is still inside, so the occupied section comes first.
        for setup, name in sorted(
            filter(None, slowest), key=lambda each: (each[0].section == "empty", each[::-1])
        ):
            take(f"again/{name}", setup, [name] * (config.settings.tries - 1))

    def _take(
        self,
        bench: Session,
        prefix: str,
        setup: Setup,
        names: Sequence[str],
        seen: list[State],
        on_time: OnTime,
    ) -> None:
        config, settings = self.config, self.settings
        gap_m, occupied = config.break_gap_m, setup.section == "occupied"
        normal = setup.tone if occupied else "fa"
        ends_m = config.outside_m[:: 1 if bench.position_m <= config.middle_m else -1]
        is_charted = prefix == "breaks" and setup == (settings.senders[0], "occupied", SELECTED[0])
        bench.switch(sending(setup.sender, setup.tone))
        bench.goto(config.middle_m if occupied and not is_charted else ends_m[0], gap_m)
        title = "/".join([prefix, *setup])
        with bench.capture(title, listen(config), **setup._asdict(), breaks=list(names)) as recorder:
            wait = partial(await_state, recorder, config, occupied=occupied)
            if is_charted:
                recorder.travel(Move(config.middle_m, gap_m, settings.speed_m_s))
            last = seen[-2] if seen and seen[-2].setup.section == setup.section else None
            wait(HEALTHY, normal, since_s=0.0, full=last is not None and _recurs([last.name, names[0]]))
            for number, name in enumerate(names):
                label = break_label(names, number)
                _, relays, tone = BREAKS[name]
                before_s = recorder.time_s
                recorder.switch(f"relays: {label}", dict.fromkeys(relays, True))
                since_s = recorder.time_s
                if occupied:
                    recorder.wait(settings.vehicle_release_s)
                    recorder.inputs(f"{label} early")
                    on_time(recorder.time_s - before_s - settings.vehicle_release_s)
                wait(label, tone, since_s=since_s)
                recorder.switch(f"relays: {label} mended", dict.fromkeys(relays, False))
                wait(f"{label} mended", normal, since_s=recorder.time_s, full=_recurs(names[number:]))
            if is_charted:
                recorder.travel(Move(ends_m[1], gap_m, settings.speed_m_s))
        seen += states(ToneTimeline(config, recorder.capture), BenchAccuracy())

    def evaluate(self, data: StepData) -> StepResult:
        timelines = [ToneTimeline(self.config, each) for each in data.named("breaks/") + data.named("again/")]
        seen = [each for timeline in timelines for each in states(timeline, data.accuracy)]
        tones = [
            say(
                "{where}: heard {tones}, not {due}",
                where=each.where,
                tones=listed(each.tones),
                due=each.due_tone,
            )
            for each in seen
            if each.wrong_tone
        ]
        outputs = [wrong_outputs(s.where, s.outputs, s.due_outputs) for s in seen if s.wrong_outputs]
        results = {
            "fault_state_errors": count_discrepancies(tones),
            "fault_output_errors": count_discrepancies(outputs),
            "fault_silence_max_pct": largest(result for _, result in _tries(seen, "fault_silence_max_pct")),
        }
        times = {spec.name: _tries(seen, spec.name) for spec in self.measures if spec.name in _TIMES}
        results |= {name: worst_mean(tries, data.version) for name, tries in times.items()}
        if data.version > 1:
            # After a break the tone grows from the relay's own edges, so that scatter is the rig's.
            results["fault_recovery_spread_ms"] = spread(times["fault_recovery_max_ms"])
            results["howl_power_max_pct"] = largest([*self._howls(data), *(h for s in seen for h in s.howls)])
        shown = next(timeline for timeline in timelines if timeline.capture.notes["section"] == "occupied")
        return StepResult(results, [plots.tone_chart(shown), _table(seen, data)])

    def _howls(self, data: StepData) -> Iterator[MeasuredValue]:
        """On a sound line, at both ends: in the empty section, and late in each pass."""
        for capture, end in product(data.named("start/"), ENDS):
            timeline = ToneTimeline(self.config, capture, end)
            yield from howls(timeline, data.accuracy, empty_section(capture), "started")
        for capture, end in product(data.named("pass/") + data.named("widest/"), ENDS):
            yield from howls(
                ToneTimeline(self.config, capture, end), data.accuracy, Pass.of(capture).where, "inside"
            )


def _recurs(names: Sequence[str]) -> bool:
    """Whether the first two breaks give the same tone. What is left of it would give the second a head start."""
    return len(names) > 1 and BREAKS[names[0]].tone == BREAKS[names[1]].tone != SILENCE


def _tries(seen: list[State], name: str) -> list[Try[tuple[Setup, str]]]:
    return [Try((each.setup, each.name), each.results[name]) for each in seen if name in each.results]


def _table(seen: list[State], data: StepData) -> Table:
    groups: dict[tuple[str, str, str], list[State]] = {}
    for each in seen:
        groups.setdefault((each.line, SECTION[each.setup.section], END[each.setup.sender]), []).append(each)

    def slowest(group: list[State], name: str) -> str:
        results = [result for _, result in _tries(group, name)]
        return cell(largest(results), ".0f", NEVER) if results else ""

    specs = {spec.name: spec for spec in MEASURES}
    table = Rows(
        [
            *(say("Line"), say("Section"), say("Sender"), say("Expected"), say("Seen")),
            *(say("Shown (ms)"), say("Recovery (ms)")),
        ]
    )
    for key, group in groups.items():
        expected = joined(dict.fromkeys(state([s.due_tone], s.due_outputs) for s in group), "; ")
        heard = joined(dict.fromkeys(state(s.tones, s.outputs) for s in group), "; ")
        times = slowest(group, "fault_detection_max_ms"), slowest(group, "fault_recovery_max_ms")
        outside = any(data.flags({specs[name]: value}) for s in group for name, value in s.results.items())
        wrong = any(s.wrong_tone or s.wrong_outputs for s in group)
        table.add(*key, expected, heard, *times, flagged=outside or wrong)
    note = say(
        "Tone, then outputs. Each row was tried with {first} and with {last} selected, and the slowest time is "
        "shown. Semicolons part tries that differed. Healthy covers the state before the first break and after "
        "every repair. Silence means none of the seven tones.",
        first=SELECTED[0],
        last=SELECTED[1],
    )
    return table.table(say("Truth table: injected breaks"), note)
