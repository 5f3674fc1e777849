"""The station as people use it, in a real browser."""

import re

from playwright.sync_api import expect

from reports.store import Query
from tests.reports.samples import keep
from tests.station.driving import PASSWORD, SHORT, answer_all, begin, ended, prompt_of, until
from tests.station.using import choice, expect_verdict, scan, scanner_at, set_job

MARKUP = "<img src=x onerror=alert(1)>=1+1"


def test_a_pass_by_keyboard_alone_from_sign_in_to_certificate(site, screen):
    site.station.bench.train("", "", 3)
    page = screen(None)
    expect(page.get_by_label("Name")).to_be_focused()
    page.keyboard.type("operator 1")
    page.keyboard.press("Tab")
    page.keyboard.type(f"{PASSWORD}\n")
    expect(page.locator("#serial")).to_be_focused()
    expect(page.locator("#emulated")).to_be_visible()
    page.evaluate(
        """() => {
        window.seen = new Set();
        const shown = {tone: "#tones .on", wire: "#track .wire", carriage: "#track .carriage rect",
            level: "#level .line[d*=L]", phase: "#phase .line[d*=L]", stage: ".stage.now", left: "#left:not(:empty)"};
        new MutationObserver(() => {
            for (const [name, selector] of Object.entries(shown))
                if (document.querySelector(selector)?.checkVisibility()) seen.add(name);
        }).observe(document.body, {childList: true, subtree: true});
    }"""
    )
    scan(page, "LR-1", "short")
    expect_verdict(page, "PASS", "LR-1")
    assert set(page.evaluate("[...seen]")) == {"tone", "wire", "carriage", "level", "phase", "stage", "left"}
    assert page.locator("#outcome").bounding_box()["height"] > 150
    expect(page.locator("#simulated")).to_be_visible()
    expect(page.locator("#serial")).to_be_focused()

    page.reload()
    expect_verdict(page, "PASS", "LR-1")
    assert page.request.get(site.url + page.get_attribute("#certificate", "href")).body().startswith(b"%PDF")

    scan(page, "LR#2", "short")
    expect_verdict(page, "NOT STARTED", "LR#2")
    expect(page.locator("#message")).to_have_text(
        "That does not match the serials of plan short. Scan the unit's own label."
    )
    assert site.station.store.count() == 1


def test_a_pass_shows_what_was_not_tested(site, screen):
    (site.data / "plans" / "one-gap.toml").write_text(
        SHORT.replace('"short"', '"one-gap"').replace("[10, 30]", "[10]"), encoding="utf-8"
    )
    page = screen()
    scan(page, "LR-1", "one-gap")
    expect_verdict(page, "PASS", "LR-1")
    expect(page.locator("#not-tested")).to_contain_text("null_drift_max_mm")
    expect(page.locator("#not-tested")).to_be_in_viewport(ratio=0.9)


def test_a_trained_defect_fails_with_its_place_on_the_track(site, screen):
    page = screen("Engineer 1", "/bench")
    page.select_option("#defect", "crossing-shift")
    expect(page.locator("#training")).to_be_visible()
    page.get_by_role("link", name="Test", exact=True).tap()
    scan(page, "LR-2", "short")
    expect_verdict(page, "FAIL", "LR-2")
    expect(page.locator("#findings")).to_contain_text("crossing 4 at 700 mm")
    pin = page.locator("#verdict-track .finding circle")
    expect(pin).to_be_in_viewport(ratio=1)
    assert pin.get_attribute("cx") == page.locator(
        "#verdict-track text", has_text=re.compile("^4$")
    ).get_attribute("x")

    page.get_by_role("link", name="Results and plots").tap()
    expect(page.locator("tr.flagged").first).to_contain_text("Crossing position")
    plot = page.locator(".plots img").first
    plot.scroll_into_view_if_needed()
    until(lambda: plot.evaluate("image => image.complete && image.naturalWidth"))


def test_a_rig_error_blames_the_rig_and_says_what_to_do(site, screen):
    site.station.bench.train("", "daq-unplugged", None)
    page = screen()
    scan(page, "LR-3", "short")
    expect_verdict(page, "ERROR", "LR-3")
    expect(page.locator("#meaning")).to_contain_text("The rig is at fault")
    expect(page.locator("#message")).to_contain_text("Check its cable")
    expect(page.locator("#findings li")).to_have_count(0)


