import errno
import os
import random
import shutil
import sqlite3
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from datetime import UTC, date, datetime, timedelta, timezone
from pathlib import Path

import numpy as np
import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from sqlalchemy import event

from reports.errors import Damaged, NotUsable, StoreError
from reports.signing import keys
from reports.signing.verification import verify
from reports.store import Query, Store, new_run_id, schema
from reports.store.decisions import Decision
from tests.reports.samples import START, finished, keep, measurement, opening

ROOT = Path(__file__).parents[2]
ARRAYS = {"phasors / A": np.array([[1 + 2j, 3j]], np.complex64), "file": np.arange(3), "header": np.ones(0)}


def sql(store, statement):
    with closing(sqlite3.connect(store.folder / "records.sqlite")) as connection, connection:
        return connection.execute(statement).fetchall()


def begun(store, *args, **changes):
    record = finished(*args, **changes)
    store.begin(opening(record))
    return record


def test_a_run_is_listed_from_its_start_and_finishes_once(store):
    record = begun(store)
    assert [each.outcome for each in store.runs()] == ["RUNNING"]
    assert store.unfinished() == [opening(record)]
    store.finish(record)
    with pytest.raises(NotUsable, match="already finished"):
        store.finish(record.model_copy(update={"outcome": "ABORTED"}))
    with pytest.raises(NotUsable, match="already finished"):
        store.save_capture(record.run_id, "late", {}, {})
    assert store.unfinished() == []
    assert store.record(record.run_id) == record


def test_a_run_must_begin_once_and_without_an_outcome(store):
    record = finished()
    with pytest.raises(NotUsable, match="never begun"):
        store.finish(record)
    with pytest.raises(NotUsable, match="outcome"):
        store.begin(record)
    with pytest.raises(NotUsable, match="id"):
        store.begin(opening(finished(run_id="a/b")))
    store.begin(opening(record))
    with pytest.raises(NotUsable, match="already"):
        store.begin(opening(record))


@pytest.mark.parametrize(
    "change",
    [
        {"measurements": []},
        {"measurements": [measurement(verdict="INCONCLUSIVE")]},
        {"measurements": [measurement(value=1.01)]},
        {"measurements": [measurement(value=None)]},
        {"measurements": [measurement(), measurement()]},
        {"measurements": [measurement().model_copy(update={"value": float("nan")})]},
        {"self_test": [measurement(verdict="FAIL")]},
        {"simulated": True},
        {"plan_name": "another"},
    ],
)
def test_a_pass_that_contradicts_itself_is_not_stored(store, change):
    record = begun(store)
    with pytest.raises(StoreError, match="not saved"):
        store.finish(record.model_copy(update=change))
    assert store.runs()[0].outcome == "RUNNING"


@pytest.mark.parametrize("serial", ["AB/12", "試験-１", "..\\CON", "a\0b", "\udcff", "'; --", "", "x" * 5000])
def test_any_serial_is_kept_and_found(store, serial):
    keep(store, "other")
    record = keep(store, serial)
    assert store.run_ids(Query(serial=serial)) == [record.run_id]
    assert store.record(record.run_id).job.serial == serial


def test_ids_are_distinct_and_sort_by_time():
    first = new_run_id()
    time.sleep(0.003)
    later = {new_run_id() for _ in range(1000)}
    assert len(later) == 1000
    assert first < min(later)


def test_a_unique_start_names_a_run(store):
    for run_id in ("A-1", "A-12", "B-1"):
        keep(store, run_id=run_id)
    assert [store.record(each).run_id for each in ("A-1", "b")] == ["A-1", "B-1"]
    with pytest.raises(NotUsable, match="Several"):
        store.record("A")
    for unknown in ("C", "", "%"):
        with pytest.raises(NotUsable, match="no run"):
            store.record(unknown)


