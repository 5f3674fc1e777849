"""Screens tell the present, and forms forgive, in a real browser."""

from datetime import date, timedelta

from playwright.sync_api import expect

from reports.record import Instrument
from rig.station.bench import StationBench
from tests.reports.samples import keep
from tests.station.driving import (
    PASSWORD,
    VISUAL,
    add_instant_plan,
    answer_all,
    begin,
    ended,
    prompt_of,
    until,
)
from tests.station.using import choice, expect_verdict, scan, set_job


def test_calibration_notices_come_and_go_with_their_cause(site, screen, monkeypatch):
    page, due = screen(), {}
    monkeypatch.setattr(StationBench, "calibrations", lambda *_: dict(due))
    for days, kind in ((9, "warning"), (-1, "bad")):
        due["DAQ"] = (day := date.today() + timedelta(days)), days
        site.station.look()
        expect(page.locator(f"#notices .{kind}")).to_contain_text(f"DAQ on {day}")
    due.clear()
    expect(page.locator("#notices")).to_be_hidden()


def test_only_an_instrument_that_was_tried_reads_as_silent(site, screen):
    bench, page = site.station.bench, screen(path="/bench")
    generator = Instrument(role="generator", maker="A", model="B", serial="1", firmware="", emulated=True)
    bench.seen([generator], ["The DAQ does not answer."], ("generator", "digitizer", "encoder"))
    expect(page.locator("#instruments .badge")).to_have_text(["ANSWERED", "NO ANSWER"])
    answer_all(client := site.system(), begin(client), "PASS", "PASS")  # it needs no instrument
    expect(page.locator("#instruments")).not_to_contain_text("NO ANSWER")


def test_a_fail_survives_stop_and_a_programs_refused_start(site, screen):
    page = screen()
    scan(page, "SN-1", "visual")
    choice(page, "FAIL").click()
    expect(page.locator("#question")).to_have_text("Is the seal whole?")
    page.click("#stop")
    expect_verdict(page, "ABORTED", "SN-1")
    expect(page.locator("#findings li span")).to_have_text(
        "Is the label <b>legible</b>? — the operator answered FAIL"
    )

    failed = answer_all(client := site.system(), begin(client, serial="SN-2"), "FAIL", "PASS")
    assert client.post("/api/runs", json={"serial": "SN#3", "plan": "short"}).status_code == 422
    page.reload()
    expect_verdict(page, "FAIL", "SN-2")
    page.goto(f"{site.url}/runs/{failed['run_id']}")
    expect(page.locator("tr.flagged td").nth(1)).to_have_text("FAIL")


def test_a_cut_reply_is_never_called_not_started(site, screen):
    page, held = screen(), []
    set_job(page, "visual")
    page.route("**/scan", lambda route: held.append(route))
    scan(page, "SN-1")
    until(lambda: page.wait_for_timeout(10) or held)
    held[0].abort()
    expect_verdict(page, "NO REPLY", "SN-1")
    site.client("Operator 1").post("/scan", json=held[0].request.post_data_json).raise_for_status()
    expect(page.locator("#run-serial")).to_have_text("SN-1")
    expect(page.locator("#verdict")).to_be_hidden()


def test_stop_works_from_the_sign_in_screen_and_a_runs_page_follows(site, screen):
    run = begin(client := site.system())
    prompt_of(client, run)
    watching, signed_out = screen(path=run.removeprefix("/api")), screen(None)
    expect(watching.locator("h1 .badge")).to_have_text("RUNNING")
    passed_on = site.client(headers={"X-Forwarded-For": "192.0.2.1", "Accept": "application/json"})
    assert passed_on.post("/stop").status_code == 401
    signed_out.click("#stop")
    assert ended(client, run)["outcome"] == "ABORTED"
    expect(watching.locator("h1 .badge")).to_have_text("ABORTED")
    signed_out.click("#stop")
    expect(signed_out.locator("#toast")).to_contain_text("Nothing is running")


