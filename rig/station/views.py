"""Records and fixtures as the data that screens draw."""

from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime
from typing import Any

from fixtures.files.datafile import InputError
from fixtures.files.fixture import Fixture
from procedures.framework.catalog import fixture_from
from reports import omissions, rounding
from reports.certificate.wording import SURVEY_CONCLUSIONS
from reports.control.plans import plan_changed
from reports.phrases import say
from reports.record import OPERATOR_CHECKS, Measurement, Record

_MEANINGS = {
    "PASS": "Every result is within its limits.",
    "FAIL": "The unit is at fault. Set it aside.",
    "INCONCLUSIVE": "A result is too close to its limit to call. Hold the unit for an engineer.",
    "ERROR": "The rig is at fault, and the unit was not judged.",
    "ABORTED": "The run was stopped, and the unit was not judged.",
    "NOT STARTED": "The unit was not tested.",
}
_STOPPED_LATE = "The run was stopped, but some results had already not passed. Do not release the unit."
_PARTIAL_PASS = "What was tested is within its limits, but parts were not tested."


def local_time(moment: datetime | None) -> str:
    return f"{moment.astimezone():%Y-%m-%d %H:%M:%S}" if moment else ""


def is_unsafe(line: str) -> bool:
    return "NOT BE SAFE" in line


def track(fixture: Fixture) -> dict[str, Any]:
    """In millimetres, seen from above."""
    outline = fixture.outline()
    return {
        "name": fixture.name,
        "wires": [[label, (path[:, :2] * 1e3).round(1).tolist()] for label, path in outline.wires.items()],
        "marks": [[label, float(x) * 1e3] for label, x in outline.marks_m.items()],
        "breaks": {name: [float(x) * 1e3, float(y) * 1e3] for name, (x, y) in outline.breaks_m.items()},
    }


def attachments(record: Record) -> list[tuple[str, str, dict[str, Any]]]:
    """For each attachment: its phase's name, its own name, and its entry in OpenHTF's record."""
    phases = record.openhtf.get("phases", ())
    return [(phase["name"], name, entry) for phase in phases for name, entry in phase["attachments"].items()]


def results(measurements: Sequence[Measurement]) -> list[dict[str, Any]]:
    return [
        {
            "verdict": each.verdict,
            "procedure": each.procedure,
            "title": each.title,
            "figures": "" if each.procedure == OPERATOR_CHECKS else rounding.sentence(each),
            "where": each.where,
            "position_mm": None if each.position_m is None else each.position_m * 1e3,
        }
        for each in measurements
    ]


def bare_verdict(outcome: str, serial: str, message: str) -> dict[str, Any]:
    """For an attempt that left no record."""
    return {
        "outcome": outcome,
        "meaning": _MEANINGS[outcome],
        "serial": serial,
        "message": message,
        "findings": [],
        "diagnoses": [],
        "not_tested": [],
        "tracks": {},
    }


def verdict(record: Record, *, certified: bool, trouble: str = "") -> dict[str, Any]:
    outcome = record.outcome or "ERROR"
    # What a faulty rig measured says nothing about the unit, but what the operator saw still does.
    judged = [each for each in record.measurements if outcome != "ERROR" or each.procedure == OPERATOR_CHECKS]
    wrong = [each for kind in ("FAIL", "INCONCLUSIVE") for each in judged if each.verdict == kind]
    tracks = {}
    for name in dict.fromkeys(each.procedure for each in wrong if each.position_m is not None):
        with suppress(KeyError, InputError):  # the words still say where
            tracks[name] = track(fixture_from(record.plan["procedures"][name]["fixture"], record.run_id))
    # A warning that the bench is not safe must never be scrolled out of sight.
    lines = f"{record.message}\n{trouble}".strip().splitlines()
    lines += filter(None, [plan_changed(record)])
    if record.retest and (count := len(record.retest.carried)):
        lines.append(say("Partial retest. Results kept from before the repair: {count}.", count=count))
    lines.sort(key=lambda line: not is_unsafe(line))
    not_tested = omissions.sentences(omissions.left_out(record))
    meaning = _MEANINGS[outcome]
    if outcome == "PASS" and not_tested:
        meaning = _PARTIAL_PASS
    if record.recording:
        meaning = SURVEY_CONCLUSIONS[outcome]
    elif outcome == "ABORTED" and wrong:
        meaning = _STOPPED_LATE
    return bare_verdict(outcome, record.job.serial, "\n".join(lines)) | {
        "meaning": meaning,
        "diagnoses": [each.description for each in record.diagnoses if outcome != "ERROR"],
        "order": record.job.order,
        "not_tested": not_tested,
        "run_id": record.run_id,
        "plan": record.plan_name,
        "operator": record.job.operator,
        "finished": local_time(record.finished),
        "simulated": record.is_simulated,
        "certified": certified,
        "findings": results(wrong),
        "tracks": tracks,
        "passed": sum(each.verdict == "PASS" for each in record.measurements),
        "required": len(record.measurements),
    }
