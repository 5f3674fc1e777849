"""A bench that hangs, or whose owner dies, is made safe soon, or else people are told until it is."""

import shutil
import sqlite3
import threading
import time
from contextlib import ExitStack, closing

import pytest

from instruments.errors import RigError
from instruments.roles import Sine
from procedures.acquisition.events import RunObserver
from procedures.acquisition.session import Session
from procedures.framework.plan import load_plan
from reports.errors import StoreError
from reports.record import Job
from reports.store import DATABASE_FILE, Store
from rig.bench import guard as bench_guard
from rig.bench.connection import Connection, taken
from rig.bench.file import load_bench
from rig.bench.lock import UNSAFE, UnsafeMark, holding, is_copy, noted
from rig.run import recovery
from rig.run.runner import Request, Unattended, run
from rig.simulation.emulated_bench import EmulatedBench
from rig.simulation.emulation import Emulation
from tests.plans import is_safe, write_bench
from tests.reports.samples import finished, opening
from tests.station.driving import until


@pytest.fixture
def impatient(bench, tmp_path):
    short = {"timeout_s": 1.0}
    return load_bench(write_bench(tmp_path / "bench.toml", bench.config, generator=short, daq=short))


def energise(connection):
    connection.bench.generator.play(Sine(30e3, 1.0))
    connection.bench.switchboard.switch({3: True})


def abandon(connection):
    """Drop the links as a dead process would, with nothing switched off."""
    bench = connection.bench
    bench.generator._session.drop()
    bench.carriage._session.drop()
    bench.switchboard._link.close()
    bench.daq._link.close()
    bench.meter._session.drop()


def cut_off(bench, data):
    """Leave the bench and the data folder as a power cut would."""
    connection = Connection(bench.config, mark=UnsafeMark(bench.config))
    energise(connection)
    abandon(connection)
    with noted(data, bench.config):
        (note,) = (data / "running").glob("*.json")
        text = note.read_bytes()
    note.write_bytes(text)
    assert not is_safe(bench)


def test_a_bench_that_hangs_in_mid_run_is_warned_of_at_once_and_until_it_is_safe(
    bench, impatient, quick, store, looprig, tmp_path, caplog
):
    warnings, hung, ended = [], threading.Event(), threading.Event()

    def hang():
        with bench.world.lock:
            hung.set()
            ended.wait(60)

    class Hanging(RunObserver):
        live = True

        def trace(self, trace):
            if trace.capture.startswith("sweep") and not hung.is_set():
                threading.Thread(target=hang).start()
                hung.wait()

        def unsafe(self, warning):
            warnings.append(warning)

    request = Request(load_plan(str(quick)), Job(serial="1"), impatient, certify=False)
    record = run(request, store, Hanging()).record
    ended.set()
    assert (record.outcome, record.message.splitlines()[-1]) == ("ERROR", UNSAFE)
    assert all(name in record.message for name in ("generator", "carriage", "Switchboard"))
    opened, first, last = warnings
    assert (opened, last) == (None, UNSAFE)
    assert "DAQ Dev1, reading: no answer" in first
    assert first in caplog.text

    for told in (True, False):
        caplog.clear()
        looprig("doctor", "--bench", write_bench(tmp_path / "patient.toml", bench.config))
        assert (UNSAFE in caplog.text, "now confirmed safe" in caplog.text) == (told, told)
        assert is_safe(bench)


def test_a_bench_that_hangs_before_the_run_may_not_be_safe(bench, impatient, quick, store, caplog):
    request = Request(load_plan(str(quick)), Job(serial="1"), impatient, certify=False)
    with bench.world.lock:
        record = run(request, store).record
    assert (record.outcome, record.message.splitlines()[-1]) == ("ERROR", UNSAFE)
    assert caplog.text.count("does not answer") == 1
    assert UnsafeMark(bench.config).warning()
    UnsafeMark(bench.config).clear()


def test_an_instrument_that_never_returns_holds_up_neither_the_others_nor_the_end(bench, monkeypatch):
    never = threading.Event()
    monkeypatch.setattr("instruments.drivers.grbl.carriage.GrblCarriage.stop", lambda _: never.wait(60))
    connection = Connection(bench.config)
    energise(connection)
    monkeypatch.setattr("rig.bench.connection._CLOSING_MIN_S", 3.0)
    for driver in ("Driver", "_Ni"):
        monkeypatch.setattr(f"rig.bench.builtin.{driver}.closing_s", 0)
    troubles = connection.close()
    assert is_safe(bench)
    assert troubles == ["The carriage could not be closed within 3 s. Check its power and its cable.", UNSAFE]

    monkeypatch.undo()
    threading.Timer(3, never.set).start()
    with closing(Connection(bench.config)) as following:  # it must not share the carriage with that close
        assert (never.is_set(), following.problems) == (True, [])


