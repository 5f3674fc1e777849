"""Runs as ATML test results (IEEE 1636.1-2013), in the dialect that TestStand calls ATML 6.01."""

import uuid
from collections.abc import Iterable, Iterator, Sequence
from datetime import datetime, timedelta, timezone
from itertools import count
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from reports import omissions
from reports.export.fields import Exported, Facts, by_procedure
from reports.glyphs import printable
from reports.record import OPERATOR_CHECKS, Measurement, Omission, Record

NAMESPACES = {
    "trc": "urn:IEEE-1636.1:2013:TestResultsCollection",
    "tr": "urn:IEEE-1636.1:2013:TestResults",
    "c": "urn:IEEE-1671:2010:Common",
    "ts": "www.ni.com/TestStand/ATMLTestResults/3.0",
    "xsi": "http://www.w3.org/2001/XMLSchema-instance",
}
# ATML has no INCONCLUSIVE and no ERROR. These qualifiers are the ones that TestStand's importers look for.
_OUTCOMES = {
    "PASS": {"value": "Passed"},
    "FAIL": {"value": "Failed"},
    "INCONCLUSIVE": {"value": "Failed", "qualifier": "Inconclusive"},
    "ERROR": {"value": "Aborted", "qualifier": "Error"},
    "ABORTED": {"value": "Aborted", "qualifier": "Terminated"},
    "NOT_MEASURED": {"value": "NotStarted"},
}
_RUN_IDS = uuid.UUID("6f1d0c52-7d0b-4b53-9a3e-0c1f6b1e5a44")  # so that a run always gets the same UUID


def atml(runs: Iterable[Exported]) -> Iterator[bytes]:
    declared = " ".join(f'xmlns:{prefix}="{name}"' for prefix, name in NAMESPACES.items())
    yield f'<?xml version="1.0" encoding="UTF-8"?>\n<trc:TestResultsCollection {declared}>\n'.encode()
    numbers = count(1)
    for record, facts in runs:
        results = _Results(record, facts, numbers).element()
        indent(results)
        yield tostring(results, encoding="unicode").encode() + b"\n"
    yield b"</trc:TestResultsCollection>\n"


def _add(parent: Element, path: str, text: str | None = None, **attributes: str) -> Element:
    """Add each element of a path, and return the last. A blank attribute is left out, since ATML allows none."""
    for tag in path.split("/"):
        parent = SubElement(parent, tag)
    parent.attrib |= {name: printable(value) for name, value in attributes.items() if value.strip()}
    parent.text = text and printable(text)
    return parent


def _datum(parent: Element, value: float | str, unit: str = "") -> None:
    if isinstance(value, str):
        _add(_add(parent, "c:Datum", **{"xsi:type": "ts:TS_string"}, flags="0x0"), "c:Value", value)
    else:
        typed = {"xsi:type": "ts:TS_double", "value": repr(float(value))}
        _add(parent, "c:Datum", **typed, nonStandardUnit=unit, flags="0x0")


def _parameters(action: Element, values: Facts) -> None:
    if given := {name: value for name, value in values.items() if value not in (None, "")}:
        parameters = _add(action, "tr:Parameters")
        for name, value in given.items():
            parameter = _add(parameters, "tr:Parameter", ID=f"{action.get('ID')}.{name}", name=name)
            _datum(_add(parameter, "tr:Data"), value)


def _step_properties(step: Element, kind: str, index: int) -> None:
    """The four that TestStand's schema requires, in its order. `index` is the step's place among its siblings."""
    properties = _add(step, "tr:Extension/ts:TSStepProperties")
    _add(properties, "ts:StepType", kind)
    _add(properties, "ts:StepGroup", "Main")
    _add(properties, "ts:BlockLevel", value="0")
    _add(properties, "ts:Index", value=str(index))


def _limits(parent: Element, result: Measurement) -> None:
    ends = [(kind, end) for kind, end in (("GE", result.low), ("LE", result.high)) if end is not None]
    if not ends:
        _add(parent, "tr:Extension/ts:TSLimitProperties/ts:IsComparisonTypeLog", value="true")
        return
    limits = _add(parent, "tr:TestLimits/tr:Limits")
    holder, tag = (
        (_add(limits, "c:LimitPair", operator="AND"), "c:Limit") if ends[1:] else (limits, "c:SingleLimit")
    )
    for comparator, end in ends:
        _datum(_add(holder, tag, comparator=comparator), end, result.unit)


