"""A wrong clock and a damaged listing, as the commands and the shared store meet them."""

import json
import shutil
from contextlib import closing
from datetime import UTC, date, datetime, timedelta

import pytest
from sqlalchemy import insert, select, text

from reports import quality
from reports.store import Query, Store, database, schema
from reports.sync import sync
from rig.run.clock import confirm_clock, today
from rig.simulation.emulated_bench import EmulatedBench
from rig.simulation.emulation import Emulation
from tests.plans import write_bench
from tests.reports.samples import finished, keep, opening
from tests.reports.test_order_and_damage import KEPT, alter, listed


def in_days(days):
    return datetime.now(UTC) + timedelta(days=days)


def test_the_date_never_goes_back_until_the_clock_is_confirmed(store):
    keep(store, started=in_days(-3))
    assert (today(store).day, today(store).warning) == (date.today(), "")
    ahead = keep(store, started=in_days(4000)).started.astimezone().date()
    keep(store, started=in_days(0))
    assert today(store).day == ahead
    confirm_clock(store)
    assert (today(store).day, today(store).warning) == (date.today(), "")
    (store.folder / "clock.json").write_text("{", encoding="utf-8")
    assert today(store).day == ahead
    confirm_clock(store)
    again = keep(store, started=in_days(500)).started.astimezone().date()
    assert today(store).day == again


def test_a_clock_set_back_revives_no_calibration_and_doctor_gives_a_way_on(looprig, store, tmp_path):

    keep(store, started=in_days(400))
    with EmulatedBench(Emulation(1)) as bench:  # its calibrations last 365 days
        file = tmp_path / "bench.toml"
        write_bench(file, bench.config)
        status, out, _ = looprig("run", "phase-reversal", "--serial", "A", "--bench", file, "--json")
        message = json.loads(out)["message"]
        assert (status, "calibration ran out" in message, "--clock-is-right" in message) == (3, True, True)
        status, out, _ = looprig("doctor", "--bench", file)
        assert (status, "calibration ran out" in out, "--clock-is-right" in out) == (3, True, True)
        out = looprig("check", file, "--data", store.folder)[1]
        assert "generator.calibration_due" in out and "--clock-is-right" in out
        assert looprig("doctor", "--bench", file, "--clock-is-right")[0] == 0
    assert today(store).day == date.today()


def test_commands_report_an_altered_outcome(looprig, store, postgres, tmp_path):
    keep(store, "A", "PASS", run_id="good")
    keep(store, "B", "FAIL", run_id="altered")
    alter(store.folder, "UPDATE results SET outcome = 'PASS'")
    status, out, err = looprig("runs", "--json")
    assert (status, [each["outcome"] for each in json.loads(out)]) == (2, ["DAMAGED", "PASS"])
    assert "run altered does not match" in err
    status, out, err = looprig("export", "--serial", "B", "--format", "record")
    assert (status, json.loads(out)["outcome"], "run altered" in err) == (2, "FAIL", True)
    status, out, _ = looprig("replay", "--serial", "B", "--jobs", 1, "--json")
    assert (status, "damaged" in json.loads(out)["not_judged"][0]["reason"]) == (4, True)
    url = postgres.new_database()
    status, out, _ = looprig("sync", url, "--archive", tmp_path / "archive", "--json")
    assert (status, [(p["run_id"], p["kind"]) for p in json.loads(out)["problems"]]) == (
        2,
        [("altered", "damaged")],
    )
    with Store(tmp_path / "archive", url, create=False) as shared:
        assert shared.run_ids() == ["good"]


def test_the_shared_store_keeps_each_stations_order(store, postgres, tmp_path):
    url, archive = postgres.new_database(), tmp_path / "archive"
    keep(store, "A", "PASS", 0, run_id="c")
    late = finished("A", "INCONCLUSIVE", -500, run_id="b")
    store.begin(opening(late))
    keep(store, "A", "FAIL", -120, run_id="a")
    keep(store, "B", "PASS", started=in_days(4000))
    keep(store, "C", "FAIL", 10)
    sync(store, url, archive)
    store.finish(late)
    sync(store, url, archive)
    with Store(tmp_path / "other") as other:
        keep(other, "B", "FAIL", started=in_days(0))
        keep(other, "C", "PASS", 0)  # tested first, but shared last
        sync(other, url, archive)
    with Store(archive, url, create=False) as shared:
        assert listed(shared, serial="A") == [(3, "FAIL"), (2, "INCONCLUSIVE"), (1, "PASS")]
        assert listed(shared, serial="B") == listed(shared, serial="C") == [(2, "FAIL"), (1, "PASS")]
        assert quality.first_pass_yield(shared).passed == 3


def test_a_shared_store_of_release_0_1_is_read_and_then_upgraded(postgres, tmp_path, monkeypatch):
    url, data = postgres.new_database(), shutil.copytree(KEPT, tmp_path / "data")
    archive = shutil.copytree(KEPT / "runs", tmp_path / "archive" / "runs").parent
    with monkeypatch.context() as patch:
        patch.setattr(database, "REVISION", "0001")
        with (
            closing(database.Database(url)) as server,
            Store(data) as station,
            server.writing() as writer,
            station.database.engine.connect() as reader,
        ):
            for table in set(schema.metadata.tables.values()) - {schema.decisions}:
                names = reader.execute(text(f"SELECT * FROM {table.name}")).keys()
                writer.execute(insert(table), reader.execute(select(*table.c[*names])).mappings().all())
    training = Query(population="training")
    with Store(archive, url, create=False) as shared, Store(data) as station:
        assert shared.runs() == station.runs()
        assert quality.first_pass_yield(shared, training) == quality.first_pass_yield(station, training)
        keep(station, "K-address", "INCONCLUSIVE", -9999, plan_name="short-address", simulated=True)
        assert sync(station, url, archive).runs_copied == 1
        assert listed(shared, serial="K-address") == [(3, "INCONCLUSIVE"), (2, "FAIL"), (1, "PASS")]
        assert len(quality.capability(shared, "crossing_error_max_mm", training).recent) == 1
        with pytest.raises(Exception, match="never altered"), shared.database.engine.begin() as connection:
            connection.execute(text("UPDATE results SET outcome = 'PASS'"))
