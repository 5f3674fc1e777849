"""A data folder's log of the calibrations of its rigs and of their checks, and the checks' control charts."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

from pydantic import AwareDatetime, ValidationError

from reports import changes
from reports.chain import Chain
from reports.phrases import say
from reports.record import Calibration, Chart, Correction, Mark, Part, Series, added_field

FILE = "calibrations.jsonl"
_CHARTED = 100


def is_beyond(result: Correction) -> bool:
    """Whether a check's result is outside its action limit."""
    return not abs(result.value) <= result.uncertainty


class Change(NamedTuple):
    """One result of a check, and its warning limit: two standard deviations of an unchanged rig, or 0 for none."""

    result: Correction
    warning: float = 0.0


class Check(Part):
    """A quick check of a calibration. One that could not be finished has a `problem` and no results."""

    rig: str
    calibration: int  # its number, or 0 if this is the refusal of the rig's first
    time: AwareDatetime
    by: str
    results: tuple[Correction, ...] = ()  # what is left after the corrections. Its uncertainty is its limit
    warning_limits: dict[str, float] = added_field({})  # by a result's name
    problem: str = ""
    refused: bool = False  # the problem was found by a whole calibration, which sees more than a check does

    @property
    def failures(self) -> list[Correction]:
        return [each for each in self.results if is_beyond(each)]

    @property
    def passed(self) -> bool:
        return bool(self.results) and not self.failures


@dataclass
class History:
    """One rig's latest calibration, and all its checks, oldest first."""

    calibration: Calibration | None = None
    checks: list[Check] = field(default_factory=list)
    damage: str = ""  # to the log since that calibration, which might hide a failed check
    calibrations: int = 0  # of every rig in the log
    refusal: str = ""  # why the rig could not be calibrated. Only a calibration clears it
    other_rigs: set[str] = field(default_factory=set)  # that have a calibration in the log

    @property
    def _own_checks(self) -> list[Check]:
        return [
            each for each in self.checks if self.calibration and each.calibration == self.calibration.number
        ]

    @property
    def last_check(self) -> Check | None:
        return own[-1] if (own := self._own_checks) else None

    @property
    def standing(self) -> list[Change]:
        """The latest result for each thing checked since the calibration. Not every check sees every amplifier."""
        latest = {
            each.name: Change(each, check.warning_limits.get(each.name, 0.0))
            for check in self._own_checks
            for each in check.results
        }
        return list(latest.values())

    @property
    def checked(self) -> datetime | None:
        """A calibration counts as its own first check."""
        latest = self.last_check or self.calibration
        return latest.time if latest else None


def history(folder: Path, rig: str) -> History:
    log = Chain(folder / FILE)
    try:
        content = b"".join(path.read_bytes() for path in (log.path, log.head) if path.exists())
    except OSError as error:
        return History(damage=f"{log.path} can't be read: {error.strerror}.")
    return _history(folder, rig, hashlib.sha256(content).digest())


@lru_cache(maxsize=4)
def _history(folder: Path, rig: str, _digest: bytes) -> History:
    """A station asks every few seconds, so the log is parsed again only when it has changed."""
    found = History()

    def damaged(problem: str) -> None:
        found.damage = problem

    for entry in Chain(folder / FILE).entries(damaged):
        try:
            if "check" in entry:
                check = Check.model_validate(entry["check"])
                found.checks += [check] * (check.rig == rig)
                if check.rig == rig and check.refused:
                    found.refusal = check.problem
            elif (calibration := Calibration.model_validate(entry.get("calibration"))).rig == rig:
                found.calibration, found.damage, found.refusal = calibration, "", ""
            else:
                found.other_rigs.add(calibration.rig)
        except ValidationError:
            damaged(f"Entry {entry['number']} of {folder / FILE} is not one that this looprig can read.")
        found.calibrations += "check" not in entry
    return found


def add(folder: Path, entry: Calibration | Check) -> None:
    kind = "check" if isinstance(entry, Check) else "calibration"
    Chain(folder / FILE).append([{kind: entry.model_dump(mode="json")}])
    if isinstance(entry, Calibration):
        action = f"calibration {entry.number}, with standard {entry.standard['serial']}"
        changes.note(folder, "calibration", entry.rig, action, by=entry.by)


def control_charts(checks: Sequence[Check]) -> list[Chart]:
    """One for each thing that the finished checks measured, with its latest limits."""
    finished = [each for each in checks if each.results][-_CHARTED:]
    charts = []
    limits = {
        r.name: Change(r, each.warning_limits.get(r.name, 0.0)) for each in finished for r in each.results
    }
    for latest, warning in limits.values():
        found = [next((r for r in each.results if r.name == latest.name), None) for each in finished]
        order = [float(number) for number in range(1, len(found) + 1)]
        values = [each and each.value for each in found]
        beyond = [each.value if each and is_beyond(each) else None for each in found]
        series = [Series(label=say("check"), x=order, y=values, style="points")]
        if any(beyond):
            series.append(Series(label=say("failed"), x=order, y=beyond, style="points"))
        charts.append(
            Chart(
                title=latest.title,
                x_label=say("Checks, in order"),
                y_label=say("Change since calibration ({unit})", unit=latest.unit),
                series=series,
                marks=[
                    Mark(axis="y", at=side * latest.uncertainty, label=say("limit"), limit=True)
                    for side in (-1, 1)
                ]
                + [Mark(axis="y", at=side * warning, label=say("warning")) for side in (-1, 1) if warning],
            )
        )
    return charts
