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
from reports.phrases import FIELD, Phrase, joined, say
from reports.record import OPERATOR_CHECKS, Measurement, Record
from rig.station.language import is_ours, recognised, word

_MEANINGS = {
    "PASS": say("Every result is within its limits."),
    "FAIL": say("The unit is at fault. Set it aside."),
    "INCONCLUSIVE": say("A result is too close to its limit to call. Hold the unit for an engineer."),
    "ERROR": say("The rig is at fault, and the unit was not judged."),
    "ABORTED": say("The run was stopped, and the unit was not judged."),
    "NOT STARTED": say("The unit was not tested."),
}
_STOPPED_LATE = say("The run was stopped, but some results had already not passed. Do not release the unit.")
_IN_DOUBT = say(
    "The rig is at fault, but some results had already not passed. Hold the unit, and test it again."
)
_PARTIAL_PASS = say("What was tested is within its limits, but parts were not tested.")


def local_time(moment: datetime | None) -> str:
    return f"{moment.astimezone():%Y-%m-%d %H:%M:%S}" if moment else ""


def is_unsafe(line: str) -> bool:
    return "NOT BE SAFE" in line


def lines_of(message: str) -> list[str]:
    """As `splitlines`, but each line can still be translated."""
    if isinstance(message, Phrase):
        if "\n" not in message:
            return [message] if message else []
        if set(FIELD.sub("", message.template)) <= {"\n"}:
            return [line for part in message.fields.values() for line in lines_of(str(part))]
    return [recognised(line) for line in message.strip().splitlines()]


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


def phase_title(name: str) -> str:
    """OpenHTF's record names a phase in English. Only those of looprig's own procedures are translated."""
    procedure, colon, step = name.partition(": ")
    return joined((word(procedure), recognised(step)), colon) if colon and is_ours(procedure) else name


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
    wrong = [each for each in record.not_passed if outcome != "ERROR" or each.procedure == OPERATOR_CHECKS]
    tracks = {}
    for name in dict.fromkeys(each.procedure for each in wrong if each.position_m is not None):
        with suppress(KeyError, InputError):  # the words still say where
            tracks[name] = track(fixture_from(record.plan["procedures"][name]["fixture"], record.run_id))
    # A warning that the bench is not safe must never be scrolled out of sight.
    lines = lines_of(record.message) + lines_of(trouble)
    lines += filter(None, [plan_changed(record)])
    if record.retest and (count := len(record.retest.carried)):
        lines.append(say("Partial retest. Results kept from before the repair: {count}.", count=count))
    lines.sort(key=lambda line: not is_unsafe(line))
    not_tested = [
        joined((joined(filter(None, (word(line.procedure), line.what)), ": "), line.why), " — ")
        for line in omissions.lines(omissions.left_out(record))
    ]
    meaning = _MEANINGS[outcome]
    if outcome == "PASS" and not_tested:
        meaning = _PARTIAL_PASS
    if record.recording:
        meaning = SURVEY_CONCLUSIONS[outcome]
    elif outcome == "ABORTED" and wrong:
        meaning = _STOPPED_LATE
    elif outcome == "ERROR" and record.not_passed:
        meaning = _IN_DOUBT
    return bare_verdict(outcome, record.job.serial, joined(lines, "\n")) | {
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
