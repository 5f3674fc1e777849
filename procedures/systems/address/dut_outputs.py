"""The DUT's own count pulses and address outputs, against the reference decoder."""

from functools import partial

import numpy as np

from fixtures.physics.field import Floats
from fixtures.systems.address import Drawing
from procedures.framework.track import edges_between
from procedures.metrology import terms
from procedures.metrology.dut_outputs import OutputTally
from procedures.metrology.measurement import MeasuredValue, MeasurementSpec, count_spec, size_spec
from procedures.systems.address.decoding import DecodedPass, matched

PULSES = (
    count_spec("count_pulses_missed", "Count pulses missed"),
    count_spec("count_pulses_extra", "Count pulses where there is no crossing"),
    size_spec("count_pulse_offset_max_mm", "Count pulse late or early", "mm"),
)
GATES = (
    count_spec("address_outputs_missed", "Address outputs missed"),
    count_spec("address_outputs_extra", "Address outputs given or held where they are not due"),
    size_spec("address_output_offset_max_mm", "Address output late or early", "mm"),
)


def _shifts_m(drawing: Drawing, each: DecodedPass) -> Floats:
    """Where a perfect receiver shifts: as the antennas come into opposite phase, or on an upright coil's peak."""
    if drawing.antennas.upright:
        return np.array([read.position_m for read in each.reads])
    return each.capture.position_at(np.array([read.crossing.opens_s for read in each.reads]))


def wired(drawing: Drawing) -> tuple[MeasurementSpec, ...]:
    return (*(PULSES if "count" in drawing.wiring.clocked else ()), *(GATES if drawing.outputs else ()))


def check_outputs(each: DecodedPass, pulses: OutputTally, gates: OutputTally) -> None:
    """Add one pass's count pulses and address outputs to their tallies."""
    drawing, shifts_m = each.drawing, _shifts_m(each.drawing, each)
    if "count" in drawing.wiring.clocked:
        _check_rises(each, "count", "pulse", shifts_m, pulses)
        # A pulse lasts for less than half a short interval, unless the pass ends on its crossing.
        end_m = drawing.pass_m[1]
        if (
            each.capture.line("count")[-1]
            and end_m - drawing.line.crossings_m[-1] > drawing.code.short_mm / 2e3
        ):
            pulses.extra.append(each.discrepancy("pulse is still high after the pass", end_m))
    for address, line in drawing.outputs.items():
        held = np.array([read.register == drawing.addresses[address].bits for read in each.reads], dtype=bool)
        name = f"output {address}"
        _check_rises(each, line, name, shifts_m[held], gates)
        _check_falls(each, line, name, shifts_m[1:][held[:-1]], gates)
        if held[-1:].any() and (ends_m := _edges_m(each, line, rising=False)).size:
            gates.missed += [
                each.discrepancy(f"{name} ended early", x) for x in ends_m[ends_m > shifts_m[-1]]
            ]


def _edges_m(each: DecodedPass, line: str, *, rising: bool) -> Floats:
    return each.capture.position_at(
        edges_between(each.capture, line, each.capture.event_s("start"), rising=rising)
    )


def _check_rises(each: DecodedPass, line: str, name: str, due_m: Floats, tally: OutputTally) -> None:
    capture, drawing = each.capture, each.drawing
    if capture.line(line)[np.searchsorted(capture.slow_time_s, capture.event_s("start")) - 1]:
        tally.extra.append(
            each.discrepancy(f"{name} is high on plain track before the pass", drawing.pass_m[0])
        )
    paired = matched(drawing, due_m, _edges_m(each, line, rising=True))
    tally.add(name, paired, each.discrepancy, partial(_offset, each))


def _check_falls(each: DecodedPass, line: str, name: str, due_m: Floats, tally: OutputTally) -> None:
    """An address output must stay high until the next crossing, and no longer."""
    capture = each.capture
    paired = matched(each.drawing, due_m, _edges_m(each, line, rising=False))
    along_m, level = np.maximum.accumulate(capture.carriage_m), capture.line(line)
    for x in paired.missed_s.tolist():
        at = min(int(np.searchsorted(along_m, x)), level.size - 1)
        if level[at]:
            tally.extra.append(each.discrepancy(f"{name} is held past its interval", x))
        elif level[np.searchsorted(capture.slow_time_s, capture.event_s("start")) : at].any():
            tally.missed.append(each.discrepancy(f"{name} ended before this crossing", x))
    tally.delays += [_offset(each, f"the end of {name}", *answer) for answer in paired.answered]


def _offset(each: DecodedPass, name: str, due_m: float, late_m: float) -> MeasuredValue:
    read, size_mm = min(each.reads, key=lambda read: abs(read.position_m - due_m)), abs(late_m) * 1e3
    budget = {"noise": read.noise_m * 1e3} | terms.line_sampling(
        each.capture.slow_rate_hz, read.speed_m_s * 1e3
    )
    at = each.discrepancy(f"{name} is {size_mm:.1f} mm {'late' if late_m > 0 else 'early'}", read.position_m)
    return MeasuredValue(size_mm, budget, at.where, at.position_m)
