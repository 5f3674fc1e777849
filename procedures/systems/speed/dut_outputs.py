"""The DUT's own speed meter against the reference decoder: its reversal pulses, gate and overspeed alarm."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from procedures.decoders.null_fit import NOISE_DOF
from procedures.decoders.speed import Speed
from procedures.framework.plotting import cell
from procedures.framework.track import edges_between
from procedures.metrology import terms
from procedures.metrology.accuracy import BenchAccuracy, rectangular
from procedures.metrology.budget import Budget, effective_dof, scaled, type_a, type_b
from procedures.metrology.discrepancies import Discrepancy, count_discrepancies
from procedures.metrology.dut_outputs import Comparison, OutputTally, compare, slope_term
from procedures.metrology.measurement import MeasuredValue, MeasurementSpec, count_spec, no_value, size_spec
from procedures.metrology.worst_case import largest
from procedures.systems.speed.config import Config
from procedures.systems.speed.decoding import DecodedPass
from reports.phrases import say

# A pass this close to the overspeed threshold may rightly be flagged either way.
ALARM_DEAD_BAND = 0.005
# How far before and after a crossing an edge still counts as its answer, as shares of the crossings' spacing.
_EARLY, _LATE = 0.05, 0.2

COLUMNS = (say("Missed"), say("Extra"), say("Late by (mm)"), say("Reading error (%)"), say("Wrong alarms"))
_LINES = {"reversal": say("reversal"), "gate": say("gate"), "overspeed": say("overspeed")}
_PULSE, _OPENING, _CLOSING = say("reversal pulse"), say("gate opening"), say("gate closing")
_QUANTISED = say("half a sample of the digital input at each of the gate's edges, anew on every pass")
_EDGE_NOISE = say(
    "the scatter of this run's samples, and half a sample of the digital input, anew at every edge"
)
_REPEATS = say("the number of repeats")


class OutputMeasures(NamedTuple):
    """The five measurements of the DUT's outputs. Carriage passes and simulated passes each have a set."""

    missed: MeasurementSpec
    extra: MeasurementSpec
    late: MeasurementSpec
    reading: MeasurementSpec
    alarm: MeasurementSpec

    def wired(self, config: Config) -> tuple[MeasurementSpec, ...]:
        lines = config.drawing.wiring.clocked
        edges = "gate" in lines or "reversal" in lines
        present = (edges, edges, edges, "gate" in lines, "overspeed" in lines)
        return tuple(spec for spec, wired in zip(self, present, strict=True) if wired)


def _measures(edges: str, meter: str, passes: str) -> OutputMeasures:
    """`edges` and `meter` begin the measurements' names, and `passes` ends their titles."""
    missed = say("Reversal pulses and gate edges missed, {passes}", passes=passes)
    extra = say("Extra reversal pulses and gate edges, {passes}", passes=passes)
    late = say("Travel between a reversal and the unit's edge, {passes}", passes=passes)
    reading = say("Error of the speed from the unit's gate, {passes}", passes=passes)
    alarm = say("Overspeed alarms missed or false, {passes}", passes=passes)
    return OutputMeasures(
        count_spec(f"{edges}_missed", missed),
        count_spec(f"{edges}_extra", extra),
        size_spec(f"{edges}_late_mm", late, "mm"),
        size_spec(f"{meter}_reading_error_max_pct", reading, "%"),
        count_spec(f"{meter}_alarm_errors", alarm),
    )


CARRIAGE = _measures("speed_outputs", "speed", say("moved passes"))
SIMULATED = _measures("full_speed", "full_speed", say("played passes"))
SCATTER = size_spec(
    "full_speed_scatter_mm", say("Scatter of the unit's edges at the highest played speed"), "mm", since=2
)


def evaluate_passes(
    config: Config, passes: Sequence[DecodedPass], measures: OutputMeasures, accuracy: BenchAccuracy
) -> list[dict[MeasurementSpec, MeasuredValue]]:
    """For each pass, a value for each measurement that the fixture's wiring allows."""
    return [_evaluate_pass(config, each, measures, accuracy) for each in passes]


def _windows_s(reference: Speed) -> dict[str, float]:
    between_s = reference.second_s - reference.first_s
    return {"early_s": _EARLY * between_s, "late_s": _LATE * between_s}


