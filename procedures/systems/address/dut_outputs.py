"""The DUT's own count pulses and address outputs, against the reference decoder."""

from collections.abc import Callable
from functools import partial

import numpy as np

from fixtures.physics.field import Floats
from fixtures.systems.address import Drawing
from procedures.decoders.null_fit import NOISE_DOF
from procedures.framework.track import edges_between
from procedures.metrology import terms
from procedures.metrology.budget import Budget, scaled
from procedures.metrology.dut_outputs import OutputTally
from procedures.metrology.measurement import MeasuredValue, MeasurementSpec, count_spec, size_spec
from procedures.systems.address.decoding import DecodedPass, matched
from reports.phrases import say

PULSES = (
    count_spec("count_pulses_missed", say("Count pulses missed")),
    count_spec("count_pulses_extra", say("Count pulses where there is no crossing")),
    size_spec("count_pulse_offset_max_mm", say("Count pulse late or early"), "mm"),
)
GATES = (
    count_spec("address_outputs_missed", say("Address outputs missed")),
    count_spec("address_outputs_extra", say("Address outputs given or held where they are not due")),
    size_spec("address_output_offset_max_mm", say("Address output late or early"), "mm"),
)

_Offset = Callable[[str, float, float], MeasuredValue]


def wired(drawing: Drawing) -> tuple[MeasurementSpec, ...]:
    return (*(PULSES if "count" in drawing.wiring.clocked else ()), *(GATES if drawing.outputs else ()))


def check_outputs(each: DecodedPass, pulses: OutputTally, gates: OutputTally, relative: Budget) -> None:
    """Add one pass's count pulses and address outputs to their tallies. `relative` has terms as shares of an offset."""
    drawing, shifts_m = each.drawing, np.array([read.shift_m for read in each.reads])
    offset = partial(_offset, each, relative)
    if "count" in drawing.wiring.clocked:
        _check_rises(each, "count", say("pulse"), shifts_m, pulses, offset)
        # A pulse lasts for less than half a short interval, unless the pass ends on its crossing.
        end_m = drawing.pass_m[1]
        if (
            each.capture.line("count")[-1]
            and end_m - drawing.line.crossings_m[-1] > drawing.code.short_mm / 2e3
        ):
            pulses.extra.append(each.discrepancy(say("pulse is still high after the pass"), end_m))
    for address, line in drawing.outputs.items():
        held = np.array([read.register == drawing.addresses[address].bits for read in each.reads], dtype=bool)
        name = say("output {address}", address=address)
        _check_rises(each, line, name, shifts_m[held], gates, offset)
        _check_falls(each, line, name, shifts_m[1:][held[:-1]], gates, offset)
        if held[-1:].any() and (ends_m := _edges_m(each, line, rising=False)).size:
            gates.missed += [
                each.discrepancy(say("{name} ended early", name=name), x)
                for x in ends_m[ends_m > shifts_m[-1]]
            ]


def _edges_m(each: DecodedPass, line: str, *, rising: bool) -> Floats:
    return each.capture.position_at(
        edges_between(each.capture, line, each.capture.event_s("start"), rising=rising)
    )


def _check_rises(
    each: DecodedPass, line: str, name: str, due_m: Floats, tally: OutputTally, offset: _Offset
) -> None:
    capture, drawing = each.capture, each.drawing
    if capture.line(line)[np.searchsorted(capture.slow_time_s, capture.event_s("start")) - 1]:
        tally.extra.append(
            each.discrepancy(
                say("{name} is high on plain track before the pass", name=name), drawing.pass_m[0]
            )
        )
    paired = matched(drawing, due_m, _edges_m(each, line, rising=True))
    tally.add(name, paired, each.discrepancy, offset)


def _check_falls(
    each: DecodedPass, line: str, name: str, due_m: Floats, tally: OutputTally, offset: _Offset
) -> None:
    """An address output must stay high until the next crossing, and no longer."""
    capture = each.capture
    paired = matched(each.drawing, due_m, _edges_m(each, line, rising=False))
    along_m, level = np.maximum.accumulate(capture.carriage_m), capture.line(line)
    for x in paired.missed_s.tolist():
        at = min(int(np.searchsorted(along_m, x)), level.size - 1)
        if level[at]:
            tally.extra.append(each.discrepancy(say("{name} is held past its interval", name=name), x))
        elif level[np.searchsorted(capture.slow_time_s, capture.event_s("start")) : at].any():
            tally.missed.append(each.discrepancy(say("{name} ended before this crossing", name=name), x))
    tally.delays += [offset(say("the end of {name}", name=name), *answer) for answer in paired.answered]


def _offset(each: DecodedPass, relative: Budget, name: str, due_m: float, late_m: float) -> MeasuredValue:
    read, size_mm = min(each.reads, key=lambda read: abs(read.position_m - due_m)), abs(late_m) * 1e3
    budget = terms.noise(read.noise_m * 1e3, NOISE_DOF) | scaled(relative, size_mm)
    budget |= terms.line_sampling(each.capture.slow_rate_hz, read.speed_m_s * 1e3)
    late, early = (
        say("{name} is {mm:.1f} mm late", name=name, mm=size_mm),
        say("{name} is {mm:.1f} mm early", name=name, mm=size_mm),
    )
    at = each.discrepancy(late if late_m > 0 else early, read.position_m)
    return MeasuredValue(size_mm, budget, at.where, at.position_m)
