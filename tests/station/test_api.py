import json
from concurrent.futures import ThreadPoolExecutor

import pytest

from reports.errors import StoreError
from reports.record import Omission, SourceRecording
from rig.run import runner
from tests.reports.samples import finished, keep, opening
from tests.station.driving import VISUAL, answer_all, begin, ended, prompt_of


def test_a_factory_system_starts_follows_answers_and_fetches(site):
    client = site.system()
    run = begin(client, order="PO-7")
    assert client.get(f"{run}/certificate").status_code == 409
    seen = {}
    with client.stream("GET", f"{run}/events") as events:
        for line in filter(None, events.iter_lines()):
            last = json.loads(line.removeprefix("data: "))
            if (prompt := last["prompt"]) and prompt["prompt_id"] not in seen:
                seen[prompt["prompt_id"]] = prompt["question"]
                answer = {"prompt_id": prompt["prompt_id"], "answer": "PASS"}
                assert client.post(f"{run}/answer", json=answer | {"answer": "pass"}).status_code == 422
                assert [client.post(f"{run}/answer", json=answer).status_code for _ in range(2)] == [204, 409]
    assert len(seen) == 2
    assert (last["outcome"], last["operator"], last["simulated"]) == ("PASS", "MES", True)
    assert [each["verdict"] for each in last["measurements"]] == ["PASS", "PASS"]
    assert last["not_tested"] == last["omissions"] == []
    assert (
        client.get(last["certificate"]).content == site.station.store.certificate(last["run_id"]).read_bytes()
    )
    assert site.station.store.record(last["run_id"]).job.order == "PO-7"

    listed = client.get("/api/runs", params={"serial": "SN-1", "outcome": "PASS"})
    assert [each["run_id"] for each in listed.json()] == [last["run_id"]]
    assert listed.headers["x-total-count"] == "1"
    assert client.get("/api/runs", params={"outcome": "FAIL"}).json() == []
    assert client.get(run[:-3]).status_code == 404

    later = begin(client, serial="SN-2")
    assert client.post(f"{run}/abort").json()["outcome"] == "PASS"
    assert prompt_of(client, later)


def test_a_list_cannot_pass_off_a_replay_or_another_unit_as_this_one(site):
    failed = keep(site.station.store, "SN-1", "FAIL")
    replay = keep(site.station.store, "SN-1", "PASS", 1, replay_of=failed.run_id)
    client = site.system()
    listed = client.get("/api/runs", params={"serial": "SN-1"}).json()
    assert [(each["outcome"], each["population"]) for each in listed] == [
        ("PASS", "replay"),
        ("FAIL", "production"),
    ]
    assert client.get(f"/api/runs/{replay.run_id}").json()["population"] == "replay"
    assert "not tested again" in site.client("Operator 1").get(f"/runs/{replay.run_id}").text
    assert client.get("/api/runs", params={"serial": ""}).json() == []
    misspelt = client.get("/api/runs", params={"serial_number": "SN-2"})
    assert (misspelt.status_code, "serial_number" in misspelt.json()["detail"]) == (422, True)


def test_the_api_and_the_runs_page_say_what_was_not_tested(site):
    drift = Omission(procedure="phase-reversal", what="Drift", why="<one gap>", measurement="drift_mm")
    run_id = keep(site.station.store, "SN-1", "PASS", not_tested=[drift]).run_id
    assert site.system().get(f"/api/runs/{run_id}").json()["not_tested"] == ["drift_mm"]
    assert "Drift (drift_mm) — &lt;one gap&gt;" in site.client("Operator 1").get(f"/runs/{run_id}").text


def test_simultaneous_starts_make_one_run(site):
    client = site.system()
    with ThreadPoolExecutor(6) as pool:
        replies = pool.map(
            lambda _: client.post("/api/runs", json={"serial": "A", "plan": "visual"}), range(6)
        )
        assert sorted(reply.status_code for reply in replies) == [201] + [409] * 5
    assert site.station.store.count() == 1


