"""Causes of a FAIL in `address`."""

from collections.abc import Iterator, Sequence

import numpy as np

from fixtures.systems.address.antennas import NAMES
from procedures.decoders.reversals import referenced
from procedures.diagnosis import crossed_line as line
from procedures.diagnosis.crossed_line import LOST_DB
from procedures.framework.diagnosis import Cause, Evidence
from procedures.systems.address.decoding import DecodedPass, decode_pass
from procedures.systems.address.prediction import Prediction
from procedures.systems.address.readings import SIGNALS
from reports.phrases import say

MISPLACED_ANTENNA = Cause(
    say("an antenna at the wrong spacing"),
    say("that antenna's bracket"),
    say("measure from its centre to the reference antenna's"),
)
STUCK_STAGE = Cause(
    say("a stuck stage in the shift register"),
    say("that stage of the register"),
    say("shift ones and then zeros through, and probe each stage"),
)
OPEN_GATE_INPUT = Cause(
    say("an open input on an address's gate"),
    say("the wiring from the register to that gate"),
    say("check each of the gate's inputs for continuity to its stage"),
)
STUCK_OUTPUT = Cause(
    say("a stuck address output"),
    say("that address's gate and output driver"),
    say("load its address, and probe the gate"),
)

_LEVEL, _SPACING = "address_level_error_max_db", "address_spacing_error_max_mm"
_COUNT, _BITS, _POSITION = "address_count_errors", "address_bit_errors", "address_position_error_max_mm"
_MISSED, _EXTRA = "count_pulses_missed", "count_pulses_extra"
_OFFSETS = "count_pulse_offset_max_mm", "address_output_offset_max_mm"
_OUTPUTS = "address_outputs_missed", "address_outputs_extra"


def diagnose(seen: Evidence) -> Iterator[Cause]:
    drawing = seen.drawing
    drawn = {
        gap_mm: Prediction(drawing, seen.settings.drive_v, gap_mm / 1e3) for gap_mm in seen.settings.gaps_mm
    }
    passes = [decode_pass(drawn[each.notes["gap_mm"]], each) for each in seen.data.named("pass")]
    crossings_m = drawing.line.crossings_m
    if signals := list(_signals(seen, passes[0])):
        yield from signals
    elif seen.failed(_COUNT):
        yield from line.miscounted([np.array([r.position_m for r in p.reads]) for p in passes], crossings_m)
    elif seen.failed(_SPACING):
        yield MISPLACED_ANTENNA.whole(seen.results[_SPACING].where, "address_bit_margin_min")
    elif seen.failed(_POSITION):
        errors_mm = np.full(crossings_m.size, np.nan)
        for index, read in passes[0].placed.items():
            errors_mm[index] = read.error_m * 1e3
        yield from line.misplaced(errors_mm, crossings_m, _POSITION)
    elif seen.passed(_COUNT, _BITS):
        yield from _receiver(seen, passes)


def _signals(seen: Evidence, shown: DecodedPass) -> Iterator[Cause]:
    """The line's current, and each antenna's level and phase over the whole pass."""
    capture = shown.capture
    x, drawn = shown.drawn.x, shown.drawn.volts
    along_m, current = np.maximum.accumulate(capture.position_m), capture.phasor("line_current")
    current_db = 20 * float(np.log10(np.abs(current).mean() / drawn["line_current"][0] + 1e-9))
    if seen.failed(_LEVEL) and abs(current_db) > seen.limit(_LEVEL):
        cause = line.BROKEN_LINE if current_db < -LOST_DB else line.LINE_RESISTANCE
        yield cause.whole(say("the line's current is {db:+.1f} dB from the drawing", db=current_db), _LEVEL)
        return
    for name in NAMES:
        # An induced voltage is in quadrature with the current that makes it.
        volts = np.interp(x, along_m, referenced(capture.phasor(name), current) / 1j)
        shape = shown.drawn.signal_v(name, x).real
        strong = drawn[name] > drawn[name].max() / 2
        gains = volts[strong] / (np.sign(shape) * drawn[name])[strong]
        level_db = 20 * float(np.log10(np.median(np.abs(gains)) + 1e-9))
        # Squaring hides the sign, which a missing or a stray crossing reverses over part of the pass.
        phase_deg = float(np.angle(np.sum(gains**2), deg=True)) / 2
        if seen.failed(_LEVEL) and abs(level_db) > 0.75 * seen.limit(_LEVEL):
            yield line.antenna_fault(say("{name} antenna", name=SIGNALS[name]), level_db, phase_deg, _LEVEL)
        elif seen.failed(_COUNT, _BITS) and np.mean(gains.real < 0) > 0.97:
            yield line.antenna_fault(
                say("{name} antenna", name=SIGNALS[name]), level_db, 180.0, _BITS, "address_bit_margin_min"
            )


