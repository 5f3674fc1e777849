"""The plots and tables of `phase-reversal`."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from fixtures.physics.field import Floats
from fixtures.physics.pose import CENTRED, Pose
from fixtures.systems.phase_reversal import Drawing
from procedures.acquisition.capture import Capture
from procedures.framework.envelope import MARGIN_NOTE, label, tightest
from procedures.framework.plotting import (
    POSITION_AXIS,
    Rows,
    as_drawn,
    cell,
    chart,
    limit_marks,
    points,
    series,
)
from procedures.framework.step import StepData
from procedures.metrology.worst_case import smallest
from procedures.systems.phase_reversal import measures
from procedures.systems.phase_reversal.decoding import DecodedPass
from procedures.systems.phase_reversal.findings import Finding
from procedures.systems.phase_reversal.whole_line import WholeLine
from reports.phrases import say
from reports.record import HeatMap, Mark, ReportItem, Table


def charts(drawing: Drawing, line: WholeLine, limit_mm: float | None) -> list[ReportItem]:
    """The centred sweeps: one at each gap."""
    coupling, placements, judged = line.coupling, line.placements, line.crossings
    sweeps = [next(sweep for sweep in line.sweeps if sweep.gap_mm == p.gap_mm) for p in placements]
    shown = [sweeps[index] for index in sorted({0, len(sweeps) // 2, len(sweeps) - 1})]
    crossings_mm = np.array(drawing.line.crossings_mm)[judged]
    marks = [
        Mark(axis="x", at=x, label=str(number)) for number, x in enumerate(crossings_mm, judged.start + 1)
    ]
    even_m = np.linspace(sweeps[0].position_m.min(), sweeps[0].position_m.max(), 400)
    turns = drawing.antenna.turns

    def along(sweep: DecodedPass, x_m: Floats) -> NDArray[np.complex128]:
        """The antenna's coupling in nanohenries."""
        order = np.argsort(sweep.position_m)
        return np.interp(x_m, sweep.position_m[order], sweep.coupling_h[order]) * turns * 1e9

    # Extra points at each null show its true depth.
    traces = [(p, np.sort(np.concatenate([even_m, p.found_m]))) for p in shown]
    lobes_m = np.convolve(
        [even_m[0], *drawing.nulls_m(sweeps[0].gap_mm / 1e3)[judged], even_m[-1]], [0.5, 0.5], "valid"
    )
    gaps_mm = [sweep.gap_mm for sweep in sweeps]
    levels = [series(_gap(p.gap_mm), x * 1e3, _db(along(p, x))) for p, x in traces]
    phases = [
        series(_gap(p.gap_mm), x * 1e3, (np.angle(along(p, x), deg=True) + 90) % 360 - 90) for p, x in traces
    ]
    drawn = [coupling(even_m, p.gap_mm / 1e3) * turns * 1e9 for p in shown]
    levels += [as_drawn(even_m * 1e3, _db(each)) for each in drawn]
    phases.append(as_drawn(even_m * 1e3, 180 * (drawn[0] < 0)))
    errors = [series(_gap(p.gap_mm), crossings_mm, p.error[judged] * 1e3, "points") for p in placements]
    by_gap = [
        series(
            say("As drawn"),
            gaps_mm,
            [_db(coupling.exact(lobes_m, g / 1e3) * turns * 1e9).mean() for g in gaps_mm],
        ),
        series(say("Measured"), gaps_mm, [_db(along(p, lobes_m)).mean() for p in sweeps], "points"),
    ]
    limits, level = limit_marks(limit_mm, (-1, 1), ""), say("Coupling (dB re 1 nH)")
    numbered = say("Numbered lines are the crossings as drawn.")
    return [
        chart(say("Level along the track"), POSITION_AXIS, level, levels, marks, numbered),
        chart(say("Phase along the track"), POSITION_AXIS, say("Phase (°)"), phases, marks),
        HeatMap(
            title=say("Coupling by position and gap"),
            x_label=POSITION_AXIS,
            y_label=say("Gap (mm)"),
            value_label=say("In-phase coupling (nH)"),
            x=(even_m * 1e3).round(2).tolist(),
            y=gaps_mm,
            values=[points(along(sweep, even_m).real) for sweep in sweeps],
            signed=True,
        ),
        chart(
            say("Crossing position against the drawing"),
            say("Crossing as drawn (mm)"),
            say("Error (mm)"),
            errors,
            limits,
        ),
        chart(
            say("Level against gap"),
            say("Gap (mm)"),
            level,
            by_gap,
            note=say("The mean level midway between crossings."),
        ),
    ]


def _gap(gap_mm: float) -> str:
    return say("{gap_mm:g} mm gap", gap_mm=gap_mm)


def _db(nanohenries: NDArray[np.complex128] | Floats) -> Floats:
    return np.asarray(20 * np.log10(np.maximum(np.abs(nanohenries), 1e-3)))


