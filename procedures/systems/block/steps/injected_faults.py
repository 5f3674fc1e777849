"""Each fault relay in turn: the DUT must show occupied, never a false clear, and raise a lasting alarm."""

from itertools import pairwise

import numpy as np

from fixtures.systems.block import Drawing
from instruments.errors import RigError
from instruments.roles import Move
from procedures.acquisition.capture import Capture
from procedures.acquisition.session import Session
from procedures.framework.carriage_speed import require_speed
from procedures.framework.conditions import conditions
from procedures.framework.plotting import Rows
from procedures.framework.step import StepData, StepResult
from procedures.framework.track import position_at
from procedures.metrology import terms
from procedures.metrology.accuracy import rectangular
from procedures.metrology.budget import type_b
from procedures.metrology.discrepancies import count_discrepancies
from procedures.metrology.measurement import MeasuredValue, count_spec, most_spec, no_value
from procedures.metrology.worst_case import largest
from procedures.systems.block import plots
from procedures.systems.block.decoding import DecodedPass, cable_emf_v
from procedures.systems.block.reach import Reach
from procedures.systems.block.settings import Injection, in_travel_order, injections, parked_m
from procedures.systems.block.steps import SETTLE_FRAMES, BlockStep
from reports.phrases import joined, say

MEASURES = (
    count_spec("block_fault_false_clears", say("Times that an occupied block showed clear under a fault")),
    most_spec("block_fault_response_max_ms", say("From losing the check signal to showing occupied"), "ms"),
    count_spec("block_faults_unreported", say("Faults without a lasting alarm")),
    count_spec("block_fault_output_errors", say("Changes of occupancy missed or extra under a fault")),
)
_RAISED = say("raised")
_CONTACT_SKEW_MS = 1.0  # between a relay's working contact and its spare one
_ALARM_FRAMES = 22  # allowed for the alarm to rise
_STOPPED_M = 0.0002  # the carriage has arrived once it is within the default `following_mm` of its stop


class InjectedFaults(BlockStep):
    title = say("Injected faults")
    measures = MEASURES

    def __post_init__(self) -> None:
        self.captures = len(injections(self.settings, self.drawing))

    def in_words(self) -> str:
        settings = self.settings
        what = say(
            "Relays inject each of these faults in turn: {faults}.",
            faults=joined((each.label for each in injections(settings, self.drawing)), "; "),
        )
        return conditions(what, gaps_mm=[min(settings.gaps_mm)], speeds_m_s=[max(settings.speeds_m_s)])

    def acquire(self, bench: Session) -> None:
        """At the top speed, and at the smallest gap, where the next block's number is received soonest."""
        drawing, frame_s = self.drawing, self.drawing.radio.frame_s
        gap_mm, speed = min(self.settings.gaps_mm), max(self.settings.speeds_m_s)
        here = int(np.searchsorted(drawing.boundaries_m[1:-1], bench.position_m))
        for fault in in_travel_order(injections(self.settings, drawing), here):
            self.power_up(bench, parked_m(drawing, fault.stops[0]), gap_mm)
            notes = {"gap_mm": gap_mm, "label": fault.label}
            with bench.capture(f"fault-{fault.relay}", self.listen(), **notes) as recorder:
                recorder.wait(2 * frame_s)
                recorder.switch(fault.label, {fault.relay: True})
                injected_s = recorder.time_s
                if fault.alarm_in != fault.stops[0]:
                    recorder.travel(Move(parked_m(drawing, fault.alarm_in), gap_mm / 1e3, speed))
                # Silence is there from the start, so its alarm has had the time that the vehicle took.
                spent_s = (recorder.time_s - injected_s) * fault.silences
                recorder.wait(max(_ALARM_FRAMES * frame_s - spent_s, SETTLE_FRAMES * frame_s))
                recorder.mark("alarm due")
                if fault.alarm_in != fault.stops[-1]:
                    recorder.travel(Move(parked_m(drawing, fault.stops[-1]), gap_mm / 1e3, speed))
                    recorder.wait(SETTLE_FRAMES * frame_s)

    def evaluate(self, data: StepData) -> StepResult:
        passes, responses, unreported, suspect = {}, [], [], []
        reach = Reach(self.drawing, data.accuracy)
        rows = Rows(
            [
                say("Fault"),
                say("Vehicle's blocks"),
                say("Occupied after"),
                say("Alarm"),
                say("Occupied at the end"),
                say("False clears"),
            ]
        )
        for fault in injections(self.settings, self.drawing):
            capture, block = data.captures[f"fault-{fault.relay}"], fault.block
            injected_s = _injected_s(capture, fault)
            _check_injected(capture, self.drawing, fault, injected_s)
            for stops in pairwise(fault.stops):
                midway_m = sum(parked_m(self.drawing, stop) for stop in stops) / 2
                require_speed(capture, [midway_m], max(self.settings.speeds_m_s), "speeds_m_s")
            deaf = (block, injected_s) if block is not None and fault.kind == "receiver_dead" else None
            decoded = passes[fault.relay] = DecodedPass(capture, self.drawing, fault.label, deaf)
            if (alarm := _alarm(decoded, injected_s)) != _RAISED:
                unreported.append(say("{fault}: alarm {state}", fault=decoded.label, state=alarm))
            wrong, response = decoded.false_clears(reach), ""
            flagged = bool(wrong or decoded.output_errors) or alarm != _RAISED
            if block is not None and fault.silences:
                responses.append(_response(decoded, block, injected_s))
                ms = responses[-1].value
                response = say("no") if ms is None else f"{ms:.1f} ms"
                flagged |= data.flags({MEASURES[1]: responses[-1]})
            held = ", ".join(str(n) for n, line in enumerate(decoded.lines, 1) if not capture.line(line)[-1])
            route = " → ".join(str(stop + 1) for stop in fault.stops)
            rows.add(decoded.label, route, response, alarm, held or say("none"), len(wrong), flagged=flagged)
            suspect += [decoded] * flagged
        table = rows.table(
            self.title,
            say(
                "The vehicle stands still once its transmitter is dead. If it moved on, the next block would "
                "show clear with the vehicle in it: this system cannot detect a silent vehicle."
            ),
        )
        checked = say("{count} faults", count=len(passes))
        values = (
            count_discrepancies(
                (found for each in passes.values() for found in each.false_clears(reach)), checked
            ),
            largest(responses),
            count_discrepancies(unreported, checked),
            count_discrepancies((found for each in passes.values() for found in each.output_errors), checked),
        )
        shown = suspect[0] if suspect else passes.get("cable_break_2", decoded)
        return StepResult(dict(zip(MEASURES, values, strict=True)), [plots.occupancy(shown), table])


