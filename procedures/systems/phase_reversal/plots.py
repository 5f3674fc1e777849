"""The plots and tables of `phase-reversal`."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from fixtures.physics.field import Coupling, Floats
from fixtures.systems.phase_reversal import Drawing
from procedures.framework.plotting import POSITION_AXIS, Rows, as_drawn, chart, limit_marks, points, series
from procedures.systems.phase_reversal.decoding import DecodedPass, Placement
from reports.record import HeatMap, Mark, ReportItem, Table


def charts(
    drawing: Drawing,
    coupling: Coupling,
    sweeps: Sequence[DecodedPass],
    placements: Sequence[Placement],
    limit_mm: float | None,
) -> list[ReportItem]:
    forward = sorted(sweeps[::2], key=lambda sweep: sweep.gap_mm)
    shown = [forward[index] for index in sorted({0, len(forward) // 2, len(forward) - 1})]
    crossings_mm = np.array(drawing.line.crossings_mm)
    marks = [Mark(axis="x", at=x, label=str(number)) for number, x in enumerate(crossings_mm, 1)]
    even_m = np.linspace(forward[0].position_m.min(), forward[0].position_m.max(), 400)
    turns = drawing.antenna.turns

    def along(sweep: DecodedPass, x_m: Floats) -> NDArray[np.complex128]:
        """The antenna's coupling in nanohenries."""
        return np.interp(x_m, np.maximum.accumulate(sweep.position_m), sweep.coupling_h) * turns * 1e9

    # Extra points at each null show its true depth.
    traces = [(p, np.sort(np.concatenate([even_m, p.found_m]))) for p in shown]
    lobes_m = np.convolve(
        [even_m[0], *drawing.nulls_m(forward[0].gap_mm / 1e3), even_m[-1]], [0.5, 0.5], "valid"
    )
    gaps_mm = [sweep.gap_mm for sweep in forward]
    levels = [series(f"{p.gap_mm:g} mm gap", x * 1e3, _db(along(p, x))) for p, x in traces]
    phases = [
        series(f"{p.gap_mm:g} mm gap", x * 1e3, (np.angle(along(p, x), deg=True) + 90) % 360 - 90)
        for p, x in traces
    ]
    drawn = [coupling(even_m, p.gap_mm / 1e3) * turns * 1e9 for p in shown]
    levels += [as_drawn(even_m * 1e3, _db(each)) for each in drawn]
    phases.append(as_drawn(even_m * 1e3, 180 * (drawn[0] < 0)))
    errors = [series(f"{p.gap_mm:g} mm gap", crossings_mm, p.error * 1e3, "points") for p in placements]
    by_gap = [
        series(
            "As drawn", gaps_mm, [_db(coupling.exact(lobes_m, g / 1e3) * turns * 1e9).mean() for g in gaps_mm]
        ),
        series("Measured", gaps_mm, [_db(along(p, lobes_m)).mean() for p in forward], "points"),
    ]
    limits, level = limit_marks(limit_mm, (-1, 1), ""), "Coupling (dB re 1 nH)"
    numbered = "Numbered lines are the crossings as drawn."
    return [
        chart("Level along the track", POSITION_AXIS, level, levels, marks, numbered),
        chart("Phase along the track", POSITION_AXIS, "Phase (°)", phases, marks),
        HeatMap(
            title="Coupling by position and gap",
            x_label=POSITION_AXIS,
            y_label="Gap (mm)",
            value_label="In-phase coupling (nH)",
            x=(even_m * 1e3).round(2).tolist(),
            y=gaps_mm,
            values=[points(along(sweep, even_m).real) for sweep in forward],
            signed=True,
        ),
        chart(
            "Crossing position against the drawing", "Crossing as drawn (mm)", "Error (mm)", errors, limits
        ),
        chart(
            "Level against gap", "Gap (mm)", level, by_gap, note="The mean level midway between crossings."
        ),
    ]


def _db(nanohenries: NDArray[np.complex128] | Floats) -> Floats:
    return np.asarray(20 * np.log10(np.maximum(np.abs(nanohenries), 1e-3)))


def crossings(
    drawing: Drawing, sweeps: Sequence[DecodedPass], placements: Sequence[Placement], flagged: Sequence[bool]
) -> Table:
    rows = Rows(
        ["Crossing", "Drawn (mm)", "Error (mm)", "Drift (mm)", "Hysteresis (mm)", "Step (°)", "Depth (dB)"]
    )
    for index, drawn_mm in enumerate(drawing.line.crossings_mm):
        errors_mm = np.array([p.error[index] for p in placements]) * 1e3
        nulls = [sweep.nulls[index] for sweep in sweeps if index in sweep.nulls]
        cells = ["not found", "", "", "", ""]
        if not np.isnan(errors_mm).any():
            cells = [
                f"{errors_mm[np.abs(errors_mm).argmax()]:+.3f}",
                f"{np.ptp(errors_mm):.3f}" if errors_mm.size > 1 else "–",
                f"{max(abs(p.hysteresis[index]) for p in placements) * 1e3:.3f}",
                f"{180 - np.degrees(max(null.step_error_rad for null in nulls)):.1f}",
                f"{-20 * np.log10(max(max(null.depth, null.depth_noise) for null in nulls)):.1f}",
            ]
        rows.add(index + 1, f"{drawn_mm:g}", *cells, flagged=flagged[index])
    return rows.table("Each crossing at its worst")
