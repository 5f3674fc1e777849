"""A run as OpenHTF's JSON output: the record that OpenHTF made of it, with looprig's outcome and details."""

import base64
import copy
from collections.abc import Callable
from datetime import datetime
from typing import Any

from reports import omissions
from reports.errors import NotUsable
from reports.export.fields import Facts, by_procedure
from reports.record import Measurement, Record

# Given a run's id and the name that a large attachment is stored under, this returns its bytes.
LoadAttachment = Callable[[str, str], bytes]


def openhtf_record(
    record: Record, facts: Facts, load_attachment: LoadAttachment | None = None
) -> dict[str, Any]:
    """The outcome is looprig's, which knows of more ways to go wrong than OpenHTF does.

    OpenHTF has no INCONCLUSIVE. It goes out as a marginal FAIL, since a marginal PASS would ship.
    """
    data = copy.deepcopy(record.openhtf) or _reconstructed(record)
    results = {each.name: each for each in (*record.self_test, *record.measurements)}
    for phase in data["phases"]:
        for name, measurement in phase["measurements"].items():
            if result := results.get(name):
                details = {"verdict", "low", "high", "uncertainty", "coverage_factor", "where"}
                measurement["looprig"] = result.model_dump(include=details)
                phase["marginal"] = bool(phase["marginal"]) or result.verdict == "INCONCLUSIVE"
        for attachment in phase["attachments"].values():
            if "stored_as" in attachment and load_attachment:
                try:
                    content = load_attachment(record.run_id, attachment["stored_as"])
                    attachment["data"] = base64.standard_b64encode(content).decode("ascii")
                except NotUsable as error:  # pruned or damaged, which must not cost the rest of the file
                    attachment["missing"] = str(error)
    unsure = record.outcome == "INCONCLUSIVE"
    if detail := record.message or ("A result lies in a guard band." if unsure else ""):
        data["outcome_details"].insert(0, {"code": facts["outcome"], "description": detail})
    data["metadata"] |= {
        "test_name": record.plan_name,
        "test_version": record.plan_revision,
        **({"part_number": record.job.part} if record.job.part else {}),
        "looprig": facts | {"simulated": record.is_simulated, "not_tested": omissions.names(record)},
    }
    return data | {
        "dut_id": record.job.serial,
        "station_id": record.site.station,
        "outcome": "FAIL" if unsure else record.outcome,
        "marginal": unsure or bool(data["marginal"]),
    }


def _reconstructed(record: Record) -> dict[str, Any]:
    """For a run with no OpenHTF record: one from release 0.1, or one that was killed or never reached OpenHTF."""
    no_code = {"name": "", "docstring": None, "sourcecode": ""}
    times = {"start_time_millis": _millis(record.started), "end_time_millis": _millis(record.finished)}
    phases: list[dict[str, Any]] = []
    for name, results in by_procedure(record).items():
        verdicts = {each.verdict for each in results}
        outcome = "PASS" if verdicts == {"PASS"} else "FAIL" if "FAIL" in verdicts else "ERROR"
        outcome = "FAIL" if outcome == "ERROR" and "NOT_MEASURED" not in verdicts else outcome
        phases.append(
            {
                "name": name,
                "descriptor_id": len(phases),
                "outcome": "SKIP" if verdicts == {"NOT_MEASURED"} else outcome,
                "marginal": False,
                "measurements": {each.name: _measurement(each) for each in results},
                "result": {"phase_result": "CONTINUE"},
                "options": {"name": name},
                "subtest_name": None,
                "attachments": {},
                "codeinfo": no_code,
                **times,
                **{key: [] for key in ("diagnosers", "diagnosis_results", "failure_diagnosis_results")},
            }
        )
    lists = ("outcome_details", "subtests", "branches", "diagnosers", "diagnoses", "log_records")
    rest = {"marginal": False, "metadata": {"config": {}}, "phases": phases, "code_info": no_code}
    return times | rest | {key: [] for key in lists}


def _measurement(result: Measurement) -> dict[str, Any]:
    bounds = [str(each) for each in (result.low, "x", result.high) if each is not None]
    found: dict[str, Any] = {
        "name": result.name,
        "outcome": {"PASS": "PASS", "NOT_MEASURED": "UNSET"}.get(result.verdict, "FAIL"),
        "validators": [" <= ".join(bounds)] if len(bounds) > 1 else [],
        "units": {"name": result.unit, "code": None, "suffix": result.unit},
        "docstring": result.title,
    }
    return found if result.value is None else found | {"measured_value": result.value}


def _millis(when: datetime | None) -> int | None:
    return round(when.timestamp() * 1000) if when else None
