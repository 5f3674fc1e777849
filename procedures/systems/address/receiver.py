"""The unit's own count pulses and address outputs, against the reference decoder."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

from fixtures.physics.field import Floats
from fixtures.systems.address import Drawing
from procedures.framework.system import UNWIRED, LeftOut
from procedures.metrology.accuracy import rectangular
from procedures.metrology.measurement import MeasuredValue, MeasurementSpec
from procedures.metrology.worst_case import largest
from procedures.systems.address.reading import Fault, Pass, matched, place, tally

PULSES = (
    MeasurementSpec("count_pulses_missed", "Count pulses missed"),
    MeasurementSpec("count_pulses_extra", "Count pulses where there is no crossing"),
    MeasurementSpec("count_pulse_offset_max_mm", "Count pulse late or early", "mm"),
)
GATES = (
    MeasurementSpec("address_outputs_missed", "Address outputs missed"),
    MeasurementSpec("address_outputs_extra", "Address outputs given or held where they are not due"),
    MeasurementSpec("address_output_offset_max_mm", "Address output late or early", "mm"),
)
_MOST_NAMED = 12  # of the addresses without an output, so that page one of a certificate holds them


@dataclass
class Answers:
    """How one kind of output answered on all the passes."""

    due: int = 0
    missed: list[Fault] = field(default_factory=list)
    extra: list[Fault] = field(default_factory=list)
    offsets: list[MeasuredValue] = field(default_factory=list)


def quantities(drawing: Drawing) -> tuple[MeasurementSpec, ...]:
    return (*(PULSES if "count" in drawing.wiring.clocked else ()), *(GATES if drawing.outputs else ()))


def omissions(drawing: Drawing) -> Iterator[LeftOut]:
    if "count" not in drawing.wiring.clocked:
        yield from ((quantity, f"the receiver's count output is {UNWIRED}") for quantity in PULSES)
    if not drawing.outputs:
        yield from ((quantity, f"the receiver's address outputs are {UNWIRED}") for quantity in GATES)
    elif unwired := [name for name in drawing.addresses if name not in drawing.outputs]:
        more = f" and {len(unwired) - _MOST_NAMED} more" * (len(unwired) > _MOST_NAMED)
        yield f"The receiver's output for address {', '.join(unwired[:_MOST_NAMED])}{more}", UNWIRED


def check_outputs(drawing: Drawing, passes: list[Pass]) -> dict[tuple[MeasurementSpec, ...], Answers]:
    pulses, gates = Answers(), Answers()
    for each in passes:
        shifts_m = _shifts_m(drawing, each)
        if "count" in drawing.wiring.clocked:
            _rises(drawing, each, "count", "pulse", shifts_m, pulses)
        for name, output in drawing.outputs.items():
            held = np.array(
                [read.register == drawing.addresses[name].bits for read in each.reads], dtype=bool
            )
            what = f"output {name}"
            _rises(drawing, each, output, what, shifts_m[held], gates)
            _falls(drawing, each, output, what, shifts_m[1:][held[:-1]], gates)
            if held[-1:].any() and (ends_m := _edges_m(each, output, rising=False)).size:
                gates.missed += [Fault(each, x, f"{what} ended early") for x in ends_m[ends_m > shifts_m[-1]]]
    wired = quantities(drawing)
    return {kind: answers for kind, answers in ((PULSES, pulses), (GATES, gates)) if kind[0] in wired}


def figures(
    drawing: Drawing, passes: list[Pass], checked: Mapping[tuple[MeasurementSpec, ...], Answers]
) -> dict[MeasurementSpec, MeasuredValue]:
    found = {}
    for (missed, extra, offset), answers in checked.items():
        due = f"{answers.due} due on {len(passes)} passes"
        found[missed] = tally(drawing, passes, answers.missed, due)
        if not answers.due and found[missed].value is not None:
            found[missed] = MeasuredValue(
                None, where="the reference decoder read none of the wired addresses"
            )
        found[extra] = tally(drawing, passes, answers.extra, due)
        found[offset] = largest(answers.offsets, "the receiver never answered where it should")
    return found


def _shifts_m(drawing: Drawing, each: Pass) -> Floats:
    """Where a perfect receiver shifts: as the antennas come into opposite phase, or on an upright coil's peak."""
    if drawing.antennas.upright:
        return np.array([read.position_m for read in each.reads])
    return each.capture.position_at(np.array([read.crossing.opens_s for read in each.reads]))


def _start_s(each: Pass) -> float:
    return each.capture.event_s("start")


def _edges_m(each: Pass, line: str, *, rising: bool) -> Floats:
    edges_s = each.capture.edges_s(line, rising=rising)
    return each.capture.position_at(edges_s[edges_s > _start_s(each)])


def _rises(drawing: Drawing, each: Pass, line: str, what: str, due_m: Floats, answers: Answers) -> None:
    capture = each.capture
    paired = matched(drawing, due_m, _edges_m(each, line, rising=True))
    answers.due += due_m.size
    answers.missed += [Fault(each, x, f"no {what}") for x in paired.missed_s.tolist()]
    if capture.line(line)[np.searchsorted(capture.slow_time_s, _start_s(each)) - 1]:
        answers.extra.append(Fault(each, drawing.pass_m[0], f"{what} is high on plain track before the pass"))
    answers.extra += [Fault(each, x, f"an extra {what}") for x in paired.extra_s.tolist()]
    answers.offsets += _offsets(drawing, each, what, paired.events_s, paired.delays_s)


def _falls(drawing: Drawing, each: Pass, line: str, what: str, due_m: Floats, answers: Answers) -> None:
    """An address must last until the next crossing, and no longer."""
    capture = each.capture
    paired = matched(drawing, due_m, _edges_m(each, line, rising=False))
    along_m, level = np.maximum.accumulate(capture.carriage_m), capture.line(line)
    for x in paired.missed_s.tolist():
        at = min(int(np.searchsorted(along_m, x)), level.size - 1)
        if level[at]:
            answers.extra.append(Fault(each, x, f"{what} is held past its interval"))
        elif level[np.searchsorted(capture.slow_time_s, _start_s(each)) : at].any():
            answers.missed.append(Fault(each, x, f"{what} ended before this crossing"))
    answers.offsets += _offsets(drawing, each, f"the end of {what}", paired.events_s, paired.delays_s)


def _offsets(drawing: Drawing, each: Pass, what: str, due_m: Floats, late_m: Floats) -> list[MeasuredValue]:
    found = []
    for x, late_mm in zip(due_m.tolist(), (late_m * 1e3).tolist(), strict=True):
        if not np.isnan(late_mm):
            read = min(each.reads, key=lambda read: abs(read.position_m - x))
            budget = {
                "noise": read.noise_m * 1e3,
                "line sampling": rectangular(read.speed_m_s / each.capture.slow_rate_hz * 1e3 / 2),
            }
            how = f"{abs(late_mm):.1f} mm {'late' if late_mm > 0 else 'early'}"
            where = f"{place(drawing, read.position_m)}, {what} is {how}: {each.label}"
            found.append(MeasuredValue(abs(late_mm), budget, where, read.position_m))
    return found
