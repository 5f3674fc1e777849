"""The charts and tables of `point-code`."""

from collections.abc import Sequence

import numpy as np

from fixtures.systems.point_code import Drawing
from procedures.decoders import dpsk
from procedures.framework.plotting import POSITION_AXIS, Rows, chart, limit_marks, scaled_to, scatter, series
from procedures.systems.point_code.decoding import DecodedPass
from procedures.systems.point_code.dut_outputs import words
from reports.phrases import joined, say
from reports.record import Chart, Mark, ReportItem, Series

_POINTS = 500
_MARKS_MAX = 24
_SYMBOLS_SHOWN = 300
_STEADY = 0.05  # an interval whose speed is within this share of the last one's is plotted as steady


def phase_steps(received: Sequence[tuple[int, dpsk.Phasors]]) -> Chart:
    """`received` has, for each pass, the number of phases and the step from each symbol to the next."""
    traces = []
    for phases, steps in reversed(received):
        degrees = (np.angle(steps[:: max(1, steps.size // _SYMBOLS_SHOWN)], deg=True) + 22.5) % 360 - 22.5
        traces.append(
            series(say("{phases}-phase", phases=phases), np.linspace(0, 100, degrees.size), degrees, "points")
        )
    note = say("A sample of the symbols. A step is misread when it strays halfway to the next level.")
    return chart(
        say("Phase step of each symbol"), say("Share of the pass (%)"), say("Step (°)"), traces, note=note
    )


def code_items(drawing: Drawing, passes: Sequence[DecodedPass]) -> list[ReportItem]:
    stepped = [each for each in passes if "means_m_s" in each.capture.notes]
    first = drawing.pattern.index(drawing.code)
    edges_mm = (
        np.array(drawing.line.crossings_mm[first : first + len(drawing.code) + 1]) - drawing.antenna.ahead_mm
    )
    frame = [
        Mark(axis="x", at=edges_mm[0], label=say("code")),
        Mark(axis="x", at=edges_mm[-1], label=say("end")),
    ]
    intervals = [interval for each in passes for interval in each.intervals]
    kinds = {
        say("Accelerating"): [each for each in intervals if each.speed_factor > 1 + _STEADY],
        say("Steady"): [each for each in intervals if abs(each.speed_factor - 1) <= _STEADY],
        say("Braking"): [each for each in intervals if each.speed_factor < 1 - _STEADY],
    }
    crossings = [
        Mark(axis="x", at=mm - drawing.antenna.ahead_mm, label=str(number))
        for number, mm in enumerate(drawing.line.crossings_mm, 1)
    ]
    forward = [each for each in stepped if each.capture.notes["direction"] == "forward"][:3]
    levels = [trace for each in forward for trace in _level(drawing, each)]
    margins = [
        scatter(name, ((i.position_m * 1e3, 100 * i.margin) for i in of)) for name, of in kinds.items() if of
    ]
    charts = [
        chart(
            say("Second carrier against its reference"),
            POSITION_AXIS,
            say("In-phase level (V)"),
            levels,
            crossings if len(crossings) <= _MARKS_MAX else frame,
            say(
                "Vertical lines are crossings as drawn. The code {code} lies between crossings "
                "{first} and {last}: a long interval is a 1.",
                code=drawing.code,
                first=first + 1,
                last=first + len(drawing.code) + 1,
            ),
        ),
        chart(
            say("Speed through the code"), POSITION_AXIS, say("Speed (m/s)"), map(_speed, stepped[:4]), frame
        ),
        chart(
            say("Each interval's margin to its threshold"),
            POSITION_AXIS,
            say("Margin (%)"),
            margins,
            frame + limit_marks(0, label=say("misread")),
            say("Every pass in which each crossing gave one reversal. Below zero, the bit was read wrongly."),
        ),
    ]
    rows = Rows(
        [
            say("Pass"),
            say("Due"),
            say("Reference"),
            say("The unit"),
            say("Speed changes"),
            say("To 1.5 (%)"),
            say("To 0.75 (%)"),
        ]
    )
    for each in passes:
        wrong = not each.right or _given(drawing, each) not in (each.expected, say("not wired"))
        rows.add(*_row(drawing, each), flagged=wrong)
    unwired = say("The unit's reversal output is not wired, so it is not certified.")
    table = rows.table(say("The code in each pass"), "" if "reversal" in drawing.wiring.clocked else unwired)
    return [*(each for each in charts if each.series), table]


def _level(drawing: Drawing, decoded: DecodedPass) -> tuple[Series, Series]:
    """The signal along a forward pass, and the drawing's curve."""
    capture = decoded.capture
    even_m = np.linspace(capture.position_m.min(), capture.position_m.max(), _POINTS)
    level_v = np.interp(even_m, np.maximum.accumulate(capture.position_m), decoded.in_phase_v)
    measured = series(say("{gap_mm:g} mm gap", gap_mm=capture.notes["gap_mm"]), even_m * 1e3, level_v)
    drawn_h = drawing.antenna.coupling(drawing.line)(even_m, capture.notes["gap_mm"] / 1e3)
    return measured, scaled_to(measured, drawn_h)


def _speed(decoded: DecodedPass) -> Series:
    time_s = np.linspace(0, decoded.capture.slow_time_s[-1], _POINTS)
    position_m = decoded.capture.position_at(time_s)
    return series(decoded.label, position_m * 1e3, np.abs(np.gradient(position_m, time_s)))


def _given(drawing: Drawing, decoded: DecodedPass) -> str:
    """The codes that the DUT's own outputs gave on a pass, for a table's cell."""
    if "code_valid" not in drawing.wiring.clocked:
        return say("not wired")
    given = [word[:64] or say("empty") for _, word in words(decoded.capture)]
    return joined(given[:3] + ["…"] * (len(given) > 3)) or say("none")


def _row(drawing: Drawing, decoded: DecodedPass) -> list[str]:
    read = ", ".join(code.bits for code in decoded.codes) or say("none")
    cells = [decoded.label, decoded.expected, read, _given(drawing, decoded)]
    if not decoded.intervals:
        return [*cells, "", "", ""]
    factors = [each.speed_factor for each in decoded.intervals]
    margins = [min(i.margin for i in decoded.intervals if i.decision.previous == bit) for bit in (0, 1)]
    return [
        *cells,
        say("{least:.2f} to {most:.2f}", least=min(factors), most=max(factors)),
        *(f"{100 * margin:.1f}" for margin in margins),
    ]
