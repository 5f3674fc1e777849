import hashlib
import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager

import pytest

from reports import quality, sync
from reports.errors import Pruned, StoreError
from reports.store import Query, Store, server
from tests.postgres import PASSWORD, free_port
from tests.reports.samples import finished, opening
from tests.rig.stations import add_edition, add_run, shared_whole


@pytest.fixture
def url(postgres):
    return postgres.new_database()


@pytest.fixture
def archive(tmp_path):
    return tmp_path / "archive"


@pytest.fixture
def synced(looprig, url, archive):
    def synced(*options):
        status, out, err = looprig("sync", url, "--archive", archive, "--json", *options)
        assert PASSWORD not in out + err
        return status, json.loads(out)

    return synced


def start_sync(store, url, archive):
    command = [sys.executable, "-m", "rig", "sync", url, "--archive", archive, "--data", store.folder]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, encoding="utf-8")


def ends(process):
    output = process.communicate()[0]
    assert PASSWORD not in output
    assert "Traceback" not in output
    return process.returncode, output


@contextmanager
def holding_up(url, run_ids):
    """Make a sync wait at its last statement for any of these runs, with files placed and rows uncommitted."""
    import psycopg

    blocker, observer = psycopg.connect(url), psycopg.connect(url, autocommit=True)
    for run_id in run_ids:
        blocker.execute(
            "INSERT INTO certificates (run_id, edition, issued, approver, reason, file, sha256) "
            "VALUES (%s, 1, now(), '', '', '', '')",
            [run_id],
        )

    def until_waiting(count):
        deadline = time.monotonic() + 120
        while observer.execute("SELECT count(*) FROM pg_locks WHERE NOT granted").fetchone()[0] < count:
            assert time.monotonic() < deadline
            time.sleep(0.05)

    try:
        yield until_waiting
    finally:
        blocker.close()
        observer.close()


def test_four_stations_at_once_lose_and_duplicate_nothing_when_the_server_stops(
    postgres, url, archive, tmp_path
):
    with ExitStack() as stack:
        stations = {f"Station {n}": stack.enter_context(Store(tmp_path / str(n))) for n in range(4)}
        stores = list(stations.values())

        def add(count):
            return [[add_run(s, name, f"SN-{n}") for n in range(count)] for name, s in stations.items()]

        def start_all():
            return [start_sync(store, url, archive) for store in stores]

        first = add(2)
        assert [ends(each)[0] for each in start_all()] == [0] * 4  # on a database with no tables
        second = add(sync.BATCH_RUNS + 3)
        with holding_up(url, [max(run_ids) for run_ids in second]) as until_waiting:
            running = start_all()
            until_waiting(4)
            postgres.crash()
        try:
            results = [ends(each) for each in running]
        finally:
            postgres.start()
        assert all(status == 3 and "Sync again later" in output for status, output in results), results
        everything = {run_id for run_ids in first + second for run_id in run_ids}
        assert 8 < len(shared_whole(url, archive, *stores)) < len(everything)

        assert [ends(each)[0] for each in start_all()] == [0] * 4
        assert shared_whole(url, archive, *stores) == everything
        assert {path.name for path in archive.glob("runs/*/*")} == everything
        assert not any((archive / "incoming").iterdir())
        with Store(archive, url, create=False) as shared:
            assert shared.stations() == list(stations)
            assert len(quality.measurands(shared, Query())) == 5
            for name, store in stations.items():
                assert shared.run_ids(Query(station=name)) == store.run_ids()
            assert quality.first_pass_yield(shared, Query()).units == sync.BATCH_RUNS + 3
            assert quality.pareto(shared, Query(station="Station 0")) == quality.pareto(stores[0], Query())
            name = "crossing_error_max_mm"
            assert quality.capability(shared, name, Query(station="Station 0")).mean == pytest.approx(1.52)


def test_a_killed_sync_shows_nothing_half_done_and_two_at_once_finish_it(store, url, archive, synced):
    first = add_run(store)
    synced()
    second = add_run(store)
    with holding_up(url, [second]) as until_waiting:
        killed = start_sync(store, url, archive)
        until_waiting(1)
        killed.kill()
        ends(killed)
    assert shared_whole(url, archive, store) == {first}
    (abandoned,) = (archive / "incoming").iterdir()
    os.utime(abandoned, (0, 0))
    with holding_up(url, [second]) as until_waiting:
        both = [start_sync(store, url, archive) for _ in range(2)]
        until_waiting(2)
    assert sorted((status, output[:15]) for status, output in map(ends, both)) == [
        (0, "Runs copied: 0."),
        (0, "Runs copied: 1."),
    ]
    assert shared_whole(url, archive, store) == {first, second}
    assert not any((archive / "incoming").iterdir())


