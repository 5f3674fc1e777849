"""Causes of a FAIL in `point-code`."""

from collections.abc import Iterator, Sequence

import numpy as np

from procedures.diagnosis import crossed_line as line
from procedures.diagnosis.crossed_line import LOST_DB
from procedures.framework.diagnosis import Cause, Evidence
from procedures.systems.point_code import motion
from procedures.systems.point_code.decoding import DecodedPass, decode_pass
from procedures.systems.point_code.dut_outputs import compare_line, words
from reports.phrases import say

NOISY_LINK = Cause(
    say("noise around the data carrier"),
    say("the receiving amplifier, its supply and its screening"),
    say("switch the carriers off, and look at the amplifier's output near f1"),
)
MISTRIMMED = Cause(
    say("a receiver whose phase trim is wrong, or whose detector is dead"),
    say("the receiver's phase trimmer and discriminator"),
    say("stand between two crossings, and turn the trimmer for the largest output of the discriminator"),
)
THRESHOLD = Cause(
    say("a wrong threshold between short and long intervals"),
    say("the receiver's interval comparator"),
    say(
        "feed it pulses, and find the ratio of intervals at which a 0 becomes a 1: 1.5, or 0.75 after a long one"
    ),
)
STUCK_BIT = Cause(
    say("a stuck bit in the code output"),
    say("that stage of the receiver's output register"),
    say("read out a code with a 0 there, and one with a 1"),
)
DEMODULATOR = Cause(
    say("a data demodulator that misreads a good signal"),
    say("the demodulator's delay line, its setting of phases and its output lines"),
    say("send a plain carrier, and adjust the delay line until the phase detector reads no step"),
)
SLOW_DATA = Cause(
    say("a data demodulator whose output is late"),
    say("the demodulator's filter and output buffer"),
    say("send one step of phase, and time the output on a scope"),
)

_LEVELS = {"data": "data_level_error_db", "code": "code_level_error_db"}
_LOST = {
    "data": say("the data line's carrier is lost, and only that"),
    "code": say("the code line's carrier is lost, and only that"),
}
_REVERSALS, _POSITION = "code_reversal_errors", "code_position_error_max_mm"
_SHAPE = (
    "code_envelope_low",
    "code_envelope_high",
    "code_margin_after_short_pct",
    "code_margin_after_long_pct",
)
_DATA = "data_frames_lost_pct", *(f"data_error_bound_{phases}_phase" for phases in (2, 4, 8))
_MISSED, _EXTRA, _DELAY = "code_pulses_missed", "code_pulses_extra", "code_pulse_delay_max_ms"
_LEAST_SHIFT_MM = 1.0  # less than this does not explain a code that is hard to read


def diagnose(seen: Evidence) -> Iterator[Cause]:
    drawing = seen.drawing
    lost = [name for name, level in _LEVELS.items() if seen.failed(level) and seen.value(level) > LOST_DB]
    if len(lost) == len(_LEVELS):
        yield line.DEAD_ANTENNA.whole(say("both carriers are lost"), *_LEVELS.values())
    elif lost:
        yield line.BROKEN_LINE.whole(_LOST[lost[0]], _LEVELS[lost[0]])
    if lost:
        return
    passes = [decode_pass(drawing, each, seen.data.version) for each in seen.data.captures.values()]
    faults = list(_crossings(seen, passes))
    yield from faults
    # The error rate's bound also fails if a pass carried too few bits, and then no error has a place.
    erred = any(seen.failed(name) and seen.results[name].position_m is not None for name in _DATA[1:])
    if (erred or seen.value(_DATA[0]) > seen.limit(_DATA[0])) and seen.passed(_LEVELS["code"]):
        yield NOISY_LINK.whole(say("bits are misread, though the carrier is there"), *_DATA)
    elif all(map(seen.failed, _LEVELS.values())) and not faults:
        yield line.ANTENNA_LEVEL.whole(say("the levels of both carriers are wrong"))
    elif not faults and seen.passed(_REVERSALS, "code_read_errors"):
        yield from _receiver(seen, passes)
    if seen.passed(_LEVELS["data"]) and not erred:
        if seen.failed(name := "data_output_error_rate"):
            yield DEMODULATOR.whole(say("the reference receiver reads the bits that the unit does not"), name)
        elif seen.failed(name := "data_output_delay_ms"):
            yield SLOW_DATA.whole(say("its bits are right, but {ms:.1f} ms late", ms=seen.value(name)), name)


