"""A drawing's links at every gap and offset, and the document that reports them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fixtures.files.fixture import Fixture
from fixtures.physics.field import Complexes, Floats
from fixtures.physics.pose import Pose
from procedures.prediction.link import SEARCHED_M, Conditions, Link
from procedures.prediction.systems import links_of
from procedures.prediction.validity import OutsideModel

CASES_MAX = 200
_POINTS_USUAL, _POINTS_MAX = 250_000, 1_000_000  # listed positions, times links, times cases
_LENGTH_CRITERION = (
    "a line of this kind, with this termination and this weakest coupling, is lengthened until it first loses its "
    f"margin somewhere. Lines from a hundredth of the drawn one to {SEARCHED_M / 1e3:g} km or 200 dB are tried"
)


@dataclass(frozen=True)
class Case:
    gap_mm: float
    offset_mm: float
    links: list[Link]

    @property
    def margin_db(self) -> float:
        return min(float(link.margin_db(link.judged).min()) for link in self.links)


def predict(
    drawing: Fixture, gaps_mm: Sequence[float], offsets_mm: Sequence[float], conditions: Conditions
) -> list[Case]:
    """Each gap at each offset, in the order given. An offset adds to the drawing's own."""
    if (count := len(gaps_mm) * len(offsets_mm)) > CASES_MAX:
        raise OutsideModel(
            f"--gap, --offset: these make {count} cases, and the most is {CASES_MAX}. Give fewer"
        )
    posed = {offset_mm: Pose(offset_mm).applied(drawing) for offset_mm in offsets_mm}
    return [
        Case(gap_mm, offset_mm, links_of(posed[offset_mm], gap_mm, conditions))
        for gap_mm in gaps_mm
        for offset_mm in offsets_mm
    ]


def positions_mm(cases: Sequence[Case], step_mm: float | None) -> Floats:
    """Round positions from the first link's start to its end, and on over any other link's.

    The usual step is a tenth of the least gap or finer, unless that would list too many.
    """
    links = cases[0].links
    start_mm, end_mm = (round(1e3 * pick(x for each in links for x in each.ends_m), 6) for pick in (min, max))
    listed_mm = (end_mm - start_mm) * len(links) * len(cases)
    if step_mm is None:
        steps_mm = np.outer(10.0 ** np.arange(-1, 7), (1, 2, 5)).ravel()
        fine_mm = min(min(case.gap_mm for case in cases) / 10, max(1.0, (end_mm - start_mm) / 5000))
        step_mm = max(
            steps_mm[steps_mm <= fine_mm].max(), steps_mm[steps_mm >= listed_mm / _POINTS_USUAL].min()
        )
    elif listed_mm / step_mm > _POINTS_MAX:
        raise OutsideModel(
            f"--step: that would list over {_POINTS_MAX:,} values. Use {np.ceil(listed_mm / _POINTS_MAX):g} mm or more"
        )
    between_mm = step_mm * np.arange(np.ceil(start_mm / step_mm), end_mm / step_mm)
    return np.union1d(between_mm.round(6), (start_mm, end_mm))


def summary(drawing: Fixture, cases: Sequence[Case]) -> dict[str, Any]:
    """The margin, the greatest speed and the longest line: of each link, each case and the whole."""
    each: list[dict[str, Any]] = [
        {"gap_mm": case.gap_mm, "offset_mm": case.offset_mm, **_least(links), "links": links}
        for case in cases
        for links in [[_link(link) for link in case.links]]
    ]
    timed = [link for case in each for link in case["links"] if link["speed_criterion"]]
    slowest = min(timed, key=lambda link: np.inf if link["speed_max_m_s"] is None else link["speed_max_m_s"])
    return {
        "format": 1,
        "fixture": drawing.name,
        "system": drawing.system,
        "carrier_hz": cases[0].links[0].hz,
        "drive_v": cases[0].links[0].drive_v,
        **_least(each),
        "speed_criterion": slowest["speed_criterion"],
        "length_criterion": _LENGTH_CRITERION,
        "warnings": list(
            dict.fromkeys(text for case in cases for link in case.links for text in link.warnings)
        ),
        "cases": each,
    }


def add_lists(report: dict[str, Any], cases: Sequence[Case], position_mm: Floats) -> None:
    """Add to a `summary` what varies along the line. The top level has the first case's first link."""
    x = position_mm / 1e3
    for case, entry in zip(cases, report["cases"], strict=True):
        for link, lists in zip(case.links, entry["links"], strict=True):
            coupling_h = link.coupling_h(x)
            level = link.level(x, coupling_h)
            lists["coupling_nh"], lists["current_a"] = _pairs(1e9 * coupling_h), _pairs(link.current_a(x))
            lists[link.level_key], lists["margin_db"] = (
                _rounded(level),
                link.margin_db(level).round(3).tolist(),
            )
    first = report["cases"][0]["links"][0]
    report["position_mm"] = position_mm.tolist()
    report |= {key: first[key] for key in ("coupling_nh", "current_a", "level_mv", "margin_db")}


def _link(link: Link) -> dict[str, Any]:
    weakest, longest_m = int(link.judged.argmin()), link.longest_m()
    return {
        "name": link.name,
        "frequency_hz": link.hz,
        f"{link.level_key}_needed": link.least,
        f"{link.level_key}_min": float(link.judged[weakest]),
        f"{link.level_key}_max": float(link.judged.max()),
        "weakest_mm": round(1e3 * float(link.judged_m[weakest]), 3),
        "margin_min_db": float(link.margin_db(link.judged)[weakest]),
        "speed_max_m_s": link.speed_m_s(),
        "speed_criterion": link.speed_criterion,
        "length_max_mm": None if longest_m is None else 1e3 * longest_m,
        "line": link.circuit(),
    }


def _least(entries: Iterable[dict[str, Any]]) -> dict[str, float | None]:
    return {
        key: min((each[key] for each in entries if each[key] is not None), default=None)
        for key in ("margin_min_db", "speed_max_m_s", "length_max_mm")
    }


def _pairs(values: Complexes) -> list[Any]:
    return _rounded(np.column_stack([values.real, values.imag]))


def _rounded(values: Floats) -> list[Any]:
    """To seven figures, which halves the document."""
    unit = 10.0 ** np.clip(6 - np.floor(np.log10(np.abs(values) + 1e-30)), 0, 22)
    return list((np.round(values * unit) / unit).tolist())