def test_filters_paging_and_attempts(store):
    keep(store, "ＡＢ_1", "FAIL", 0, run_id="a")
    keep(store, "abX1", "PASS", 1, run_id="b", plan_name="speed")
    keep(store, "ＡＢ_1", "PASS", 2, run_id="c", simulated=True)
    keep(store, "ＡＢ_1", "PASS", 3 * 1440, run_id="d")
    begun(store, "z", minute=4 * 1440, run_id="e")

    def found(**filters):
        return "".join(each.run_id for each in store.runs(Query(**filters)))

    assert found() == "edcba"
    assert found(serial_part="ab_") == "dca"
    assert (found(outcome="PASS"), found(outcome="RUNNING"), found(plan="speed")) == ("dcb", "e", "b")
    assert (found(population="training"), found(station="elsewhere")) == ("c", "")
    day = START.astimezone().date()
    assert found(since=day, until=day) == "cba"
    assert found(since=(START + timedelta(minutes=2)).astimezone(timezone(timedelta(hours=9)))) == "edc"
    assert (found(limit=2, offset=1), store.count(Query(limit=2, offset=1))) == ("dc", 5)
    assert [each.attempt for each in store.runs()] == [1, 2, 1, 1, 1]
    assert store.runs(Query(serial="ＡＢ_1", limit=1))[0].attempt == 2
    assert store.plans() == ["phase-reversal", "speed"]


@pytest.mark.parametrize(
    "filters",
    [
        {"outcome": "OK"},
        {"limit": -1},
        {"until": date.max},
        {"since": date(2026, 2, 1), "until": date(2026, 1, 1)},
    ],
)
def test_a_senseless_query_is_refused(filters):
    with pytest.raises(NotUsable):
        Query(**filters)


def test_no_row_can_be_changed_or_removed(store):
    record = begun(store)
    store.save_capture(record.run_id, "sweep", {}, ARRAYS)
    store.finish(record)
    store.add_certificate(record.run_id, 1, b"%PDF", datetime.now(UTC), "", "")
    store.add_decision(Decision(kind="repair", subject=record.run_id, number=1, by="A", made=START))
    for name, table in schema.metadata.tables.items():
        column = table.columns[0].name
        for statement in (
            f"UPDATE {name} SET {column} = 'x'",
            f"DELETE FROM {name}",
            f"REPLACE INTO {name} SELECT * FROM {name}",
        ):
            with pytest.raises(sqlite3.IntegrityError, match="never altered"):
                sql(store, statement)


def test_the_migrations_build_the_schema_that_the_code_uses(store):
    with store.database.reading() as connection:
        assert compare_metadata(MigrationContext.configure(connection), schema.metadata) == []


def test_a_newer_store_is_refused_untouched(store):
    sql(store, "UPDATE alembic_version SET version_num = '9999'")
    before = (store.folder / "records.sqlite").read_bytes()
    with pytest.raises(StoreError, match="newer looprig"):
        Store(store.folder)
    assert (store.folder / "records.sqlite").read_bytes() == before


def test_a_folder_that_is_no_store_is_a_clear_error(tmp_path):
    (tmp_path / "records.sqlite").write_bytes(b"not a database" * 100)
    with pytest.raises(StoreError, match="backup"):
        Store(tmp_path)
    with pytest.raises(NotUsable, match="is a file"):
        Store(tmp_path / "records.sqlite")
    with pytest.raises(StoreError, match="Can't save"):
        Store(tmp_path / "records.sqlite" / "inside")


def test_captures_come_back_exactly_and_damage_is_noticed(store):
    record = begun(store)
    names = ["gap 10 mm/→", "../z", "a"]
    for name in names:
        store.save_capture(record.run_id, name, {"gap_m": 0.1 + 0.2, "count": np.int64(3)}, ARRAYS)
    with pytest.raises(NotUsable, match="already has"):
        store.save_capture(record.run_id, "a", {}, {})
    with pytest.raises(NotUsable, match="numbers and text"):
        store.save_capture(record.run_id, "objects", {}, {"x": np.array([object()])})
    store.finish(record)
    assert store.capture_names(record.run_id) == names
    meta, arrays = store.load_capture(record.run_id, "../z")
    assert meta == {"gap_m": 0.1 + 0.2, "count": 3}
    assert list(arrays) == list(ARRAYS)
    for key, array in ARRAYS.items():
        np.testing.assert_array_equal(arrays[key], array, strict=True)
    first, second, third = sorted(store.folder.rglob("*.npz"))
    first.write_bytes(third.read_bytes())
    second.unlink()
    with pytest.raises(Damaged, match="checksum"):
        store.load_capture(record.run_id, names[0])
    with pytest.raises(Damaged, match="can't be read"):
        store.load_capture(record.run_id, names[1])
    with pytest.raises(NotUsable, match="no capture"):
        store.load_capture(record.run_id, "absent")


