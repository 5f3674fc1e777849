"""A prediction's plots."""

from collections.abc import Iterator, Sequence

import numpy as np

from fixtures.physics.field import Floats
from procedures.prediction.link import Link
from procedures.prediction.prediction import Case
from reports.record import Chart, HeatMap, Mark, ReportItem, Series

_NULLS_SHOWN, _CURVES_MAX = 16, 6
_MARGIN = "Margin (dB, cut at −40)"
_DEEPEST_DB = -40.0  # a lower margin says only that there is no signal, and would flatten the rest


def plots(cases: Sequence[Case]) -> Iterator[ReportItem]:
    """Those along the line follow the link with the least margin, in the cases with the most and the least."""
    ranked = sorted(cases, key=lambda case: case.margin_db)
    worst = min(ranked[0].links, key=lambda link: link.margin_db(link.judged).min())
    index = ranked[0].links.index(worst)
    shown = [ranked[i] for i in np.unique(np.linspace(0, len(ranked) - 1, _CURVES_MAX).round().astype(int))]
    first, links = ({_named(case): case.links[i] for case in shown} for i in (0, index))
    yield _coupling(first)

    x = np.linspace(*worst.ends_m, 1001)
    current = _series(f"{worst.hz / 1e3:g} kHz", x, 1e3 * np.abs(worst.current_a(x)))
    yield _along(
        f"Line current for 1 V behind 50 Ω: {worst.name}", "Current (mA)", [current], Mark(axis="y", at=0)
    )

    none = Mark(axis="y", at=0, label="no margin", limit=True)
    needed = f"{worst.least:g} mV" if worst.level_key == "level_mv" else "a loop gain of 1"
    margins = [
        _series(name, link.judged_m, link.margin_db(link.judged).clip(_DEEPEST_DB))
        for name, link in links.items()
    ]
    yield _along(f"Margin over {needed}, away from nulls and ends: {worst.name}", _MARGIN, margins, none)

    longest = min(ranked[0].links, key=lambda link: np.inf if (m := link.longest_m()) is None else m)
    index, reach_m = ranked[0].links.index(longest), longest.longest_m()
    curves = []
    for case in shown:
        length_m, margin_db = case.links[index].by_length
        kept = length_m <= 2 * max(np.inf if reach_m is None else reach_m, longest.length_m)
        curves.append(_series(_named(case), length_m[kept], margin_db[kept].clip(_DEEPEST_DB)))
    yield Chart(
        title=f"Least margin on a line of another length: {longest.name}",
        x_label="Length (m)",
        y_label=_MARGIN,
        series=curves,
        marks=[none, Mark(axis="x", at=longest.length_m, label="as drawn")],
    )
    if len(cases) > 1:
        yield _envelope(cases, none)


def _coupling(links: dict[str, Link]) -> Chart:
    link = next(iter(links.values()))
    start_m, end_m = link.ends_m
    if cut := link.nulls_m.size > _NULLS_SHOWN:
        end_m = link.nulls_m[_NULLS_SHOWN]
    x = np.linspace(start_m, end_m, 1501)
    series = [_series(name, x, 1e9 * each.coupling_h(x).real) for name, each in links.items()]
    title = f"One turn's coupling{f' over the first {_NULLS_SHOWN} nulls' if cut else ''}: {link.name}"
    return _along(title, "Coupling (nH)", series, Mark(axis="y", at=0))


def _envelope(cases: Sequence[Case], none: Mark) -> ReportItem:
    margin_db = {(case.gap_mm, case.offset_mm): max(case.margin_db, _DEEPEST_DB) for case in cases}
    gaps_mm, offsets_mm = (sorted(set(each)) for each in zip(*margin_db, strict=True))
    title = "Least margin of any link"
    if min(len(gaps_mm), len(offsets_mm)) > 1:
        return HeatMap(
            title=title,
            x_label="Offset (mm)",
            y_label="Gap (mm)",
            value_label=_MARGIN,
            x=offsets_mm,
            y=gaps_mm,
            values=[[margin_db[gap, offset] for offset in offsets_mm] for gap in gaps_mm],
        )
    label, x = ("Gap (mm)", gaps_mm) if len(gaps_mm) > 1 else ("Offset (mm)", offsets_mm)
    curve = Series(label="Margin", x=x, y=[margin_db[key] for key in sorted(margin_db)])
    return Chart(title=title, x_label=label, y_label=_MARGIN, series=[curve], marks=[none])


def _named(case: Case) -> str:
    return f"gap {case.gap_mm:g} mm" + (f", offset {case.offset_mm:g} mm" if case.offset_mm else "")


def _series(label: str, x: Floats, y: Floats) -> Series:
    return Series(label=label, x=x.tolist(), y=y.tolist(), style="line" if x.size > 30 else "points")


def _along(title: str, y_label: str, series: list[Series], mark: Mark) -> Chart:
    return Chart(title=title, x_label="Position (m)", y_label=y_label, series=series, marks=[mark])