def test_double_clicks_start_one_run_and_abort_it_once(site, screen):
    site.station.bench.train("", "", 0.5)
    page = screen()
    set_job(page, "short")
    page.fill("#serial", "LR-4")
    page.dblclick("#start")
    expect(page.locator(".stage.now")).to_be_visible()
    page.get_by_role("link", name="History").click()
    expect(page.locator("#elsewhere")).to_contain_text("Testing LR-4")
    page.dblclick("#stop")
    page.get_by_role("link", name="Test", exact=True).click()
    expect_verdict(page, "ABORTED", "LR-4")
    assert [run.outcome for run in site.station.store.runs()] == ["ABORTED"]

    scan(page, "LR-5", "visual")
    expect(page.locator("#question")).to_be_visible()
    page.keyboard.press("Escape")
    expect_verdict(page, "ABORTED", "LR-5")


def test_a_prompt_outlives_the_browser_and_only_one_answer_counts(site, screen):
    first = screen()
    scan(first, "LR-6", "visual")
    expect(first.locator("#question")).to_have_text("Is the label <b>legible</b>?")
    first.context.close()

    one, two = screen(), screen()
    expect(choice(one, "FAIL")).to_be_enabled()
    scanner_at(one).scan("LR-7 P")  # a stray scan answers nothing
    held = []
    two.route("**/answer", lambda route: held.append(route))
    choice(two, "PASS").tap()
    until(lambda: two.wait_for_timeout(10) or held)
    choice(one, "FAIL").dblclick()
    expect(two.locator("#question")).to_have_text("Is the seal whole?")
    held[0].continue_()
    expect(two.locator("#toast")).to_contain_text("already been answered")

    expect(choice(one, "PASS")).to_be_enabled()
    one.keyboard.press("F2")
    expect_verdict(two, "FAIL", "LR-6")
    record = site.station.store.record(site.station.store.run_ids()[0])
    assert [(each.name, each.verdict) for each in record.measurements] == [
        ("label", "FAIL"),
        ("seal", "PASS"),
    ]


def test_a_screen_says_when_it_is_cut_off_and_then_finds_the_open_prompt(site, screen):
    answer_all(client := site.system(), begin(client, serial="LR-8"), "PASS", "PASS")
    page = screen()
    expect_verdict(page, "PASS", "LR-8")
    site.stop()
    expect(page.locator("#offline")).to_be_visible()
    scan(page, "LR-9")
    expect_verdict(page, "NOT STARTED", "LR-9")

    run = begin(client := site.start().system("ERP"), serial="LR-9")
    prompt_of(client, run)
    expect(page.locator("#question")).to_be_visible()
    expect(page.locator("#offline")).to_be_hidden()
    page.tap("#stop")
    assert ended(client, run)["outcome"] == "ABORTED"


def test_a_pass_never_stands_for_a_later_scan(site, screen):
    answer_all(client := site.system(), begin(client, serial="LR-10"), "PASS", "PASS")
    page, held = screen(), []
    expect_verdict(page, "PASS", "LR-10")
    scanner_at(page).scan("LR-11", "none")
    expect(page.locator("#verdict")).to_be_hidden()
    page.route("**/scan", lambda route: held.append(route))
    scanner_at(page).press("Enter", 900)
    expect(page.locator("#ready")).to_contain_text("Starting")
    expect(page.locator("#verdict")).to_be_hidden()
    until(lambda: page.wait_for_timeout(10) or held)
    held[0].fulfill(status=409, json={"detail": "The bench is busy."})
    expect_verdict(page, "NOT STARTED", "LR-11")
    page.reload()
    expect_verdict(page, "NOT STARTED", "LR-11")
    expect(page.locator("#message")).to_have_text("The bench is busy.")

    # A hidden page hears nothing, so it must not come back looking up to date.
    page.evaluate(
        """() => {
        Object.defineProperty(document, "hidden", {value: true});
        document.dispatchEvent(new Event("visibilitychange"));
    }"""
    )
    expect(page.locator("main")).to_have_css("opacity", "0.3")