def _receiver(seen: Evidence, passes: Sequence[DecodedPass]) -> Iterator[Cause]:
    """The reference decoder read every crossing and bit, so the fault is in the unit's own receiver."""
    late_mm = seen.value(_OFFSETS[0])
    if seen.failed(_EXTRA):
        yield line.NOISY_RECEIVER.whole(
            say("{count:.0f} extra count pulses, on clean signals", count=seen.value(_EXTRA)), _EXTRA
        )
    elif seen.failed(_OFFSETS[0]) and late_mm > 0 and seen.passed(_MISSED):
        yield line.SLOW_RECEIVER.whole(
            say("every crossing is counted, but up to {late_mm:.1f} mm late", late_mm=late_mm), *_OFFSETS
        )
    elif seen.failed(_MISSED):
        yield from _missed_pulses(seen, passes)
    elif seen.failed(*_OUTPUTS):
        yield from _logic(seen, passes)


def _missed_pulses(seen: Evidence, passes: Sequence[DecodedPass]) -> Iterator[Cause]:
    """Too little gain loses pulses at the widest gap, and a slow filter loses them at the top speed."""
    lost = [each for each in passes if each.capture.edges_s("count").size < len(each.reads)]
    speeds, gaps = {each.capture.notes["speed_m_s"] for each in lost}, {each.gap_mm for each in lost}
    signs = say("{count:.0f} count pulses are missed, on good signals", count=seen.value(_MISSED))
    by_speed = min(seen.settings.speeds_m_s) not in speeds and min(seen.settings.gaps_mm) in gaps
    if by_speed:
        yield line.SLOW_RECEIVER.whole(say("{signs}, at every gap but only at speed", signs=signs), _MISSED)
        return
    yield line.DEAF_RECEIVER.whole(signs, _MISSED)
    if len(seen.settings.speeds_m_s) == 1:
        yield line.SLOW_RECEIVER.whole(say("the plan has one speed, so this cannot be ruled out"))


def _logic(seen: Evidence, passes: Sequence[DecodedPass]) -> Iterator[Cause]:
    """Try each single fault of the register and the gates, and give those that would make the outputs seen."""
    drawing, stages = seen.drawing, seen.drawing.code.stages
    names, held, shown = list(drawing.outputs), [], []
    for each in passes:
        # Each output is read midway between two crossings, and before the first.
        times_s = [each.capture.event_s("start"), *(read.crossing.time_s for read in each.reads)]
        samples = np.searchsorted(each.capture.slow_time_s, np.convolve(times_s, [0.5, 0.5], "valid"))
        held += ["0" * stages, *(read.register for read in each.reads[:-1])]
        shown.append([each.capture.line(drawing.outputs[name])[samples] for name in names])
    outputs = np.concatenate(shown, axis=1)  # [address, interval]
    register = np.array([list(bits) for bits in held]) == "1"  # [interval, stage]
    wanted = np.array([list(drawing.addresses[name].bits) for name in names]) == "1"  # [address, stage]
    agree = register == wanted[:, None]
    wrong = np.flatnonzero((agree.all(axis=2) != outputs).any(axis=1))
    for stage in range(stages):
        for level in (False, True):
            stuck = register.copy()
            stuck[:, stage:] = level  # the later stages are fed from it
            if wrong.size and np.array_equal((stuck == wanted[:, None]).all(axis=2), outputs):
                signs = say(
                    "the outputs are just those of a register with this stage held at {level:d}", level=level
                )
                yield STUCK_STAGE.at(say("stage {stage}", stage=stage + 1), None, signs)
    for index in wrong if wrong.size == 1 else ():
        if outputs[index].all() or not outputs[index].any():
            yield STUCK_OUTPUT.at(
                say("output {address}", address=names[index]),
                None,
                say("it never changes, and the others are right"),
            )
            return
        for stage in range(stages):
            if np.array_equal(np.delete(agree[index], stage, axis=1).all(axis=1), outputs[index]):
                signs = say(
                    "it answers as if it ignored stage {stage}, and the others are right", stage=stage + 1
                )
                yield OPEN_GATE_INPUT.at(
                    say("the gate of address {address}", address=names[index]), None, signs
                )
