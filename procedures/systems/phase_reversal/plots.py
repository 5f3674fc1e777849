"""The plots and tables of `phase-reversal`."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from fixtures.physics.field import Coupling, Floats
from fixtures.systems.phase_reversal import Drawing
from procedures.framework.plotting import points, series
from procedures.systems.phase_reversal.crossings import Placement
from procedures.systems.phase_reversal.profile import Profile
from reports.record import Chart, HeatMap, Mark, ReportItem, Table

_POSITION = "Position (mm)"


def exhibits(
    drawing: Drawing,
    coupling: Coupling,
    profiles: Sequence[Profile],
    placements: Sequence[Placement],
    limit_mm: float | None,
) -> list[ReportItem]:
    forward = sorted(profiles[::2], key=lambda profile: profile.gap_mm)
    shown = [forward[index] for index in sorted({0, len(forward) // 2, len(forward) - 1})]
    crossings_mm = np.array(drawing.line.crossings_mm)
    marks = [Mark(axis="x", at=x, label=str(number)) for number, x in enumerate(crossings_mm, 1)]
    even_m = np.linspace(forward[0].position_m.min(), forward[0].position_m.max(), 400)
    turns = drawing.antenna.turns

    def along(profile: Profile, x_m: Floats) -> NDArray[np.complex128]:
        """The antenna's coupling in nanohenries."""
        return np.interp(x_m, np.maximum.accumulate(profile.position_m), profile.coupling_h) * turns * 1e9

    # Extra points at each null show its true depth.
    traces = [(p, np.sort(np.concatenate([even_m, p.found_m]))) for p in shown]
    lobes_m = np.convolve(
        [even_m[0], *drawing.nulls_m(forward[0].gap_mm / 1e3), even_m[-1]], [0.5, 0.5], "valid"
    )
    gaps_mm = [profile.gap_mm for profile in forward]
    limits = [] if limit_mm is None else [Mark(axis="y", at=sign * limit_mm, limit=True) for sign in (-1, 1)]
    return [
        Chart(
            title="Level along the track",
            x_label=_POSITION,
            y_label="Coupling (dB re 1 nH)",
            series=[series(f"{p.gap_mm:g} mm gap", x * 1e3, _db(along(p, x))) for p, x in traces],
            marks=marks,
            note="Numbered lines are the crossings as drawn.",
        ),
        Chart(
            title="Phase along the track",
            x_label=_POSITION,
            y_label="Phase (°)",
            series=[
                series(f"{p.gap_mm:g} mm gap", x * 1e3, (np.angle(along(p, x), deg=True) + 90) % 360 - 90)
                for p, x in traces
            ],
            marks=marks,
        ),
        HeatMap(
            title="Coupling by position and gap",
            x_label=_POSITION,
            y_label="Gap (mm)",
            value_label="In-phase coupling (nH)",
            x=(even_m * 1e3).round(2).tolist(),
            y=gaps_mm,
            values=[points(along(profile, even_m).real) for profile in forward],
            signed=True,
        ),
        Chart(
            title="Crossing position against the drawing",
            x_label="Crossing as drawn (mm)",
            y_label="Error (mm)",
            series=[
                series(f"{p.gap_mm:g} mm gap", crossings_mm, p.error * 1e3, "points") for p in placements
            ],
            marks=limits,
        ),
        Chart(
            title="Level against gap",
            x_label="Gap (mm)",
            y_label="Coupling (dB re 1 nH)",
            series=[
                series(
                    "As drawn",
                    gaps_mm,
                    [_db(coupling.exact(lobes_m, g / 1e3) * turns * 1e9).mean() for g in gaps_mm],
                ),
                series("Measured", gaps_mm, [_db(along(p, lobes_m)).mean() for p in forward], "points"),
            ],
            note="The mean level midway between crossings.",
        ),
        _table(crossings_mm, profiles, placements, limit_mm),
    ]


def _db(nanohenries: NDArray[np.complex128] | Floats) -> Floats:
    return np.asarray(20 * np.log10(np.maximum(np.abs(nanohenries), 1e-3)))


def _table(
    crossings_mm: Floats, profiles: Sequence[Profile], placements: Sequence[Placement], limit_mm: float | None
) -> Table:
    rows, flagged = [], []
    for index, drawn_mm in enumerate(crossings_mm):
        errors_mm = np.array([p.error[index] for p in placements]) * 1e3
        nulls = [profile.nulls[index] for profile in profiles if index in profile.nulls]
        cells = ["not found", "", "", "", ""]
        if not np.isnan(errors_mm).any():
            cells = [
                f"{errors_mm[np.abs(errors_mm).argmax()]:+.3f}",
                f"{np.ptp(errors_mm):.3f}" if errors_mm.size > 1 else "–",
                f"{max(abs(p.hysteresis[index]) for p in placements) * 1e3:.3f}",
                f"{180 - np.degrees(max(null.step_error_rad for null in nulls)):.1f}",
                f"{-20 * np.log10(max(max(null.depth, null.depth_noise) for null in nulls)):.1f}",
            ]
        rows.append([str(index + 1), f"{drawn_mm:g}", *cells])
        if not np.abs(errors_mm).max() <= (np.inf if limit_mm is None else limit_mm):
            flagged.append(index)
    return Table(
        title="Each crossing at its worst",
        columns=[
            "Crossing",
            "Drawn (mm)",
            "Error (mm)",
            "Drift (mm)",
            "Hysteresis (mm)",
            "Step (°)",
            "Depth (dB)",
        ],
        rows=rows,
        flagged=flagged,
    )