def test_closing_an_orphan_keeps_its_whole_captures(store):
    record = begun(store)
    for name in ("whole", "cut off"):
        store.save_capture(record.run_id, name, {}, ARRAYS)
    last = max(store.folder.rglob("*.npz"))
    last.write_bytes(last.read_bytes()[:200])
    with Store(store.folder) as restarted:
        (orphan,) = restarted.unfinished()
        restarted.finish(orphan.model_copy(update={"outcome": "ABORTED"}))
    assert store.capture_names(record.run_id) == ["whole"]
    with pytest.raises(NotUsable, match="already finished"):
        store.finish(record)


def test_a_full_database_leaves_the_run_open(store):
    record = begun(store)
    record = record.model_copy(update={"message": random.Random(1).randbytes(50_000).hex()})
    store.close()
    event.listen(store.database.engine, "connect", lambda link, _: link.execute("PRAGMA max_page_count = 1"))
    with pytest.raises(StoreError, match="Free some disk space"):
        store.finish(record)
    assert store.runs()[0].outcome == "RUNNING"
    with Store(store.folder) as roomy:
        roomy.finish(record)
    assert store.record(record.run_id) == record


def test_a_capture_that_never_reached_the_disk_blocks_a_pass_but_not_an_error(store, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    record = begun(store)
    store.save_capture(record.run_id, "sweep", {}, ARRAYS)
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(StoreError, match="No space"):
        store.finish(record)
    store.finish(record.model_copy(update={"outcome": "ERROR"}))
    assert store.runs()[0].outcome == "ERROR"


def test_of_many_threads_one_finishes_a_run(store):
    record = begun(store)

    def work(index):
        keep(store, f"SN-{index}")
        with Store(store.folder) as own:
            try:
                own.finish(record)
            except NotUsable:
                return 0
        return 1

    with ThreadPoolExecutor(8) as pool:
        assert sum(pool.map(work, range(8))) == 1
    assert store.count(Query(outcome="PASS")) == 9


WRITER = """
import sys
from reports.store import Store
from tests.reports.samples import keep
store = Store(sys.argv[1])
while True:
    print(keep(store).run_id, flush=True)
"""


def test_processes_share_a_new_store_and_a_kill_loses_no_finished_run(tmp_path):
    command = [sys.executable, "-c", WRITER, str(tmp_path)]
    writers = [subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE, text=True) for _ in range(3)]
    reported = []
    try:
        for writer in writers:
            reported.append(writer.stdout.readline().strip())
            time.sleep(0.03)
            writer.kill()
            reported += writer.communicate()[0].split()
    finally:
        for writer in writers:
            writer.kill()
    with Store(tmp_path) as store:
        assert {store.record(run_id).outcome for run_id in reported} == {"PASS"}
        assert sql(store, "PRAGMA integrity_check") == [("ok",)]
        assert len(sql(store, "SELECT * FROM measurements")) == store.count(Query(outcome="PASS"))


def test_opening_a_current_store_imports_nothing_heavy(store):
    code = "import sys; from reports.store import Store; Store(sys.argv[1]).runs(); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code, store.folder], cwd=ROOT, text=True).split()
    assert "sqlalchemy" in loaded
    assert not {"alembic", "matplotlib", "numpy", "pyhanko"} & set(loaded)


def test_a_store_written_by_version_0_1_still_opens(tmp_path):
    folder = shutil.copytree(Path(__file__).with_name("store-0.1"), tmp_path / "data")
    with Store(folder) as store:
        assert [(each.serial, each.outcome) for each in store.runs()] == [
            ("試験-3", "RUNNING"),
            ("AB/12", "PASS"),
            ("AB/12", "FAIL"),
        ]
        passed = store.run_ids(Query(outcome="PASS"))[0]
        assert store.record(passed).measurements[0].value == 0.31
        assert store.load_capture(passed, "sweep")[1]["phasors"].tolist() == [1 + 2j, 3j]
        assert verify(store.certificate(passed), keys.trusted(folder)).record == store.record(passed)
        keep(store, "new")
        assert store.count() == 4
