"""History, exports, quality and the change log, in a real browser."""

import json
from xml.etree import ElementTree

from playwright.sync_api import expect

from reports import disk
from reports.record import Job
from tests.reports.samples import START, keep, measurement
from tests.reports.test_exports import table
from tests.reports.test_order_and_damage import alter


def download(page, label):
    with page.expect_download() as started:
        page.get_by_role("button", name=label).click()
    return started.value.path().read_text(encoding="utf-8")


def test_an_export_has_the_filters_as_typed_and_marks_a_damaged_record(site, screen):
    store = site.station.store
    for serial in ("ACME-1", "ACME-2", "OTHER-1"):
        keep(store, serial, run_id=serial)
    keep(store, job=Job(serial="ACME-REF", reference_unit=True))
    alter(store.folder, "UPDATE records SET body = x'00' WHERE run_id = 'ACME-2'")
    page = screen(path="/history")
    page.get_by_label("Kind of run").select_option("production")
    page.get_by_label("Serial").fill("acme")
    rows = table(download(page, "CSV"))
    assert [(row["serial"], row["outcome"]) for row in rows] == [("ACME-2", "DAMAGED"), ("ACME-1", "PASS")]
    assert [json.loads(line)["outcome"] for line in download(page, "OpenHTF").splitlines()] == [
        "ERROR",
        "PASS",
    ]
    assert [suite.get("errors") for suite in ElementTree.fromstring(download(page, "JUnit"))] == ["1", "0"]
    page.get_by_label("Serial").press("Enter")
    expect(page.locator("tbody tr")).to_have_count(2)


def test_quality_keeps_plans_apart_and_shows_errors_and_results_that_are_not_numbers(site, screen):
    store = site.station.store
    firmware = measurement("firmware", "1.2", high=None, uncertainty=None, title="Firmware", expected="= 1.2")
    for index, (plan, high) in enumerate([("tight", 0.5), ("loose", 1.0)] * 2):
        results = [measurement(value=0.3 + index / 100, high=high), firmware]
        keep(store, f"A-{index}", minute=index * 1440, plan_name=plan, measurements=results)
    keep(store, "B", "ERROR", minute=10 * 1440)
    page = screen(path="/quality")
    page.get_by_role("link", name="Largest crossing error").click()
    expect(page.locator(".tile:has(dt:text-is('Cpk')) dd")).to_contain_text(["12.79", "3.57"])
    page.goto(f"{site.url}/quality?name=firmware&plan=tight")
    expect(page.locator(".tile")).to_contain_text("2 of 2")
    page.goto(f"{site.url}/quality?since=2026-03-10")
    expect(page.locator(".tile")).to_contain_text("Rig errors1")


def test_a_runs_page_marks_replaced_editions_and_counts_the_runs_that_it_leaves_out(
    site, screen, monkeypatch
):
    monkeypatch.setattr("rig.station.routes.history.ROWS", 2)
    store = site.station.store
    run_id = [keep(store, "A").run_id for _ in range(3)][-1]
    for edition, approver in ((1, "Approver 1"), (2, "")):
        store.add_certificate(run_id, edition, b"%PDF", START, approver, "")
    page = screen(path=f"/runs/{run_id}")
    expect(page.locator(".edition")).to_contain_text(["Not countersigned", "Replaced by edition 2"])
    expect(page.locator("#attempts h2")).to_have_text("The newest 2 of this serial's 3 runs")
    page.locator("#attempts").get_by_role("link", name="History").click()
    expect(page.locator("tbody tr")).to_have_count(3)


def test_an_engineer_reads_who_changed_what_and_is_warned_of_a_full_disk(site, screen, monkeypatch):
    site.client("Engineer 1").post("/people", data={"action": "add-token", "name": "<b>MES"})
    assert site.client("Operator 1").get("/changes").status_code == 403
    page = screen("Engineer 1", "/history")
    page.get_by_role("link", name="Change log").click()
    expect(page.locator("tbody tr").first.locator("td")).to_contain_text(
        ["Engineer 1", "token <b>MES", "added"]
    )
    expect(page.locator("#disk")).to_be_hidden()
    with monkeypatch.context() as patch:
        patch.setattr(disk, "LOW_SPACE_GB", 1e9)
        expect(page.locator("#disk")).to_contain_text("GB free")
    expect(page.locator("#disk")).to_be_hidden()
    log = site.data / "changes.jsonl"
    log.write_bytes(log.read_bytes().replace(b"Engineer 1", b"Engineer 2"))
    page.reload()
    expect(page.locator(".notice.bad")).to_contain_text("The log is damaged")
