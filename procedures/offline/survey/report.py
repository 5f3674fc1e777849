"""A survey's map and tables for the record, and reading them back from a record."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, Literal

import numpy as np

from fixtures.physics.parts import Line
from procedures.offline.survey.findings import Crossing, Findings
from reports.phrases import joined, say
from reports.record import Chart, Mark, Record, ReportItem, Series, Table

POSITION = say("Position along the line (m)")
CROSSINGS, LEVEL, MAP = say("Crossings"), say("Level along the line"), say("Map of the line")
COVERED = say("covered by the pass")

_MOST_LEVEL_POINTS = 2000
_LANES = [
    say("extra"),
    say("not measured"),
    say("missing"),
    say("out of tolerance"),
    say("undecided"),
    say("within tolerance"),
    COVERED,
]
_STATUSES = {
    "found": say("found"),
    "missing": say("missing"),
    "not reached": say("not reached"),
    "left out": say("left out"),
}
_COLUMNS = [say("Crossing"), say("Drawn (mm)"), say("Found (mm)"), say("Error (mm)"), "U (mm)", say("Result")]
_EXTRA, _NONE = say("extra"), "–"


def along(
    label: str,
    at_mm: Iterable[float],
    values: Iterable[float | None],
    style: Literal["line", "points"] = "points",
) -> Series:
    y = [None if value is None else round(float(value), 3) for value in values]
    return Series(label=label, x=[round(float(mm) / 1e3, 4) for mm in at_mm], y=y, style=style)


def error_bars(label: str, bars: Sequence[tuple[float, float, float]]) -> Series:
    """Each bar is a position, a value and its uncertainty."""
    ends = [end for _, value, spread in bars for end in (value - spread, value + spread, None)]
    return along(label, [at_mm for at_mm, *_ in bars for _ in range(3)], ends, "line")


def result(crossing: Crossing, tolerance_mm: float) -> str:
    """A crossing's result in words. It is undecided if its uncertainty reaches across the tolerance."""
    if crossing.error_mm is None:
        return _STATUSES[crossing.status]
    if abs(crossing.error_mm) + crossing.uncertainty_mm <= tolerance_mm:
        return say("within tolerance")
    return (
        say("out of tolerance")
        if abs(crossing.error_mm) - crossing.uncertainty_mm > tolerance_mm
        else say("undecided")
    )


def items(findings: Findings, line: Line, tolerance_mm: float, drop_db: float) -> list[ReportItem]:
    ends = [Mark(axis="x", at=mm / 1e3) for mm in (line.start_mm, line.end_mm)]
    found = [(c.drawn_mm, c.error_mm, c.uncertainty_mm) for c in findings.crossings if c.error_mm is not None]
    errors = Chart(
        title=say("Each crossing against the drawing"),
        x_label=POSITION,
        y_label=say("Error (mm)"),
        series=[
            along(say("error"), [bar[0] for bar in found], [bar[1] for bar in found]),
            error_bars("± U", found),
        ],
        marks=ends + _limits((-tolerance_mm, tolerance_mm)),
        note=say("A positive error lies towards higher positions.") + _correction(findings),
    )
    level = findings.level
    # Of each few stretches the lowest is kept, so that no dip is lost from a long line's plot.
    groups = np.array_split(np.arange(level.drop_db.size), min(level.drop_db.size, _MOST_LEVEL_POINTS))
    kept = [group[level.drop_db[group].argmax()] for group in groups]
    levels = Chart(
        title=LEVEL,
        x_label=POSITION,
        y_label=say("Level (dB)"),
        series=[along("", level.position_m[kept] * 1e3, -level.drop_db[kept], "line")],
        marks=ends + _limits((-drop_db,)),
        note=say(
            "As received on this pass, against the field of the crossings as found, with the median at 0 "
            "dB. It includes the effects of gap, sway and steel."
        ),
    )
    return [
        _map(findings, line, tolerance_mm, ends),
        errors,
        levels,
        _budget(findings),
        _table(findings, tolerance_mm),
    ]


