"""A survey as a system with one step, so that limits, records and replays treat it like any other test."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from fixtures.files.datafile import Spec
from fixtures.systems.phase_reversal import Drawing
from instruments.errors import RigError
from procedures.acquisition.session import Session
from procedures.framework.catalog import SURVEY
from procedures.framework.step import Step, StepData, StepResult
from procedures.framework.system import System
from procedures.metrology.measurement import MeasuredValue, count_spec, most_spec, size_spec
from procedures.metrology.worst_case import largest
from procedures.offline.survey import report
from procedures.offline.survey.acquire import CAPTURE
from procedures.offline.survey.findings import Crossing, Findings, examine
from procedures.offline.survey.terms import typed
from reports.phrases import both, joined, say

ERROR = size_spec("crossing_error_max_mm", say("Crossing position against the drawing"), "mm")
MISSING = count_spec("crossings_missing", say("Missing crossings"))
EXTRA = count_spec("crossings_extra", say("Extra crossings"))
LEVEL_DROP = most_spec("level_drop_max_db", say("Level below the line's median"), "dB")

_MOST_NAMED = 5


class Settings(Spec):
    """A survey has none. Its set-up belongs to the recording, and is kept with the capture."""


class Pass(Step):
    title = say("Recorded pass")
    measures = (ERROR, MISSING, EXTRA, LEVEL_DROP)

    def acquire(self, bench: Session) -> None:
        raise RigError(say("A survey judges a recording, and no bench runs it. Use `looprig survey`."))

    def evaluate(self, data: StepData) -> StepResult:
        assert isinstance(data.fixture, Drawing)
        findings = examine(data.captures[CAPTURE], data.fixture)
        highs = (data.limits[spec.name][1] for spec in (ERROR, LEVEL_DROP))
        tolerance_mm, drop_db = (math.inf if high is None else high for high in highs)
        extras_mm = findings.extras_mm
        values = {
            ERROR: largest(_error(each) for each in findings.crossings if each.error_mm is not None),
            MISSING: _missing(findings.crossings),
            EXTRA: MeasuredValue(len(extras_mm), {}, *_places(extras_mm)),
            LEVEL_DROP: _level_drop(findings),
        }
        items = report.items(findings, data.fixture.line, tolerance_mm, drop_db)
        return StepResult(values, items, _diagnoses(findings, tolerance_mm, drop_db))


def _error(crossing: Crossing) -> MeasuredValue:
    error_mm = crossing.error_mm or 0.0
    where = say(
        "crossing {number}, drawn at {drawn_mm:.12g} mm, is out by {error_mm:+.1f} mm",
        number=crossing.number,
        drawn_mm=crossing.drawn_mm,
        error_mm=error_mm,
    )
    return MeasuredValue(abs(error_mm), crossing.budget_mm, where, crossing.drawn_mm / 1e3)


def _places(at_mm: Sequence[float]) -> tuple[str, float | None]:
    """A count's `where` and `position_m`."""
    more = say(" and {count} more", count=len(at_mm) - _MOST_NAMED) * (len(at_mm) > _MOST_NAMED)
    listed = ", ".join(f"{mm:.0f}" for mm in at_mm[:_MOST_NAMED])
    return (say("at {listed} mm{more}", listed=listed, more=more), at_mm[0] / 1e3) if at_mm else ("", None)


def numbered(crossings: Sequence[Crossing], status: str) -> str:
    """The crossings of one status in words, such as "crossings 1 to 3 and 10", or "" if there are none."""
    numbers = np.array([each.number for each in crossings if each.status == status])
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1) if numbers.size else []
    listed = both(
        say("{run} to {run2}", run=run[0], run2=run[-1]) if run.size > 1 else f"{run[0]}" for run in runs
    )
    return (
        say("crossings {numbers}", numbers=listed)
        if numbers.size > 1
        else listed and say("crossing {number}", number=listed)
    )


