"""`looprig store`: check, rebuild, backup, restore and prune."""

import gzip
import hashlib
import json
import os
import shutil
import sqlite3
import tempfile
import threading
import zipfile
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from reports.certificate import editions
from reports.chain import Chain, content
from reports.maintenance import backup
from reports.store import Query, Store, folders, run_folder
from rig.run.recovery import alive
from rig.station.accounts import Accounts
from tests.reports.samples import finished, keep, opening
from tests.reports.test_order_and_damage import KEPT, alter

TESTS = Path(__file__).parents[1]


def add_run(store, run_id, serial, outcome, minute=0):
    record = finished(serial, outcome, minute, run_id=run_id)
    store.begin(opening(record))
    store.save_capture(run_id, "sweep", {}, {"x": np.arange(50.0)})
    if outcome == "FAIL":
        (store.raw_folder(run_id) / "sweep.tdms").write_bytes(b"samples" * 20)
    store.finish(record)


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    """Unit A passes and then, with the clock set back, fails. The ids sort the wrong way too."""
    folder = tmp_path_factory.mktemp("made")
    with Store(folder) as store:
        add_run(store, "z-pass", "A", "PASS")
        editions.countersign(store, "z-pass", "Approver 1")
        add_run(store, "y-fail", "A", "FAIL", -60)
        editions.issue(store, "y-fail")
    Accounts(folder).add_token("MES")
    return folder


@pytest.fixture
def data(made, tmp_path):
    return shutil.copytree(made, tmp_path / "data")


@pytest.fixture
def command(looprig):
    def command(*arguments):
        status, out, _ = looprig("store", *arguments, "--json")
        return status, json.loads(out)

    return command


def everything(folder):
    with Store(folder) as store:
        return [
            (run, store.record(run.run_id), store.editions(run.run_id), store.capture_names(run.run_id))
            for run in store.runs()
        ]


def attempts(folder):
    with Store(folder) as store:
        return [each.outcome for each in store.runs(Query(serial="A"))]


