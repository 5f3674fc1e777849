"""Causes of a FAIL in `speed`."""

import math
from collections.abc import Iterator

import numpy as np

from procedures.decoders.errors import NoSignal
from procedures.decoders.reversals import find_reversals
from procedures.diagnosis import crossed_line as line
from procedures.diagnosis.crossed_line import LOST_DB, is_everywhere
from procedures.framework.diagnosis import Cause, Evidence
from procedures.framework.track import edges_between
from procedures.systems.speed import preflight
from procedures.systems.speed.config import SETTLE_S, Config, setup_of
from procedures.systems.speed.decoding import carrier_level, discriminated, gap_at
from procedures.systems.speed.plots import LINE_NAMES
from reports.phrases import say

TRANSMITTER_GAIN = Cause(
    say("a transmitter that drives the wrong current"),
    say("the transmitter's output stage and gain setting, and the antenna's lead"),
    say("measure the antenna's current with a clamp, at a known input"),
)
UNLOCKED = Cause(
    say("carriers out of lock"),
    say("the transmitter's locking loop for f2"),
    say("trigger a scope on f1: f2 should stand still"),
)
DISTORTION = Cause(
    say("a transmitter that distorts"),
    say("the transmitter's output stage and its bias"),
    say("send f1 alone, and look for its second harmonic in the antenna's current"),
)
ALARM_INVERTED = Cause(
    say("an overspeed output that is inverted or stuck high"),
    say("the overspeed output's driver and wiring"),
    say("measure the output with the vehicle at rest: it should be low"),
)
ALARM_THRESHOLD = Cause(
    say("a speed meter whose clock or overspeed setting is off"),
    say("the meter's clock and its overspeed setting"),
    say("measure the clock with a counter"),
)
LONG_PULSE = Cause(
    say("a reversal pulse that is too long"),
    say("the timing parts of the reversal pulse's one-shot"),
    say("measure the pulse's width on a scope"),
)

_MISSED, _EXTRA = ("speed_outputs_missed", "full_speed_missed"), ("speed_outputs_extra", "full_speed_extra")
_LATE = "speed_outputs_late_mm", "full_speed_late_mm"
_READING = "speed_reading_error_max_pct", "full_speed_reading_error_max_pct"
_ALARMS = "speed_alarm_errors", "full_speed_alarm_errors"
_TIMING = "speed_error_max_pct", "speed_changing_gap_error_pct"


def diagnose(seen: Evidence) -> Iterator[Cause]:
    config = preflight.checked_config(seen.settings, seen.drawing)
    if at_rest := list(_at_rest(seen, config)):
        yield from at_rest
    elif seen.failed(*_TIMING):
        yield from _crossings(seen, config)
    elif seen.passed(_TIMING[0]):
        yield from _meter(seen, config)


def _at_rest(seen: Evidence, config: Config) -> Iterator[Cause]:
    capture, drawing = seen.data.named("rest")[0], config.drawing
    amps = carrier_level(capture, "antenna_current", 0)[0] / drawing.transmitter.monitor_ohm
    if seen.failed("speed_antenna_current_error_db"):
        drawn_a = carrier_level(capture, "exciter", 0)[0] * drawing.transmitter.amps_per_volt
        error_db = 20 * math.log10(amps / drawn_a)
        yield TRANSMITTER_GAIN.whole(
            say("the antenna's current is {db:+.1f} dB from the drawing", db=error_db)
        )
        if error_db < -LOST_DB:
            return
    if seen.failed(level := "speed_line_level_error_db"):
        at = capture.tones_hz[0], config.static_m, config.settings.gaps_mm[0] / 1e3
        errors_db = {
            name: 20
            * math.log10(carrier_level(capture, name, 0)[0] / abs(amps * drawing.transfer_ohm(name, *at)))
            for name in drawing.lines
            if name in capture.signals
        }
        name = max(errors_db, key=lambda name: abs(errors_db[name]))
        if is_everywhere(list(errors_db.values())):
            yield line.ANTENNA_LEVEL.whole(
                say("both lines are {db:+.1f} dB from the drawing", db=errors_db[name]), level
            )
        else:
            cause = line.BROKEN_LINE if errors_db[name] < -LOST_DB else line.LINE_RESISTANCE
            yield cause.whole(
                say(
                    "the {name} line is {db:+.1f} dB from the drawing",
                    name=LINE_NAMES[name],
                    db=errors_db[name],
                ),
                level,
            )
    if seen.failed("carrier_drift_hz"):
        yield UNLOCKED.whole(say("f2 drifts against f1 in the antenna, but not at the transmitter's input"))
    elif seen.failed("speed_harmonic_dbc"):
        yield DISTORTION.whole(
            say("f1 alone gives {dbc:.0f} dBc at f2", dbc=seen.value("speed_harmonic_dbc"))
        )


