"""A survey by upload."""

import base64
import hashlib
import json
import re

import pytest
from playwright.sync_api import expect

from rig.station.routes import survey
from tests.procedures.survey_passes import Site, record

BUILT = (2, 3, 5.04, 7, 9, 10, 11, 13, 15, 16)
LINE = Site(rate_hz=48_000, carrier_hz=14_000, step=0.002, route=((0, 1), (3, 17)), built=BUILT)
LISTED = re.sub(r"crossings_mm = .*", 'crossings_mm = "list.csv"', LINE.fixture())


def test_an_operator_uploads_a_pass_mends_a_mistake_and_reads_the_result(site, screen, tmp_path):
    recording = record(LINE, tmp_path / "岸壁 1.wav")
    (tmp_path / "line.toml").write_text(LISTED)
    (tmp_path / "list.csv").write_text("Position (m)\n" + "\n".join(map(str, LINE.drawn)))
    page = screen(path="/history")
    page.get_by_role("link", name="Survey a line").click()
    for name, file in (("recording", recording.name), ("fixture", "line.toml"), ("crossings", "list.csv")):
        page.set_input_files(f"#{name}", tmp_path / file)
    for name, typed in (LINE.flags() | {"serial": "<b>Q-1", "tolerance": "20", "signal": "7"}).items():
        page.fill(f"[name={name}]", typed)
    page.click("#send")
    expect(page.locator("#refusal")).to_have_text(re.compile(r"^岸壁 1.wav: there is no channel '7'"))
    page.fill("[name=signal]", "0")
    page.click("#send")
    expect(page.locator("h1")).to_have_text(re.compile("FAIL.*<b>Q-1"))
    expect(page.locator("#surveyed")).to_contain_text("岸壁 1.wav. The recorder was not looprig's")
    expect(page.locator(".notice.bad")).to_contain_text("installed line does not conform")
    expect(page.locator(".exhibit tr.flagged")).to_contain_text("5000")
    page.get_by_alt_text("Map of the line").scroll_into_view_if_needed()
    expect(page.get_by_alt_text("Map of the line")).not_to_have_js_property("naturalWidth", 0)

    (run,) = site.station.store.runs()
    assert (run.population, run.operator) == ("survey", "Operator 1")
    stored = site.station.store.record(run.run_id)
    assert stored.recording.sha256 == hashlib.sha256(recording.read_bytes()).hexdigest()
    assert page.request.get(f"{page.url}/certificate").body().startswith(b"%PDF")
    assert site.system().get(f"/api/runs/{run.run_id}").json()["population"] == "survey"
    assert list((site.data / "uploads").iterdir()) == []


def upload(client, fixture=LISTED, flags=()):
    head = {"flags": flags, "recording_name": "a.wav", "fixture_name": "a.toml"}
    head["fixture"] = base64.b64encode(fixture.encode()).decode()
    body = json.dumps(head).encode() + b"\nRIFF"
    return client.post("/survey/upload", content=body, headers={"Accept": "application/json"})


@pytest.mark.parametrize(
    ("sent", "said"),
    [
        ({}, "Choose that file as the crossing list"),
        ({"fixture": "not a drawing"}, "a.toml: is not valid TOML"),
        ({"flags": [["data", "elsewhere"]]}, "could not be read"),
    ],
)
def test_a_bad_upload_is_refused_and_leaves_nothing(site, sent, said):
    reply = upload(site.client("Operator 1"), **sent)
    assert reply.status_code == 422
    assert said in reply.json()["detail"]
    assert list((site.data / "uploads").iterdir()) == site.station.store.runs() == []


def test_an_upload_needs_a_tester_and_keeps_to_its_limit(site, monkeypatch):
    assert upload(site.client()).status_code == 401
    assert upload(site.client("Approver 1")).status_code == 403
    monkeypatch.setattr(survey, "UPLOAD_BYTES_MAX", 100)
    assert upload(site.client("Operator 1")).status_code == 413