def _crossings(seen: Evidence, passes: Sequence[DecodedPass]) -> Iterator[Cause]:
    drawing, steady = seen.drawing, passes[0]
    if seen.failed(_REVERSALS):
        found_m = [p.capture.position_at(p.reversals_s) + drawing.antenna.ahead_mm / 1e3 for p in passes]
        yield from line.miscounted(found_m, drawing.line.crossings_m)
    elif seen.failed(_POSITION, *_SHAPE) and steady.intervals:
        drawn_m = drawing.antenna.coupling(drawing.line).nulls_m(
            motion.crossings_m(drawing, "forward"), steady.capture.notes["gap_mm"] / 1e3
        )
        errors_mm = 1e3 * (np.sort(steady.capture.position_at(steady.reversals_s)) - drawn_m)
        if seen.failed(_POSITION) or np.abs(errors_mm).max() > _LEAST_SHIFT_MM:
            yield from line.misplaced(errors_mm, drawing.line.crossings_m, _POSITION)


def _typical_delay_ms(passes: Sequence[DecodedPass]) -> float:
    delays_s = [delay_s for each in passes for _, delay_s in compare_line(each, "reversal").answered]
    return 1e3 * float(np.median(delays_s)) if delays_s else np.inf


def _receiver(seen: Evidence, passes: Sequence[DecodedPass]) -> Iterator[Cause]:
    """The reference decoder read every code, so the fault is in the unit's own receiver."""
    missed, extra, delay_ms = map(seen.value, (_MISSED, _EXTRA, _DELAY))
    if seen.failed(_MISSED) and missed > 2 * extra and not delay_ms > 2 * seen.limit(_DELAY):
        yield MISTRIMMED.whole(
            say("{count:.0f} reversal pulses are missed, on good signals", count=missed), _MISSED
        )
    elif seen.failed(_EXTRA) and extra > 2 * missed:
        yield line.NOISY_RECEIVER.whole(
            say("{count:.0f} extra reversal pulses, on clean signals", count=extra), _EXTRA
        )
    elif seen.failed(_DELAY) and _typical_delay_ms(passes) < delay_ms / 2:
        # A slow filter delays every pulse alike. A weak discriminator is late only where its reference wanders.
        yield MISTRIMMED.whole(
            say("most pulses are prompt, but some are {ms:.1f} ms late", ms=delay_ms), _DELAY
        )
    elif seen.failed(_DELAY):
        signs = say("its pulses are up to {ms:.1f} ms late", ms=delay_ms)
        yield line.SLOW_RECEIVER.whole(signs, _DELAY, "code_output_delay_max_ms")
    elif seen.failed("code_outputs_missed", "code_outputs_extra") and seen.passed(_MISSED, _EXTRA):
        given = [([word for _, word in words(each.capture)], each.expected) for each in passes]
        right = sum(got == [due] for got, due in given)
        if all(list(map(len, got)) == [len(due)] for got, due in given):
            wrong = {(at, bit) for got, due in given for at, bit in enumerate(got[0]) if bit != due[at]}
            if len(wrong) == 1:
                at, bit = wrong.pop()
                yield STUCK_BIT.at(
                    say("bit {place}", place=at + 1),
                    None,
                    say("it is always {bit}, and every other bit is right", bit=bit),
                )
                return
        if any(got for got, _ in given) and right < len(given):
            signs = say(
                "the pulses are right, but the code is right on only {right} of {passes} passes",
                right=right,
                passes=len(given),
            )
            yield THRESHOLD.whole(signs)