def test_a_long_question_keeps_its_buttons_and_a_long_serial_its_tail(site, screen):
    long = VISUAL.replace("Is the label", "Is every one of the screws tight, " * 13)
    (site.data / "plans" / "long.toml").write_text(long, encoding="utf-8")
    page, serial = screen(), f"{'W0' * 60}-END"
    fits = "text => text.getBoundingClientRect().right <= text.parentNode.getBoundingClientRect().right + 1"
    scan(page, serial, "long")
    expect(choice(page, "FAIL")).to_be_in_viewport(ratio=1)
    expect(page.locator("#run-serial")).to_be_in_viewport(ratio=1)
    assert page.locator("#run-serial").evaluate(fits)
    page.click("#stop")
    expect_verdict(page, "ABORTED", serial)
    assert page.locator("#verdict-serial").evaluate("text => text.scrollWidth <= text.clientWidth")


def test_diagnoses_words_and_attachments_are_shown_and_the_page_scrolls_and_prints(site, screen):
    add_instant_plan(site, "opened", sealed=False)
    page = screen()
    scan(page, "SN-1", "opened")
    expect_verdict(page, "FAIL", "SN-1")
    expect(page.locator("#findings")).to_contain_text("Seal intact no, limit = yes")
    expect(page.locator("#diagnoses")).to_contain_text("The case has been <opened>.")
    run = site.system().get(f"/api{page.get_attribute('#open-run', 'href')}").json()
    assert [each["description"] for each in run["diagnoses"]] == ["The case has been <opened>."]
    assert [each["value"] for each in run["measurements"]] == ["1.20", False]

    page.click("#open-run")
    expect(page.locator(".notice#diagnoses")).to_contain_text("The case has been <opened>.")
    expect(page.locator("tr", has_text="Firmware").locator("td").nth(1)).to_have_text("1.20")
    page.keyboard.press("End")
    expect(page.locator("details.card")).to_be_in_viewport()
    expect(page.locator("#stop")).to_be_in_viewport(ratio=1)
    for name, content in (("big.bin", bytes(70_000)), ("note é.html", b"<p>")):
        with page.expect_download() as download:
            page.get_by_role("link", name=name).click()
        assert (download.value.suggested_filename, download.value.path().read_bytes()) == (name, content)
    page.emulate_media(media="print")
    page.evaluate("dispatchEvent(new Event('beforeprint'))")
    expect(page.locator("details table").first).to_be_visible()
    assert page.locator("main").evaluate("main => main.scrollHeight <= main.clientHeight")


def test_people_forms_are_sent_once_keep_what_was_typed_and_undo_nobodys_work(site, screen):
    accounts = site.station.accounts
    accounts.change_user("Operator 1", ["operator", "approver"])
    page = screen("Engineer 1", "/people")
    accounts.change_user("Operator 1", ["operator"])
    person = page.get_by_role("form", name="Operator 1")
    person.get_by_label("New password").fill("another one")
    person.get_by_role("button", name="Save").click()
    expect(page.locator("#toast")).to_have_text("Saved the changes to Operator 1.")
    assert accounts.check_password("Operator 1", "another one").roles == ("operator",)

    new = page.get_by_role("form", name="New user")
    new.get_by_label("Name").fill("operator 1")
    new.get_by_label("Password").fill(PASSWORD)
    new.get_by_role("button").click()
    expect(page.locator("#refusal")).to_contain_text("already a user")
    expect(new.get_by_label("Name")).to_have_value("operator 1")

    page.get_by_label("Name of the system").fill("MES")
    page.get_by_role("button", name="Add token").dblclick()
    expect(page.locator("#secret")).to_be_in_viewport()
    assert accounts.by_token(page.text_content("#secret")).name == "MES"
    expect(page.locator("#refusal")).to_have_count(0)


def test_a_double_click_countersigns_once(site, screen):
    run_id, posts = keep(site.station.store, "SN-1").run_id, []
    page = screen("Approver 1", f"/runs/{run_id}")
    page.on("request", lambda sent: sent.method == "POST" and posts.append(sent))
    page.get_by_label("Your password").fill(PASSWORD)
    page.get_by_role("button", name="Countersign").dblclick()
    expect(page.locator("#approval")).to_contain_text("Countersigned by Approver 1")
    assert (len(posts), page.url) == (1, f"{site.url}/runs/{run_id}")