def test_a_request_that_cannot_be_used_says_why_and_stores_nothing(site):
    client = site.system()
    far = VISUAL.replace(
        "[[checks]]", 'extends = "short.toml"\n[procedures.phase-reversal]\ngaps_mm = [120]\n[[checks]]', 1
    )
    (site.data / "plans" / "far.toml").write_text(far, encoding="utf-8")
    for body, why in (
        ({}, "serial: Field required"),
        ({"serial": "A", "pln": "short"}, "pln"),
        ({"serial": " ", "plan": "short"}, "1 to 200 characters"),
        ({"serial": "\ud800", "plan": "short"}, "serial"),
        ({"serial": "A", "plan": str(site.data / "plans" / "short.toml")}, "offers no plan"),
        ({"serial": "A", "plan": "../plans/short"}, "offers no plan"),
        ({"serial": "A", "plan": "far"}, "the carriage is held to"),
    ):
        reply = client.post(
            "/api/runs", content=json.dumps(body), headers={"Content-Type": "application/json"}
        )
        assert (reply.status_code, why in reply.json()["detail"]) == (422, True), reply.text
    assert site.station.store.count() == 0


def test_a_broken_plan_file_never_gives_way_to_the_built_in_plan_of_its_name(site):
    (site.data / "plans" / "phase-reversal.toml").write_text("format = ", encoding="utf-8")
    client = site.system()
    assert client.post("/api/runs", json={"serial": "A", "plan": "phase-reversal"}).status_code == 422
    offered = {each["name"]: each for each in client.get("/api/plans").json()}
    assert "phase-reversal.toml" in offered["phase-reversal"]["problem"]
    assert offered["acceptance"]["default"]


def test_a_training_defect_that_the_plan_would_miss_is_refused(site):
    site.station.bench.train("crossing-shift", "", None)
    reply = site.system().post("/api/runs", json={"serial": "A", "plan": "visual"})
    assert "does not test" in reply.json()["detail"]


def test_an_exception_in_one_run_does_not_stop_the_next(site, monkeypatch):
    client = site.system()
    with monkeypatch.context() as patch:
        patch.setattr(runner.Executor, "run", lambda *_: 1 / 0)
        client.post("/api/runs", json={"serial": "A", "plan": "visual"})
        (broken,) = site.station.store.run_ids()
        assert ended(client, f"/api/runs/{broken}")["outcome"] == "ERROR"
    verdict = site.station.feed.get("verdict")
    assert (verdict["outcome"], "ZeroDivisionError" in verdict["message"]) == ("ERROR", True)
    assert answer_all(client, begin(client), "PASS", "PASS")["outcome"] == "PASS"


def test_a_pass_that_cannot_be_stored_is_an_error(site, monkeypatch):
    def full(_):
        raise StoreError("The disk is full.")

    monkeypatch.setattr(site.station.store, "finish", full)
    run = answer_all(client := site.system(), begin(client), "PASS", "PASS")
    assert (run["outcome"], run["certificate"]) == ("ERROR", None)
    assert site.station.feed.get("verdict")["outcome"] == "ERROR"


@pytest.mark.parametrize("cut_off", [True, False])
def test_a_restart_shows_how_the_last_run_ended(site, cut_off):
    record = finished("SN-9", "FAIL", emulation={"seed": 1})
    site.station.store.begin(opening(record))
    if not cut_off:
        site.station.store.finish(record)
    verdict = site.start().station.feed.get("verdict")
    assert (verdict["serial"], verdict["outcome"]) == ("SN-9", "ABORTED" if cut_off else "FAIL")


def test_a_restart_takes_no_survey_for_the_benchs_last_run(site):
    source = SourceRecording(
        name="a.wav", sha256="0", size_bytes=1, format="WAV", rate_hz=1, duration_s=1, setup={}
    )
    keep(site.station.store, "Quay 1", "FAIL", recording=source)
    assert site.start().station.feed.get("verdict") is None


def test_a_restart_brings_back_no_pass(site):
    keep(site.station.store, "SN-8", "PASS")
    assert site.system().post("/api/runs", json={"serial": "SN#9", "plan": "short"}).status_code == 422
    assert site.start().station.feed.get("verdict") is None