def margins(found: Mapping[Pose, Sequence[Finding]], data: StepData) -> Iterator[ReportItem]:
    """For a plan with an envelope: at each tilt, the least margin and the least level over gap and offset."""
    if len(found) == 1:
        return
    offsets_mm, tilts_deg = sorted({p.offset_mm for p in found}), sorted({p.tilt_deg for p in found})
    gaps_mm = sorted({each.gap_mm for each in found[CENTRED]})
    rows = Rows(
        [
            say("Tilt (°)"),
            say("Offset (mm)"),
            say("Gap (mm)"),
            say("Least level (mV)"),
            say("Tightest result"),
            say("Margin (%)"),
        ]
    )
    for tilt_deg in tilts_deg:
        percent = np.full((len(gaps_mm), len(offsets_mm)), np.nan)
        for column, row in np.ndindex(percent.T.shape):
            pose, gap_mm = Pose(offsets_mm[column], tilt_deg), gaps_mm[row]
            here = [(each.spec, each.value) for each in found[pose] if each.gap_mm == gap_mm]
            if least := tightest(here, data):
                percent[row, column], spec = least
                level = cell(smallest(value for of, value in here if of is measures.LEAST), ".0f", "–")
                cells = f"{tilt_deg:g}", f"{pose.offset_mm:g}", f"{gap_mm:g}", level, spec.title
                rows.add(*cells, f"{least[0]:.0f}", flagged=least[0] < 0)
        title = say("Margin by gap and offset")
        if len(offsets_mm) > 1:
            yield HeatMap(
                title=say("{where} ({pose})", where=title, pose=label(Pose(0, tilt_deg)))
                if tilt_deg
                else title,
                x_label=say("Offset (mm)"),
                y_label=say("Gap (mm)"),
                value_label=say("Least margin (%)"),
                x=offsets_mm,
                y=gaps_mm,
                values=[points(row) for row in percent],
            )
    yield rows.table(say("Margin over the envelope"), MARGIN_NOTE)


def crossings(
    drawing: Drawing, lines: Mapping[Pose, WholeLine], found: Mapping[Pose, Sequence[Finding]], data: StepData
) -> Table:
    rows = Rows(
        [
            say("Crossing"),
            say("Drawn (mm)"),
            say("Error (mm)"),
            say("Drift (mm)"),
            say("Hysteresis (mm)"),
            say("Step (°)"),
            say("Depth (dB)"),
        ]
    )
    failing = {
        f.crossing
        for some in found.values()
        for f in some
        if f.crossing is not None and data.flags({f.spec: f.value})
    }
    for index in lines[CENTRED].crossings:
        errors_mm = np.array([[p.error[index] for p in line.placements] for line in lines.values()]) * 1e3
        lags_m = [p.hysteresis[index] for line in lines.values() for p in line.placements]
        nulls = [
            sweep.nulls[index] for line in lines.values() for sweep in line.sweeps if index in sweep.nulls
        ]
        cells: list[str] = [say("not found"), "", "", "", ""]
        if not np.isnan(errors_mm).any():
            cells = [
                f"{errors_mm.flat[np.abs(errors_mm).argmax()]:+.3f}",
                f"{np.ptp(errors_mm, axis=1).max():.3f}" if errors_mm.shape[1] > 1 else "–",
                f"{np.nanmax(np.abs(lags_m)) * 1e3:.3f}",
                f"{180 - np.degrees(max(null.step_error_rad for null in nulls)):.1f}",
                f"{-20 * np.log10(max(max(null.depth, null.depth_noise) for null in nulls)):.1f}",
            ]
        rows.add(index + 1, f"{drawing.line.crossings_mm[index]:g}", *cells, flagged=index in failing)
    return rows.table(say("Each crossing at its worst"))


def ties(line: WholeLine, captures: Sequence[Capture]) -> Iterator[Table]:
    """For a line that was swept in sections, how each was tied to the one before."""
    if not line.ties:
        return
    asked = list({each.notes["slid_mm"]: each.notes["crossings"] for each in captures}.items())
    rows = Rows(
        [
            say("Section"),
            say("Crossings swept"),
            say("Slide asked (mm)"),
            say("Slide found (mm)"),
            say("Standard uncertainty (mm)"),
            say("Nulls shared"),
        ]
    )
    for number, ((slid_mm, (first, stop)), tie) in enumerate(zip(asked, [None, *line.ties], strict=True), 1):
        found = (f"{slid_mm + tie.slip_m * 1e3:.3f}", f"{tie.term_mm:.4f}", tie.shared) if tie else ("–",) * 3
        rows.add(number, f"{first + 1}–{stop}", f"{slid_mm:g}", *found)
    note = say(
        "The line is longer than the bench, and was slid along between sections. Each section is placed by the "
        "nulls that it shares with the one before, and every position is that of the drawing."
    )
    yield rows.table(say("Sections"), note)
