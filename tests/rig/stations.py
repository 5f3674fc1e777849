"""Stations' data folders for the tests of sync, and what a shared store must hold of them."""

import numpy as np
from sqlalchemy import select

from reports.record import Site
from reports.store import Store, schema
from tests.reports.samples import START, finished, measurement, opening


def add_run(store, station="Station 1", serial="SN-1", outcome="FAIL", **changes):
    """A finished run with two captures, a raw file and a certificate."""
    record = finished(serial, outcome, site=Site(station=station), **changes)
    extra = measurement(f"level_at_{station[-1]}_db")
    record = record.model_copy(update={"measurements": [*record.measurements, extra]})
    run_id = record.run_id
    store.begin(opening(record))
    for name in ("out", "back"):
        store.save_capture(run_id, name, {"run": run_id}, {"level": np.arange(50.0)})
    raw = store.raw_folder(run_id) / "phase-reversal"
    raw.mkdir()
    (raw / "001-sweep.tdms").write_text(f"samples of {run_id}", encoding="utf-8")
    store.finish(record)
    add_edition(store, run_id, 1)
    return run_id


def add_edition(store, run_id, edition, approver=""):
    return store.add_certificate(
        run_id, edition, f"{run_id} {edition} {approver}".encode(), START, approver, ""
    )


def contents(store, run_ids):
    """Every row and file of those runs, but for their places in each store's own order."""
    with store.database.reading() as connection:
        rows = [
            (table.name, *row)
            for table in schema.metadata.tables.values()
            if "run_id" in table.c
            for row in connection.execute(
                select(
                    *(
                        each
                        for each in table.c
                        if each.name not in ("sequence", "seal") or table is schema.captures
                    )
                ).where(table.c.run_id.in_(run_ids))
            )
        ]
    files = [
        (path.relative_to(store.folder), path.read_bytes())
        for run_id in run_ids
        for path in (store.folder / "runs" / run_id[:4] / run_id).rglob("*")
        if path.is_file() and path.name not in ("SHA256SUMS", "record.jsonl.gz")
    ]
    return sorted(map(repr, rows + files))


def shared_whole(url, archive, *stations):
    """The ids of the shared runs, having checked that each is there once and exactly as at its station."""
    with Store(archive, url, create=False) as shared:
        run_ids = shared.run_ids()
        assert "DAMAGED" not in [each.outcome for each in shared.runs()]
        assert contents(shared, run_ids) == sorted(
            item for each in stations for item in contents(each, run_ids)
        )
    return set(run_ids)
