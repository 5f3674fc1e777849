"""Records in other tools' formats, one run at a time so that memory stays flat."""

import csv
import io
import json
import unicodedata
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from datetime import datetime
from typing import Any
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from reports.errors import NotUsable
from reports.glyphs import printable
from reports.record import Measurement, Record
from reports.rounding import sentence
from reports.store import rows
from reports.store.history import population

_RESULT_COLUMNS = ("procedure", "name", "value", "unit", "low", "high", "uncertainty", "verdict", "where")
_RUN_COLUMNS = (
    *("run_id", "serial", "outcome", "simulated", "population", "plan", "plan_revision", "decision_rule"),
    *("station", "operator", "customer", "order", "started", "finished", "message"),
)


def _about(record: Record) -> dict[str, str]:
    return {
        "run_id": record.run_id,
        "serial": record.job.serial,
        "outcome": record.outcome or "RUNNING",
        "simulated": str(record.is_simulated).lower(),
        "population": population(record),
        "plan": record.plan_name,
        "plan_revision": record.plan_revision,
        "decision_rule": record.decision_rule,
        "station": record.site.station,
        "operator": record.job.operator,
        "customer": record.job.customer,
        "order": record.job.order,
        "started": record.started.isoformat(timespec="seconds"),
        "finished": record.finished.isoformat(timespec="seconds") if record.finished else "",
        "message": record.message,
    }


def _cell(value: object) -> object:
    """A leading apostrophe keeps a spreadsheet from running text as a formula. Numbers stay numbers."""
    if not isinstance(value, str):
        return value
    text = printable(value)
    return f"'{text}" if unicodedata.normalize("NFKC", text).lstrip().startswith(tuple("=+-@")) else text


def _csv_lines(table: Iterable[Iterable[object]]) -> bytes:
    text = io.StringIO()
    csv.writer(text, quoting=csv.QUOTE_NONNUMERIC).writerows(table)
    return text.getvalue().encode("utf-8")


def _csv(records: Iterable[Record]) -> Iterator[bytes]:
    # Without the byte-order mark, Excel reads UTF-8 in the local code page.
    yield ("\ufeff" + ",".join(_RUN_COLUMNS + _RESULT_COLUMNS) + "\r\n").encode("utf-8")
    for record in records:
        about = _about(record)
        run = [_cell(about[name]) for name in _RUN_COLUMNS]
        found = [[_cell(getattr(each, name)) for name in _RESULT_COLUMNS] for each in record.measurements]
        yield _csv_lines(run + result for result in found or [[None] * len(_RESULT_COLUMNS)])


def _by_procedure(record: Record) -> dict[str, list[Measurement]]:
    groups: dict[str, list[Measurement]] = {"self-test": list(record.self_test)} if record.self_test else {}
    for each in record.measurements:
        groups.setdefault(each.procedure, []).append(each)
    return groups


def _millis(when: datetime | None) -> int | None:
    return round(when.timestamp() * 1000) if when else None


def _openhtf_measurement(result: Measurement) -> dict[str, Any]:
    bounds = [str(each) for each in (result.low, "x", result.high) if each is not None]
    found: dict[str, Any] = {
        "name": result.name,
        "outcome": {"PASS": "PASS", "NOT_MEASURED": "UNSET"}.get(result.verdict, "FAIL"),
        "validators": [" <= ".join(bounds)] if len(bounds) > 1 else [],
        "units": {"name": result.unit, "code": None, "suffix": result.unit},
        "docstring": result.title,
        "looprig": result.model_dump(include={"verdict", "low", "high", "uncertainty", "where"}),
    }
    return found if result.value is None else found | {"measured_value": result.value}


