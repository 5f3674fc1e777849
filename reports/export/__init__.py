"""Records in other tools' formats, one run at a time so that memory stays flat."""

import csv
import io
import json
import unicodedata
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from reports import omissions
from reports.errors import Damaged, NotUsable
from reports.export.atml import atml
from reports.export.fields import Exported, Facts, about, by_procedure, marked_damaged
from reports.export.openhtf import LoadAttachment, openhtf_record
from reports.glyphs import printable
from reports.record import Record
from reports.rounding import sentence
from reports.store import RunSummary, Store, rows

_RESULT_COLUMNS = ("procedure", "name", "value", "unit", "low", "high", "uncertainty", "verdict", "where")
_RUN_COLUMNS = (
    *("run_id", "serial", "outcome", "simulated", "population", "plan", "plan_revision", "decision_rule"),
    *("station", "operator", "customer", "order", "started", "finished", "message"),
)
# After those of release 0.1, which keep their places.
_LATER_COLUMNS = (
    "attempt",
    "approver",
    "part",
    "lot",
    "not_tested",
    "concession",
    "plan_changed",
    "retest_of",
)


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


def _csv(runs: Iterable[Exported]) -> Iterator[bytes]:
    # Without the byte-order mark, Excel reads UTF-8 in the local code page.
    yield ("\ufeff" + ",".join(_RUN_COLUMNS + _RESULT_COLUMNS + _LATER_COLUMNS) + "\r\n").encode("utf-8")
    for record, facts in runs:
        run, later = ([_cell(facts[name]) for name in names] for names in (_RUN_COLUMNS, _LATER_COLUMNS))
        found = [[_cell(getattr(each, name)) for name in _RESULT_COLUMNS] for each in record.measurements]
        yield _csv_lines(run + result + later for result in found or [[None] * len(_RESULT_COLUMNS)])


def _openhtf(runs: Iterable[Exported], load_attachment: LoadAttachment | None = None) -> Iterator[bytes]:
    return (json.dumps(openhtf_record(*each, load_attachment)).encode("ascii") + b"\n" for each in runs)


def _own(runs: Iterable[Exported]) -> Iterator[bytes]:
    return (rows.to_json(record) + b"\n" for record, _ in runs)


def _junit_suite(record: Record, facts: Facts) -> Element:
    def add(parent: Element, tag: str, **attributes: str) -> Element:
        return SubElement(parent, tag, {key: printable(text) for key, text in attributes.items()})

    name = f"{record.plan_name} {record.job.serial}{' (SIMULATED)' if record.is_simulated else ''}"
    suite = add(Element("testsuites"), "testsuite", name=name, hostname=record.site.station)
    suite.set("timestamp", facts["started"])
    suite.set("time", f"{((record.finished or record.started).timestamp() - record.started.timestamp()):.3f}")
    properties = add(suite, "properties")
    for key, value in facts.items():
        add(properties, "property", name=key, value=str(value))
    for procedure, results in by_procedure(record).items():
        for each in results:
            case = add(suite, "testcase", classname=procedure, name=each.name)
            text = "; ".join(filter(None, (sentence(each), each.where)))
            if each.verdict == "NOT_MEASURED":
                add(case, "skipped", message="not measured")
            elif each.verdict != "PASS":
                add(case, "error" if procedure == "self-test" else "failure", type=each.verdict, message=text)
            add(case, "system-out").text = printable(text)
    for omitted in omissions.left_out(record):
        case = add(suite, "testcase", classname=omitted.procedure, name=omitted.measurement or omitted.what)
        add(case, "skipped", message=f"not tested: {omitted.why}")
    # Without this case, a run that was cut short after some passes would look green.
    if record.outcome in (None, "ERROR", "ABORTED") or (
        record.outcome != "PASS" and suite.find("testcase/failure") is None
    ):
        case = add(suite, "testcase", classname="run", name="outcome")
        add(case, "error", type=facts["outcome"], message=record.message or facts["outcome"])
    for key, path in (("tests", ""), ("failures", "/failure"), ("errors", "/error"), ("skipped", "/skipped")):
        suite.set(key, str(len(suite.findall(f"testcase{path}"))))
    indent(suite)
    return suite


def _junit(runs: Iterable[Exported]) -> Iterator[bytes]:
    yield b'<?xml version="1.0" encoding="UTF-8"?>\n<testsuites name="looprig">\n'
    for run in runs:
        yield tostring(_junit_suite(*run), encoding="unicode").encode("utf-8") + b"\n"
    yield b"</testsuites>\n"


@dataclass(frozen=True)
class Format:
    media_type: str
    extension: str
    encode: Callable[[Iterable[Exported]], Iterator[bytes]]


FORMATS = {
    "csv": Format("text/csv; charset=utf-8", "csv", _csv),
    "openhtf": Format("application/x-ndjson", "jsonl", _openhtf),
    "junit": Format("application/xml", "xml", _junit),
    "atml": Format("application/xml", "atml.xml", atml),
    "record": Format("application/x-ndjson", "jsonl", _own),
}


def stream(
    records: Iterable[Record | Exported], kind: str, load_attachment: LoadAttachment | None = None
) -> Iterator[bytes]:
    """The pieces of one file. A bare record has no attempt or approver; `stored_runs` gives those too."""
    if kind not in FORMATS:
        raise NotUsable(f"There is no export format {kind!r}. Use {', '.join(FORMATS)}.")
    runs = (Exported(each, about(each)) if isinstance(each, Record) else each for each in records)
    return _openhtf(runs, load_attachment) if kind == "openhtf" else FORMATS[kind].encode(runs)


def stored_runs(
    store: Store, listed: Iterable[RunSummary], left_out: Callable[[Damaged], None] | None = None
) -> Iterator[Exported]:
    """A run whose record is damaged goes to `left_out`. Without that, it is written with the outcome DAMAGED."""
    for run in listed:
        try:
            record = store.record(run.run_id)
        except Damaged as error:
            if left_out is None:
                yield marked_damaged(run, str(error))
            else:
                left_out(error)
        else:
            yield Exported(record, about(record, run))
