"""The unit's reversal pulses and code outputs against the reference decoder."""

from collections.abc import Sequence

import numpy as np

from fixtures.physics.field import Floats
from fixtures.systems.point_code import Drawing
from procedures.acquisition.capture import Capture
from procedures.framework.system import UNWIRED, LeftOut
from procedures.metrology.accuracy import rectangular
from procedures.metrology.dut_outputs import Comparison, compare
from procedures.metrology.measurement import MeasuredValue, MeasurementSpec
from procedures.metrology.worst_case import largest
from procedures.systems.point_code.reading import STEP_OVER_NOISE, Reading

_BY_LINE = {
    "reversal": (
        MeasurementSpec("code_pulses_missed", "Unit's reversal pulses missed"),
        MeasurementSpec("code_pulses_extra", "Unit's reversal pulses extra or stuck"),
        MeasurementSpec("code_pulse_delay_max_ms", "Unit's reversal pulse, late or early by", "ms"),
    ),
    "code_valid": (
        MeasurementSpec("code_outputs_missed", "Unit's code outputs missed"),
        MeasurementSpec("code_outputs_extra", "Unit's code outputs extra, wrong or stuck"),
        MeasurementSpec("code_output_delay_max_ms", "Unit's code output, late or early by", "ms"),
    ),
}
QUANTITIES = tuple(quantity for group in _BY_LINE.values() for quantity in group)
_WINDOW = 0.45  # of the shortest time between reversals: an edge further off answers something else


def quantities(drawing: Drawing) -> tuple[MeasurementSpec, ...]:
    return tuple(q for line, group in _BY_LINE.items() if line in drawing.wiring.clocked for q in group)


def omissions(drawing: Drawing) -> list[LeftOut]:
    return [
        (quantity, f"the unit's {line} output is {UNWIRED}")
        for line, group in _BY_LINE.items()
        if line not in drawing.wiring.clocked
        for quantity in group
    ]


def _since_setting_off(capture: Capture, line: str) -> Floats:
    edges_s = capture.edges_s(line)
    return edges_s[edges_s >= capture.event_s("set off")]


def words(capture: Capture) -> list[tuple[float, str]]:
    """Each code that the unit gave: when `code_valid` rose, and `code_data` at each clock until it fell."""
    clocks_s, falls_s = capture.edges_s("code_clock"), capture.edges_s("code_valid", rising=False)
    bits = capture.line("code_data")[np.searchsorted(capture.slow_time_s, clocks_s)]
    given = []
    for rise_s in _since_setting_off(capture, "code_valid").tolist():
        during = (clocks_s >= rise_s) & (clocks_s <= falls_s[falls_s > rise_s].min(initial=np.inf))
        given.append((rise_s, "".join(str(int(bit)) for bit in bits[during])))
    return given


def _stuck_s(capture: Capture, line: str) -> list[float]:
    """The ends of a pass lie on plain track, so an output that is high at either has stuck."""
    level, time_s = capture.line(line), capture.slow_time_s
    ends = (int(np.searchsorted(time_s, capture.event_s("set off"))), -1)
    return [float(time_s[end]) for end in ends if level[end]]


def _compare(reading: Reading, line: str) -> Comparison:
    window_s = _WINDOW * float(np.diff(reading.reversals_s).min(initial=1.0))
    if line == "reversal":
        edges_s = _since_setting_off(reading.capture, line)
        return compare(reading.reversals_s, edges_s, early_s=window_s, late_s=window_s)
    given, true = words(reading.capture), {code.bits for code in reading.codes}
    right_s, wrong_s = ([at for at, word in given if (word in true) == wanted] for wanted in (True, False))
    found = compare([code.end_s for code in reading.codes], right_s, early_s=window_s, late_s=window_s)
    return Comparison(found.events_s, found.delays_s, np.sort(np.concatenate([found.extra_s, wrong_s])))


def judge(drawing: Drawing, readings: Sequence[Reading]) -> dict[str, MeasuredValue]:
    figures = {}
    for line, (missed, extra, delay) in _BY_LINE.items():
        if line not in drawing.wiring.clocked:
            continue
        compared = [(reading, _compare(reading, line)) for reading in readings]
        events = sum(found.events_s.size for _, found in compared)
        figures[missed.name] = _count([(r, at) for r, found in compared for at in found.missed_s], events)
        figures[extra.name] = _count(
            [(r, at) for r, found in compared for at in (*found.extra_s, *_stuck_s(r.capture, line))], events
        )
        figures[delay.name] = largest(
            (
                _delay(reading, event_s, delay_s)
                for reading, found in compared
                for event_s, delay_s in zip(found.events_s, found.delays_s, strict=True)
                if not np.isnan(delay_s)
            ),
            "the unit answered nothing that the reference decoder found",
        )
        for reading, found in compared:
            if not found.events_s.size:
                why = f"the reference decoder found nothing to compare with, {reading.label}"
                figures[missed.name] = MeasuredValue(None, where=why)
    return figures


def _count(faults: Sequence[tuple[Reading, float]], events: int) -> MeasuredValue:
    if not faults:
        return MeasuredValue(0, where=f"against {events} from the reference decoder")
    reading, time_s = faults[0]
    at_m = reading.position_m(time_s)
    return MeasuredValue(len(faults), {}, f"the first at {at_m * 1e3:.0f} mm, {reading.label}", at_m)


def _delay(reading: Reading, event_s: float, delay_s: float) -> MeasuredValue:
    budget = {
        "noise": 1e3 * float(np.interp(event_s, reading.reversals_s, reading.uncertainties_s)),
        "sampling": rectangular(500 / reading.capture.slow_rate_hz),
    }
    if "means_m_s" in reading.capture.notes:
        budget["speed step"] = STEP_OVER_NOISE * budget["noise"]
    at_m = reading.position_m(event_s)
    where = f"{'late' if delay_s >= 0 else 'early'} at {at_m * 1e3:.0f} mm, {reading.label}"
    return MeasuredValue(1e3 * abs(delay_s), budget, where, at_m)