def _answers(each: DecodedPass, reference: Speed) -> dict[str, Comparison]:
    """Each wired edge of the DUT's outputs, paired with the reversal that should cause it."""
    first_s, second_s = reference.first_s, reference.second_s
    return {
        label: compare(
            events_s,
            edges_between(each.capture, line, *each.window_s, rising=rising),
            **_windows_s(reference),
        )
        for label, line, rising, events_s in (
            (_PULSE, "reversal", True, [first_s, second_s]),
            (_OPENING, "gate", True, [first_s]),
            (_CLOSING, "gate", False, [second_s]),
        )
        if line in each.capture.line_numbers
    }


def scatter(repeats: Sequence[Sequence[DecodedPass]]) -> MeasuredValue:
    """The standard deviation of an edge's lateness in mm, pooled over groups of passes that were made alike.

    The variance that the digital input's sampling adds is taken out.
    """
    squares, dof, sampling = 0.0, 0, 0.0
    for group in repeats:
        answers = [_answers(each, each.reference) for each in group if each.reference]
        # The reversal pulse is made from the gate, so its edges are no further evidence.
        edges = [
            [one[name] for name in (_OPENING, _CLOSING) if name in one] or [one[_PULSE]] for one in answers
        ]
        for delays_s in np.array([np.concatenate([edge.delays_s for edge in each]) for each in edges]).T:
            late_mm = delays_s[~np.isnan(delays_s)] * group[0].speed_m_s * 1e3
            if late_mm.size > 1:
                squares, dof = squares + float(late_mm.var()) * late_mm.size, dof + late_mm.size - 1
                sampling = rectangular(group[0].speed_m_s * 1e3 / 2 / group[0].capture.slow_rate_hz) ** 2
    if not dof:
        return no_value(say("no edge was given twice"))
    variance = max(squares / dof - sampling, 0.0)
    # A variance has a relative uncertainty of √(2/ν). Its root is far from linear near zero, so two of those are
    # carried through it and halved.
    doubt = (variance + sampling) * math.sqrt(2 / dof)
    standard = (math.sqrt(variance + 2 * doubt) - math.sqrt(variance)) / 2
    where = say("with {dof} degrees of freedom", dof=dof)
    return MeasuredValue(math.sqrt(variance), {say("repeats"): type_a(standard, dof, _REPEATS)}, where)


def _evaluate_pass(
    config: Config, each: DecodedPass, measures: OutputMeasures, accuracy: BenchAccuracy
) -> dict[MeasurementSpec, MeasuredValue]:
    wired, lines = measures.wired(config), config.drawing.wiring.clocked
    if each.reference is None:
        return dict.fromkeys(wired, no_value(each.about(each.problem)))
    first_s, second_s, windows_s = each.reference.first_s, each.reference.second_s, _windows_s(each.reference)
    answers, mm_per_s = _answers(each, each.reference), each.speed_m_s * 1e3
    decoder_s = (
        each.reference.uncertainty_m_s / each.reference.speed_m_s * (second_s - first_s) / math.sqrt(2)
    )
    # Each edge is sampled anew, so the latest of many is one that sampling made late. That makes it noise too.
    chance = terms.line_sampling(each.capture.slow_rate_hz, mm_per_s)
    chance |= terms.noise(decoder_s * mm_per_s, NOISE_DOF)
    budget: Budget = {say("noise"): type_a(math.hypot(*chance.values()), effective_dof(chance), _EDGE_NOISE)}
    slope = _slope_terms(config, each, accuracy)

    def delay(label: str, event_s: float, delay_s: float) -> MeasuredValue:
        late_mm, where = abs(delay_s) * mm_per_s, say("{edge} {ms:+.2f} ms", edge=label, ms=delay_s * 1e3)
        return MeasuredValue(late_mm, budget | scaled(slope, late_mm), each.about(where))

    tally = OutputTally()
    for label, answer in answers.items():
        tally.add(label, answer, lambda text, _: Discrepancy(each.about(text)), delay)
    # Edges alone would pass an inverted output, whose pulses end with a rising one.
    # On a long section the window for an early edge can cover the whole lead-in, so half of that always counts.
    plain_until_s = max(first_s - windows_s["early_s"], (each.window_s[0] + first_s) / 2)
    first, last = np.searchsorted(each.capture.slow_time_s, [each.window_s[0], plain_until_s])
    before = slice(first, max(last, first + 1))
    held = {
        line: Discrepancy(each.about(say("{line} high on plain track", line=_LINES[line])))
        for line in lines
        if each.capture.line(line)[before].all()
    }
    tally.extra += [found for line, found in held.items() if line != "overspeed"]
    results = tally.values((measures.missed, measures.extra, measures.late))
    if "gate" in lines:
        stretch_s = answers[_CLOSING].delays_s[0] - answers[_OPENING].delays_s[0]
        results[measures.reading] = _reading(config, each, second_s - first_s + float(stretch_s))
    if "overspeed" in lines:
        due = [second_s] if each.speed_m_s > config.overspeed_m_s else []
        alarm = compare(due, edges_between(each.capture, "overspeed", *each.window_s), **windows_s)
        wrong = [say("missed alarm")] * alarm.missed_s.size + [say("false alarm")] * alarm.extra_s.size
        over_pct = 100 * (each.speed_m_s / config.overspeed_m_s - 1)
        found = [
            Discrepancy(
                each.about(say("{alarm} at {pct:+.2f} % from its threshold", alarm=text, pct=over_pct))
            )
            for text in wrong
            if is_clear_of_threshold(config, each.speed_m_s)
        ]
        results[measures.alarm] = count_discrepancies(
            found + ([held["overspeed"]] if "overspeed" in held else [])
        )
    return {spec: results[spec] for spec in wired}


