"""The DUT's own speed meter against the reference decoder: its reversal pulses, gate and overspeed alarm."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from procedures.decoders.speed import Speed
from procedures.framework.plotting import cell
from procedures.framework.track import edges_between
from procedures.metrology import terms
from procedures.metrology.accuracy import BenchAccuracy
from procedures.metrology.discrepancies import Discrepancy, count_discrepancies
from procedures.metrology.dut_outputs import Comparison, OutputTally, compare
from procedures.metrology.measurement import MeasuredValue, MeasurementSpec, count_spec, no_value, size_spec
from procedures.metrology.worst_case import largest
from procedures.systems.speed.config import Config
from procedures.systems.speed.decoding import DecodedPass

# A pass this close to the overspeed threshold may rightly be flagged either way.
ALARM_DEAD_BAND = 0.005
# How far before and after a crossing an edge still counts as its answer, as shares of the crossings' spacing.
_EARLY, _LATE = 0.05, 0.2

COLUMNS = ("Missed", "Extra", "Late by (mm)", "Reading error (%)", "Wrong alarms")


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
    return OutputMeasures(
        count_spec(f"{edges}_missed", f"Reversal pulses and gate edges missed, {passes}"),
        count_spec(f"{edges}_extra", f"Extra reversal pulses and gate edges, {passes}"),
        size_spec(f"{edges}_late_mm", f"Travel between a reversal and the unit's edge, {passes}", "mm"),
        size_spec(
            f"{meter}_reading_error_max_pct", f"Error of the speed from the unit's gate, {passes}", "%"
        ),
        count_spec(f"{meter}_alarm_errors", f"Overspeed alarms missed or false, {passes}"),
    )


CARRIAGE = _measures("speed_outputs", "speed", "moved passes")
SIMULATED = _measures("full_speed", "full_speed", "played passes")


def evaluate_passes(
    config: Config, passes: Sequence[DecodedPass], measures: OutputMeasures, accuracy: BenchAccuracy
) -> list[dict[MeasurementSpec, MeasuredValue]]:
    """For each pass, a value for each measurement that the fixture's wiring allows."""
    answers = {each: _answers(each, each.reference) for each in passes if each.reference}
    jitters_s = _jitters_s(answers)
    return [
        _evaluate_pass(config, each, measures, answers.get(each, {}), jitters_s.get(each, 0.0), accuracy)
        for each in passes
    ]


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
            ("reversal pulse", "reversal", True, [first_s, second_s]),
            ("gate opening", "gate", True, [first_s]),
            ("gate closing", "gate", False, [second_s]),
        )
        if line in each.capture.line_numbers
    }


def _jitters_s(answers: Mapping[DecodedPass, Mapping[str, Comparison]]) -> dict[DecodedPass, float]:
    """The scatter of an edge's delay among passes made alike: a pair both ways, or the loops of one capture."""
    alike: dict[str, list[DecodedPass]] = {}
    for each in answers:
        alike.setdefault(each.capture.name.removesuffix(" forward").removesuffix(" back"), []).append(each)
    jitters_s: dict[DecodedPass, float] = {}
    for group in alike.values():
        delays_s = np.array([[d for each in answers[each].values() for d in each.delays_s] for each in group])
        delays_s = delays_s[:, ~np.isnan(delays_s).any(axis=0)]
        if len(group) > 1 and delays_s.size:
            jitters_s |= dict.fromkeys(group, math.sqrt(delays_s.var(axis=0, ddof=1).mean()))
    # One pair may agree by luck, so none counts for less than all of them together.
    pooled_s = math.sqrt(sum(each**2 for each in jitters_s.values()) / max(1, len(jitters_s)))
    return {each: max(jitters_s.get(each, 0.0), pooled_s) for each in answers}