def test_a_scan_during_a_run_is_dropped_whole_and_the_operator_is_told(site, screen):
    run = begin(client := site.system(), serial="LR-12")
    page = screen()
    expect(choice(page, "PASS")).to_be_enabled()
    choice(page, "PASS").focus()
    scanner = scanner_at(page)
    scanner.scan("LR 13")
    expect(page.locator("#toast")).to_have_text("That scan was not used. LR-12 is still being tested.")
    scanner.scan("LR-", "none")
    assert answer_all(client, run, "FAIL", "FAIL")["measurements"][0]["verdict"] == "FAIL"
    expect_verdict(page, "FAIL", "LR-12")
    scanner.scan("14", "none", after_ms=1500)
    expect(page.locator("#serial")).to_have_value("")
    scanner.press("Enter", 5)
    scan(page, "LR-15", "visual")
    expect(page.locator("#run-serial")).to_have_text("LR-15")
    assert page.locator("#toast").is_hidden()

    site.station.bench.unsafe("THE BENCH MAY NOT BE SAFE.")
    expect(page.locator("#unsafe")).to_have_text("THE BENCH MAY NOT BE SAFE.")


def test_an_approver_finds_an_earlier_days_run_and_countersigns_it(site, screen):
    record = keep(site.station.store, MARKUP, operator=MARKUP)
    keep(site.station.store, "another")
    site.start()
    page = screen("Approver 1", "/history")
    page.get_by_label("Serial, or part of one").fill("IMG SRC")
    page.keyboard.press("Enter")
    expect(page.locator("tbody tr")).to_have_count(1)
    page.get_by_role("link", name=MARKUP).click()
    expect(page.locator("h1 bdi")).to_have_text(MARKUP)
    for password, result in (("guess", "password is wrong"), (PASSWORD, "Countersigned by Approver 1")):
        page.get_by_label("Your password").fill(password)
        page.get_by_role("button", name="Countersign").click()
        expect(page.locator("main")).to_contain_text(result)
    assert [each.approver for each in site.station.store.editions(record.run_id)] == ["", "Approver 1"]
    assert page.locator("img[src=x]").count() == 0

    page = screen()
    scan(page, MARKUP, "visual")
    expect(page.locator("#run-serial")).to_have_text(MARKUP)
    page.tap("#stop")
    expect_verdict(page, "ABORTED", MARKUP)
    assert site.station.store.count(Query(serial=MARKUP)) == 2


def test_an_engineer_jogs_the_carriage_and_sees_the_spectrum(site, screen):
    page = screen("Engineer 1", "/bench")
    page.select_option("#plan", "short")
    page.get_by_role("button", name="Take control").tap()

    def press(name):
        expect(page.locator("#manual")).to_have_attribute("aria-busy", "false")
        page.get_by_role("button", name=name, exact=True).tap()

    press("0 loop-back")
    expect(page.get_by_role("button", name="0 loop-back")).to_have_attribute("aria-pressed", "true")
    press("On")
    expect(page.locator("#peak")).to_contain_text(re.compile(r"(0\.9[7-9]|1\.0[0-2])\d V at (29\.9|30\.0)"))
    page.fill("#frequency", "40")
    press("On")
    expect(page.locator("#tone")).to_contain_text("40 kHz")
    with page.expect_response("**/listen"):
        page.select_option("#channel", "1")
    page.reload()
    expect(page.locator("#frequency")).to_have_value("40")
    expect(page.locator("#channel")).to_have_value("1")
    expect(page.locator("#range")).to_have_value("10")
    press("Home")
    expect(page.locator("#place")).to_contain_text("1899.00 mm")
    press("Along -100 mm")
    expect(page.locator("#place")).to_contain_text("1799.00 mm")
    press("Run the self-test")
    expect(page.locator("#outcome")).to_have_text("The rig passed its self-test.")
    expect(page.locator("#self-test")).to_contain_text("Noise floor")
    page.tap("#stop")
    expect(page.locator("#ended")).to_contain_text("The outputs are off")
    begin(site.system())
    expect(page.locator("#ended")).to_be_hidden()