def _slope_terms(config: Config, each: DecodedPass, accuracy: BenchAccuracy) -> Budget:
    """Relative terms of a delay. An edge that waits for a threshold is later as the signal's slope is less."""
    nulls = config.nulls(each.gap_m)
    return (
        terms.generator(accuracy, 1.0) | terms.gap(accuracy, nulls.fade / 1e3) | slope_term(nulls.slope_ratio)
    )


def is_clear_of_threshold(config: Config, speed_m_s: float) -> bool:
    return abs(speed_m_s / config.overspeed_m_s - 1) > ALARM_DEAD_BAND


def overall(
    evaluated: Sequence[Mapping[MeasurementSpec, MeasuredValue]],
) -> dict[MeasurementSpec, MeasuredValue]:
    """Combine the values of several passes: counts are added up, and of any other measurement the worst is kept."""
    results = {}
    for spec in evaluated[0]:
        each = [figures_of_pass[spec] for figures_of_pass in evaluated]
        worst = largest(each)
        if not spec.unit and worst.value is not None:
            total = sum(result.value or 0 for result in each)
            most = say("most in {where}", where=worst.where)
            worst = MeasuredValue(total, where=most if total else say("in {count} passes", count=len(each)))
        results[spec] = worst
    return results


def cells(results: Mapping[MeasurementSpec, MeasuredValue], measures: OutputMeasures) -> list[str]:
    """A table's cells under COLUMNS."""
    styles = zip(measures, (".0f", ".0f", ".2f", ".3f", ".0f"), strict=True)
    return [cell(results[spec], style) if spec in results else say("not wired") for spec, style in styles]


def _reading(config: Config, each: DecodedPass, gate_s: float) -> MeasuredValue:
    """The error of the speed that the DUT's gate time gives, in percent."""
    if math.isnan(gate_s):
        return no_value(each.about(say("the gate did not open and close at the crossings")))
    speed_m_s, km_h = each.distance_m / gate_s, config.drawing.km_h
    # Sampling is this reading's noise: of many passes, the worst is the one that it wronged most.
    sampling_pct = 100 * math.sqrt(2) * rectangular(0.5 / each.capture.slow_rate_hz) / gate_s
    budget = {**each.budget_pct, say("noise"): type_b(sampling_pct, _QUANTISED)}
    where = say("read {read:.2f} km/h at {true:.2f} km/h", read=km_h(speed_m_s), true=km_h(each.speed_m_s))
    return MeasuredValue(abs(each.error_pct(speed_m_s)), budget, each.about(where))
