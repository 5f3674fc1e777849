"""The job and the scanner, in a real browser."""

import random
import shutil
from pathlib import Path

import pytest
from playwright.sync_api import expect

from rig.station import job
from tests.reports.samples import keep
from tests.station.driving import VISUAL, add_instant_plan, answer_all, begin, until
from tests.station.scanner import ENDINGS
from tests.station.shift import SLIPS, Shift
from tests.station.using import expect_verdict, scan, scanner_at, set_job


def jobs(site):
    store = site.station.store
    return [store.record(each).job for each in reversed(store.run_ids())]


def test_a_sample_of_the_shift_stores_nothing_wrong(site, screen):
    shift = Shift(site, screen(None).context, seed=2)
    shift.work(len(SLIPS))
    assert len(shift.meant) > len(SLIPS)
    assert shift.wrong() == []


def test_random_scans_are_sent_whole_or_not_at_all(site, screen):
    page, sent, dice = screen(), [], random.Random(3)
    page.wait_for_selector("#serial:visible")
    scanner = scanner_at(page)

    def refuse(route):
        sent.append(route.request.post_data_json["serial"])
        route.fulfill(status=409, json={"detail": "Not now."})

    page.route("**/scan", refuse)
    for number in range(40):
        text = "".join(dice.choices("ABab019-/.%", k=dice.randint(3, 9))) + str(number)
        ending, key_ms, slip = dice.choice(list(ENDINGS)), dice.uniform(1, 48), dice.randrange(3)
        if slip == 1:
            scanner.scan(text, ending, key_ms)
            scanner.scan(text, ending, key_ms, after_ms=dice.uniform(1, 900))
        else:
            cut = dice.randrange(1, len(text))
            scanner.scan(text[:cut], "none", key_ms)
            scanner.scan(text[cut:], ending, key_ms, after_ms=dice.uniform(50, 3000) if slip else key_ms)
        if ending == "none":
            scanner.press("Enter", 700)
        page.wait_for_selector("#serial:read-write")
        assert sent in ([[text], []] if slip else [[text]]), (text, ending, slip)
        sent.clear()


def test_the_job_outlives_the_page_and_the_station_and_no_program_touches_it(site, screen):
    add_instant_plan(site, "instant")
    page = screen()
    set_job(page, "instant", "PO-8888", reference=True)
    page.context.close()
    client = site.start().system()
    answer_all(client, begin(client, serial="API-1"), "PASS", "PASS")
    page = screen()
    expect(page.locator("#job")).to_contain_text("instant")
    expect(page.locator("#job-reference")).to_be_visible()
    for serial in ("SN-1", "SN-2"):
        scan(page, serial)
        expect_verdict(page, "PASS", serial)
    assert [(each.serial, each.order, each.reference_unit) for each in jobs(site)] == [
        ("API-1", "", False),
        ("SN-1", "PO-8888", True),
        ("SN-2", "PO-8888", False),
    ]


def test_a_scan_never_joins_the_order_however_soon_it_is_confirmed(site, screen):
    page = screen()
    page.click("#change-job")
    page.select_option("#plan", "visual")
    page.evaluate("window.setTimeout = () => 0")  # Confirm comes before any pause is noticed
    scanner_at(page).type("PO-8888")
    scanner_at(page).scan("SN-8001", "none")
    page.click("#confirm-job")
    expect(page.locator("#job-plan")).to_have_text("visual")
    assert page.text_content("#job-order") == "PO-8888"


@pytest.mark.parametrize("name", ["ours", "speed"])
def test_a_plan_that_has_gone_blocks_the_scan_even_if_a_built_in_one_has_its_name(site, screen, name):
    (path := site.data / "plans" / f"{name}.toml").write_text(VISUAL, encoding="utf-8")
    page = screen()
    set_job(page, name)
    path.unlink()
    expect(page.locator("#job-problem")).to_contain_text("has gone")
    scan(page, "SN-1")
    expect_verdict(page, "NOT STARTED", "SN-1")
    assert jobs(site) == []
    path.write_text(VISUAL, encoding="utf-8")
    expect(page.locator("#job-problem")).to_be_hidden()


def test_a_scan_counts_only_under_the_job_and_the_name_that_its_screen_showed(site):
    (site.data / job.FILE).write_text("{cut off", encoding="utf-8")
    client = site.start().client("Operator 1")
    old = site.station.feed.get("job")["revision"]
    body = {"serial": "SN-1", "revision": old, "operator": "Operator 1"}
    assert "cannot be read" in client.post("/scan", json=body).json()["detail"]
    change = {"plan": "visual", "revision": old}
    assert site.client("Approver 1").post("/job", json=change).status_code == 403
    assert [client.post("/job", json=change).status_code for _ in range(2)] == [204, 409]
    assert "just been changed" in client.post("/scan", json=body).json()["detail"]
    body |= {"revision": site.station.feed.get("job")["revision"], "operator": "Engineer 1"}
    assert "has signed in" in client.post("/scan", json=body).json()["detail"]
    assert jobs(site) == []


def test_a_scan_is_a_search_in_history_and_is_declined_aloud_on_a_runs_page(site, screen):
    for serial in ("SN-1001", "SN-1002"):
        keep(site.station.store, serial)
    page = screen(path="/history")
    for serial, ending in (("SN-1001", "Enter"), ("SN-1002", "Tab")):
        with page.expect_navigation():
            scanner_at(page).scan(serial, ending)
        expect(page.locator("[name=serial]")).to_have_value(serial)
    page.get_by_role("link", name="SN-1002").click()
    page.wait_for_url("**/runs/*")
    page.focus("text=Sign out")
    scanner_at(page).scan("SN-1003")
    expect(page.locator("#toast")).to_contain_text("That scan was not used")
    expect(page.locator("h1 bdi")).to_have_text("SN-1002")


def test_an_openhtf_prompt_takes_a_typed_answer_and_no_scan_sends_one(site, screen):
    for name in ("typed.toml", "phases.py"):
        shutil.copy(Path(__file__).parents[1] / "data" / "phases" / name, site.data / "plans")
    page = screen()
    scan(page, "SN-1", "typed")
    expect(page.locator("#question")).to_have_text("Loop resistance in ohms?")
    expect(page.locator("#choices button")).to_be_enabled()
    scanner = scanner_at(page)
    for ending in set(ENDINGS) - {"none"}:
        scanner.scan("100234", ending)
        expect(page.locator("#toast")).to_contain_text("Nothing has been sent")
    scanner.type("4.25", "Enter")
    until(lambda: site.station.feed.get("verdict"))
    assert [each.value for each in site.station.runs.last.record.measurements] == [4.25]
