"""The log of who changed what, and the warning of a disk that is nearly full."""

import json
from datetime import date

import pytest

from reports import changes, disk
from reports.chain import Chain
from reports.signing import keys
from rig.run.changes import note_changes
from rig.station.accounts import Accounts
from tests.plans import QUICK
from tests.reports.samples import finished, keep


def logged(folder):
    breaks = []
    return [(each.who, each.subject, each.action) for each in changes.read(folder, breaks.append)], breaks


def test_accounts_and_keys_are_logged_without_their_secrets(tmp_path):
    accounts = Accounts(tmp_path)
    accounts.add_user("A", ["operator"], "first password", by="B")
    accounts.change_user("a", ["operator", "approver"], "second password", by="C")
    accounts.change_user("a", ["operator", "approver"], by="C")
    token = accounts.add_token("MES", read_only=True, by="B")
    accounts.remove_token("MES", by="B")
    accounts.remove_user("A")
    key = keys.station_key(tmp_path, "North")
    computer = changes.computer_account()
    assert logged(tmp_path) == (
        [
            ("B", "A", "added as operator"),
            ("C", "A", "roles changed from operator to operator approver"),
            ("C", "A", "password set"),
            ("B", "MES", "added as read-only"),
            ("B", "MES", "removed"),
            (computer, "A", "removed"),
            (computer, key.fingerprint, "made, and signs from now on as looprig North"),
        ],
        [],
    )
    text = (tmp_path / changes.FILE).read_text(encoding="ascii")
    assert token not in text and "second password" not in text


def test_a_run_logs_what_differs_in_its_plan_and_calibrations(store):
    later = [finished().instruments[0].model_copy(update={"calibration_due": date(2028, 1, 31)})]
    for high, rest in ((1.0, {}), (1.0, {}), (1.5, {"instruments": later})):
        note_changes(store, keep(store, plan={"limits": {"error": {"high": high}}}, **rest), "built in")
    assert [each[1:] for each in logged(store.folder)[0][3:]] == [
        ("phase-reversal", "changed: limits.error.high from 1.0 to 1.5"),
        ("daq PXIe-6366 01A2B3", 'changed: due from "2027-01-31" to "2028-01-31"'),
    ]


@pytest.mark.parametrize(
    "spoil",
    [
        lambda lines: lines[1:],
        lambda lines: lines[:1] + lines[2:],
        lambda lines: lines[:-1],
        lambda lines: [],
        lambda lines: lines[::-1],
        lambda lines: [*lines[:2], lines[2].replace(b'"c"', b'"x"')],
        lambda lines: [*lines[:2], lines[2][:-9]],
    ],
)
def test_a_spoilt_log_shows_and_still_shows_after_more_is_added(tmp_path, spoil):
    chain = Chain(tmp_path / "log.jsonl")
    chain.append({"name": name} for name in "abc")
    chain.path.write_bytes(b"".join(spoil(chain.path.read_bytes().splitlines(keepends=True))))
    for _ in range(2):
        breaks = []
        list(chain.entries(breaks.append))
        assert "log.jsonl" in breaks[0]
        chain.append([{"name": "d"}])
    assert chain.last()["name"] == "d"


def test_an_append_that_was_cut_off_is_no_break(tmp_path):
    chain = Chain(tmp_path / "log.jsonl")
    chain.append([{"name": "a"}])
    chain.path.write_bytes(chain.path.read_bytes() + b'{"format":1,"num')
    chain.append([{"name": "b"}])
    assert [each["name"] for each in chain.entries(pytest.fail)] == ["a", "b"]


def test_a_run_and_doctor_warn_of_a_disk_that_is_nearly_full(run_plan, store, looprig, monkeypatch, caplog):
    monkeypatch.setattr(disk, "LOW_SPACE_GB", 1e9)
    record = run_plan(QUICK)
    assert (record.outcome, "store prune" in caplog.text) == ("PASS", True)
    assert [(each.kind, each.run_id) for each in changes.read(store.folder)] == [("plan", record.run_id)]
    findings = {each["subject"]: each for each in json.loads(looprig("doctor", "--json")[1])["findings"]}
    assert "store prune" in findings["data folder"]["message"]
    assert findings["records"]["status"] == "ok"
