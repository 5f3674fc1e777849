"""What a certificate says: a record put into words, as plain data for the template."""

import hashlib
from collections import Counter
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import Any

from reports import omissions
from reports.record import Instrument, Measurement, Record, Section, Table
from reports.rounding import sentence, shown
from reports.signing.manifest import Manifest

MOST_FINDINGS = 5
MOST_SURVEY_ROWS = 150  # typesetting takes a quarter of a megabyte for each row
NOT_STATED = "not stated"

_TITLES = {
    "PASS": "Certificate of conformity",
    "FAIL": "Failure report",
    "INCONCLUSIVE": "Report of an inconclusive test",
    "ERROR": "Report of a test rig error",
    "ABORTED": "Report of an aborted test",
}
_CONCLUSIONS = {
    "PASS": "The unit meets every limit of {plan}, under the decision rule below.",
    "FAIL": "The unit does not conform to {plan}.",
    "INCONCLUSIVE": "Conformity to {plan} is not shown: a result is too close to its limit to decide. "
    "Do not release the unit on this report.",
    "ERROR": "The test rig failed, so the unit has not been judged. This report says nothing for or "
    "against it. Test it again.",
    "ABORTED": "The test was stopped before its end, so the unit has not been judged. Test it again.",
}
_PARTIAL_PASS = (
    "The unit meets the limits that were applied from {plan}, under the decision rule below. "
    "This result does not cover what is listed under “Not tested”."
)
SURVEY_CONCLUSIONS = {
    "PASS": "On this recorded pass, the installed line meets the limits below. This result does not cover "
    "what is listed under “Not tested”.",
    "FAIL": "On this recorded pass, the installed line does not conform to its drawing and the limits below.",
    "INCONCLUSIVE": "This recorded pass does not show whether the installed line conforms.",
    "ERROR": "This recording cannot support a verdict. The report says nothing for or against the line.",
    "ABORTED": "The survey was stopped before its end, so the line has not been judged.",
}
_RULES = {
    "guard-band": "Guard bands as in ILAC-G8:09/2019, as wide as the expanded uncertainty U. A result passes "
    "if it is inside its limits by at least U, and fails if it is outside them by more than U. "
    "Between the two it is inconclusive.",
    "simple": "Simple acceptance as in ILAC-G8:09/2019. A result passes if it is within its limits. No "
    "allowance is made for uncertainty, so the risk of a wrong decision reaches 50 % at a limit.",
}


def title(record: Record) -> str:
    """Only a real unit's own passed test is called a certificate of conformity."""
    assert record.outcome is not None
    if record.recording:
        return "Line survey report"
    if record.outcome == "PASS":
        if record.replay_of:
            return "Report of a second judgement"
        if record.job.reference_unit:
            return "Report of a rig check"
        if record.is_simulated:
            return "Specimen test certificate"
    return _TITLES[record.outcome]


def moment(when: datetime | None) -> str:
    return f"{when.astimezone(UTC):%Y-%m-%d %H:%M:%S} UTC" if when else NOT_STATED


