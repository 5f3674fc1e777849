"""The patent's comparison: phase timing beside a level threshold on two plain loops, as the gap changes."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from fixtures.systems.speed.drawing import LOOPS
from instruments.roles import Move
from procedures.acquisition.capture import Capture
from procedures.acquisition.session import Session
from procedures.framework.plotting import series
from procedures.framework.step import FunctionStep, Step, StepData, StepResult
from procedures.metrology.measurement import MeasurementSpec
from procedures.metrology.worst_case import largest
from procedures.systems.speed import exciter
from procedures.systems.speed.passes import MovedPasses, Pass, is_forward
from procedures.systems.speed.section import Section
from reports.record import Chart, Mark, ReportItem, Table

ERROR = MeasurementSpec(
    "speed_changing_gap_error_pct", "Speed against the encoder while the gap changes", "%"
)

_CHART_POINTS = 500


def stage(section: Section, passes: MovedPasses, gaps_mm: tuple[float, float]) -> Step:
    acquire, judge = partial(_acquire, section, gaps_mm), partial(_judge, section, passes, gaps_mm)
    return FunctionStep("Changing gap", (ERROR,), acquire, judge, 3)


def _acquire(section: Section, gaps_mm: tuple[float, float], session: Session) -> None:
    setup, speed_m_s = section.main_setup, section.settings.changing_gap_speed_m_s
    start_m, end_m = round(section.first_m - section.reach_m, 3), round(section.second_m + section.reach_m, 3)
    low_m, high_m = (gap_mm / 1e3 for gap_mm in gaps_mm)
    listen = section.listen(setup, [*setup.lines, *(loop for loop in LOOPS if loop in section.drawing.lines)])
    section.select(session, setup)
    exciter.play(section, session, setup)
    session.goto(start_m, low_m)
    for index, (position_m, gap_m) in enumerate([(end_m, high_m), (start_m, low_m), (end_m, low_m)], 1):
        section.move(session, f"moved gap {index}", setup, listen, Move(position_m, gap_m, speed_m_s))


def _judge(
    section: Section, moved: MovedPasses, gaps_mm: tuple[float, float], evidence: StepData
) -> StepResult:
    passes = moved.named(evidence, "moved gap")
    figures = {ERROR.name: largest(one.error() for one in passes[:2])}
    return StepResult(
        figures, _comparison(section, passes, max(gaps_mm) / 1e3) if section.drawing.first_loop else []
    )


def _comparison(section: Section, passes: Sequence[Pass], widest_m: float) -> list[ReportItem]:
    drawing = section.drawing
    loop, amps = drawing.lines[LOOPS[0]], section.settings.drive_v / 2 * drawing.transmitter.amps_per_volt
    middle_m = ((loop.start_mm + loop.end_mm) / 2 - drawing.antenna.ahead_mm) / 1e3
    threshold_v = (
        amps * abs(drawing.transfer_ohm(LOOPS[0], drawing.transmitter.f2_hz, middle_m, widest_m)) / 2
    )
    rows = []
    for one in passes:
        phase = one.reference and one.error_pct(one.reference.speed_m_s)
        level = _level_method_pct(section, one.capture, threshold_v)
        rows.append([one.label, *("no reading" if pct is None else f"{pct:+z.3f}" for pct in (phase, level))])
    capture = passes[0].capture
    every = capture.time_s.size // _CHART_POINTS + 1
    levels = [
        series(
            line.replace("_", " "),
            capture.position_m[::every] * 1e3,
            np.abs(capture.phasor(line, 0)[::every]) * 1e3,
        )
        for line in ("crossed", *LOOPS)
    ]
    chart = Chart(
        title="Level of f2 while the gap changes",
        x_label="Position (mm)",
        y_label="Level (mV peak)",
        series=levels,
        marks=[Mark(axis="y", at=threshold_v * 1e3, label="threshold")],
        note=f"{passes[0].label}. The nulls stay put, but the loops' flanks slide along the threshold.",
    )
    table = Table(
        title="Phase timing beside the level method",
        columns=["Moved pass", "Phase method error (%)", "Level method error (%)"],
        rows=rows,
        note="The level method times the entries to two plain loops, at half the level that the widest "
        "gap gives. It is shown for comparison, and is not judged.",
    )
    return [chart, table]


def _level_method_pct(section: Section, capture: Capture, threshold_v: float) -> float | None:
    """The speed error of timing from one loop's entry to the other's, or None if either was not seen."""
    entered_m, drawn_m = [], []
    for name in LOOPS:
        level = np.abs(capture.phasor(name, 0))
        below = np.flatnonzero(level[: np.argmax(level)] < threshold_v)
        if not below.size or level.max() < threshold_v:
            return None
        flank = slice(below[-1], below[-1] + 2)
        entered_m.append(float(np.interp(threshold_v, level[flank], capture.position_m[flank])))
        loop = section.drawing.lines[name]
        drawn_m.append((loop.start_mm if is_forward(capture) else loop.end_mm) / 1e3)
    travelled_m = float(np.ptp(entered_m))
    return 100 * (float(np.ptp(drawn_m)) / travelled_m - 1) if travelled_m else None