def _limits(values: Iterable[float]) -> list[Mark]:
    return [
        Mark(axis="y", at=value, label=say("limit"), limit=True) for value in values if math.isfinite(value)
    ]


def _correction(findings: Findings) -> str:
    return (
        say(" The marks corrected the wheel by {scale:+.4%}.", scale=findings.scale - 1)
        if findings.setup.mark
        else ""
    )


def _map(findings: Findings, line: Line, tolerance_mm: float, ends: list[Mark]) -> Chart:
    lanes: dict[str, list[float]] = {lane: [] for lane in _LANES} | {_EXTRA: findings.extras_mm}
    for crossing in findings.crossings:
        lanes.get(result(crossing, tolerance_mm), lanes[say("not measured")]).append(crossing.drawn_mm)
    covered_mm = np.clip(findings.covered_mm, line.start_mm, line.end_mm)
    series = [along("", covered_mm, [_LANES.index(COVERED)] * 2, "line")]
    # This order gives green to the crossings that are within tolerance.
    for lane in (
        say("undecided"),
        say("within tolerance"),
        say("missing"),
        say("not measured"),
        say("out of tolerance"),
        _EXTRA,
    ):
        series.append(along("", lanes[lane], [_LANES.index(lane)] * len(lanes[lane])))
    names = [lane if lane == COVERED else joined((lane, str(len(lanes[lane]))), ": ") for lane in _LANES]
    return Chart(title=MAP, x_label=POSITION, y_label="", series=series, marks=ends, y_names=names)


def _budget(findings: Findings) -> Table:
    budgets = [each.budget_mm for each in findings.crossings if each.budget_mm]
    columns = {source: [budget[source] for budget in budgets] for source in budgets[0]}
    return Table(
        title=say("Uncertainty of the crossings' positions"),
        columns=[say("Source"), say("Median (mm)"), say("Greatest (mm)")],
        rows=[[source, f"{np.median(mm):.2f}", f"{max(mm):.2f}"] for source, mm in columns.items()],
        note=say(
            "Standard uncertainties. Each crossing's U is k times the root of the sum of their squares."
        ),
    )


def _table(findings: Findings, tolerance_mm: float) -> Table:
    rows = [(mm, [_NONE, _NONE, f"{mm:.0f}", _NONE, _NONE, _EXTRA]) for mm in findings.extras_mm]
    for each in findings.crossings:
        figures = [_NONE] * 3
        if each.error_mm is not None:
            uncertainty_mm = math.ceil(each.uncertainty_mm * 100) / 100
            figures = [
                f"{each.drawn_mm + each.error_mm:.2f}",
                f"{each.error_mm:+.2f}",
                f"{uncertainty_mm:.2f}",
            ]
        rows.append(
            (each.drawn_mm, [str(each.number), f"{each.drawn_mm:.12g}", *figures, result(each, tolerance_mm)])
        )
    ordered = [row for _, row in sorted(rows)]
    flagged = [index for index, row in enumerate(ordered) if row[-1] not in ("within tolerance", "left out")]
    return Table(title=CROSSINGS, columns=_COLUMNS, rows=ordered, flagged=flagged)


def stored_item(record: Record, title: str) -> Any:
    """A survey's chart or table, or None if the survey ended without a verdict."""
    return next((item for each in record.sections for item in each.exhibits if item.title == title), None)


def stored_crossings(record: Record) -> dict[str, Any]:
    """The keys that a survey adds to the JSON of a run. Both lists are empty if it has no verdict."""
    rows = table.rows if (table := stored_item(record, CROSSINGS)) else []

    def number(cell: str) -> float | None:
        return None if cell == _NONE else float(cell)

    crossings = [
        {
            "drawn_mm": number(drawn),
            "error_mm": number(error),
            "uncertainty_mm": number(spread),
            "result": said,
        }
        for _, drawn, _, error, spread, said in rows
        if said != _EXTRA
    ]
    return {
        "crossings": crossings,
        "extra_crossings_mm": [number(row[2]) for row in rows if row[-1] == _EXTRA],
    }
