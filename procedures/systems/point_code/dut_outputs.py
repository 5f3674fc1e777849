"""The DUT's reversal pulses and code outputs against the reference decoder."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from fixtures.systems.point_code import Drawing
from procedures.acquisition.capture import Capture
from procedures.decoders.null_fit import NOISE_DOF
from procedures.framework.track import edges_between
from procedures.metrology import terms
from procedures.metrology.dut_outputs import Comparison, OutputTally, compare
from procedures.metrology.measurement import MeasuredValue, MeasurementSpec, count_spec, no_value, size_spec
from procedures.systems.point_code.decoding import DecodedPass
from reports.phrases import say

BY_LINE = {
    "reversal": (
        count_spec("code_pulses_missed", say("Unit's reversal pulses missed")),
        count_spec("code_pulses_extra", say("Unit's reversal pulses extra or stuck")),
        size_spec("code_pulse_delay_max_ms", say("Unit's reversal pulse, late or early by"), "ms"),
    ),
    "code_valid": (
        count_spec("code_outputs_missed", say("Unit's code outputs missed")),
        count_spec("code_outputs_extra", say("Unit's code outputs extra, wrong or stuck")),
        size_spec("code_output_delay_max_ms", say("Unit's code output, late or early by"), "ms"),
    ),
}
_WINDOW = 0.45  # of the shortest time between reversals: an edge further than this from an event is extra


def words(capture: Capture) -> list[tuple[float, str]]:
    """Each code that the DUT gave: when `code_valid` rose, and `code_data` at each clock until it fell."""
    clocks_s, falls_s = capture.edges_s("code_clock"), capture.edges_s("code_valid", rising=False)
    bits = capture.line("code_data")[np.searchsorted(capture.slow_time_s, clocks_s)]
    given = []
    for rise_s in edges_between(capture, "code_valid", capture.event_s("set off")).tolist():
        during = (clocks_s >= rise_s) & (clocks_s <= falls_s[falls_s > rise_s].min(initial=np.inf))
        given.append((rise_s, "".join(str(int(bit)) for bit in bits[during])))
    return given


def _stuck_s(capture: Capture, line: str) -> list[float]:
    """The ends of a pass lie on plain track, so an output that is high at either has stuck."""
    level, time_s = capture.line(line), capture.slow_time_s
    ends = (int(np.searchsorted(time_s, capture.event_s("set off"))), -1)
    return [float(time_s[end]) for end in ends if level[end]]


def compare_line(decoded: DecodedPass, line: str) -> Comparison:
    window_s = _WINDOW * float(np.diff(decoded.reversals_s).min(initial=1.0))
    if line == "reversal":
        edges_s = edges_between(decoded.capture, line, decoded.capture.event_s("set off"))
        return compare(decoded.reversals_s, edges_s, early_s=window_s, late_s=window_s)
    given, true = words(decoded.capture), {code.bits for code in decoded.codes}
    right_s, wrong_s = ([at for at, word in given if (word in true) == wanted] for wanted in (True, False))
    times_s = decoded.reversals_s
    ends_s = [times_s[np.abs(times_s - code.end_s).argmin()] for code in decoded.codes]
    found = compare(ends_s, right_s, early_s=window_s, late_s=window_s)
    return Comparison(found.events_s, found.delays_s, np.sort(np.concatenate([found.extra_s, wrong_s])))


def output_values(drawing: Drawing, passes: Sequence[DecodedPass]) -> dict[MeasurementSpec, MeasuredValue]:
    values: dict[MeasurementSpec, MeasuredValue] = {}
    for line, specs in BY_LINE.items():
        if line not in drawing.wiring.clocked:
            continue
        tally, empty = OutputTally(), {}
        for each in passes:
            found = compare_line(each, line)
            tally.add(say("{line} edge", line=line), found, each.discrepancy, partial(_delay, each))
            tally.extra += [
                each.discrepancy(say("{line} stuck high", line=line), at)
                for at in _stuck_s(each.capture, line)
            ]
            if not found.events_s.size:
                why = say("the reference decoder found nothing to compare with, {run}", run=each.label)
                empty[specs[0]] = no_value(why)
        values |= tally.values(specs) | empty
    return values


def _delay(decoded: DecodedPass, name: str, event_s: float, delay_s: float) -> MeasuredValue:
    budget = terms.noise(
        1e3 * float(np.interp(event_s, decoded.reversals_s, decoded.uncertainties_s)), NOISE_DOF
    )
    budget |= terms.line_sampling(decoded.capture.slow_rate_hz, 1e3)
    at = decoded.discrepancy(say("late") if delay_s >= 0 else say("early"), event_s)
    return MeasuredValue(1e3 * abs(delay_s), budget, at.where, at.position_m)
