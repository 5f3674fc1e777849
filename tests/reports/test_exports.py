import csv
import io
import itertools
import json
import sqlite3
from contextlib import closing
from xml.etree import ElementTree

import pytest

from reports import export
from reports.record import Record
from tests.reports.samples import finished, keep, measurement, opening


def exported(kind, *records):
    return b"".join(export.stream(records, kind))


def table(text):
    return list(csv.DictReader(io.StringIO(text.removeprefix("\ufeff"), newline="")))


@pytest.mark.parametrize("serial", ["=1+1", "+1", "-1", "@SUM(A1)", "  =1", "\n=1", "＝1"])
def test_a_formula_stays_text_in_csv(serial):
    (row,) = table(exported("csv", finished(serial, measurements=[measurement(value=-0.1 - 0.2)])).decode())
    assert row["serial"] == "'" + serial
    assert float(row["value"]) == -0.1 - 0.2


def test_csv_keeps_awkward_text_and_runs_without_results():
    records = finished('試,"験"\n2', simulated=True), finished("\t=1\udcff", "ABORTED", measurements=[])
    rows = table(exported("csv", *records).decode())
    assert [(row["serial"], row["simulated"], row["verdict"]) for row in rows] == [
        ('試,"験"\n2', "true", "PASS"),
        ("[U+0009]=1[U+DCFF]", "false", ""),
    ]


def test_openhtf_json_passes_only_a_pass():
    outcomes = ["PASS", "FAIL", "INCONCLUSIVE", "ERROR", "ABORTED"]
    lines = exported("openhtf", *(finished("AB/12", each) for each in outcomes)).splitlines()
    found = [json.loads(line) for line in lines]
    assert [each["outcome"] for each in found] == ["PASS", "FAIL", "FAIL", "ERROR", "ABORTED"]
    assert (found[2]["marginal"], found[2]["outcome_details"][0]["code"]) == (True, "INCONCLUSIVE")
    assert (found[0]["dut_id"], found[0]["start_time_millis"]) == ("AB/12", 1772443800000)
    result = found[1]["phases"][0]["measurements"]["crossing_error_max_mm"]
    assert (result["measured_value"], result["validators"], result["outcome"]) == (1.52, ["x <= 1.0"], "FAIL")


def test_junit_is_green_only_for_a_pass():
    records = [finished("<a>&\0", each) for each in ("PASS", "FAIL", "INCONCLUSIVE")]
    records += [finished(outcome="ABORTED", measurements=[measurement()]), opening(finished(simulated=True))]
    suites = ElementTree.fromstring(exported("junit", *records))
    assert [each.get("failures") + each.get("errors") for each in suites] == ["00", "10", "10", "01", "01"]
    assert suites[0].get("name") == "phase-reversal <a>&[U+0000]"
    assert "crossing 3" in suites[1].find("testcase/failure").get("message")
    assert "SIMULATED" in suites[4].get("name")


@pytest.mark.parametrize("kind", export.FORMATS)
def test_records_are_taken_one_at_a_time(kind):
    taken = []
    records = (taken.append(index) or finished() for index in range(100))
    list(itertools.islice(export.stream(records, kind), 3))
    assert len(taken) <= 3


def test_the_export_command(store, looprig, tmp_path):
    first, second = keep(store, "A", "FAIL"), keep(store, "B", minute=1)
    data = "--data", store.folder
    assert [row["serial"] for row in table(looprig("export", *data)[1])] == ["A", "B"]
    assert (
        Record.model_validate_json(looprig("export", second.run_id, "--format", "record", *data)[1]) == second
    )
    output = tmp_path / "out.json"
    assert looprig("export", "--outcome", "fail", "-o", output, *data)[0] == 0
    assert looprig("export", "absent", "-o", output, *data)[0] == 2
    assert json.loads(output.read_bytes())["dut_id"] == "A"
    assert looprig("export", "-o", tmp_path / "out.xlsx", *data)[0] == 2

    with closing(sqlite3.connect(store.folder / "records.sqlite")) as connection, connection:
        connection.execute("DROP TRIGGER records_no_update")
        connection.execute("UPDATE records SET sha256 = '0' WHERE run_id = ?", [first.run_id])
    status, out, errors = looprig("export", *data)
    assert (status, [row["serial"] for row in table(out)]) == (2, ["B"])
    assert first.run_id in errors


def test_exports_give_the_attempt_and_the_approver_after_the_released_columns(store, looprig):
    keep(store, "A", "FAIL")
    retest = keep(store, "A", run_id="retest")
    store.add_certificate("retest", 1, b"%PDF", retest.finished, "=Approver 1", "")
    for chosen in ([], ["ret"]):
        row = table(looprig("export", *chosen)[1])[-1]
        assert (list(row)[23:26], row["attempt"], row["approver"]) == (
            ["where", "attempt", "approver"],
            "2",
            "'=Approver 1",
        )
    facts = json.loads(looprig("export", "ret", "--format", "openhtf")[1])["metadata"]["looprig"]
    assert (facts["attempt"], facts["approver"]) == (2, "=Approver 1")
    assert 'name="attempt" value="2"' in looprig("export", "ret", "--format", "junit")[1]


def test_an_attachment_that_is_gone_does_not_end_an_export(store):
    phase = {"measurements": {}, "attachments": {"photo": {"stored_as": "gone"}}}
    record = keep(store, openhtf={"phases": [phase], "metadata": {}, "marginal": False})
    (line,) = export.stream([record], "openhtf", store.load_attachment)
    assert "gone" in json.loads(line)["phases"][0]["attachments"]["photo"]["missing"]


def test_the_runs_command(store, looprig, tmp_path):
    record = keep(store, "[red]A\x1b", "FAIL", simulated=True)
    keep(store, "B")
    (found,) = json.loads(looprig("runs", "--serial", "[red]A\x1b", "--json", "--data", store.folder)[1])
    assert (found["run_id"], found["serial"], found["outcome"]) == (record.run_id, "[red]A\x1b", "FAIL")
    out = looprig("runs", "--data", store.folder)[1]
    assert all(words in out for words in (record.run_id, "[red]A[U+001B]", "SIMULATED"))
    assert looprig("runs", "--since", "01/02/2026", "--data", store.folder)[0] == 2
    assert looprig("runs", "--json", "--data", tmp_path / "absent")[:2] == (0, "[]\n")
    assert not (tmp_path / "absent").exists()
