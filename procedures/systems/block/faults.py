"""The unit's answer to each fault that a relay injects."""

import numpy as np

from fixtures.systems.block import Drawing
from instruments.errors import RigError
from procedures.acquisition.capture import Capture
from procedures.framework.step import StepData, StepResult
from procedures.metrology.accuracy import rectangular
from procedures.metrology.measurement import MeasuredValue, MeasurementSpec
from procedures.metrology.worst_case import largest
from procedures.systems.block import plots
from procedures.systems.block.acquire import Injection, injections
from procedures.systems.block.journey import DecodedPass, Lapse, cable_emf_v, counted
from reports.record import Table

QUANTITIES = (
    MeasurementSpec("block_fault_false_clears", "Times that an occupied block showed clear under a fault"),
    MeasurementSpec("block_fault_response_max_ms", "From losing the check signal to showing occupied", "ms"),
    MeasurementSpec("block_faults_unreported", "Faults without a lasting alarm"),
    MeasurementSpec("block_fault_output_errors", "Changes of occupancy missed or extra under a fault"),
)
_CONTACT_SKEW_MS = 1.0  # between a relay's working contact and its spare one


def _injected_s(capture: Capture, fault: Injection) -> float:
    edges_s, closed = capture.edges_s("fault_contact"), capture.line("fault_contact")
    if closed[0] or not closed[-1]:
        raise RigError(
            f"The line `fault_contact` did not follow relay `{fault.relay}`, so the fault cannot be timed. "
            "Check the relay's spare contact, and wiring.clocked in the fixture file."
        )
    return float(edges_s[0])


def _check_injected(capture: Capture, drawing: Drawing, fault: Injection, injected_s: float) -> None:
    """A unit cannot be blamed for ignoring a fault that its cable shows never happened."""
    if fault.block is None or fault.kind not in ("cable_break", "check_dead"):
        return
    frames = (capture.time_s - injected_s) / drawing.radio.frame_s
    size_v = np.abs(cable_emf_v(capture, drawing, fault.block))
    spans = np.concatenate([size_v[frames < -0.5], size_v[(frames > 1) & (frames < 3)]])
    if spans.min() > max(0.8 * spans.max(), drawing.ground.check_mv / 2e3):
        raise RigError(
            f"Block {fault.block + 1}'s check signal did not change when relay `{fault.relay}` was energised, so "
            "no fault was injected. Check the relay's working contact, and wiring.relays in the fixture file."
        )


def _alarm(journey: DecodedPass, injected_s: float) -> str:
    """It must rise after the fault, and be standing when it is due."""
    capture, alarms_s = journey.capture, journey.alarms_s()
    due_s = capture.event_s("alarm due")
    if not alarms_s.size:
        return "none"
    if alarms_s[0] < injected_s:
        return "before the fault"
    if alarms_s[0] > due_s:
        return "late"
    return "raised" if capture.line("alarm")[capture.slow_time_s < due_s][-1] else "not held"


def _response(journey: DecodedPass, block: int, injected_s: float) -> MeasuredValue:
    capture, where = journey.capture, journey.label
    position_m = float(journey.drawing.boundaries_m[block : block + 2].mean())
    clear = capture.line(journey.lines[block])
    if not clear[capture.slow_time_s < injected_s - _CONTACT_SKEW_MS / 1e3].all():
        return MeasuredValue(
            None, where=f"{where}: the block was not clear beforehand", position_m=position_m
        )
    if clear[-1]:
        return MeasuredValue(
            None, where=f"{where}: the block still showed clear at the end", position_m=position_m
        )
    budget = {
        "sampling of the lines": rectangular(1e3 / capture.slow_rate_hz),
        "relay contacts": rectangular(_CONTACT_SKEW_MS),
    }
    occupied_s = float(capture.edges_s(journey.lines[block], rising=False)[-1])
    return MeasuredValue((occupied_s - injected_s) * 1e3, budget, where, position_m)


def judge(drawing: Drawing, evidence: StepData) -> StepResult:
    false_clears: list[Lapse] = []
    unreported: list[Lapse] = []
    errors: list[Lapse] = []
    responses, rows, flagged, journeys = [], [], [], []
    for index, fault in enumerate(injections(drawing)):
        capture = evidence.captures[f"fault-{fault.relay}"]
        injected_s = _injected_s(capture, fault)
        _check_injected(capture, drawing, fault, injected_s)
        deaf = (
            (fault.block, injected_s) if fault.block is not None and fault.kind == "receiver_dead" else None
        )
        journey = DecodedPass(capture, drawing, deaf)
        journeys.append(journey)
        wrong, differences = journey.false_clears(), journey.missed + journey.extra
        false_clears += wrong
        errors += differences

        alarm = _alarm(journey, injected_s)
        if alarm != "raised":
            unreported.append(Lapse(f"{journey.label}: alarm {alarm}"))
        response = ""
        if fault.block is not None and fault.silences:
            responses.append(_response(journey, fault.block, injected_s))
            response = "no" if responses[-1].value is None else f"{responses[-1].value:.1f} ms"
        held = np.flatnonzero([not capture.line(line)[-1] for line in journey.lines]) + 1
        route = " to ".join(str(block + 1) for block in fault.stops)
        rows.append(
            [journey.label, route, response, alarm, ", ".join(map(str, held)) or "none", str(len(wrong))]
        )
        if wrong or differences or alarm != "raised" or response == "no":
            flagged.append(index)
    table = Table(
        title="Injected faults",
        columns=[
            "Fault",
            "Vehicle's blocks",
            "Occupied after",
            "Alarm",
            "Occupied at the end",
            "False clears",
        ],
        rows=rows,
        flagged=flagged,
        note="The vehicle stands still once its transmitter is dead. If it moved on, the next block would "
        "show clear with the vehicle in it: this system cannot detect a silent vehicle.",
    )
    checked = f"{len(journeys)} faults"
    figures = {
        "block_fault_false_clears": counted(false_clears, checked),
        "block_fault_response_max_ms": largest(responses),
        "block_faults_unreported": counted(unreported, checked),
        "block_fault_output_errors": counted(errors, checked),
    }
    usual = next(journey for journey in journeys if journey.capture.name == "fault-cable_break_2")
    return StepResult(figures, [plots.occupancy(journeys[flagged[0]] if flagged else usual), table])
