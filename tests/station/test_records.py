"""The history and quality pages."""

import csv
import io
import json
import re
from xml.etree import ElementTree

from reports.certificate.editions import issue
from reports.record import Job, Site
from reports.store import Store
from reports.sync import sync
from tests.postgres import postgres  # noqa: F401
from tests.reports.samples import keep, measurement, section
from tests.reports.test_order_and_damage import alter
from tests.station.driving import PASSWORD, answer_all, begin


def serials(client, path):
    return re.findall(r'class="whole-row"[^>]*><bdi>(.*?)</bdi>', client.get(path).raise_for_status().text)


def tile(client, path, label):
    return re.search(rf"<dt>{label}</dt><dd>(.*?)<", client.get(path).text)[1]


def test_history_is_searched_by_serial_date_plan_and_outcome(site):
    store, client = site.station.store, site.client("Operator 1")
    keep(store, "A-1", "FAIL")
    retest = keep(store, "A-1", minute=5)
    keep(store, "B-1", minute=3 * 1440, plan_name="speed")
    assert serials(client, "/history?serial=&since=&until=&plan=&outcome=") == ["B-1", "A-1", "A-1"]
    assert serials(client, "/history?serial=a-") == ["A-1", "A-1"]
    assert serials(client, "/history?outcome=FAIL") == ["A-1"]
    assert serials(client, "/history?plan=speed") == serials(client, "/history?since=2026-03-04") == ["B-1"]
    assert serials(client, f"/runs/{retest.run_id}") == ["A-1", "A-1"]
    for query in (
        "since=yesterday",
        "since=2026-03-04&until=2026-03-01",
        "page=0",
        "outcome=x",
        "store=shared",
    ):
        reply = client.get(f"/history?{query}")
        assert (reply.status_code in (404, 422), 'role="alert">' in reply.text) == (True, True)


def test_history_is_paged(site, monkeypatch):
    for module in ("filters", "history"):
        monkeypatch.setattr(f"rig.station.routes.{module}.ROWS", 2)
    for minute in range(3):
        keep(site.station.store, f"A&{minute}", minute=minute)
    client = site.client("Operator 1")
    older = re.search(r'href="([^"]*)">Older', client.get("/history?serial=a%26").text)[1]
    assert serials(client, older.replace("&amp;", "&")) == ["A&amp;0"]


def test_only_production_counts_in_quality(site):
    store, client = site.station.store, site.client("Operator 1")
    for minute, value in enumerate((0.2, 0.3, 0.4)):
        keep(store, f"A-{minute}", minute=minute, measurements=[measurement(value=value)])
    keep(store, "B", "FAIL", minute=10)
    keep(store, "B", minute=11)
    keep(store, "C", "FAIL", simulated=True)
    keep(store, "D", "FAIL", job=Job(serial="D", reference_unit=True))
    assert tile(client, "/quality", "First-pass yield") == "75.0%"
    assert tile(client, "/quality", "Final yield") == "100.0%"
    assert tile(client, "/quality?population=training", "First-pass yield") == "0.0%"
    assert "Not production figures" in client.get("/quality?population=training").text
    # The mean is 0.605 and the mean moving range 0.44, so Cpk = 0.395 / (3 × 0.44 / 1.128).
    study = "/quality?name=crossing_error_max_mm"
    assert tile(client, study, "Cpk") == "0.34"
    assert re.findall(r'<img alt="[^"]*: (.*?)"', client.get(study).text) == ["histogram", "control chart"]


