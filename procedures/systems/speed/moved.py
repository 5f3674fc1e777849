"""Passes made by the carriage: speed against the encoder, the data beside it, and the overspeed flag."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from procedures.acquisition.session import Session
from procedures.framework import plotting
from procedures.framework.step import FunctionStep, Step, StepData, StepResult
from procedures.metrology.measurement import MeasuredValue, MeasurementSpec
from procedures.metrology.worst_case import largest
from procedures.systems.speed import exciter, meter
from procedures.systems.speed.passes import MovedPasses, Pass, discriminated, is_forward
from procedures.systems.speed.section import Section
from procedures.systems.speed.settings import Settings
from reports.record import Chart, Mark, ReportItem, Series, Table

ERROR = MeasurementSpec("speed_error_max_pct", "Speed against the encoder, worst moved pass", "%")
BIT_ERRORS = MeasurementSpec("speed_data_bit_errors", "Data bits on f1 received wrongly during the passes")
FLAG_ERRORS = MeasurementSpec("overspeed_flag_errors", "Passes flagged wrongly against the commanded speed")
QUANTITIES = (ERROR, BIT_ERRORS, FLAG_ERRORS)

_FEWEST_BITS = 32
_CHART_POINTS = 500


def speed_stage(section: Section, passes: MovedPasses) -> Step:
    settings = section.settings
    quantities = (ERROR,) + (BIT_ERRORS,) * any(setup.carries_data for setup in settings.setups)
    captures = 2 * len(settings.setups) * len(_conditions(settings, 0))
    judge = partial(_judge_speed, section, passes)
    return FunctionStep(
        "Speed against the encoder", quantities, partial(_acquire_speed, section), judge, captures
    )


def _conditions(settings: Settings, turn: int) -> list[tuple[float, float]]:
    """Each setup meets every gap and every speed, and pairs them differently from the setup before."""
    gaps, speeds = settings.gaps_mm, settings.speeds_m_s
    pairs = [
        (gaps[n % len(gaps)], speeds[(n + turn) % len(speeds)]) for n in range(max(len(gaps), len(speeds)))
    ]
    return pairs[::-1] if turn % 2 else pairs  # saves the gap axis a trip


def _acquire_speed(section: Section, session: Session) -> None:
    for turn, setup in enumerate(section.settings.setups):
        section.select(session, setup)
        exciter.play(section, session, setup)
        for index, (gap_mm, speed_m_s) in enumerate(_conditions(section.settings, turn), 1):
            section.both_ways(session, f"moved speed {turn + 1}.{index}", setup, gap_mm / 1e3, speed_m_s)


def _judge_speed(section: Section, moved: MovedPasses, evidence: StepData) -> StepResult:
    passes = moved.named(evidence, "moved speed")
    figures = {ERROR.name: largest(one.error() for one in passes)}
    data = {
        one: exciter.data_errors(section, one.capture, "uncrossed")
        for one in passes
        if one.setup.carries_data
    }
    if data:
        worst, fewest = max(data, key=lambda one: data[one].sum()), min(data, key=lambda one: data[one].size)
        wrong, count = (sum(int(measure(bits)) for bits in data.values()) for measure in (np.sum, np.size))
        where = f"in {count} bits" + (f"; most in {worst.label}" if wrong else "")
        enough = data[fewest].size >= _FEWEST_BITS
        figures[BIT_ERRORS.name] = (
            MeasuredValue(wrong, where=where)
            if enough
            else MeasuredValue(None, where=f"{fewest.label}: no data")
        )
    rows: list[list[str]] = []
    flagged = []
    limit = evidence.limits[ERROR.name][1]
    for label, group in _by_setup(passes).items():
        error = largest(one.error() for one in group)
        bits = np.concatenate([data.get(one, np.empty(0, np.bool_)) for one in group])
        if error.value is None or (limit is not None and error.value > limit) or bits.any():
            flagged.append(len(rows))
        shown = "no reading" if error.value is None else f"{error.value:.4f} ± {error.uncertainty:.4f}"
        rows.append([label, str(len(group)), shown, f"{bits.sum()} in {bits.size}" if bits.size else "–"])
    speeds = ", ".join(f"{v:g} m/s ({section.drawing.km_h(v):.3g} km/h)" for v in section.settings.speeds_m_s)
    table = Table(
        title="Moved passes",
        columns=["Arrangement", "Passes", "Worst speed error (%)", "Bit errors"],
        rows=rows,
        flagged=flagged,
        note=f"The carriage moved both ways at {speeds}. Speeds in km/h are at full scale.",
    )
    return StepResult(figures, [*_trace(section, passes), *_errors(passes, limit), table])


def _by_setup(passes: Sequence[Pass]) -> dict[str, list[Pass]]:
    groups: dict[str, list[Pass]] = {}
    for one in passes:
        groups.setdefault(one.setup.label, []).append(one)
    return groups


def _errors(passes: Sequence[Pass], limit: float | None) -> list[ReportItem]:
    series = [
        Series(
            label=label,
            x=[one.capture.notes["to_m"][1] * 1e3 for one in group],
            y=[one.reference and one.error_pct(one.reference.speed_m_s) for one in group],
            style="points",
        )
        for label, group in _by_setup(passes).items()
    ]
    marks = [Mark(axis="y", at=sign * limit, label="limit", limit=True) for sign in (1, -1)] if limit else []
    chart = Chart(
        title="Speed error against the encoder",
        x_label="Gap (mm)",
        y_label="Error (%)",
        series=series,
        marks=marks,
        note="Each point is one moved pass, timed over the distance between the predicted nulls.",
    )
    return [chart] if any(one.reference for one in passes) else []


def _trace(section: Section, passes: Sequence[Pass]) -> list[ReportItem]:
    """The first setup's discriminated signal at each gap."""
    by_gap = {
        one.capture.notes["to_m"][1]: one.capture
        for one in passes
        if one.setup == passes[0].setup and is_forward(one.capture) and one.reference
    }
    series = []
    for gap_m, capture in sorted(by_gap.items()):
        signal = discriminated(capture).real
        signal *= np.sign(signal[0])
        every = signal.size // _CHART_POINTS + 1
        series.append(
            plotting.series(
                f"gap {gap_m * 1e3:g} mm", capture.position_m[::every] * 1e3, signal[::every] * 1e3
            )
        )
    chart = Chart(
        title=f"f2 against its reference, {passes[0].setup.label}",
        x_label="Position (mm)",
        y_label="In-phase signal (mV)",
        series=series,
        marks=[
            Mark(axis="x", at=x * 1e3, label=f"crossing {n}")
            for n, x in enumerate(section.drawing.crossings_m, 1)
        ],
    )
    return [chart] if series else []


