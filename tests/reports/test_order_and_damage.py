"""Runs keep the store's own order whatever the clock says, and a listing must match its record."""

import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from reports import quality
from reports.errors import Damaged, StoreError
from reports.record import Job
from reports.store import Query, Store, database
from tests.reports.samples import keep, measurement

NAME = "crossing_error_max_mm"
KEPT = Path(__file__).parents[1] / "rig" / "six-0.1"


def alter(folder, statement):
    """Change rows as only a database editor could."""
    with closing(sqlite3.connect(folder / "records.sqlite")) as connection, connection:
        guards = connection.execute("SELECT name, sql FROM sqlite_master WHERE type = 'trigger'").fetchall()
        for name, _ in guards:
            connection.execute(f"DROP TRIGGER {name}")
        assert connection.execute(statement).rowcount
        for _, sql in guards:
            connection.execute(sql)


def listed(store, **filters):
    return [(each.attempt, each.outcome) for each in store.runs(Query(**filters))]


def test_a_retest_with_the_clock_set_back_is_still_the_latest(store):
    keep(store, "A", "PASS", 0, run_id="z")
    keep(store, "A", "FAIL", -120, run_id="y")
    keep(store, "B", "FAIL", -110, run_id="x")
    keep(store, "B", "PASS", -240, run_id="w")
    assert listed(store, serial="A") == [(2, "FAIL"), (1, "PASS")]
    assert [store.runs(Query(limit=1, offset=n))[0].run_id for n in range(4)] == store.run_ids() == [*"wxyz"]
    figures = quality.first_pass_yield(store)
    assert (figures.passed, figures.failed, figures.passed_on_retest) == (1, 1, 1)
    assert [each.run_id for each in quality.capability(store, NAME).recent] == ["z", "x"]


@pytest.mark.parametrize(
    "change",
    [
        "UPDATE results SET outcome = 'PASS' WHERE run_id = 'b'",
        "UPDATE results SET serial = 'other' WHERE run_id = 'b'",
        "UPDATE results SET outcome = 'PASS', seal = NULL WHERE run_id = 'b'",
        "UPDATE runs SET serial = 'other' WHERE run_id = 'b'",
        "UPDATE runs SET population = 'training' WHERE run_id = 'b'",
        "UPDATE runs SET operator = CAST(x'ff' AS TEXT) WHERE run_id = 'b'",
        "UPDATE runs SET simulated = 1 WHERE run_id = 'b'",
        "UPDATE records SET sha256 = 'other' WHERE run_id = 'b' AND final",
        "DELETE FROM results WHERE run_id = 'b'",
        "DELETE FROM records WHERE run_id = 'b' AND final",
    ],
)
def test_a_listing_that_differs_from_its_record_is_damage(store, change):
    keep(store, "A", "PASS", run_id="a")
    keep(store, "A", "FAIL", run_id="b")
    alter(store.folder, change)
    found = store.runs(Query(serial="A", population="production"))
    assert [(each.serial, each.simulated, each.outcome) for each in found] == [
        ("A", False, "DAMAGED"),
        ("A", False, "PASS"),
    ]


@pytest.mark.parametrize(
    ("change", "figures"),
    [
        ("UPDATE results SET outcome = 'PASS'", quality.first_pass_yield),
        ("UPDATE results SET outcome = CAST(outcome AS BLOB)", quality.first_pass_yield),
        ("UPDATE results SET started = 'x'", quality.first_pass_yield),
        ("UPDATE results SET outcome = 'ERROR'", quality.pareto),
        ("UPDATE measurements SET verdict = 'PASS'", quality.pareto),
        ("UPDATE measurements SET name = 'other'", quality.pareto),
        ("UPDATE measurements SET value = 0.5", lambda store: quality.capability(store, NAME)),
        ("UPDATE measurements SET high = 2", lambda store: quality.capability(store, NAME)),
    ],
)
def test_no_figure_rests_on_a_damaged_row(store, change, figures):
    keep(store, "A", "FAIL", run_id="run-b")
    figures(store)
    alter(store.folder, change)
    with pytest.raises(Damaged, match="run-b"):
        figures(store)


def test_values_that_a_database_changes_are_not_damage(store):
    keep(store, job=Job(serial="a\0\udcff", operator="試験"), measurements=[measurement(value=-0.0, low=-1)])
    assert listed(store) == [(1, "PASS")]
    assert quality.capability(store, NAME).recent[0].value == 0


@pytest.fixture(params=["upgraded", "read-only"])
def opened(request, monkeypatch):
    """Opens a store of release 0.1. File permissions would not stop root, so SQLite is told not to write."""
    if request.param == "read-only":
        prepare = database._prepare_sqlite

        def only_read(link, record):
            prepare(link, record)
            link.execute("PRAGMA query_only = ON")

        monkeypatch.setattr(database, "_prepare_sqlite", only_read)

    def opened(folder):
        before = (folder / "records.sqlite").read_bytes()
        store = Store(folder)
        assert ((folder / "records.sqlite").read_bytes() == before) == (request.param == "read-only")
        if request.param == "read-only":
            with pytest.raises(StoreError, match="permission"):
                keep(store)
        return store

    return opened


@pytest.fixture
def old(tmp_path):
    shutil.copy(KEPT / "records.sqlite", tmp_path)
    return tmp_path


def test_an_older_store_is_sound_and_in_the_order_it_was_written(old, opened):
    with opened(old) as store:
        assert sorted(each.outcome for each in store.runs()) == ["FAIL"] + ["PASS"] * 6
        assert listed(store, serial="K-address") == [(2, "FAIL"), (1, "PASS")]
        training = Query(population="training")
        assert quality.first_pass_yield(store, training).passed == 6
        assert quality.pareto(store, training).causes == []
        assert len(quality.capability(store, NAME, training).recent) == 1


def test_an_older_stores_order_is_that_of_its_writes_not_of_its_dates(old, opened):
    failed = "SELECT run_id FROM results WHERE outcome = 'FAIL'"
    alter(old, f"UPDATE records SET rowid = -rowid WHERE run_id IN ({failed})")
    with opened(old) as store:
        assert listed(store, serial="K-address") == [(2, "PASS"), (1, "FAIL")]
        assert quality.pareto(store, Query(population="training")).causes


def test_an_upgrade_does_not_seal_earlier_damage(old, opened):
    alter(old, "UPDATE results SET outcome = 'PASS'")
    with opened(old) as store:
        assert listed(store, serial="K-address") == [(2, "DAMAGED"), (1, "PASS")]