def _evaluate_pass(
    config: Config,
    each: DecodedPass,
    measures: OutputMeasures,
    answers: Mapping[str, Comparison],
    jitter_s: float,
    accuracy: BenchAccuracy,
) -> dict[MeasurementSpec, MeasuredValue]:
    wired, lines = measures.wired(config), config.drawing.wiring.clocked
    if each.reference is None:
        return dict.fromkeys(wired, no_value(f"{each.label}: {each.problem}"))
    first_s, second_s, windows_s = each.reference.first_s, each.reference.second_s, _windows_s(each.reference)
    mm_per_s = each.speed_m_s * 1e3
    decoder_s = each.reference.uncertainty_m_s / each.reference.speed_m_s * (second_s - first_s)
    budget = terms.line_sampling(each.capture.slow_rate_hz, mm_per_s)
    budget["noise"] = math.hypot(decoder_s, jitter_s) * mm_per_s

    def delay(label: str, event_s: float, delay_s: float) -> MeasuredValue:
        # An edge that waits for a threshold comes later in proportion as the generator's level is low.
        late_mm, where = abs(delay_s) * mm_per_s, f"{each.label}: {label} {delay_s * 1e3:+.2f} ms"
        return MeasuredValue(late_mm, budget | terms.generator(accuracy, late_mm), where)

    tally = OutputTally()
    for label, answer in answers.items():
        tally.add(label, answer, lambda text, _: Discrepancy(f"{each.label}: {text}"), delay)
    # Edges alone would pass an inverted output, whose pulses end with a rising one.
    # On a long section the window for an early edge can cover the whole lead-in, so half of that always counts.
    plain_until_s = max(first_s - windows_s["early_s"], (each.window_s[0] + first_s) / 2)
    first, last = np.searchsorted(each.capture.slow_time_s, [each.window_s[0], plain_until_s])
    before = slice(first, max(last, first + 1))
    held = {
        line: Discrepancy(f"{each.label}: {line} high on plain track")
        for line in lines
        if each.capture.line(line)[before].all()
    }
    tally.extra += [found for line, found in held.items() if line != "overspeed"]
    results = tally.values((measures.missed, measures.extra, measures.late))
    if "gate" in lines:
        stretch_s = answers["gate closing"].delays_s[0] - answers["gate opening"].delays_s[0]
        results[measures.reading] = _reading(config, each, second_s - first_s + float(stretch_s), jitter_s)
    if "overspeed" in lines:
        due = [second_s] if each.speed_m_s > config.overspeed_m_s else []
        alarm = compare(due, edges_between(each.capture, "overspeed", *each.window_s), **windows_s)
        wrong = ["missed alarm"] * alarm.missed_s.size + ["false alarm"] * alarm.extra_s.size
        found = [
            Discrepancy(f"{each.label}: {text}")
            for text in wrong
            if is_clear_of_threshold(config, each.speed_m_s)
        ]
        results[measures.alarm] = count_discrepancies(
            found + ([held["overspeed"]] if "overspeed" in held else [])
        )
    return {spec: results[spec] for spec in wired}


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
            worst = MeasuredValue(
                total, where=f"most in {worst.where}" if total else f"in {len(each)} passes"
            )
        results[spec] = worst
    return results


def cells(results: Mapping[MeasurementSpec, MeasuredValue], measures: OutputMeasures) -> list[str]:
    """A table's cells under COLUMNS."""
    styles = zip(measures, (".0f", ".0f", ".2f", ".3f", ".0f"), strict=True)
    return [cell(results[spec], style) if spec in results else "not wired" for spec, style in styles]


def _reading(config: Config, each: DecodedPass, gate_s: float, jitter_s: float) -> MeasuredValue:
    """The error of the speed that the DUT's gate time gives, in percent."""
    if math.isnan(gate_s):
        return no_value(f"{each.label}: the gate did not open and close at the crossings")
    speed_m_s, km_h = each.distance_m / gate_s, config.drawing.km_h
    pct_per_s = 100 * math.sqrt(2) / gate_s  # of each of its two edges
    budget = {**each.budget_pct, "noise": pct_per_s * jitter_s} | terms.line_sampling(
        each.capture.slow_rate_hz, pct_per_s
    )
    where = f"{each.label}: read {km_h(speed_m_s):.2f} km/h at {km_h(each.speed_m_s):.2f} km/h"
    return MeasuredValue(abs(each.error_pct(speed_m_s)), budget, where)