def flip(path, at=None):
    held = bytearray(path.read_bytes())
    held[len(held) // 2 if at is None else at] ^= 4
    path.write_bytes(held)


def test_rebuild_brings_back_every_run_in_order_with_its_editions(data, command):
    before = everything(data)
    (data / "records.sqlite").unlink()
    status, done = command("rebuild")
    assert (status, done["runs"], done["certificates"], done["order_unconfirmed"]) == (0, 2, 3, [])
    assert everything(data) == before
    assert command("check")[1]["problems"] == []
    with Store(data) as store:
        keep(store, "A", "INCONCLUSIVE", -999)
    assert attempts(data) == ["INCONCLUSIVE", "FAIL", "PASS"]


@pytest.mark.parametrize("kept", ["rig/six-0.1", "reports/store-0.1"])
def test_a_store_of_release_0_1_can_be_rebuilt_once_it_has_been_opened(kept, tmp_path, command):
    data = shutil.copytree(TESTS / kept, tmp_path / "data")
    assert command("check")[1]["problems"] == []  # as it is
    before = everything(data)
    assert command("check")[1]["problems"] == []
    (data / "records.sqlite").unlink()
    assert command("rebuild")[1]["problems"] == []
    assert everything(data) == before


def test_a_store_of_release_0_1_without_its_database_is_rebuilt_from_its_certificates(tmp_path, command):
    before = everything(shutil.copytree(KEPT, tmp_path / "whole"))
    data = shutil.copytree(KEPT, tmp_path / "data")
    (data / "records.sqlite").unlink()
    status, done = command("rebuild")
    assert (status, len(done["order_unconfirmed"])) == (0, 7)
    assert everything(data) == before
    assert command("check")[1]["problems"] == []


def test_damage_to_any_one_file_is_named_and_stops_nothing_else(made, tmp_path, looprig, command):
    files = [
        each.relative_to(made) for each in sorted(made.rglob("*")) if each.is_file() and each.stat().st_size
    ]
    assert len(files) == 16
    for index, file in enumerate(files):
        data = shutil.copytree(made, tmp_path / str(index))
        flip(data / file, 4096 if file.suffix == ".sqlite" else None)
        status, found = command("check", "--data", data)
        assert (status, file.name in " ".join(found["problems"])) == (2, True), file
        if file.name == "records.sqlite":
            assert command("rebuild", "--data", data)[0] == 0
        assert looprig("export", "--data", data)[0] == 0, file
        assert command("backup", tmp_path / f"{index}.zip", "--data", data)[1]["runs"] == 2
        with Store(data) as store:
            keep(store, "A", "INCONCLUSIVE")
        assert attempts(data) == ["INCONCLUSIVE", "FAIL", "PASS"]


@pytest.mark.parametrize(
    "file",
    [f"{run_folder('y-fail')}/record.jsonl.gz", f"{run_folder('y-fail')}/y-fail-1.pdf", "runs/ledger.jsonl"],
)
def test_rebuild_names_a_damaged_file_and_does_without_it(data, command, file):
    before = everything(data)
    flip(data / file)
    (data / "records.sqlite").unlink()
    status, done = command("rebuild")
    assert (status, Path(file).name in done["problems"][0]) == (2, True)
    assert everything(data) == before


def forge_copy(data):
    """Make the failed run's copy a PASS that is in keeping with itself."""
    path = data / run_folder("y-fail") / folders.COPY_FILE
    text = gzip.decompress(path.read_bytes()).replace(b'"FAIL"', b'"PASS"').replace(b"1.52", b"0.52")
    path.write_bytes(gzip.compress(text))


def forge_ledger(data):
    ledger = folders.ledger(data)
    entries = [content(each) for each in ledger.entries()]
    sha256 = hashlib.sha256(folders.read_copy(data, "y-fail").final).hexdigest()
    drop_ledger(data)
    ledger.append(
        e | {"outcome": "PASS", "record_sha256": sha256} if e.get("outcome") == "FAIL" else e for e in entries
    )


def drop_ledger(data):
    for path in (data / "runs").glob("ledger.*"):
        path.unlink()


def drop_certificate(data):
    (data / run_folder("y-fail") / "y-fail-1.pdf").unlink()


def drop_folder(data):
    shutil.rmtree(data / run_folder("y-fail"))


def move_first(data):
    path = data / run_folder("y-fail") / folders.COPY_FILE
    path.write_bytes(
        gzip.compress(gzip.decompress(path.read_bytes()).replace(b'"sequence": 2', b'"sequence": 0'))
    )


@pytest.mark.parametrize(
    ("changes", "latest"),
    [
        ([forge_copy], "FAIL"),
        ([forge_copy, forge_ledger], "FAIL"),
        ([forge_copy, drop_certificate], "DAMAGED"),
        ([forge_copy, drop_certificate, drop_ledger], "DAMAGED"),
        ([drop_folder], "DAMAGED"),
        ([move_first], "FAIL"),
    ],
)
def test_an_altered_folder_neither_passes_a_unit_nor_hides_its_later_failure(data, command, changes, latest):
    for change in changes:
        change(data)
    assert command("check")[0] == 2
    (data / "records.sqlite").unlink()
    status, done = command("rebuild")
    assert (status, "y-fail" in done["problems"][0]) == (2, True)
    assert attempts(data) == [latest, "PASS"]
    command("rebuild")  # a second one believes no more than the first
    assert attempts(data) == [latest, "PASS"]


def test_a_lost_run_comes_back_with_its_folder(data, made, command):
    drop_folder(data)
    (data / "records.sqlite").unlink()
    assert command("rebuild")[1]["lost"] == ["y-fail"]
    assert "was lost" in command("check")[1]["problems"][0]
    shutil.copytree(made / run_folder("y-fail"), data / run_folder("y-fail"))
    assert command("rebuild")[0] == 0
    assert everything(data) == everything(made)


@pytest.mark.parametrize(
    "change",
    [
        "UPDATE results SET outcome = 'PASS'",
        "UPDATE runs SET started = 'x'",
        "UPDATE measurements SET value = 0.5",
        "UPDATE records SET body = x'00'",
        "UPDATE certificates SET approver = 'someone'",
        "UPDATE runs SET operator = CAST(x'ff' AS TEXT)",
        "UPDATE alembic_version SET version_num = '0000'",
        "DELETE FROM measurements",
        "DELETE FROM captures",
        "DELETE FROM certificates WHERE edition = 2",
    ],
)
def test_check_finds_altered_rows_and_rebuild_mends_them(data, made, command, change):
    alter(data, change)
    assert command("check")[0] == 2
    status, done = command("rebuild")
    assert (status, Path(done["replaced"], "records.sqlite").is_file()) == (0, True)
    assert (command("check")[0], everything(data)) == (0, everything(made))


def test_rebuild_waits_for_a_run(data, looprig):
    with Store(data) as store, alive(store, "testing"):
        status, _, err = looprig("store", "rebuild")
    assert (status, "under way" in err) == (2, True)


def older(path):
    shutil.copy(path, path.with_name("older"))
    with Store(path.parent) as store:
        keep(store, "B")
    path.with_name("older").replace(path)


@pytest.mark.parametrize(
    ("spoil", "word"),
    [
        (lambda path: path.write_bytes(b""), "emptied"),
        (lambda path: path.write_bytes(path.read_bytes()[:9000]), "malformed"),
        (lambda path: path.write_bytes(bytes(path.stat().st_size)), "malformed"),
        (Path.unlink, "missing"),
        (older, "older than"),
    ],
)
def test_every_command_names_a_spoilt_database(data, looprig, tmp_path, spoil, word):
    spoil(data / "records.sqlite")
    for arguments in (
        ["runs"],
        ["export"],
        ["replay", "y-fail"],
        ["certificate", "issue", "y-fail"],
        ["run", "phase-reversal", "--serial", "A"],
        ["store", "prune", "--before", "2030-01-01"],
        ["store", "backup", tmp_path / "b.zip"],
        ["store", "check"],
        *[["doctor"]] * (word == "emptied"),
    ):
        status, out, err = looprig(*arguments)
        assert (status in (2, 3), word in out + err, "store rebuild" in out + err) == (True,) * 3, arguments
    assert looprig("store", "rebuild")[0] == 0
    assert attempts(data) == ["FAIL", "PASS"]


def test_doctor_finds_a_malformed_page_that_opening_does_not(data, looprig):
    with closing(sqlite3.connect(data / "records.sqlite")) as connection:
        (page,) = connection.execute(
            "SELECT rootpage FROM sqlite_master WHERE name = 'measurements'"
        ).fetchone()
    flip(data / "records.sqlite", (page - 1) * 4096)
    status, out, _ = looprig("doctor")
    assert (status, "is malformed" in out) == (3, True)


@pytest.mark.parametrize(("copy_too", "outcome"), [(False, "ABORTED"), (True, "DAMAGED")])
def test_a_flipped_bit_in_a_killed_runs_record_blocks_nothing(data, looprig, copy_too, outcome):
    with Store(data) as store:
        store.begin(opening(finished("A", run_id="killed", emulation={"seed": 1})))
    alter(data, "UPDATE records SET body = substr(body, 2) WHERE run_id = 'killed'")
    if copy_too:
        flip(data / run_folder("killed") / folders.COPY_FILE)
    assert [each["outcome"] for each in json.loads(looprig("runs", "--json")[1])] == [outcome, "FAIL", "PASS"]
    assert "y-fail" in looprig("export")[1]
    assert "Run killed" in looprig("store", "check")[2]
    with Store(data) as store:
        assert store.unfinished() == []


@pytest.mark.skipif(not hasattr(os, "seteuid"), reason="needs POSIX permissions")
@pytest.mark.parametrize("release", ["this", "0.1"])
def test_a_read_only_copy_can_be_read(made, looprig, release):
    with tempfile.TemporaryDirectory() as top:
        data = shutil.copytree(made if release == "this" else KEPT, Path(top, "data"))
        pdf = next(data.rglob("*.pdf"))
        commands = [
            ["runs"],
            ["export"],
            ["verify", pdf],
            ["token", "list"],
            ["certificate", "issue", pdf.parent.name],
        ]
        commands += [["store", "check"], ["store", "log"], ["store", "prune", "--before", "2030-01-01"]]
        spare = shutil.copytree(data, Path(top, "spare"))
        for each in (*commands, ["store", "backup", Path(top, "spare.zip")]):
            looprig(*each, "--data", spare)  # imports all that is needed, while that is allowed
        for path in (data, *data.rglob("*")):
            path.chmod(0o555 if path.is_dir() else 0o444)
        Path(top).chmod(0o777)
        user = os.geteuid()
        os.seteuid(user or 65534)  # no permission stops root
        try:
            found = [
                looprig(*each, "--data", data)
                for each in (*commands, ["store", "backup", Path(top, "b.zip")])
            ]
        finally:
            os.seteuid(user)
        assert [(status, err) for status, _, err in found] == [(0, "")] * len(found)
        assert "FAIL" in found[0][1]


def test_a_backup_restores_whole_and_holds_the_private_key_only_if_asked(data, tmp_path, command, looprig):
    for name, options in (("plain", []), ("keyed", ["--with-key"])):
        file, new = tmp_path / f"{name}.zip", tmp_path / name
        assert command("backup", file, *options)[0] == command("restore", file, "--data", new)[0] == 0
        assert everything(new) == everything(data)
        assert (new / "keys" / "station.pem").exists() == bool(options)
        assert [each.name for each in Accounts(new).tokens()] == ["MES"]
        assert looprig("verify", next(new.rglob("*.pdf")), "--data", new)[0] == 0
        assert command("log", "--data", new)[1]["changes"][-1]["action"].startswith("restored")
    for refused in (
        ["backup", file],
        ["backup", data / "b.zip"],
        ["restore", file],
        ["restore", data / "changes.jsonl"],
    ):
        assert looprig("store", *refused)[0] == 2


@pytest.mark.parametrize("outcome", ["PASS", "FAIL"])
def test_a_run_that_ended_after_the_backup_gets_its_result_back(data, tmp_path, command, outcome):
    record, file, new = finished("A", outcome, run_id="under-way"), tmp_path / "b.zip", tmp_path / "new"
    with Store(data) as store:
        store.begin(opening(record))
        command("backup", file)
        store.finish(record)
    command("restore", file, "--data", new)
    shutil.copytree(data / "runs", new / "runs", dirs_exist_ok=True)
    assert command("rebuild", "--data", new)[1]["problems"] == []
    assert everything(new) == everything(data)


def test_a_backup_leaves_out_a_recording_that_is_being_uploaded(data, tmp_path, command):
    (data / "uploads").mkdir()
    (data / "uploads" / "pass.wav").write_bytes(b"RIFF")
    command("backup", file := tmp_path / "b.zip")
    with zipfile.ZipFile(file) as archive:
        assert "uploads/pass.wav" not in archive.namelist()


def test_backups_taken_while_runs_come_and_go_restore_whole(data, tmp_path, command, monkeypatch):
    monkeypatch.setattr(backup._copy_in_steps, "__defaults__", (2,))
    stop, ended = threading.Event(), []

    def test_units():
        with Store(data) as store:
            while not stop.is_set() and len(ended) < 150:
                add_run(store, run_id := f"run-{len(ended)}", "B", "PASS")
                store.add_certificate(run_id, 1, b"%PDF", finished().finished, "", "")
                ended.append(run_id)

    with Store(data) as store:
        store.begin(opening(finished("C", run_id="under-way")))
        store.save_capture("under-way", "sweep", {}, {"x": np.arange(5)})
    writer = threading.Thread(target=test_units)
    writer.start()
    try:
        for index in range(3):
            file, new, before = tmp_path / f"{index}.zip", tmp_path / str(index), set(ended)
            assert command("backup", file)[1]["problems"] == []
            assert command("restore", file, "--data", new)[1]["problems"] == []
            with Store(new) as restored:
                assert before <= set(restored.run_ids(Query(outcome="PASS")))
                assert restored.capture_names("under-way") == ["sweep"]
                assert restored.record("under-way").outcome == "ABORTED"
    finally:
        stop.set()
        writer.join()
    assert ended


@pytest.mark.parametrize("name", ["../out", "runs/../../out", "/out", "..\\out", "C:out", "records.sqlite"])
@pytest.mark.filterwarnings("ignore:Duplicate name")
def test_a_backup_with_an_odd_path_is_refused_whole(data, tmp_path, looprig, name):
    looprig("store", "backup", file := tmp_path / "b.zip")
    with zipfile.ZipFile(file, "a") as archive:
        archive.writestr(name, b"x")
    status, _, err = looprig("store", "restore", file, "--data", tmp_path / "deep" / "new")
    assert (status, "Nothing was restored" in err, (tmp_path / "deep").exists()) == (2, True, False)


def test_a_damaged_member_of_a_backup_is_named_and_the_rest_restored(data, tmp_path, command):
    command("backup", file := tmp_path / "b.zip")
    flip(file, file.read_bytes().index(b"samples" * 20))
    status, done = command("restore", file, "--data", tmp_path / "new")
    assert (status, "sweep.tdms is damaged" in done["problems"][0]) == (2, True)
    assert everything(tmp_path / "new") == everything(data)


def test_prune_keeps_records_and_certificates_and_replay_says_so(tmp_path, command, looprig):
    data = shutil.copytree(TESTS / "rig" / "run-0.1", tmp_path / "data")
    before = everything(data)
    assert command("prune", "--before", "2026-12-23", "--yes")[1]["runs"] == 0
    assert command("prune", "--before", "2026-12-27")[1]["files"] == len(list(data.rglob("*.npz"))) == 4
    assert command("prune", "--before", "2026-12-27", "--yes")[1]["runs"] == 1
    assert (list(data.rglob("*.npz")), everything(data), command("check")[0]) == ([], before, 0)
    status, _, err = looprig("replay", before[0][0].run_id)
    assert (status, "were pruned on" in err) == (2, True)
    assert "were pruned on" in looprig("replay", "--all", "--jobs", 1)[1]
    (data / "records.sqlite").unlink()
    assert (command("rebuild")[0], everything(data), command("check")[0]) == (0, before, 0)


def test_prune_refuses_a_date_before_any_run_could_be(data, looprig):
    status, _, err = looprig("store", "prune", "--before", "0001-01-01")
    assert (status, "Dates must lie" in err) == (2, True)


def test_the_damaged_head_of_a_log_with_one_line_is_named(tmp_path):
    log, problems = Chain(tmp_path / "log.jsonl"), []
    log.append([{"what": "first"}])
    log.head.write_bytes(b"")
    assert len(list(log.entries(problems.append))) == 1
    assert "log.head is missing or damaged" in problems[0]