def _crossings(seen: Evidence, config: Config) -> Iterator[Cause]:
    crossings_m, found_m, errors_mm = config.drawing.crossings_m, [], []
    for capture in seen.data.named("moved"):
        try:
            times_s = find_reversals(capture.time_s, discriminated(capture)).times_s
        except NoSignal:
            return
        found_m.append(np.sort(capture.position_at(times_s)))
        if times_s.size == crossings_m.size:
            errors_mm.append(1e3 * (found_m[-1] - config.drawing.nulls_m(gap_at(capture, config.first_m))))
    if len(errors_mm) < len(found_m):
        yield from line.miscounted(found_m, crossings_m)
    elif is_everywhere(np.diff(errors_mm)):  # the same error of distance on every pass
        mean_mm = np.mean(errors_mm, axis=0)
        signs = say(
            "the nulls are {first:+.2f} and {second:+.2f} mm out on every pass",
            first=mean_mm[0],
            second=mean_mm[1],
        )
        yield line.MISPLACED_CROSSING.at(*line.crossing(crossings_m, int(np.abs(mean_mm).argmax())), signs)


def _meter(seen: Evidence, config: Config) -> Iterator[Cause]:
    """The reference decoder read the right speed, so the fault is in the unit's own meter."""
    passes = [each for each in seen.data.named("moved") if config.receives(setup_of(each))]
    wired = config.drawing.wiring.clocked
    edge = next((name for name in ("gate", "reversal") if name in wired), None)
    due = 1 if edge == "gate" else 2
    rises = np.array([edges_between(each, edge, SETTLE_S).size for each in passes] if edge else [])
    widths_ms = [
        1e3 * (falls_s[0] - rise_s)
        for each in (passes if "reversal" in wired else ())
        for rise_s in edges_between(each, "reversal", SETTLE_S)[:1]
        if (falls_s := edges_between(each, "reversal", rise_s, rising=False)).size
    ]
    drawn_ms, (moved_mm, played_mm) = config.drawing.receiver.pulse_ms, map(seen.value, _LATE)
    if seen.failed(*_EXTRA, *_READING) and (rises > due).any():
        yield line.NOISY_RECEIVER.whole(
            say("`{edge}` rises up to {count} times a pass, on clean signals", edge=edge, count=rises.max())
        )
    elif seen.failed(*_MISSED) and widths_ms and min(widths_ms) > 1.5 * drawn_ms:
        yield LONG_PULSE.whole(
            say("it lasts {ms:.0f} ms, and is drawn as {drawn_ms:g} ms", ms=min(widths_ms), drawn_ms=drawn_ms)
        )
    elif seen.failed(*_MISSED) and (rises < due).any():
        yield line.DEAF_RECEIVER.whole(
            say("the meter misses crossings even at the carriage's speed, on good signals")
        )
    elif seen.failed(*_LATE) and played_mm > 2 * moved_mm:
        signs = say(
            "the lag grows with speed, from {moved_mm:.1f} to {played_mm:.1f} mm",
            moved_mm=moved_mm,
            played_mm=played_mm,
        )
        yield line.SLOW_RECEIVER.whole(signs)
    elif seen.failed(*_LATE) and played_mm <= 2 * moved_mm:
        signs = say(
            "the meter answers {moved_mm:.1f} mm late whatever the speed, as if it waited for more signal",
            moved_mm=moved_mm,
        )
        yield line.DEAF_RECEIVER.whole(signs)
    elif seen.failed(*_ALARMS) and all(each.line("overspeed").mean() > 0.5 for each in passes):
        yield ALARM_INVERTED.whole(say("the output is high on plain track"))
    elif seen.failed(*_ALARMS) and seen.passed(*_MISSED, *_EXTRA, *_READING):
        if any(
            each.line("overspeed").any()
            for each in seen.data.captures.values()
            if "overspeed" in each.line_numbers
        ):
            yield ALARM_THRESHOLD.whole(
                say("the gate is timed rightly and the alarm works, but at the wrong speed")
            )
        else:
            yield ALARM_THRESHOLD.whole(
                say("the gate is timed rightly, but no pass raised the alarm; its output may be dead")
            )
