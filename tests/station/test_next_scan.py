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