def trial_speeds_m_s(section: Section) -> list[float]:
    return [section.commanded_m_s * (1 + pct / 100) for pct in section.settings.overspeed_trials_pct]


def overspeed_stage(section: Section, passes: MovedPasses) -> Step:
    acquire, judge = partial(_acquire_overspeed, section), partial(_judge_overspeed, section, passes)
    return FunctionStep("Overspeed", (FLAG_ERRORS,), acquire, judge, 2 * len(trial_speeds_m_s(section)))


def _acquire_overspeed(section: Section, session: Session) -> None:
    setup, gaps_mm = section.main_setup, section.settings.gaps_mm
    section.select(session, setup)
    exciter.play(section, session, setup)
    for index, speed_m_s in enumerate(trial_speeds_m_s(section), 1):
        section.both_ways(session, f"moved overspeed {index}", setup, gaps_mm[-1] / 1e3, speed_m_s)


def _judge_overspeed(section: Section, moved: MovedPasses, evidence: StepData) -> StepResult:
    passes, km_h = moved.named(evidence, "moved overspeed"), section.drawing.km_h
    rows, wrong = [], []
    for index, one in enumerate(passes):
        due = one.speed_m_s > section.overspeed_m_s
        flag = one.reference.speed_m_s > section.overspeed_m_s if one.reference else None
        if flag != due:
            wrong.append(index)
        words = {True: "overspeed", False: "clear", None: "no reading"}
        reading = f"{km_h(one.reference.speed_m_s):.3f}" if one.reference else "–"
        way = "forward" if is_forward(one.capture) else "back"
        rows.append([way, f"{km_h(one.speed_m_s):.3f}", reading, words[due], words[flag]])
    table = Table(
        title="Overspeed against the commanded speed",
        columns=["Moved", "Encoder (km/h)", "Measured (km/h)", "Should be", "Flagged"],
        rows=rows,
        flagged=wrong,
        note=f"Commanded {km_h(section.commanded_m_s):g} km/h; "
        f"overspeed is above {km_h(section.overspeed_m_s):g} km/h.",
    )
    where = passes[wrong[0]].label if wrong else f"in {len(passes)} passes"
    return StepResult({FLAG_ERRORS.name: MeasuredValue(len(wrong), where=where)}, [table])


def outputs_stage(section: Section, passes: MovedPasses) -> Step:
    """Judges the clocked lines in the captures of the stages before it."""
    judge = partial(_judge_outputs, section, passes)
    return FunctionStep("The unit's own outputs", meter.MOVED.wired(section), lambda session: None, judge, 0)


def _judge_outputs(section: Section, moved: MovedPasses, evidence: StepData) -> StepResult:
    everything, rows, flagged = [], [], []
    for label, group in _by_setup(moved.named(evidence, "moved")).items():
        if not section.receives(group[0].setup):
            rows.append([label, "not judged", *["–"] * len(meter.COLUMNS)])
            continue
        judged = meter.judge_passes(section, group, meter.MOVED, evidence.accuracy)
        everything += judged
        figures = meter.overall(judged)
        if meter.is_outside(figures, evidence.limits):
            flagged.append(len(rows))
        rows.append([label, str(len(group)), *meter.cells(figures, meter.MOVED)])
    table = Table(
        title="The unit's outputs against the reference decoder: moved passes",
        columns=["Arrangement", "Passes", *meter.COLUMNS],
        rows=rows,
        flagged=flagged,
        note="The reading is the distance over the time for which the unit's gate was open. "
        "An arrangement is not judged if the fixture cannot set the receiver to it.",
    )
    return StepResult(
        {quantity.name: figure for quantity, figure in meter.overall(everything).items()}, [table]
    )
