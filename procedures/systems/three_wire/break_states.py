"""Reading a capture of injected breaks: each state of the line, what was due in it, and what was seen."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from fixtures.systems.three_wire.drawing import GROUND_OUTPUTS, INFORMATION, VEHICLE_OUTPUTS
from procedures.metrology.accuracy import BenchAccuracy
from procedures.metrology.budget import Budget
from procedures.metrology.deadlines import require_on_time
from procedures.metrology.measurement import MeasuredValue, no_value
from procedures.systems.three_wire.decoding import ToneTimeline
from procedures.systems.three_wire.howl import howls
from procedures.systems.three_wire.laboratory import Changeover
from procedures.systems.three_wire.settings import BREAKS, OBSERVED_S
from procedures.systems.three_wire.wording import SECTION, SILENCE, at_times, sends
from reports.phrases import joined, say

SELECTED = INFORMATION[0], INFORMATION[-1]  # the likeliest to outlast a break in wire 1, and in wire 1'
HEALTHY = "healthy"
_PERMISSIVE = (*INFORMATION, "fa")  # the tones that say the line is healthy


class Setup(NamedTuple):
    sender: str
    section: str  # empty or occupied
    tone: str  # the one selected


class State(NamedTuple):
    setup: Setup
    name: str  # of the break that was made, or last mended
    line: str  # the line's state in words
    where: str
    due_tone: str
    due_outputs: set[str]
    tones: set[str]
    outputs: set[str]
    howls: list[MeasuredValue]
    results: dict[str, MeasuredValue]

    @property
    def wrong_tone(self) -> bool:
        return self.tones != {self.due_tone}

    @property
    def wrong_outputs(self) -> bool:
        return self.outputs != self.due_outputs


def is_masked(name: str, section: str) -> bool:
    """Whether a vehicle's tone can mask this break: a resistive line still carries the vehicle's loop."""
    return name.startswith("partial") and section == "occupied"


def states(timeline: ToneTimeline, accuracy: BenchAccuracy) -> Iterator[State]:
    """The line's states in one capture: healthy at first, and then each break and the repair that follows it."""
    config, capture = timeline.config, timeline.capture
    setup, edge_s = Setup(*(capture.notes[field] for field in Setup._fields)), config.edge_s
    names, occupied = capture.notes.get("breaks", config.settings.breaks), setup.section == "occupied"
    normal, gap_m = (setup.tone, config.settings.break_gap_mm / 1e3) if occupied else ("fa", None)
    opened_s, mended_s = (timeline.contacts_s(rising=r, count=len(names)).tolist() for r in (True, False))

    def observed_from_s(label: str, since_s: float) -> float:
        """A state is judged just before the vehicle's outputs were last read in it."""
        if "breaks" not in capture.notes:  # version 1 always waited for the whole of `settle_s`
            return since_s + config.settings.settle_s
        read_s: float = max(event["time_s"] for event in capture.events if event["label"] == label)
        return read_s - edge_s - OBSERVED_S

    def state(name: str, line: str, title: str, label: str, tone: str, start_s: float) -> State:
        due = set() if tone == SILENCE else {GROUND_OUTPUTS[tone]}
        due |= {VEHICLE_OUTPUTS[tone]} if due and occupied else set()
        observed = start_s, start_s + OBSERVED_S
        seen = timeline.tones(*observed), timeline.outputs(*observed) | timeline.vehicle_outputs(label)
        where = joined([title, SECTION[setup.section], sends(setup.sender, setup.tone)])
        return State(setup, name, line, where, tone, due, *seen, howls(timeline, accuracy, where, label), {})

    healthy = say("healthy")
    before = state("", healthy, healthy, HEALTHY, normal, opened_s[0] - edge_s - OBSERVED_S)
    yield before
    for number, (name, open_s, mend_s) in enumerate(zip(names, opened_s, mended_s, strict=True)):
        (title, relays, tone), label = BREAKS[name], break_label(names, number)
        broken_s, after_s = observed_from_s(label, open_s), observed_from_s(f"{label} mended", mend_s)
        broken = state(name, title, title, label, tone, broken_s)
        after = state(name, healthy, say("after {line}", line=title), f"{label} mended", normal, after_s)
        during, mending = (open_s, mend_s - edge_s), (mend_s, after_s + OBSERVED_S)

        shown_s = timeline.last_s(~timeline.shows_only(tone), *during)
        permissive_s = timeline.last_s(timeline.shows_any(_PERMISSIVE), *during)
        normal_s = timeline.last_s(~timeline.shows_only(normal), *mending)
        results, masked = broken.results, is_masked(name, setup.section)
        results["fault_detection_max_ms"] = timeline.duration(
            open_s, shown_s, broken.where, say("never shown")
        )
        outlasting = "fault_masking_max_ms" if masked else "fault_permissive_max_ms"
        results[outlasting] = timeline.duration(open_s, permissive_s, broken.where, say("it persists"))
        bounce, sound, faulty = timeline.bounce_ms(tone, *during), ((), normal), (relays, tone)
        for key, time in results.items():
            results[key] = _on_bench(
                timeline, time, Changeover(setup.sender, gap_m, sound, faulty), during, bounce
            )
        recovery = timeline.duration(mend_s, normal_s, after.where, say("no recovery"))
        results["fault_recovery_max_ms"] = _on_bench(
            timeline, recovery, Changeover(setup.sender, gap_m, faulty, sound), mending, {}
        )
        if occupied and not masked:
            broken.outputs.update(_held_outputs(timeline, broken, f"{label} early", open_s))
        # While the tones change over, even a blip of the wrong permissive one is a wrong-side failure.
        for each, times in ((broken, during), (after, mending)):
            for other in set(_PERMISSIVE) - {normal}:
                if timeline.sounding[other][timeline.between(*times)].any():
                    each.tones.add(other)
                output = GROUND_OUTPUTS[other]
                if timeline.reported[other][timeline.between(*times)].any() and output not in each.outputs:
                    each.outputs.add(at_times(output))
        if tone == SILENCE:
            if all(each.tones - {SILENCE} for each in (before, after)):
                results["fault_silence_max_pct"] = timeline.loudest(
                    broken_s, during[1], accuracy, broken.where
                )
            else:
                results["fault_silence_max_pct"] = no_value(
                    say(
                        "{where}: no tone was heard on both sides of it, so the silence shows nothing",
                        where=broken.where,
                    )
                )
                if not broken.wrong_tone:
                    broken.tones.add(say("unproven"))
        yield broken
        yield after
        before = after