def test_markup_and_formulas_stay_text_on_pages_and_in_exports(site):
    serial, name = '=HYPERLINK("x")<script>', "@SUM(A1)</td><script>"
    client = site.system()
    run = answer_all(client, begin(client, serial=serial, operator=name, customer=name), "PASS", "FAIL")
    person = site.client("Operator 1")
    for path in ("/history", f"/runs/{run['run_id']}"):
        text = person.get(path).text
        assert ("<script>" in text, "&lt;/td&gt;&lt;script&gt;" in text) == (False, True)
    cells = {cell for row in csv.reader(io.StringIO(person.get("/export/csv").text)) for cell in row}
    assert {f"'{serial}", f"'{name}"} <= cells
    assert not [cell for cell in cells if cell.startswith(("=", "@"))]
    assert json.loads(person.get("/export/openhtf").text)["dut_id"] == serial
    suites = ElementTree.fromstring(person.get(f"/runs/{run['run_id']}/export/junit").content)
    assert serial in suites[0].get("name")


def test_nobody_countersigns_their_own_run_and_a_changed_certificate_is_not_served(site):
    store, client = site.station.store, site.client("Approver 1")
    run = keep(store, operator="approver 1", sections=[section()]).run_id
    assert client.post(f"/runs/{run}/countersign", data={"password": PASSWORD}).status_code == 409
    assert [client.get(f"/runs/{run}/plots/0/{n}").status_code for n in (0, 9)] == [200, 404]
    assert client.get(f"/runs/{run}/certificate").content.startswith(b"%PDF")
    store.certificate(run).write_bytes(b"%PDF forged")
    assert "missing or damaged" in client.get(f"/runs/{run}/certificate").text


def test_a_shared_store_is_read_by_station(site, postgres, tmp_path):  # noqa: F811
    url, archive = postgres.new_database(), tmp_path / "archive"
    archive.mkdir()
    client = site.start(shared_url=url, archive=archive).client("Approver 1")
    assert client.get("/history?store=shared").status_code == 422  # nothing has been synced yet
    assert client.get("/history").status_code == 200
    for station, outcome in (("North", "PASS"), ("South", "FAIL")):
        with Store(tmp_path / station) as store:
            run = keep(store, f"{station}-1", outcome, site=Site(station=station)).run_id
            pdf = issue(store, run).read_bytes()
            sync(store, url, archive)
    assert serials(client, "/history") == []
    assert sorted(serials(client, "/history?store=shared")) == ["North-1", "South-1"]
    assert serials(client, "/history?store=shared&station=South") == ["South-1"]
    assert tile(client, "/quality?store=shared", "First-pass yield") == "50.0%"
    assert tile(client, "/quality?store=shared&station=North", "First-pass yield") == "100.0%"
    assert "at the station that ran it" in client.get(f"/runs/{run}?store=shared").text
    assert client.get(f"/runs/{run}/certificate?store=shared").content == pdf


def test_a_pass_says_when_the_unit_has_been_tested_since(site):
    store, client = site.station.store, site.client("Approver 1")
    passed, failed = keep(store, "SN-1", "PASS"), keep(store, "SN-1", "FAIL", 1)
    keep(store, "SN-1", "PASS", 2, simulated=True)
    warning = client.get(f"/runs/{passed.run_id}").text.split('id="retest"')[1].split("</p>")[0]
    assert f'"/runs/{failed.run_id}">FAIL' in warning
    assert 'id="retest"' not in client.get(f"/runs/{failed.run_id}").text


def test_the_station_goes_by_the_stores_order_and_shows_damage(site):
    client = site.start().client("Operator 1")
    keep(site.station.store, "A", "PASS", 0, run_id="first")
    keep(site.station.store, "A", "FAIL", -120, run_id="second")
    assert [each["outcome"] for each in client.get("/api/runs?serial=A").json()] == ["FAIL", "PASS"]
    assert ["NOT THE LATEST" in client.get(f"/runs/{each}").text for each in ("first", "second")] == [
        True,
        False,
    ]
    alter(site.station.store.folder, "UPDATE results SET outcome = 'PASS'")
    assert [each["outcome"] for each in client.get("/api/runs?serial=A").json()] == ["DAMAGED", "PASS"]
    assert all("The store is damaged" in client.get(path).text for path in ("/history", "/quality"))