def _openhtf_record(record: Record) -> dict[str, Any]:
    """OpenHTF has no INCONCLUSIVE. It goes out as a marginal FAIL, since a marginal PASS would ship."""
    no_code = {"name": "", "docstring": None, "sourcecode": ""}
    times = {"start_time_millis": _millis(record.started), "end_time_millis": _millis(record.finished)}
    phases: list[dict[str, Any]] = []
    for name, results in _by_procedure(record).items():
        verdicts = {each.verdict for each in results}
        outcome = "PASS" if verdicts == {"PASS"} else "ERROR" if "NOT_MEASURED" in verdicts else "FAIL"
        phases.append(
            {
                "name": name,
                "descriptor_id": len(phases),
                "outcome": "SKIP" if verdicts == {"NOT_MEASURED"} else outcome,
                "marginal": "INCONCLUSIVE" in verdicts,
                "measurements": {each.name: _openhtf_measurement(each) for each in results},
                "result": {"phase_result": "CONTINUE"},
                "options": {"name": name},
                "subtest_name": None,
                "attachments": {},
                "codeinfo": no_code,
                **times,
                **{key: [] for key in ("diagnosers", "diagnosis_results", "failure_diagnosis_results")},
            }
        )
    unsure = record.outcome == "INCONCLUSIVE"
    detail = record.message or ("A result lies in a guard band." if unsure else "")
    return {
        "dut_id": record.job.serial,
        "station_id": record.site.station,
        **times,
        "outcome": "FAIL" if unsure else record.outcome,
        "outcome_details": [{"code": record.outcome, "description": detail}] if detail else [],
        "marginal": unsure,
        "metadata": {
            "test_name": record.plan_name,
            "test_version": record.plan_revision,
            "config": {},
            "looprig": _about(record) | {"simulated": record.is_simulated},
        },
        "phases": phases,
        "code_info": no_code,
        **{key: [] for key in ("subtests", "branches", "diagnosers", "diagnoses", "log_records")},
    }


def _openhtf(records: Iterable[Record]) -> Iterator[bytes]:
    return (json.dumps(_openhtf_record(record)).encode("ascii") + b"\n" for record in records)


def _own(records: Iterable[Record]) -> Iterator[bytes]:
    return (rows.to_json(record) + b"\n" for record in records)


def _junit_suite(record: Record) -> Element:
    def add(parent: Element, tag: str, **attributes: str) -> Element:
        return SubElement(parent, tag, {key: printable(text) for key, text in attributes.items()})

    about = _about(record)
    name = f"{record.plan_name} {record.job.serial}{' (SIMULATED)' if record.is_simulated else ''}"
    suite = add(Element("testsuites"), "testsuite", name=name, hostname=record.site.station)
    suite.set("timestamp", about["started"])
    suite.set("time", f"{((record.finished or record.started).timestamp() - record.started.timestamp()):.3f}")
    properties = add(suite, "properties")
    for key, value in about.items():
        add(properties, "property", name=key, value=value)
    for procedure, results in _by_procedure(record).items():
        for each in results:
            case = add(suite, "testcase", classname=procedure, name=each.name)
            text = "; ".join(filter(None, (sentence(each), each.where)))
            if each.verdict == "NOT_MEASURED":
                add(case, "skipped", message="not measured")
            elif each.verdict != "PASS":
                add(case, "error" if procedure == "self-test" else "failure", type=each.verdict, message=text)
            add(case, "system-out").text = printable(text)
    # Without this case, a run that was cut short after some passes would look green.
    if record.outcome in (None, "ERROR", "ABORTED") or (
        record.outcome != "PASS" and suite.find("testcase/failure") is None
    ):
        case = add(suite, "testcase", classname="run", name="outcome")
        add(case, "error", type=about["outcome"], message=record.message or about["outcome"])
    for key, path in (("tests", ""), ("failures", "/failure"), ("errors", "/error"), ("skipped", "/skipped")):
        suite.set(key, str(len(suite.findall(f"testcase{path}"))))
    indent(suite)
    return suite


def _junit(records: Iterable[Record]) -> Iterator[bytes]:
    yield b'<?xml version="1.0" encoding="UTF-8"?>\n<testsuites name="looprig">\n'
    for record in records:
        yield tostring(_junit_suite(record), encoding="unicode").encode("utf-8") + b"\n"
    yield b"</testsuites>\n"


@dataclass(frozen=True)
class Format:
    media_type: str
    extension: str
    encode: Callable[[Iterable[Record]], Iterator[bytes]]


FORMATS = {
    "csv": Format("text/csv; charset=utf-8", "csv", _csv),
    "openhtf": Format("application/x-ndjson", "jsonl", _openhtf),
    "junit": Format("application/xml", "xml", _junit),
    "record": Format("application/x-ndjson", "jsonl", _own),
}


def stream(records: Iterable[Record], kind: str) -> Iterator[bytes]:
    """The pieces of one file. For a query, pass `map(store.record, store.run_ids(query))`."""
    if kind not in FORMATS:
        raise NotUsable(f"There is no export format {kind!r}. Use {', '.join(FORMATS)}.")
    return FORMATS[kind].encode(records)
