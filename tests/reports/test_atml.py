"""The ATML export, read by the paths that public importers of TestStand's files use."""

from datetime import datetime
from xml.etree import ElementTree

import pytest

from reports.record import Job, Omission, Site
from tests.reports.samples import finished, measurement
from tests.reports.test_exports import exported, table

NAMES = {
    "trc": "urn:IEEE-1636.1:2013:TestResultsCollection",
    "tr": "urn:IEEE-1636.1:2013:TestResults",
    "c": "urn:IEEE-1671:2010:Common",
    "ts": "www.ni.com/TestStand/ATMLTestResults/3.0",
}
DRIFT = Omission(procedure="phase-reversal", what="Drift", why="one gap", measurement="drift_mm")


def runs(*records):
    return ElementTree.fromstring(exported("atml", *records)).findall("trc:TestResults", NAMES)


def test_an_importer_finds_the_unit_the_times_and_each_result():
    results = [
        measurement(),
        measurement("level_db", -0.2, low=-1.0, unit="dB"),
        measurement("firmware", "<1.2>", high=None, uncertainty=None, expected="= <1.2>"),
        measurement("lamp", True, high=None, uncertainty=None, expected="= yes"),
    ]
    job = Job(serial="A&<\x00>", part="IRL-200", lot="L-52")
    site = Site(station="S1", utc_offset_s=9 * 3600)
    (run,) = runs(finished(job=job, site=site, measurements=results, not_tested=[DRIFT]))
    assert run.findtext("tr:UUT/c:SerialNumber", None, NAMES) == "A&<[U+0000]>"
    number = "tr:UUT/c:Definition/c:Identification/c:IdentificationNumbers/c:IdentificationNumber"
    assert run.find(number, NAMES).get("number") == "IRL-200"
    assert run.findtext("tr:TestStation/c:SerialNumber", None, NAMES) == "S1"
    assert run.findtext("tr:Extension/ts:TSResultSetProperties/ts:BatchSerialNumber", None, NAMES) == "L-52"
    started = run.find("tr:ResultSet", NAMES).get("startDateTime")
    assert datetime.strptime(started, "%Y-%m-%dT%H:%M:%S.%f") == datetime(2026, 3, 2, 18, 30)

    def read(test):
        datum = test.find("tr:TestResult/tr:TestData/c:Datum", NAMES)
        limits = test.findall("tr:TestResult/tr:TestLimits/tr:Limits//*[@comparator]", NAMES)
        return (
            test.findtext("tr:Extension/ts:TSStepProperties/ts:StepType", None, NAMES),
            test.find("tr:Outcome", NAMES).get("value"),
            datum if datum is None else datum.get("value") or datum.findtext("c:Value", None, NAMES),
            [(each.get("comparator"), float(each[0].get("value"))) for each in limits],
        )

    assert {
        each.get("name"): read(each) for each in run.iterfind("tr:ResultSet/tr:TestGroup/tr:Test", NAMES)
    } == {
        "crossing_error_max_mm": ("NumericLimitTest", "Passed", "0.31", [("LE", 1)]),
        "level_db": ("NumericLimitTest", "Passed", "-0.2", [("GE", -1), ("LE", 1)]),
        "firmware": ("StringValueTest", "Passed", "<1.2>", []),
        "lamp": ("PassFailTest", "Passed", None, []),
        "drift_mm": ("PassFailTest", "NotStarted", None, []),
    }


def test_what_the_schemas_require_is_there_in_their_order():
    def children(element):
        return [each.tag.partition("}")[2] for each in element]

    (run,) = runs(finished(job=Job(serial="A", part="IRL-200", lot="L-52"), not_tested=[DRIFT]))
    steps = [run.find("tr:ResultSet", NAMES), *run.iterfind(".//*[@testReferenceID]")]
    assert [children(each) for each in steps] == [
        ["Parameters", "Extension", "Outcome", "TestGroup"],
        ["Extension", "Outcome", "Test", "Test"],
        ["Parameters", "Extension", "Outcome", "TestResult"],
        ["Parameters", "Extension", "Outcome"],
    ]
    properties = [each.find("tr:Extension/ts:TSStepProperties", NAMES) for each in steps]
    assert all(children(each) == ["StepType", "StepGroup", "BlockLevel", "Index"] for each in properties)
    assert [each[3].get("value") for each in properties] == ["0", "0", "0", "1"]
    assert children(run.find("tr:Extension/ts:TSResultSetProperties", NAMES)) == [
        "NumOfResults",
        "BatchSerialNumber",
    ]
    assert run.find(".//c:IdentificationNumber", NAMES).get("qualifier") == "IRL-200"


@pytest.mark.parametrize("outcome", ["PASS", "FAIL", "INCONCLUSIVE", "ERROR", "ABORTED", None])
def test_only_a_pass_can_be_imported_as_one(outcome):
    """One importer takes the run's own outcome. Another passes any run that has no failed group."""
    changes = {} if outcome in ("FAIL", "INCONCLUSIVE") else {"measurements": [measurement()]}
    (run,) = runs(finished(outcome=outcome, **changes))
    groups = [each.get("value") for each in run.findall("tr:ResultSet/tr:TestGroup/tr:Outcome", NAMES)]
    whole = run.find("tr:ResultSet/tr:Outcome", NAMES).get("value")
    assert ("Failed" not in groups) == (whole == "Passed") == (outcome == "PASS")
    assert (whole == "Failed") == (outcome in ("FAIL", "INCONCLUSIVE"))


def test_ids_are_unique_in_a_file_and_a_simulation_is_named():
    found = runs(finished(), finished(simulated=True))
    ids = [each.get("ID") for run in found for each in run.iterfind("tr:ResultSet//*[@ID]", NAMES)]
    assert len(ids) == len(set(ids)) > 10 and found[0].get("uuid") != found[1].get("uuid")
    assert ["SIMULATED" in run.find("tr:ResultSet", NAMES).get("name") for run in found] == [False, True]


def test_the_other_exports_carry_the_part_the_lot_and_what_was_not_tested():
    record = finished(job=Job(serial="A", part="IRL-200", lot="=1"), not_tested=[DRIFT])
    (row,) = table(exported("csv", record).decode())
    assert (row["part"], row["lot"]) == ("IRL-200", "'=1")
    assert row["not_tested"] == "phase-reversal: Drift (drift_mm) — one gap"
    assert b'"part_number": "IRL-200"' in exported("openhtf", record)