def test_a_long_wait_for_the_carriage_ends_when_the_generator_fails():
    with EmulatedBench(Emulation(pace=10)) as bench, closing(Connection(bench.config)) as connection:
        session = Session(connection.bench, RunObserver(), Unattended(), threading.Event(), print)
        session.home()
        session.play(Sine(30e3, 1.0))
        session.dwell(15)  # the generator answers during a wait
        began_s = bench.world.now_s
        with bench.world.lock:
            bench.generator._on.clear()
        with pytest.raises(RigError, match="generator"):
            session.dwell(300)
        assert bench.world.now_s - began_s < 300


def test_a_guard_that_is_released_leaves_without_touching_the_bench(bench):
    with closing(Connection(bench.config)) as connection:
        energise(connection)
        with bench_guard.Guard(bench.config) as guard:
            guard.wait_ready()
        until(lambda: not guard._listener.is_alive())
        assert bench.generator.playing(1)


def test_a_guard_leaves_the_bench_to_a_new_owner(bench):
    guard = bench_guard.Guard(bench.config)
    guard.wait_ready()
    with taken(bench.config, guarded=False) as new_owner:
        energise(new_owner)
        guard._process.stdin.close()  # as the old owner's death does
        until(lambda: not guard._listener.is_alive())
        assert bench.generator.playing(1)
        assert bench.world.relay_contact(3)


def test_a_new_owner_queues_behind_a_guard_at_work(bench):
    with ExitStack() as guard:
        guard.enter_context(holding(bench.config, briefly=True))
        got = []

        def take():
            with holding(bench.config):
                got.append(True)

        taker = threading.Thread(target=take)
        taker.start()
        time.sleep(0.2)
        assert not got
    taker.join()
    assert got


def test_nothing_is_energised_without_a_guard(bench, quick, store, monkeypatch):
    monkeypatch.setattr(bench_guard, "_GO_BETWEEN", "pass")
    request = Request(load_plan(str(quick)), Job(serial="1"), bench.config, certify=False)
    record = run(request, store).record
    assert (record.outcome, store.capture_names(record.run_id)) == ("ERROR", [])
    assert "guard process" in record.message
    assert UnsafeMark(bench.config).warning() is None


def test_a_damaged_record_does_not_stop_recovery(bench, store, caplog):
    store.begin(opening(finished(bench=bench.config.model_dump(mode="json"))))
    cut_off(bench, store.folder)
    with closing(sqlite3.connect(store.folder / DATABASE_FILE)) as database, database:
        for (name,) in database.execute("select name from sqlite_master where type = 'trigger'").fetchall():
            database.execute(f"drop trigger {name}")
        database.execute("update records set sha256 = 'spoilt'")
    next(store.folder.rglob("record.jsonl.gz")).unlink()
    assert recovery.recover(store) == []
    assert is_safe(bench)
    assert "could not be closed" in caplog.text
    assert UnsafeMark(bench.config).warning() is None


def test_a_folder_that_cannot_be_written_does_not_stop_recovery(bench, store, monkeypatch):
    def refuse(*_):
        raise StoreError("read-only")

    store.begin(opening(finished(bench=bench.config.model_dump(mode="json"))))
    cut_off(bench, store.folder)
    for note in (store.folder / "running").glob("*.json"):
        note.unlink()  # release 0.1 wrote none
    monkeypatch.setattr(recovery, "alive", refuse)
    assert recovery.recover(store) == []
    assert is_safe(bench)


@pytest.mark.parametrize("command", [["runs"], ["run", "--serial", "1"], ["station", "--port", "0"]], ids=str)
def test_a_store_that_cannot_be_opened_does_not_stop_recovery(bench, looprig, tmp_path, command):
    data = tmp_path / "data"
    data.mkdir()
    cut_off(bench, data)
    (data / DATABASE_FILE).write_bytes(b"not a database" * 100)
    assert looprig(*command)[0] == 3
    assert is_safe(bench)


@pytest.mark.parametrize("elsewhere", ["another folder", "another computer"])
def test_a_copy_of_a_data_folder_leaves_another_stations_bench_alone(
    bench, store, tmp_path, monkeypatch, elsewhere
):
    store.begin(opening(finished(bench=bench.config.model_dump(mode="json"))))
    cut_off(bench, store.folder)
    UnsafeMark(bench.config).clear()  # the mark and the lock are on the other station's computer
    folder = store.folder
    if elsewhere == "another folder":
        folder = shutil.copytree(folder, tmp_path / "copy")
    else:
        monkeypatch.setattr("socket.gethostname", lambda: "office")
    with Store(folder) as copy:
        (closed,) = recovery.recover(copy)
        assert (closed.outcome, "left alone" in closed.message) == ("ABORTED", True)
        with noted(folder, bench.config):  # the copy is put to use
            assert not is_copy(folder)
    assert bench.generator.playing(1)


def test_a_moved_data_folder_still_makes_this_computers_bench_safe(bench, store, tmp_path):
    store.begin(opening(finished(bench=bench.config.model_dump(mode="json"))))
    cut_off(bench, store.folder)
    with Store(shutil.copytree(store.folder, tmp_path / "moved")) as moved:
        (closed,) = recovery.recover(moved)
    assert is_safe(bench)
    assert "confirmed off" in closed.message
