"""Data folders written by releases 0.1 and 0.2. They must never be regenerated.

`six-0.1` was written by commit ff8bd8b: a shortened plan of each system, one failed retest, and the accounts.
"""

import json
import shutil
from pathlib import Path

import pytest

from procedures.framework.replay import replay
from reports.store import Query, Store
from rig.station.accounts import Accounts

SYSTEMS = ("phase-reversal", "speed", "three-wire", "address", "block", "point-code")


@pytest.fixture
def kept(tmp_path):
    return shutil.copytree(Path(__file__).with_name("six-0.1"), tmp_path / "data")


def test_a_run_from_release_0_1_lists_verifies_and_replays(looprig, tmp_path):
    data = shutil.copytree(Path(__file__).with_name("run-0.1"), tmp_path / "data")
    (run,) = json.loads(looprig("runs", "--json")[1])
    assert (run["serial"], run["outcome"]) == ("AB/12", "PASS")
    assert looprig("verify", next(data.rglob("*.pdf")))[0] == 0
    status, out, _ = looprig("replay", run["run_id"], "--json")
    values = {each["name"]: each["value"] for each in json.loads(out)["measurements"]}
    assert (status, len(values)) == (0, 9)
    assert values["crossing_error_max_mm"] == pytest.approx(0.405, abs=0.001)


@pytest.mark.parametrize("system", SYSTEMS)
def test_each_system_replays_to_the_same_values_and_verdicts(system, kept):
    with Store(kept) as store:
        stored = [store.record(run_id) for run_id in store.run_ids(Query(plan=f"short-{system}"))]
        assert [each.outcome for each in stored] == ["FAIL"] * (system == "address") + ["PASS"]
        for record in stored:
            again = replay(store, record.run_id)
            assert again.outcome == record.outcome
            assert [m.name for m in again.measurements] == [m.name for m in record.measurements]
            for new, old in zip(again.measurements, record.measurements, strict=True):
                assert new.verdict == old.verdict, old.name
                # Another processor may round the last bits differently.
                assert new.value == pytest.approx(old.value, rel=1e-6, abs=1e-9), old.name
                # A replay uses today's budgets. The terms from the bench's stated accuracy have not changed.
                for term in {"home switch", "encoder", "timebase", "gain", "phase"} & set(old.budget):
                    assert new.budget[term] == pytest.approx(old.budget[term], rel=1e-6), (old.name, term)


def test_its_certificates_verify_and_its_attempts_keep_their_order(kept, looprig):
    certificates = list(kept.rglob("*.pdf"))
    assert [looprig("verify", path)[0] for path in certificates] == [0] * 8
    runs = json.loads(looprig("runs", "--serial", "K-address", "--json")[1])
    assert [(run["attempt"], run["outcome"]) for run in runs] == [(2, "FAIL"), (1, "PASS")]


def test_its_accounts_still_sign_in(kept):
    accounts = Accounts(kept)
    assert set(accounts.check_password("engineer1", "kept-password-1").roles) == {"operator", "engineer"}
    assert accounts.check_password("approver1", "kept-password-2").roles == ("approver",)
    assert [token.name for token in accounts.tokens()] == ["mes"]


def test_a_run_from_release_0_2_lists_verifies_and_replays(looprig, tmp_path):
    data = shutil.copytree(Path(__file__).with_name("run-0.2"), tmp_path / "data")
    (run,) = json.loads(looprig("runs", "--json")[1])
    assert (run["serial"], run["outcome"]) == ("KEPT/02", "PASS")
    assert looprig("verify", next(data.rglob("*.pdf")))[0] == 0
    assert looprig("store", "check")[0] == 0
    with Store(data) as store:
        then, now = store.record(run["run_id"]), replay(store, run["run_id"])
    assert (now.outcome, len(now.measurements)) == ("PASS", 10)
    assert {m.name: m.value for m in now.measurements} == pytest.approx(
        {m.name: m.value for m in then.measurements}, rel=1e-6
    )
