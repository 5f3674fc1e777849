"""The plots and the table of the code's passes."""

from collections.abc import Sequence

import numpy as np

from fixtures.systems.point_code import Drawing
from procedures.framework.plotting import series
from procedures.systems.point_code.reading import Reading
from procedures.systems.point_code.unit_outputs import words
from reports.record import Chart, Mark, ReportItem, Series, Table

_POINTS = 500
_MARKS_MAX = 24
_STEADY = 0.05


def exhibits(drawing: Drawing, readings: Sequence[Reading]) -> list[ReportItem]:
    stepped = [each for each in readings if "means_m_s" in each.capture.notes]
    first = drawing.pattern.index(drawing.code)
    edges_mm = (
        np.array(drawing.line.crossings_mm[first : first + len(drawing.code) + 1]) - drawing.antenna.ahead_mm
    )
    frame = [Mark(axis="x", at=edges_mm[0], label="code"), Mark(axis="x", at=edges_mm[-1], label="end")]
    intervals = [interval for each in readings for interval in each.intervals]
    kinds = {
        "Accelerating": [each for each in intervals if each.speed_factor > 1 + _STEADY],
        "Steady": [each for each in intervals if abs(each.speed_factor - 1) <= _STEADY],
        "Braking": [each for each in intervals if each.speed_factor < 1 - _STEADY],
    }
    crossings = [
        Mark(axis="x", at=mm - drawing.antenna.ahead_mm, label=str(number))
        for number, mm in enumerate(drawing.line.crossings_mm, 1)
    ]
    shown: list[ReportItem] = [
        Chart(
            title="Second carrier against its reference",
            x_label="Position (mm)",
            y_label="In-phase level (V)",
            series=[_level(each) for each in stepped if each.capture.notes["direction"] == "forward"][:3],
            marks=crossings if len(crossings) <= _MARKS_MAX else frame,
            note=f"Vertical lines are crossings as drawn. The code {drawing.code} lies between crossings "
            f"{first + 1} and {first + len(drawing.code) + 1}: a long interval is a 1.",
        ),
        Chart(
            title="Speed through the code",
            x_label="Position (mm)",
            y_label="Speed (m/s)",
            series=[_speed(each) for each in stepped[:4]],
            marks=frame,
        ),
        Chart(
            title="Each interval's margin to its threshold",
            x_label="Position (mm)",
            y_label="Margin (%)",
            series=[
                series(label, [i.position_m * 1e3 for i in kind], [100 * i.margin for i in kind], "points")
                for label, kind in kinds.items()
                if kind
            ],
            marks=[*frame, Mark(axis="y", at=0, label="misread", limit=True)],
            note="Every pass in which each crossing gave one reversal. Below zero, the bit was read wrongly.",
        ),
        Table(
            title="The code in each pass",
            columns=["Pass", "Due", "Reference", "Unit", "Speed changes", "To 1.5 (%)", "To 0.75 (%)"],
            rows=[_row(drawing, each) for each in readings],
            flagged=[
                row
                for row, each in enumerate(readings)
                if not each.right or _given(drawing, each) not in (each.expected, "not wired")
            ],
            note=""
            if "reversal" in drawing.wiring.clocked
            else "The unit's reversal output is not wired, so it is not certified.",
        ),
    ]
    return [each for each in shown if not isinstance(each, Chart) or each.series]


def _level(reading: Reading) -> Series:
    capture = reading.capture
    even_m = np.linspace(capture.position_m.min(), capture.position_m.max(), _POINTS)
    level_v = np.interp(even_m, np.maximum.accumulate(capture.position_m), reading.in_phase_v)
    return series(f"{capture.notes['gap_mm']:g} mm gap", even_m * 1e3, level_v)


def _speed(reading: Reading) -> Series:
    time_s = np.linspace(0, reading.capture.slow_time_s[-1], _POINTS)
    position_m = reading.capture.position_at(time_s)
    return series(reading.label, position_m * 1e3, np.abs(np.gradient(position_m, time_s)))


def _given(drawing: Drawing, reading: Reading) -> str:
    if "code_valid" not in drawing.wiring.clocked:
        return "not wired"
    given = [word[:64] or "empty" for _, word in words(reading.capture)]
    return ", ".join(given[:3] + ["…"] * (len(given) > 3)) or "none"


def _row(drawing: Drawing, reading: Reading) -> list[str]:
    read = ", ".join(code.bits for code in reading.codes) or "none"
    cells = [reading.label, reading.expected, read, _given(drawing, reading)]
    if not reading.intervals:
        return [*cells, "", "", ""]
    factors = [each.speed_factor for each in reading.intervals]
    margins = [min(i.margin for i in reading.intervals if i.decision.previous == bit) for bit in (0, 1)]
    return [
        *cells,
        f"{min(factors):.2f} to {max(factors):.2f}",
        *(f"{100 * margin:.1f}" for margin in margins),
    ]
