"""The unit's own speed meter against the reference decoder: its reversal pulses, gate and overspeed alarm."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from fixtures.physics.field import Floats
from procedures.decoders.speed import Speed
from procedures.metrology.accuracy import BenchAccuracy, rectangular
from procedures.metrology.dut_outputs import Comparison, compare
from procedures.metrology.measurement import MeasuredValue, MeasurementSpec
from procedures.metrology.worst_case import largest
from procedures.systems.speed.passes import Pass
from procedures.systems.speed.section import Section

# A pass this close to the overspeed threshold may rightly be flagged either way.
ALARM_DOUBT = 0.005
# How far from its crossing an edge still answers it, as shares of the distance between the crossings.
_EARLY, _LATE = 0.05, 0.2

COLUMNS = ("Missed", "Extra", "Late by (mm)", "Reading error (%)", "Wrong alarms")


@dataclass(frozen=True)
class Quantities:
    missed: MeasurementSpec
    extra: MeasurementSpec
    late: MeasurementSpec
    reading: MeasurementSpec
    alarm: MeasurementSpec

    @property
    def all(self) -> tuple[MeasurementSpec, ...]:
        return self.missed, self.extra, self.late, self.reading, self.alarm

    def wired(self, section: Section) -> tuple[MeasurementSpec, ...]:
        lines = section.drawing.wiring.clocked
        edges = "gate" in lines or "reversal" in lines
        present = (edges, edges, edges, "gate" in lines, "overspeed" in lines)
        return tuple(quantity for quantity, wired in zip(self.all, present, strict=True) if wired)


MOVED = Quantities(
    MeasurementSpec("speed_outputs_missed", "Reversal pulses and gate edges missed, moved passes"),
    MeasurementSpec("speed_outputs_extra", "Extra reversal pulses and gate edges, moved passes"),
    MeasurementSpec(
        "speed_outputs_late_mm", "Travel between a reversal and the unit's edge, moved passes", "mm"
    ),
    MeasurementSpec(
        "speed_reading_error_max_pct", "Error of the speed from the unit's gate, moved passes", "%"
    ),
    MeasurementSpec("speed_alarm_errors", "Overspeed alarms missed or false, moved passes"),
)
PLAYED = Quantities(
    MeasurementSpec("full_speed_missed", "Reversal pulses and gate edges missed, played passes"),
    MeasurementSpec("full_speed_extra", "Extra reversal pulses and gate edges, played passes"),
    MeasurementSpec(
        "full_speed_late_mm", "Travel between a reversal and the unit's edge, played passes", "mm"
    ),
    MeasurementSpec(
        "full_speed_reading_error_max_pct", "Error of the speed from the unit's gate, played passes", "%"
    ),
    MeasurementSpec("full_speed_alarm_errors", "Overspeed alarms missed or false, played passes"),
)


def judge_passes(
    section: Section, passes: Sequence[Pass], names: Quantities, tolerances: BenchAccuracy
) -> list[dict[MeasurementSpec, MeasuredValue]]:
    """For each pass, a figure for each quantity that the fixture's wiring allows."""
    answers = {one: _answers(one, one.reference) for one in passes if one.reference}
    jitters_s = _jitters_s(answers)
    # An edge that waits for a threshold comes later in proportion as the generator's level is low.
    level = rectangular(10 ** (tolerances.generator_db / 20) - 1)
    return [
        _judge(section, one, names, answers.get(one, {}), jitters_s.get(one, 0.0), level) for one in passes
    ]


def _windows_s(reference: Speed) -> dict[str, float]:
    between_s = reference.second_s - reference.first_s
    return {"early_s": _EARLY * between_s, "late_s": _LATE * between_s}


def _answers(one: Pass, reference: Speed) -> dict[str, Comparison]:
    first_s, second_s = reference.first_s, reference.second_s
    return {
        label: compare(events_s, _edges_s(one, line, rising), **_windows_s(reference))
        for label, line, rising, events_s in (
            ("reversal pulse", "reversal", True, [first_s, second_s]),
            ("gate opening", "gate", True, [first_s]),
            ("gate closing", "gate", False, [second_s]),
        )
        if line in one.capture.line_numbers
    }


def _jitters_s(answers: Mapping[Pass, Mapping[str, Comparison]]) -> dict[Pass, float]:
    """The scatter of an edge's delay among passes made alike: a pair both ways, or the loops of one capture."""
    alike: dict[str, list[Pass]] = {}
    for one in answers:
        alike.setdefault(one.capture.name.removesuffix(" forward").removesuffix(" back"), []).append(one)
    jitters_s: dict[Pass, float] = {}
    for group in alike.values():
        delays_s = np.array([[d for each in answers[one].values() for d in each.delays_s] for one in group])
        delays_s = delays_s[:, ~np.isnan(delays_s).any(axis=0)]
        if len(group) > 1 and delays_s.size:
            jitters_s |= dict.fromkeys(group, math.sqrt(delays_s.var(axis=0, ddof=1).mean()))
    # One pair may agree by luck, so none counts for less than all of them together.
    pooled_s = math.sqrt(sum(each**2 for each in jitters_s.values()) / max(1, len(jitters_s)))
    return {one: max(jitters_s.get(one, 0.0), pooled_s) for one in answers}