def content(record: Record, record_json: bytes, manifest: Manifest, signer: str) -> dict[str, Any]:
    """Everything printed. A plot is `{"kind": "plot", "exhibit": ...}`, still to be drawn."""
    assert record.outcome is not None
    job, site = record.job, record.site
    plan = f"plan {record.plan_name}, revision {record.plan_revision}"
    sections = _sections(record)
    not_tested = omissions.lines(omissions.left_out(record))
    partial = record.outcome == "PASS" and not_tested
    conclusion = (_PARTIAL_PASS if partial else _CONCLUSIONS[record.outcome]).format(plan=plan)
    if record.recording:
        conclusion = SURVEY_CONCLUSIONS[record.outcome]
    return {
        "title": title(record),
        "number": manifest.number,
        "serial": job.serial,
        "short_serial": job.serial if len(job.serial) <= 32 else job.serial[:31] + "…",
        "outcome": record.outcome,
        "simulated": record.is_simulated,
        "laboratory": site.laboratory,
        "address": site.address,
        "conclusion": conclusion.replace("The unit", "The simulated unit")
        if record.is_simulated
        else conclusion,
        "message": record.message,
        "notices": _notices(record, manifest),
        **_findings(record),
        "not_tested": [list(line) for line in not_tested],
        "unit": [
            ["Serial number", job.serial],
            ["Customer", job.customer or NOT_STATED],
            ["Order", job.order or NOT_STATED],
            ["Conditions", job.conditions or NOT_STATED],
            ["Plan", f"{record.plan_name}, revision {record.plan_revision}"],
        ],
        "test": [
            ["Operator", job.operator or NOT_STATED],
            ["Station", ", ".join(filter(None, (site.station, site.location)))],
            ["Started", moment(record.started)],
            ["Finished", moment(record.finished)],
            ["Issued", moment(manifest.issued)],
        ],
        "rule": _RULES[record.decision_rule],
        "sections": sections,
        "approval": f"Countersigned by {manifest.approver}, {moment(manifest.issued)}"
        if manifest.approver
        else "Not countersigned",
        "signer": signer,
        "recording": _recording(record),
        "instruments": [_instrument(each, record) for each in record.instruments],
        "self_test": [_result(each) for each in record.self_test],
        "provenance": [
            ["Run", record.run_id],
            ["Software", f"looprig {record.software_version}"],
            *(["Code SHA-256", f"{sha256} ({source})"] for source, sha256 in record.code.items()),
            ["Record SHA-256", hashlib.sha256(record_json).hexdigest()],
            *([["Simulation", _in_words(record.emulation)]] if record.emulation else []),
        ],
    }


def _recording(record: Record) -> list[list[str]]:
    """What a survey's report gives in place of the test equipment."""
    if (source := record.recording) is None:
        return []
    size = f"{source.format}, {source.size_bytes:,} bytes, {source.duration_s:.6g} s at {source.rate_hz:,.9g} S/s"
    stated = {key: value for key, value in source.setup.items() if value not in (None, [])}
    stated |= {f"accuracy of {key}": value for key, value in stated.pop("accuracy", {}).items()}
    return [
        ["File", f"{source.name} ({size})"],
        ["SHA-256", source.sha256],
        ["As stated", f"{_in_words(stated)}. Lengths are in mm, and frequencies in Hz."],
    ]


def _in_words(choices: dict[str, Any]) -> str:
    def words(value: Any) -> str:
        if isinstance(value, dict):
            value = [key if size is None else f"{key} = {size}" for key, size in value.items()]
        return (", ".join(map(words, value)) or "none") if isinstance(value, list) else str(value)

    made = {key.replace("_", " "): value for key, value in choices.items() if value is not None}
    return "; ".join(f"{key}: {words(value)}" for key, value in made.items())


def _notices(record: Record, manifest: Manifest) -> list[str]:
    found = []
    if record.is_simulated:
        found.append(
            "SIMULATED. No real unit was tested. The results come from emulated instruments and a model "
            "of the unit, and are no evidence about any product."
        )
    if record.replay_of:
        found.append(
            f"The captures of run {record.replay_of} were judged again; nothing was measured anew. "
            "That run's own report still stands."
        )
    if record.recording:
        found.append(
            "The recorder was not looprig's. looprig has not checked the recorder, the antenna or the wheel, "
            "and takes on trust the set-up as stated and which line was recorded. This report releases no unit. "
            "Its times are those of the evaluation, not of the pass."
        )
    if record.job.reference_unit:
        found.append("This is a reference unit, run to check the rig. It is not released by this report.")
    found += [f"Diagnosis: {each.description}" for each in record.diagnoses[:MOST_FINDINGS]]
    if manifest.replaces:
        found.append(
            f"This document replaces no. {manifest.replaces}"
            + (f" (original: no. {manifest.run_id}-1)" if manifest.edition > 2 else "")
            + f". The results are unchanged. Reason: {manifest.reason}"
        )
    return found


