import threading

from rig.run import runner
from tests.station.driving import answer_all, begin, prompt_of, until


def test_the_verdict_is_shown_and_the_next_unit_starts_while_the_certificate_is_made(site, monkeypatch):
    held, certified, client = threading.Event(), runner.certified, site.client("Operator 1")
    monkeypatch.setattr(runner, "certified", lambda *given: held.wait(60) and certified(*given))
    first = begin(client, serial="SN-1")
    for _ in range(2):
        client.post(
            f"{first}/answer", json={"prompt_id": prompt_of(client, first)["prompt_id"], "answer": "PASS"}
        )
    assert until(lambda: site.station.feed.get("verdict"))["outcome"] == "PASS"
    second = begin(client, serial="SN-2")
    prompt_of(client, second)
    held.set()
    assert client.get(client.get(first).json()["certificate"]).content.startswith(b"%PDF")
    assert site.station.feed.get("verdict") is None  # the first unit's PASS does not come back
    assert answer_all(client, second, "PASS", "FAIL")["outcome"] == "FAIL"


def test_a_certificate_that_fails_stays_a_notice_until_it_is_issued(site, monkeypatch):
    monkeypatch.setattr(runner, "certified", lambda _, record: runner.RunResult(record, error="No fonts."))
    client, station = site.client("Operator 1"), site.station
    run = begin(client, serial="SN-1")
    answer_all(client, run, "PASS", "PASS")
    station.runs.settle()
    station.look()
    assert "The latest is for SN-1" in station.feed.get("notices")[0]["text"]
    assert client.get(f"/runs/{run.rsplit('/')[-1]}/certificate").content.startswith(b"%PDF")
    assert station.runs.uncertified() == []
