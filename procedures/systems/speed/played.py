"""Passes too fast for the carriage, played through the antenna at rest from the measured coupling."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from fixtures.physics.field import Floats
from instruments.roles import Move
from procedures.acquisition.capture import Capture
from procedures.acquisition.session import Session
from procedures.decoders.phase_tracking import strongest_line
from procedures.framework.step import FunctionStep, Step, StepData, StepResult
from procedures.metrology.accuracy import rectangular
from procedures.metrology.measurement import MeasuredValue, MeasurementSpec
from procedures.systems.speed import exciter, meter
from procedures.systems.speed.coupling_map import POINTS, CouplingMap, coupling_map, length_m, strongest_m
from procedures.systems.speed.passes import Pass, decode, line_budget_pct
from procedures.systems.speed.section import SETTLE_S, Section
from procedures.systems.speed.settings import Setup
from reports.record import Chart, Mark, Series, Table

_LEAST_S = 0.45  # of listening, so that a fast pass is heard several times
_RECOVERY_S = 0.1  # at least, for the unit, between one played section and the next
_OUTPUTS_A_NULL = 30
FEWEST_OUTPUTS_A_NULL = 10
_SAMPLES_A_GATE = 2000
_MISFIT = 0.02  # RMS, of the exciter against the waveform


@dataclass(frozen=True)
class Play:
    setup: Setup
    forward: bool
    plain_points: int
    beats: int
    loop_s: float
    speed_m_s: float


def plays(section: Section) -> list[Play]:
    """Every speed once, in alternate directions, and the highest both ways in every setup that can be played.

    Arrangement (c) cannot be: reversing the antenna's current would reverse its reference too.
    """
    plain = dict.fromkeys(setup.plain() for setup in section.settings.setups if setup.arrangement != "c")
    setups = list(filter(section.receives, plain))
    if not (setups and section.settings.played_km_h):
        return []
    *slower, top = sorted(set(section.settings.played_km_h))
    wanted = [(setups[0], km_h, index % 2 == 0) for index, km_h in enumerate(slower)]
    wanted += [(setup, top, forward) for setup in setups for forward in (True, False)]
    planned = []
    for setup, km_h, forward in wanted:
        beat_hz = exciter.beat_hz(section, setup)
        speed_m_s = km_h / section.drawing.km_h(1.0)
        plain_points = math.ceil(POINTS * _plain_m(section, speed_m_s) / length_m(section))
        loop_m = length_m(section) * (1 + plain_points / POINTS)
        beats = math.floor(beat_hz * loop_m / speed_m_s + 1e-6)
        planned.append(Play(setup, forward, plain_points, beats, beats / beat_hz, loop_m * beat_hz / beats))
    return planned


def _plain_m(section: Section, speed_m_s: float) -> float:
    """Track to add after the section. The nulls stay unevenly spaced, which shows where a loop begins."""
    between_m = speed_m_s * _RECOVERY_S
    if between_m <= 2 * section.margin_m:
        return 0.0
    return max(between_m, 1.5 * (section.second_m - section.first_m)) - 2 * section.margin_m


def null_s(section: Section, play: Play) -> float:
    return section.nulls(section.settings.played_gap_mm / 1e3).width_m / play.speed_m_s


def bandwidth_hz(section: Section, play: Play) -> float:
    """Wide enough to resolve a null, and narrow enough to keep the other carrier out."""
    wanted_hz = max(500.0, _OUTPUTS_A_NULL / 5 / null_s(section, play))
    room_hz = section.settings.rate_hz / 2 - section.drawing.transmitter.f2_hz
    return min(float(round(wanted_hz, -2)), exciter.beat_hz(section, play.setup) / 4.5, room_hz / 2.5)


def stage(section: Section) -> Step:
    acquire, judge = partial(_acquire, section), partial(_judge, section)
    return FunctionStep("Played passes", meter.PLAYED.wired(section), acquire, judge, 1 + len(plays(section)))


def _acquire(section: Section, session: Session) -> None:
    planned, gap_m = plays(section), section.settings.played_gap_mm / 1e3
    setup = planned[0].setup
    exciter.play(section, session, setup)
    session.goto(section.rest_m, gap_m)
    leg = Move(section.rest_m + length_m(section), gap_m, section.settings.mapping_speed_m_s)
    mapped = section.move(session, "map", setup, section.listen(setup, ["antenna_current", "crossed"]), leg)
    measured = coupling_map(section, mapped)
    session.goto(strongest_m(section, measured), gap_m)
    for index, play in enumerate(planned, 1):
        # Just under 1, as the waveform may overshoot between the map's points.
        second = 0.999 * measured.run(play.forward, play.plain_points).values
        first = second if play.setup.arrangement == "a" else exciter.STEADY
        section.select(session, play.setup)
        exciter.play(
            section, session, play.setup, exciter.loop(section, play.setup, play.beats, first, second)
        )
        slow_rate_hz = _SAMPLES_A_GATE * play.speed_m_s / (section.second_m - section.first_m)
        listen = section.listen(play.setup, play.setup.lines, bandwidth_hz(section, play), slow_rate_hz)
        with session.capture(f"played {index}", listen, setup=play.setup.model_dump()) as recorder:
            # The loop is already running, so it takes two to be sure of a whole one.
            recorder.wait(2 * SETTLE_S + max(2 * play.loop_s, _LEAST_S))


def _judge(section: Section, evidence: StepData) -> StepResult:
    exciter.confirm(section, evidence.captures["map"])
    measured, km_h = coupling_map(section, evidence.captures["map"]), section.drawing.km_h
    everything, flagged = [], []
    rows: list[list[str]] = []
    summaries: list[tuple[Play, dict[MeasurementSpec, MeasuredValue]]] = []
    for play, capture in zip(plays(section), evidence.named("played"), strict=True):
        passes = _passes(section, evidence, play, capture, measured.run(play.forward, play.plain_points))
        judged = meter.judge_passes(section, passes, meter.PLAYED, evidence.accuracy)
        everything += judged
        figures = meter.overall(judged)
        summaries.append((play, figures))
        if meter.is_outside(figures, evidence.limits):
            flagged.append(len(rows))
        read = [km_h(one.reference.speed_m_s) for one in passes if one.reference]
        played = f"{km_h(play.speed_m_s):.2f} {'forward' if play.forward else 'back'}"
        reference = f"{np.mean(read):.2f}" if read else "none"
        rows.append(
            [play.setup.label, played, reference, str(len(passes)), *meter.cells(figures, meter.PLAYED)]
        )
    table = Table(
        title="The unit's outputs against the reference decoder: played passes",
        columns=["Arrangement", "Played (km/h)", "Reference (km/h)", "Passes", *meter.COLUMNS],
        rows=rows,
        flagged=flagged,
        note=f"The carriage stood still. The coupling measured at {section.settings.mapping_speed_m_s:g} m/s "
        f"and a gap of {section.settings.played_gap_mm:g} mm was played through the antenna on unmodulated "
        "carriers. Speeds are at full scale; millimetres are on the test track.",
    )
    figures = meter.overall(everything)
    charts = [_lateness(section, evidence, summaries)] if meter.PLAYED.late in figures else []
    return StepResult({quantity.name: figure for quantity, figure in figures.items()}, [table, *charts])


def _passes(
    section: Section, evidence: StepData, play: Play, capture: Capture, shape: CouplingMap
) -> list[Pass]:
    """Each whole loop in a capture."""
    gap_m = section.settings.played_gap_mm / 1e3
    distance_m = section.nulls(gap_m).distance_m
    budget = line_budget_pct(section, evidence, play.setup, gap_m)
    budget["timebase"] = rectangular(evidence.accuracy.timebase_ppm * 1e-4)
    label = f"{play.setup.label}, played at {section.drawing.km_h(play.speed_m_s):.0f} km/h"
    label += " forward" if play.forward else " back"
    start_s = SETTLE_S + (_loop_start_s(section, play, capture, shape) - SETTLE_S) % play.loop_s
    passes = []
    while (end_s := start_s + play.loop_s) <= capture.time_s[-1]:
        reference, why_not = decode(
            capture, distance_m, slice(*np.searchsorted(capture.time_s, [start_s, end_s]))
        )
        passes.append(
            Pass(capture, label, (start_s, end_s), play.speed_m_s, distance_m, reference, why_not, budget)
        )
        start_s = end_s
    return passes


def _loop_start_s(section: Section, play: Play, capture: Capture, shape: CouplingMap) -> float:
    """When a loop began, by the exciter. Raises RigError unless it carried this shape at this speed."""
    time_s, size = capture.time_s, shape.values.size
    first_loop = np.interp(
        time_s[0] + np.arange(size) * play.loop_s / size, time_s, np.abs(capture.phasor("exciter", 0))
    )
    likeness = np.fft.irfft(np.fft.rfft(first_loop) * np.fft.rfft(np.abs(shape.values)).conj())
    start_s = float(time_s[0] + np.argmax(likeness) * play.loop_s / size)
    expected = shape.at((time_s - start_s) / play.loop_s)
    if play.setup.arrangement == "b":
        exciter.confirm_level(section, capture, 1, exciter.STEADY)
    for tone in (0, 1) if play.setup.arrangement == "a" else (0,):
        heard = capture.phasor("exciter", tone) / (section.settings.drive_v / 2)
        model = expected * np.exp(1j * _turning_rad(heard * expected.conj(), np.abs(expected) > 0.5))
        gain = np.vdot(model, heard).real / np.vdot(model, model).real
        misfit = np.linalg.norm(heard - gain * model) / np.linalg.norm(model)
        if misfit > _MISFIT or not 0.89 < gain < 1.12:
            what = f"a pass unlike the one sent ({misfit:.1%} misfit, at {gain:.0%} of its level)"
            raise exciter.undelivered(capture, what)
    return start_s


def _turning_rad(carrier: exciter.Phasors, strong: NDArray[np.bool_]) -> Floats:
    """The carrier's phase, which turns steadily because the generator's clock is not the DAQ's.

    It may turn too far during a null to be unwrapped, so its rough rate is taken out first.
    """
    outputs = np.arange(carrier.size)
    rough = outputs * strongest_line(carrier)[0]
    rest = np.unwrap(np.angle(carrier[strong]) - rough[strong])
    return rough + np.polyval(np.polyfit(outputs[strong], rest, 1), outputs)


def _lateness(
    section: Section,
    evidence: StepData,
    summaries: Sequence[tuple[Play, dict[MeasurementSpec, MeasuredValue]]],
) -> Chart:
    series = [
        Series(
            label=setup.label,
            x=[section.drawing.km_h(play.speed_m_s) for play, _ in summaries if play.setup == setup],
            y=[figures[meter.PLAYED.late].value for play, figures in summaries if play.setup == setup],
            style="points",
        )
        for setup in dict.fromkeys(play.setup for play, _ in summaries)
    ]
    limit = evidence.limits[meter.PLAYED.late.name][1]
    return Chart(
        title="How late the unit answers: played passes",
        x_label="Speed at full scale (km/h)",
        y_label="Travel on the test track (mm)",
        series=series,
        marks=[] if limit is None else [Mark(axis="y", at=limit, label="limit", limit=True)],
    )