class _Results:
    """One run. `numbers` keeps IDs unique in the whole file."""

    def __init__(self, record: Record, facts: Facts, numbers: Iterator[int]) -> None:
        self._record, self._facts, self._numbers = record, facts, numbers

    def element(self) -> Element:
        record = self._record
        results = Element("trc:TestResults", uuid=str(uuid.uuid5(_RUN_IDS, record.run_id)))
        operator = record.job.operator or "not stated"
        _add(results, "tr:Personnel/tr:SystemOperator", ID=operator, name=operator)
        self._result_set(results)
        _add(results, "tr:TestStation/c:SerialNumber", record.site.station or "not stated")
        unit, product = _add(results, "tr:UUT"), record.plan.get("product", {})
        identification = _add(unit, "c:Definition/c:Identification")
        if revision := product.get("revision"):
            _add(identification, "c:Version", revision)
        _add(identification, "c:ModelName", product.get("name") or record.plan_name)
        if record.job.part:
            path = "c:IdentificationNumbers/c:IdentificationNumber"
            _add(identification, path, number=record.job.part, type="Part", qualifier=record.job.part)
        _add(unit, "c:SerialNumber", record.job.serial)
        properties = _add(results, "tr:Extension/ts:TSResultSetProperties")
        steps = len(results.findall(".//*[@testReferenceID]"))
        _add(properties, "ts:NumOfResults", value=str(steps))
        if record.job.lot:
            _add(properties, "ts:BatchSerialNumber", record.job.lot, value=record.job.lot)
        return results

    def _local(self, when: datetime | None) -> str:
        """Importers read a time only as TestStand writes it: local, to the millisecond, and without its zone."""
        zone = timezone(timedelta(seconds=self._record.site.utc_offset_s))
        return (
            (when or self._record.started)
            .astimezone(zone)
            .replace(tzinfo=None)
            .isoformat("T", "milliseconds")
        )

    def _action(self, parent: Element, tag: str, name: str, **attributes: str) -> Element:
        """A record holds no time for a single result, so each has the run's."""
        record = self._record
        times = {"startDateTime": self._local(record.started), "endDateTime": self._local(record.finished)}
        simulated = "true" if record.is_simulated else ""
        return _add(
            parent, tag, ID=f"id{next(self._numbers)}", name=name, **times, simulated=simulated, **attributes
        )

    def _step(self, parent: Element, kind: str, name: str, verdict: str, details: Facts) -> Element:
        index = len(parent.findall("*[@testReferenceID]"))
        if kind == "SequenceCall":
            sequence = f"{self._record.plan_name}#{name}"
            step = self._action(parent, "tr:TestGroup", sequence, callerName=name, testReferenceID=name)
        else:
            step = self._action(parent, "tr:Test", name, testReferenceID=name)
        _parameters(step, details)
        _step_properties(step, kind, index)
        _add(step, "tr:Outcome", **_OUTCOMES[verdict])
        return step

    def _result_set(self, results: Element) -> None:
        record, outcome = self._record, self._record.outcome or "ABORTED"
        name = f"{record.plan_name}{' (SIMULATED)' if record.is_simulated else ''}#MainSequence"
        whole = self._action(results, "tr:ResultSet", name)
        _parameters(whole, self._facts)
        _step_properties(whole, "SequenceCall", 0)
        _add(whole, "tr:Outcome", **_OUTCOMES[outcome])
        groups, left_out = by_procedure(record), omissions.left_out(record)
        for procedure in dict.fromkeys([*groups, *(each.procedure for each in left_out)]):
            omitted = [each for each in left_out if each.procedure == procedure]
            self._group(whole, procedure, groups.get(procedure, []), omitted)
        # An importer may ignore the run's outcome, and pass any unit that has no failed group.
        verdicts = {each.verdict for each in record.measurements}
        if outcome != "PASS" and verdicts.isdisjoint(("FAIL", "INCONCLUSIVE")):
            group = self._step(whole, "SequenceCall", "run", "FAIL", {})
            why = {"outcome": self._facts["outcome"], "message": record.message}
            self._step(group, "PassFailTest", "run_ended_in_a_verdict", "FAIL", why)

    def _group(
        self, parent: Element, name: str, results: Sequence[Measurement], omitted: Sequence[Omission]
    ) -> None:
        verdicts = {each.verdict for each in results} or {"NOT_MEASURED"}
        worst: str = next(
            each for each in ("FAIL", "INCONCLUSIVE", "NOT_MEASURED", "PASS") if each in verdicts
        )
        if worst == "NOT_MEASURED" and len(verdicts) > 1:
            worst = "ABORTED"
        group = self._step(parent, "SequenceCall", name or "plan", worst, {})
        for result in results:
            self._test(group, result)
        for each in omitted:
            self._step(
                group, "PassFailTest", each.measurement or each.what, "NOT_MEASURED", {"not_tested": each.why}
            )

    def _test(self, group: Element, result: Measurement) -> None:
        details: Facts = {"title": result.title, "where": result.where, "expected": result.expected}
        if result.uncertainty:
            details |= {"uncertainty": result.uncertainty, "coverage_factor": result.coverage_factor}
        kind = "StringValueTest" if isinstance(result.value, str) else "NumericLimitTest"
        if result.value is None or isinstance(result.value, bool) or result.procedure == OPERATOR_CHECKS:
            kind = "PassFailTest"
        test = self._step(group, kind, result.name, result.verdict, details)
        if kind != "PassFailTest" and result.value is not None:
            name = "Numeric" if kind == "NumericLimitTest" else "String"
            data = _add(test, "tr:TestResult", ID=f"id{next(self._numbers)}", name=name)
            _datum(_add(data, "tr:TestData"), result.value, result.unit)
            _limits(data, result)