def _missing(crossings: Sequence[Crossing]) -> MeasuredValue:
    """With crossings that the pass did not reach, the count has no upper bound: it can fail, but never pass."""
    at_mm = [each.drawn_mm for each in crossings if each.status == "missing"]
    where, position_m = _places(at_mm)
    if unreached := numbered(crossings, "not reached"):
        where = joined(
            filter(None, [where, say("the pass did not run well past {unreached}", unreached=unreached)]),
            "; ",
        )
    return MeasuredValue(len(at_mm), {say("not reached"): math.inf} if unreached else {}, where, position_m)


def _level_drop(findings: Findings) -> MeasuredValue:
    level = findings.level
    reach_db = 2 * np.hypot(level.noise_db, level.leakage_db)
    # Only the lowest stretches, with and without their uncertainty, can decide the verdict.
    lowest = {int(i) for sign in (-1, 0, 1) for i in np.argsort(level.drop_db + sign * reach_db)[-100:]}
    return largest(
        MeasuredValue(
            float(level.drop_db[index]),
            typed(
                {say("noise"): level.noise_db[index], say("leakage"): level.leakage_db[index]},
                float(level.noise_dof[index]),
            ),
            say("at {position_mm:.0f} mm", position_mm=level.position_m[index] * 1000.0),
            float(level.position_m[index]),
        )
        for index in sorted(lowest)
    )


def _diagnoses(findings: Findings, tolerance_mm: float, drop_db: float) -> list[str]:
    """Patterns that point away from single crossings: to the wheel, the origin or the line's circuit."""
    found, said = [each for each in findings.crossings if each.error_mm is not None], []
    errors_mm = np.array([each.error_mm for each in found], dtype=float)
    doubtful = np.array([report.result(each, tolerance_mm) != "within tolerance" for each in found])
    drift_mm = findings.growth * (found[-1].drawn_mm - found[0].drawn_mm)
    if doubtful.sum() >= 3 and abs(np.median(errors_mm)) > 3 * np.ptp(np.percentile(errors_mm, [10, 90])):
        said.append(
            say(
                "Nearly every crossing is out by the same {errors_mm:+.0f} mm. Before moving any, check "
                "--origin or the marks, and the antenna's ahead_mm and pitch.",
                errors_mm=np.median(errors_mm),
            )
        )
    elif doubtful.any() and abs(drift_mm) > tolerance_mm / 3:
        why = (
            say(
                "The marks have corrected the wheel, so either one of them is wrong or the line was laid "
                "with a stretched tape."
            )
            if findings.setup.mark
            else say(
                "A worn or slipping wheel does that, and so does a line laid with a stretched tape. Two "
                "--mark flags tell them apart."
            )
        )
        said.append(
            say(
                "The errors grow by {growth:+.2f} mm a metre. {why}", growth=findings.growth * 1000.0, why=why
            )
        )
    elif doubtful.size > 3 and (doubtful[:3].all() or doubtful[-3:].all()):
        said.append(
            say(
                "Several crossings in a row are out, up to an end of the pass. A wheel that slipped once "
                "does that too. Survey in the other direction before moving any."
            )
        )
    low = findings.level.drop_db > drop_db
    if low[-10:].all() or low[:10].all():
        said.append(
            say(
                "The level stays low up to an end of the pass. Look for a short circuit between the wires "
                "where it falls, and check that the antenna's cable held."
            )
        )
    return said


SYSTEM = System(
    name=SURVEY,
    title=say("Line survey"),
    method=(
        say(
            "A vehicle carried the antenna along the driven line while a recorder took its signal, a "
            "reference of the line current, and the vehicle's position. The antenna's phasor, against the "
            "reference, is averaged by position. Each crossing is placed by fitting the drawing's field "
            "to the signal around its reversal, with the level, the gap and the leakage left free. Each "
            "crossing's own result allows for its uncertainty, whatever the decision rule."
        )
    ),
    settings=Settings,
    drawing=Drawing,
    steps=lambda *_: [Pass()],
    measures=Pass.measures,
    plan=Path(__file__).with_name("plan.toml"),
    fixture=Path(__file__).with_name("fixture.toml"),
)
