"""What has moved between two surveys of one line."""

from dataclasses import asdict, dataclass
from math import hypot
from statistics import NormalDist
from typing import Any

import numpy as np

from fixtures.files.datafile import InputError
from procedures.offline.survey import report
from reports.record import Chart, Record

_SAME_EXTRA_MM = 100.0  # two extra crossings this near are taken to be one


@dataclass(frozen=True)
class Change:
    """One drawn crossing. `change` is `none`, `moved`, `gone`, `appeared` or `not compared`."""

    drawn_mm: float
    change: str
    moved_mm: float | None = None
    uncertainty_mm: float | None = None  # expanded, to about 95 %


@dataclass(frozen=True, eq=False)
class Comparison:
    before: Record
    after: Record
    crossings: list[Change]
    new_extras_mm: list[float]
    gone_extras_mm: list[float]
    level_at_m: list[float]
    level_change_db: list[float]

    @property
    def changed(self) -> list[Change]:
        return [each for each in self.crossings if each.change not in ("none", "not compared")]

    @property
    def has_changed(self) -> bool:
        return bool(self.changed or self.new_extras_mm or self.gone_extras_mm)

    def as_json(self) -> dict[str, Any]:
        worst = int(np.abs(self.level_change_db).argmax()) if self.level_at_m else None
        return {
            "before": self.before.run_id,
            "after": self.after.run_id,
            "changed": self.has_changed,
            "crossings": [asdict(each) for each in self.crossings],
            "new_extra_crossings_mm": self.new_extras_mm,
            "gone_extra_crossings_mm": self.gone_extras_mm,
            "level_change_max_db": None if worst is None else round(self.level_change_db[worst], 2),
            "level_change_at_mm": None if worst is None else round(self.level_at_m[worst] * 1e3),
        }

    def charts(self) -> list[Chart]:
        bars = [
            (c.drawn_mm, c.moved_mm, c.uncertainty_mm or 0.0)
            for c in self.crossings
            if c.moved_mm is not None
        ]
        moved = [each for each in self.changed if each.moved_mm is not None]
        movement = [
            report.along("movement", [bar[0] for bar in bars], [bar[1] for bar in bars]),
            report.error_bars("± U", bars),
            report.along("moved", [each.drawn_mm for each in moved], [each.moved_mm for each in moved]),
        ]
        level = report.along("", [m * 1e3 for m in self.level_at_m], self.level_change_db, "line")
        title = f"{self.after.job.serial}: movement from survey {self.before.run_id} to {self.after.run_id}"
        return [
            Chart(title=title, x_label=report.POSITION, y_label="Movement (mm)", series=movement),
            Chart(title="Change of level", x_label=report.POSITION, y_label="Change (dB)", series=[level]),
        ]


def compare(before: Record, after: Record) -> Comparison:
    """A crossing has moved if the change is too large for all the crossings' uncertainties together, at 95 %."""
    for record in (before, after):
        if record.recording is None or report.stored_item(record, report.CROSSINGS) is None:
            raise InputError(
                f"Run {record.run_id} is not a survey with a verdict. `looprig runs --population survey` lists them."
            )
    old, new = report.stored_crossings(before), report.stored_crossings(after)
    drawn = [[each["drawn_mm"] for each in found["crossings"]] for found in (old, new)]
    if before.job.serial != after.job.serial or drawn[0] != drawn[1]:
        raise InputError(
            f"Surveys {before.run_id} and {after.run_id} differ in their serial or in their drawn crossings, so "
            "they are not of one line. Choose two that are."
        )
    coverage = NormalDist().inv_cdf((1 + 0.9545 ** (1 / len(drawn[0]))) / 2)  # Šidák's correction
    crossings = [_change(*pair, coverage) for pair in zip(old["crossings"], new["crossings"], strict=True)]
    was, now = (report.stored_item(record, report.LEVEL).series[0] for record in (before, after))
    shared = [index for index, at_m in enumerate(now.x) if was.x[0] <= at_m <= was.x[-1]]
    at_m = [now.x[index] for index in shared]

    def only_in(one: dict[str, Any], other: dict[str, Any]) -> list[float]:
        others_mm = np.array(other["extra_crossings_mm"])
        both_saw = (mm for mm in one["extra_crossings_mm"] if at_m and at_m[0] <= mm / 1e3 <= at_m[-1])
        return [mm for mm in both_saw if not (np.abs(others_mm - mm) < _SAME_EXTRA_MM).any()]

    change_db = np.array(now.y)[shared] - np.interp(at_m, was.x, was.y)
    return Comparison(
        before, after, crossings, only_in(new, old), only_in(old, new), at_m, change_db.tolist()
    )


def _change(old: dict[str, Any], new: dict[str, Any], coverage: float) -> Change:
    if None not in (old["error_mm"], new["error_mm"]):
        moved_mm, spread_mm = (
            new["error_mm"] - old["error_mm"],
            hypot(old["uncertainty_mm"], new["uncertainty_mm"]),
        )
        change = "moved" if abs(moved_mm) > spread_mm * coverage / 2 else "none"
        return Change(new["drawn_mm"], change, round(moved_mm, 2), round(spread_mm, 2))
    states = tuple("found" if each["error_mm"] is not None else each["result"] for each in (old, new))
    words = {("found", "missing"): "gone", ("missing", "found"): "appeared", ("missing", "missing"): "none"}
    return Change(new["drawn_mm"], words.get((states[0], states[1]), "not compared"))
