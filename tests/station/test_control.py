"""Releases, repairs, retests, concessions and signatures, as people do them in Chromium."""

from cryptography.hazmat.primitives.serialization import BestAvailableEncryption, pkcs12
from playwright.sync_api import expect

from reports.control.standing import standings
from reports.signing import keys
from reports.store import Query
from tests.reports.samples import keep, measurement
from tests.reports.test_signatures import own_key, verified
from tests.station.driving import PASSWORD, answer_all, begin, prompt_of
from tests.station.using import choice, expect_verdict, scan, scanner_at

STEPS = """
import looprig as lr


class Left(lr.Step):
    measures = (lr.MeasurementSpec("left_mm", "Left gap", "mm", limit=lr.Limit(high=5)),)

    def acquire(self, bench):
        bench.keep("mm", int(bench.ask(f"{self.title} gap?", ("1", "9"))))

    def evaluate(self, data):
        return lr.StepResult({self.measures[0]: data.readings["mm"]})


class Right(Left):
    measures = (lr.MeasurementSpec("right_mm", "Right gap", "mm", limit=lr.Limit(high=5)),)
"""
PLAN = 'format = 1\nname = "Gap gauge"\n' + "".join(
    f'[[steps]]\nfile = "gaps.py"\nstep = "{name}"\n' for name in ("Left", "Right")
)


def submit(page, form, done, **fields):
    for name, value in fields.items():
        page.locator(f"{form} [name={name}]").fill(value)
    page.locator(f"{form} button").click()
    expect(page.locator("main")).to_contain_text(done)


def answer(page, question, reply):
    expect(page.locator("#question")).to_have_text(question)
    choice(page, reply).click()


def test_from_a_released_plan_to_a_signed_retest_and_a_concession(site, screen, tmp_path):
    store = site.station.store
    (site.data / "plans" / "gaps.py").write_text(STEPS, encoding="utf-8")
    (site.data / "plans" / "gaps.toml").write_text(PLAN, encoding="utf-8")
    approver, operator = screen("Approver 1", "/control"), screen()
    submit(approver, "#rule", "Only released plans can be run.", password=PASSWORD)
    scan(operator, "U-0001", "gaps")
    expect(operator.locator("#message")).to_contain_text("is not released")
    approver.select_option("#release select", label="gaps, rev. 1")
    submit(approver, "#release", "Released by Approver 1", password=PASSWORD)

    client = site.client("Operator 1")
    failed, deviant = (
        answer_all(client, begin(client, "gaps", serial), "1", "9")["run_id"]
        for serial in ("U-0001", "U-0002")
    )
    operator.goto(f"{site.url}/runs/{failed}")
    submit(operator, "#after-failure form", "Repair by Operator 1", note="Shimmed the <b>right</b> coil")
    operator.get_by_role("link", name="Retest what failed").click()
    expect(operator.get_by_label("Right", exact=True)).to_be_checked()
    expect(operator.get_by_label("Left", exact=True)).not_to_be_checked()
    submit(operator, "main form", "That is not the label of U-0001", serial="U-0002")
    operator.get_by_label("Scan the unit's label").fill("")
    scanner_at(operator).scan("U-0001")
    operator.get_by_role("button", name="Start the retest").click()
    answer(operator, "Right gap?", "1")
    expect_verdict(operator, "PASS", "U-0001")
    expect(operator.locator("#message")).to_contain_text("Partial retest")

    operator.click("#open-run")
    expect(operator.locator("#earlier-failures")).to_contain_text("Shimmed the <b>right</b> coil")
    expect(operator.locator("main")).to_contain_text(f"From earlier run {failed}")
    submit(
        operator,
        "#operator-signs",
        "Operator Operator 1, Test technician",
        capacity="Test technician",
        password=PASSWORD,
    )
    key, locking = own_key("Buyer Ltd"), BestAvailableEncryption(b"secret")
    (tmp_path / "w.p12").write_bytes(
        pkcs12.serialize_key_and_certificates(b"", key.private, key.chain[0], None, locking)
    )
    operator.click("#witness > summary")
    operator.click("#witness details summary")
    operator.set_input_files("#witness [name=key]", tmp_path / "w.p12")
    submit(
        operator,
        "#witness form",
        "password is wrong",
        name="Witness 1",
        password=PASSWORD,
        key_password="guess",
    )
    submit(operator, "#witness form", "own key", key_password="secret")
    approver.goto(operator.url)
    submit(approver, "#countersign", "Countersigned by Approver 1", password=PASSWORD)
    signatures = verified(store, store.certificate(operator.url.rpartition("/")[2])).manifest.signatures
    assert [(each.name, each.vouched_by) for each in signatures] == [
        ("Operator 1", ""),
        ("Witness 1", "Operator 1"),
        ("Approver 1", ""),
    ]

    approver.goto(f"{site.url}/runs/{deviant}")
    approver.click("#concede > summary")
    approver.get_by_label("Right gap").check()
    submit(approver, "#concede form", "ON CONCESSION", reason="Agreed in letter 12", password=PASSWORD)
    expect(approver.locator("h1")).not_to_contain_text("PASS")
    document = client.get(f"/api/runs/{deviant}").json()
    assert (document["outcome"], document["concession"]) == ("FAIL", True)
    assert [each.state for each in standings(store, Query())] == ["retested", "concession"]
    approver.goto(f"{site.url}/history")
    expect(approver.locator("tbody tr")).to_contain_text(["Partial retest", "On concession", "FAIL"])