def test_only_what_is_new_is_sent_and_later_editions_follow(store, url, archive, synced, monkeypatch):
    monkeypatch.setattr(sync, "COMPARED_AT_ONCE", 2)
    run_ids = [add_run(store, serial=serial) for serial in ("製造-1", "'); --%s", "a\0b", "4", "5")]
    store.begin(opening(running := finished()))
    status, result = synced()
    assert (status, result["runs_copied"], result["certificates_copied"], result["runs_unfinished"]) == (
        0,
        5,
        5,
        1,
    )
    written = {path: path.stat().st_mtime_ns for path in archive.rglob("*.*")}
    add_edition(store, run_ids[1], 2, "Approver 1")
    store.finish(running)
    status, result = synced()
    assert (result["runs_copied"], result["certificates_copied"], result["runs_already_shared"]) == (1, 1, 5)
    assert written == {path: path.stat().st_mtime_ns for path in written}
    assert shared_whole(url, archive, store) == {*run_ids, running.run_id}

    (listing,) = archive.glob(f"runs/*/{run_ids[0]}/SHA256SUMS")
    listed = dict(reversed(line.split("  ")) for line in listing.read_text(encoding="utf-8").splitlines())
    assert set(listed) == {"captures/0001.npz", "captures/0002.npz", "raw/phase-reversal/001-sweep.tdms"}
    assert all(
        hashlib.sha256((listing.parent / name).read_bytes()).hexdigest() == listed[name] for name in listed
    )


def test_damage_is_reported_and_the_rest_go_on(store, url, archive, synced):
    changed, missing, record, certificate, sound = (add_run(store) for _ in range(5))
    (capture,) = store.folder.glob(f"runs/*/{changed}/captures/0002.npz")
    good = capture.read_bytes()
    capture.write_bytes(good[:-1])
    next(store.folder.glob(f"runs/*/{missing}/captures/0001.npz")).unlink()
    with store.database.writing() as connection:
        connection.exec_driver_sql("DROP TRIGGER records_no_update")
        connection.exec_driver_sql("UPDATE records SET body = x'00' WHERE final AND run_id = ?", (record,))
    store.certificate(certificate).write_bytes(b"")
    add_edition(store, certificate, 2)

    status, result = synced()
    assert status == 2
    assert {p["run_id"] for p in result["problems"]} == {changed, missing, record, certificate}
    assert {path.name for path in archive.glob("runs/*/*")} == {certificate, sound}
    with Store(archive, url, create=False) as shared:
        assert set(shared.run_ids()) == {certificate, sound}
        assert [each.edition for each in shared.editions(certificate)] == [2]
    capture.write_bytes(good)
    status, result = synced()
    assert (status, result["runs_copied"], len(result["problems"])) == (2, 1, 3)


def test_a_conflict_is_reported_and_changes_nothing(store, url, archive, synced, tmp_path):
    cloned = add_run(store)
    with Store(shutil.copytree(store.folder, tmp_path / "clone")) as clone:
        add_edition(store, cloned, 2, "Approver 1")
        add_edition(clone, cloned, 2, "Approver 2")
        same_id = add_run(store)
        add_run(clone, "Station 2", outcome="PASS", run_id=same_id)
        add_edition(clone, same_id, 2)
        add_run(clone, "Station 2")
    synced()
    status, result = synced("--data", tmp_path / "clone")
    assert (status, result["runs_copied"], result["certificates_copied"]) == (2, 1, 1)
    assert {(p["run_id"], p["kind"]) for p in result["problems"]} == {
        (cloned, "conflict"),
        (same_id, "conflict"),
    }
    with Store(archive, url, create=False) as shared:
        assert shared.record(same_id).outcome == "FAIL"
        assert shared.certificate(cloned).read_bytes().endswith(b"Approver 1")
        assert len(shared.editions(same_id)) == 1


def test_a_share_that_is_not_mounted_takes_no_files(store, url, archive, synced, tmp_path):
    first = add_run(store)
    synced()
    add_run(store)
    archive.rename(tmp_path / "elsewhere")
    archive.mkdir()
    status, result = synced()
    assert (status, "Mount the share" in result["message"], list(archive.iterdir())) == (3, True, [])
    assert shared_whole(url, tmp_path / "elsewhere", store) == {first}


def test_an_archive_that_takes_no_files_stops_the_sync(store, url, archive, synced):
    add_run(store)
    archive.mkdir()
    (archive / "runs").touch()
    assert synced()[0] == 3
    assert shared_whole(url, archive, store) == set()