def _judge(
    section: Section,
    one: Pass,
    names: Quantities,
    answers: Mapping[str, Comparison],
    jitter_s: float,
    level: float,
) -> dict[MeasurementSpec, MeasuredValue]:
    wired, lines = names.wired(section), section.drawing.wiring.clocked
    if one.reference is None:
        return dict.fromkeys(wired, MeasuredValue(None, where=f"{one.label}: {one.why_not}"))
    first_s, second_s, windows_s = one.reference.first_s, one.reference.second_s, _windows_s(one.reference)
    sample_s = rectangular(0.5 / one.capture.slow_rate_hz)
    mm_per_s = one.speed_m_s * 1e3
    decoder_s = one.reference.uncertainty_m_s / one.reference.speed_m_s * (second_s - first_s)
    budget = {"line sampling": sample_s * mm_per_s, "noise": math.hypot(decoder_s, jitter_s) * mm_per_s}
    delays = [
        MeasuredValue(
            abs(delay_s) * mm_per_s,
            {**budget, "drive level": level * abs(delay_s) * mm_per_s},
            f"{one.label}: {label} {delay_s * 1e3:+.2f} ms",
        )
        for label, answer in answers.items()
        for delay_s in answer.delays_s[~np.isnan(answer.delays_s)].tolist()
    ]
    # Edges alone would pass an inverted output, whose pulses end with a rising one.
    before = slice(
        *np.searchsorted(one.capture.slow_time_s, [one.window_s[0], first_s - windows_s["early_s"]])
    )
    held = {line: int(bool((high := one.capture.line(line)[before]).size and high.all())) for line in lines}
    extra = {label: answer.extra_s.size for label, answer in answers.items()}
    extra |= {f"{line} high on plain track": held[line] for line in lines if line != "overspeed"}
    figures = {
        names.missed: _count(one, {label: answer.missed_s.size for label, answer in answers.items()}),
        names.extra: _count(one, extra),
        names.late: largest(delays, f"{one.label}: the unit answered neither crossing"),
    }
    if "gate" in lines:
        stretch_s = answers["gate closing"].delays_s[0] - answers["gate opening"].delays_s[0]
        figures[names.reading] = _reading(
            section, one, second_s - first_s + float(stretch_s), sample_s, jitter_s
        )
    if "overspeed" in lines:
        due = [second_s] if one.speed_m_s > section.overspeed_m_s else []
        alarm = compare(due, _edges_s(one, "overspeed", True), **windows_s)
        counts = {"missed alarm": alarm.missed_s.size, "false alarm": alarm.extra_s.size}
        counts = counts if can_judge_alarm(section, one.speed_m_s) else {}
        figures[names.alarm] = _count(one, counts | {"alarm high on plain track": held["overspeed"]})
    return {quantity: figures[quantity] for quantity in wired}


def can_judge_alarm(section: Section, speed_m_s: float) -> bool:
    return abs(speed_m_s / section.overspeed_m_s - 1) > ALARM_DOUBT


def overall(
    judged: Sequence[Mapping[MeasurementSpec, MeasuredValue]],
) -> dict[MeasurementSpec, MeasuredValue]:
    """Counts are added up over the passes. Of the others, the worst stands."""
    figures = {}
    for quantity in judged[0]:
        each = [figures_of_pass[quantity] for figures_of_pass in judged]
        worst = largest(each)
        if not quantity.unit and worst.value is not None:
            total = sum(figure.value or 0 for figure in each)
            worst = MeasuredValue(
                total, where=f"most in {worst.where}" if total else f"in {len(each)} passes"
            )
        figures[quantity] = worst
    return figures


def cells(figures: Mapping[MeasurementSpec, MeasuredValue], names: Quantities) -> list[str]:
    """A table's cells under COLUMNS."""
    shown = []
    for quantity, places in zip(names.all, (0, 0, 2, 3, 0), strict=True):
        value = figures[quantity].value if quantity in figures else None
        shown.append(
            f"{value:.{places}f}" if value is not None else "none" if quantity in figures else "not wired"
        )
    return shown


def is_outside(
    figures: Mapping[MeasurementSpec, MeasuredValue], limits: Mapping[str, tuple[float | None, float | None]]
) -> bool:
    return any(
        figure.value is None or ((high := limits[quantity.name][1]) is not None and figure.value > high)
        for quantity, figure in figures.items()
    )


def _edges_s(one: Pass, line: str, rising: bool) -> Floats:
    edges_s = one.capture.edges_s(line, rising=rising)
    return edges_s[(edges_s >= one.window_s[0]) & (edges_s < one.window_s[1])]


def _count(one: Pass, counts: Mapping[str, int]) -> MeasuredValue:
    found = ", ".join(f"{label} × {count}" for label, count in counts.items() if count)
    return MeasuredValue(sum(counts.values()), where=f"{one.label}: {found}")


def _reading(section: Section, one: Pass, gate_s: float, sample_s: float, jitter_s: float) -> MeasuredValue:
    if math.isnan(gate_s):
        return MeasuredValue(None, where=f"{one.label}: the gate did not open and close at the crossings")
    speed_m_s, km_h = one.distance_m / gate_s, section.drawing.km_h
    pct_per_s = 100 * math.sqrt(2) / gate_s  # of each of its two edges
    budget = {**one.budget_pct, "line sampling": pct_per_s * sample_s, "noise": pct_per_s * jitter_s}
    where = f"{one.label}: read {km_h(speed_m_s):.2f} km/h at {km_h(one.speed_m_s):.2f} km/h"
    return MeasuredValue(abs(one.error_pct(speed_m_s)), budget, where)