def _findings(record: Record) -> dict[str, Any]:
    """What page one leads with: the results that decided the outcome."""
    heading, pool, verdict = {
        "FAIL": ("What failed, and where", record.measurements, "FAIL"),
        "INCONCLUSIVE": ("What could not be decided", record.measurements, "INCONCLUSIVE"),
        "ERROR": ("Checks of the rig that failed", record.self_test, "FAIL"),
    }.get(record.outcome or "", ("Failed before the test ended", record.measurements, "FAIL"))
    found = [each for each in pool if each.verdict == verdict]
    return {
        "findings_heading": heading,
        "findings": [
            {"title": each.title, "name": each.name, "figures": sentence(each), "where": _where(each)}
            for each in found[:MOST_FINDINGS]
        ],
        "more_findings": max(0, len(found) - MOST_FINDINGS),
    }


def _where(result: Measurement) -> str:
    if result.where or result.position_m is None:
        return result.where
    return f"at {result.position_m * 1e3:.1f} mm along the track"


def _result(result: Measurement) -> dict[str, str]:
    figures = shown(result)
    return {
        "title": result.title,
        "name": result.name,
        "where": _where(result),
        "value": figures.value or "–",
        "uncertainty": f"± {figures.uncertainty}" if figures.uncertainty else "–",
        "limits": figures.limits,
        "unit": result.unit,
        "verdict": result.verdict.replace("_", " "),
    }


def _instrument(instrument: Instrument, record: Record) -> list[str]:
    due = instrument.calibration_due
    calibration = due.isoformat() if due else NOT_STATED
    if instrument.emulated:
        calibration = f"{calibration} (emulated)" if due else "emulated"
    elif due and due < record.started.date():
        calibration += " (EXPIRED)"
    name = " ".join(dict.fromkeys((instrument.maker, instrument.model))).strip()
    return [instrument.role, name, instrument.serial, instrument.firmware, calibration]


def _overall(results: Sequence[Measurement], record: Record) -> str:
    verdicts = {each.verdict for each in results}
    if record.outcome in ("ERROR", "ABORTED") or not verdicts:
        return "NOT JUDGED"
    worst = next(each for each in ("FAIL", "NOT_MEASURED", "INCONCLUSIVE", "PASS") if each in verdicts)
    return "INCOMPLETE" if worst == "NOT_MEASURED" else worst


def _shortened(table: Table) -> Table:
    """A long line's table, cut to the rows that show something wrong."""
    if len(table.rows) <= MOST_SURVEY_ROWS:
        return table
    rows = [table.rows[index] for index in table.flagged[:MOST_SURVEY_ROWS]]
    note = (
        f"{len(table.flagged):,} of the {len(table.rows):,} rows need attention, and {len(rows)} are printed. "
        "The attached record holds every row."
    )
    return table.model_copy(update={"rows": rows, "flagged": list(range(len(rows))), "note": note})


def _table(table: Table, record: Record) -> dict[str, Any]:
    table = _shortened(table) if record.recording else table
    width = max(1, len(table.columns), *map(len, table.rows))
    columns, *rows = (row + [""] * (width - len(row)) for row in (table.columns, *table.rows))
    return table.model_dump() | {"columns": columns, "rows": rows}


def _sections(record: Record) -> list[dict[str, Any]]:
    """A procedure that has results but never wrote its section is listed too, so no result is left out."""
    sections = list(record.sections)
    for name in dict.fromkeys(each.procedure for each in record.measurements):
        if all(section.procedure != name for section in sections):
            sections.append(Section(procedure=name, title=name.capitalize(), method="", fixture=""))
    found = []
    listed = set()
    for section in sections:
        own = [each for each in record.measurements if each.procedure == section.procedure]
        counts = Counter(each.verdict for each in own)
        results = [] if section.procedure in listed else own
        found.append(
            {
                "title": section.title,
                "method": section.method,
                "fixture": section.fixture,
                "verdict": _overall(own, record),
                "counts": [counts[each] for each in ("PASS", "FAIL", "INCONCLUSIVE", "NOT_MEASURED")],
                "continued": section.procedure in listed,
                "results": [_result(each) for each in results],
                "exhibits": [
                    _table(each, record) if isinstance(each, Table) else {"kind": "plot", "exhibit": each}
                    for each in section.exhibits
                ],
            }
        )
        listed.add(section.procedure)
    return found