def test_runs_and_export_read_the_shared_store_by_station(store, url, archive, synced, looprig, tmp_path):
    status, _, err = looprig("runs", "--shared", url)
    assert (status, "looprig sync" in err, PASSWORD in err) == (2, True, False)
    add_run(store, "Station 1", "A")
    add_run(store, "Station 2", "B")
    synced()
    for command in (("runs", "--json"), ("export",), ("export", "--format", "record")):
        here = looprig(*command, "--station", "Station 2")
        assert (
            looprig(*command, "--station", "Station 2", "--shared", url, "--data", tmp_path / "none") == here
        )
    assert not (tmp_path / "none").exists()
    with Store(archive, url) as shared:
        shared.begin(opening(finished("C")))
        status, out, _ = looprig("runs", "--shared", url)
        assert (status, "Station 2" in out, "RUNNING" in out) == (0, True, True)
        assert looprig("replay", "--serial", "C", "--shared", url, "--archive", archive)[0] == 4
        assert len(shared.unfinished()) == 1


def test_a_server_that_is_down_mute_or_refusing_is_status_3(store, url, archive, looprig, monkeypatch):
    monkeypatch.setattr(server, "CONNECT_WAIT_S", 2)
    add_run(store)
    with socket.create_server(("127.0.0.1", 0)) as mute:
        for target in (
            f"postgres://rig@127.0.0.1:{free_port()}/factory?password={PASSWORD}",
            f"postgresql://rig:{PASSWORD}@127.0.0.1:{mute.getsockname()[1]}/factory",
            url.replace(PASSWORD, f"{PASSWORD}x"),
            f"{url}_absent",
        ):
            status, out, err = looprig("sync", target, "--archive", archive)
            assert (status, out, "Check the server" in err, PASSWORD in err) == (3, "", True, False)
    assert not archive.exists()


@pytest.mark.skipif(not hasattr(signal, "SIGSTOP"), reason="processes can't be frozen here")
def test_a_server_that_freezes_is_given_up(url, archive, monkeypatch):
    Store(archive, url).close()
    monkeypatch.setattr(server, "REPLY_WAIT_S", 2.0)
    with (
        Store(archive, url) as shared,
        ExitStack() as thaw,
        pytest.raises(StoreError, match="no reply within"),
        shared.database.writing() as connection,
    ):
        backend = connection.exec_driver_sql("SELECT pg_backend_pid()").scalar()
        thaw.callback(os.kill, backend, signal.SIGCONT)
        os.kill(backend, signal.SIGSTOP)
        connection.exec_driver_sql("SELECT 1")


def test_a_database_that_cannot_hold_every_serial_is_refused(postgres, store, archive, looprig):
    url = postgres.new_database("ENCODING 'LATIN1' TEMPLATE template0")
    status, _, err = looprig("sync", url, "--archive", archive)
    assert (status, "UTF8" in err) == (2, True)


@pytest.mark.parametrize(
    "target",
    [
        "",
        f"host=127.0.0.1 password={PASSWORD}",
        f"mysql://rig:{PASSWORD}@127.0.0.1/factory",
        f"postgresql://rig:a@{PASSWORD}@127.0.0.1/factory",
        f"postgresql://rig:{PASSWORD}/factory",
        f"postgresql://rig:{PASSWORD}@127.0.0.1",
        f"postgresql://127.0.0.1/factory?password={PASSWORD}@x",
        f"postgresql://rig:{PASSWORD}@127.0.0.1:99999/factory",
    ],
)
def test_a_bad_url_is_refused_without_being_repeated(target, store, archive, looprig):
    status, out, err = looprig("sync", target, "--archive", archive)
    assert (status, "shared store" in err, PASSWORD in out + err) == (2, True, False)


def test_bad_folders_and_a_missing_driver_are_explained(store, archive, looprig, monkeypatch, tmp_path):
    url = f"postgresql://rig@127.0.0.1:{free_port()}/factory"
    for folder in (store.folder, store.folder / "records.sqlite", ""):
        assert looprig("sync", url, "--archive", folder)[0] == 2
    assert looprig("sync", url, "--archive", archive, "--data", tmp_path / "typo")[0] == 2
    monkeypatch.setitem(sys.modules, "psycopg", None)
    monkeypatch.delitem(sys.modules, "reports.store.server_link", raising=False)
    status, _, err = looprig("sync", url, "--archive", archive)
    assert (status, "`postgres` extra" in err) == (2, True)


def test_a_pruned_run_is_shared_without_its_captures_and_says_so(store, url, archive, synced, looprig):
    add_run(store)
    assert looprig("store", "prune", "--before", "2030-01-01", "--yes")[0] == 0
    status, done = synced()
    assert (status, done["runs_copied"], done["runs_pruned"]) == (0, 1, 1)
    with Store(archive, url, create=False) as shared, pytest.raises(Pruned, match="pruned on"):
        (run_id,) = shared.run_ids()
        shared.load_capture(run_id, shared.capture_names(run_id)[0])