def _injected_s(capture: Capture, fault: Injection) -> float:
    """When the relay's spare contact closed. Raises RigError if it did not."""
    edges_s, closed = capture.edges_s("fault_contact"), capture.line("fault_contact")
    if closed[0] or not closed[-1]:
        raise RigError(
            say(
                "The line `fault_contact` did not follow relay `{relay}`, so the fault cannot be timed. "
                "Check the relay's spare contact, and wiring.clocked in the fixture file.",
                relay=fault.relay,
            )
        )
    return float(edges_s[0])


def _check_injected(capture: Capture, drawing: Drawing, fault: Injection, injected_s: float) -> None:
    """Raise RigError if the cable shows that the fault never happened, so that the DUT is not blamed."""
    if fault.block is None or fault.kind not in ("cable_break", "check_dead"):
        return
    frames = (capture.time_s - injected_s) / drawing.radio.frame_s
    size_v = np.abs(cable_emf_v(capture, drawing, fault.block))
    spans = np.concatenate([size_v[frames < -0.5], size_v[(frames > 1) & (frames < 3)]])
    if spans.min() > max(0.8 * spans.max(), drawing.ground.check_mv / 2e3):
        raise RigError(
            say(
                "Block {block}'s check signal did not change when relay `{relay}` was energised, so no "
                "fault was injected. Check the relay's working contact, and wiring.relays in the fixture "
                "file.",
                block=fault.block + 1,
                relay=fault.relay,
            )
        )


def _alarm(decoded: DecodedPass, injected_s: float) -> str:
    """The alarm's behaviour, in words. It is "raised" only if it rose after the fault and stayed on until due."""
    capture, alarms_s = decoded.capture, decoded.alarms_s()
    # A busy computer makes the mark late, so the time allowed runs from the relay's contact or the encoder's stop.
    time_s, marked_s = capture.slow_time_s, capture.event_s("alarm due")
    away = (time_s < marked_s) & (np.abs(capture.carriage_m - position_at(capture, marked_s)) > _STOPPED_M)
    due_s = min(
        marked_s, time_s[away].max(initial=injected_s) + _ALARM_FRAMES * decoded.drawing.radio.frame_s
    )
    if not alarms_s.size:
        return say("none")
    if alarms_s[0] < injected_s:
        return say("before the fault")
    if alarms_s[0] > due_s:
        return say("late")
    return (
        _RAISED
        if capture.line("alarm")[(time_s >= alarms_s[0]) & (time_s <= due_s)].all()
        else say("not held")
    )


def _response(decoded: DecodedPass, block: int, injected_s: float) -> MeasuredValue:
    """The time from the fault until the block's output last went to occupied."""
    capture, where = decoded.capture, decoded.label
    position_m = float(decoded.drawing.boundaries_m[block : block + 2].mean())
    clear = capture.line(decoded.lines[block])
    was_clear = clear[capture.slow_time_s < injected_s - _CONTACT_SKEW_MS / 1e3].all()
    if clear[-1] or not was_clear:
        if was_clear:
            return no_value(say("{fault}: the block still showed clear at the end", fault=where), position_m)
        return no_value(say("{fault}: the block was not clear beforehand", fault=where), position_m)
    budget = terms.switching_ms(capture.slow_rate_hz, _CONTACT_SKEW_MS)
    if bounce_ms := 1e3 * float(np.ptp(capture.edges_s("fault_contact"))):
        source = say("the spare contact's bounce in this capture, rectangular")
        budget[say("relay bounce")] = type_b(rectangular(bounce_ms), source)
    occupied_s = float(capture.edges_s(decoded.lines[block], rising=False)[-1])
    return MeasuredValue((occupied_s - injected_s) * 1e3, budget, where, position_m)