def _on_bench(
    timeline: ToneTimeline,
    time: MeasuredValue,
    change: Changeover,
    during_s: tuple[float, float],
    more: Budget,
) -> MeasuredValue:
    """A time from the start of `during_s`, with `more` terms and that for the bench's bed and contacts."""
    if time.value is None:
        return time
    old, tone, start_s, time_s = change.before[1], change.after[1], during_s[0], time.value / 1e3
    if tone == "fa":
        ended_s = timeline.inhibited_until_s(start_s, start_s + time_s)
    elif old == SILENCE:
        ended_s = start_s
    else:
        held = timeline.sounding[old] & timeline.between(start_s, start_s + time_s)
        ended_s = float(timeline.time_s[held].max(initial=start_s))
    neper_s = timeline.neper_s(tone, *during_s)
    bench = timeline.config.lab.changeover_ms(change, time_s, ended_s - start_s, neper_s)
    return replace(time, budget={**time.budget, **more, **bench})


def break_label(names: Sequence[str], number: int) -> str:
    """What a capture's events call the nth of its breaks."""
    return names[number] if names.count(names[number]) == 1 else f"{names[number]} {number + 1}"


def _held_outputs(timeline: ToneTimeline, broken: State, label: str, open_s: float) -> set[str]:
    """The vehicle's information outputs that were still high `vehicle_release_s` after a break, but not later."""
    held = timeline.vehicle_outputs(label) & {VEHICLE_OUTPUTS[each] for each in INFORMATION}
    release_s = timeline.config.settings.vehicle_release_s
    if not held:
        late_s = timeline.capture.event_s(label) - open_s - release_s
        require_on_time(late_s, say("its reading of the vehicle's outputs ({where})", where=broken.where))
    return {say("{name} for {ms:g} ms", name=name, ms=release_s * 1e3) for name in held - broken.outputs}