def test_a_pass_that_has_since_failed_is_not_countersigned_though_an_abort_follows(site):
    passed, failed, _ = (keep(site.station.store, "A", each).run_id for each in ("PASS", "FAIL", "ABORTED"))
    client = site.client("Approver 1")
    page = client.get(f"/runs/{passed}").text
    assert failed in page.split('id="retest"')[1].split("</p>")[0]
    assert 'id="countersign"' not in page
    assert client.post(f"/runs/{passed}/countersign", data={"password": PASSWORD}).status_code == 409


def test_a_pass_is_in_doubt_after_a_wrong_result_and_a_rig_error(site):
    passed = keep(site.station.store, "A").run_id
    spoilt = keep(site.station.store, "A", "ERROR", measurements=[measurement(verdict="FAIL")]).run_id
    client = site.client("Approver 1")
    assert spoilt in client.get(f"/runs/{passed}").text.split('id="in-doubt"')[1].split("</p>")[0]
    assert "Hold the unit, and test it again." in client.get(f"/runs/{spoilt}").text
    assert client.post(f"/runs/{passed}/countersign", data={"password": PASSWORD}).status_code == 409


def test_each_answer_names_who_gave_it_and_only_an_approver_decides(site):
    operator, engineer, system = site.client("Operator 1"), site.client("Engineer 1"), site.system()
    run = begin(operator)
    for client in (engineer, system):
        body = {"prompt_id": prompt_of(client, run)["prompt_id"], "answer": "FAIL", "by": "Badge 7"}
        assert client.post(f"{run}/answer", json=body).status_code == 204
    record = site.station.store.record(answer_all(operator, run)["run_id"])
    assert [each.by for each in record.answers] == ["Engineer 1", "Badge 7, through MES"]
    assert (
        system.post("/api/runs", json={"serial": "SN-1", "plan": "visual", "retest": {}}).status_code == 422
    )
    again = answer_all(system, begin(system, retest={"repair": "New label"}), "PASS", "PASS")
    assert (again["outcome"], again["carried"]) == ("PASS", {})  # the unit is always looked over afresh
    for path in (
        "/control/release",
        "/control/withdraw",
        "/control/require-release",
        f"{run[4:]}/concession",
    ):
        assert engineer.post(path, data={"password": PASSWORD, "required": "true"}).status_code == 403


def test_an_engineer_gives_the_key_a_password_and_unlocks_it_after_a_restart(site, monkeypatch):
    twice = {"password": "of the key", "again": "of the key"}
    assert site.client("Engineer 1").post("/control/key-password", data=twice).status_code == 303
    monkeypatch.setattr(keys, "_UNLOCKED", {})
    client, run_id = site.start().client("Engineer 1"), keep(site.station.store).run_id
    assert "locked" in site.station.feed.get("notices")[0]["text"]
    assert client.get(f"/runs/{run_id}/certificate").status_code == 503
    assert client.post("/control/unlock", data={"password": "a guess"}).status_code == 422
    assert client.post("/control/unlock", data=twice).status_code == 303
    assert client.get(f"/runs/{run_id}/certificate").status_code == 200
