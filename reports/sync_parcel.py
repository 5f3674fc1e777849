"""What a station sends of one run: its rows as stored, and checked copies of its files."""

import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from sqlalchemy import Table, select

from reports import rows, schema
from reports.errors import Damaged
from reports.record import Record
from reports.store import Store, run_folder
from reports.sync_archive import Delivery

Row = dict[str, Any]

# Measurements can't be looked up by run, so the shared store takes them from the record.
RUN_TABLES = (schema.runs, schema.results, schema.records, schema.captures)


@dataclass
class Parcel:
    run_id: str
    record: Record | None = None  # None if the run itself is already shared
    sha256: str = ""  # of the record
    tables: dict[Table, list[Row]] = field(default_factory=dict)
    certificates: list[Row] = field(default_factory=list)


def pack_run(store: Store, run_id: str, delivery: Delivery) -> Parcel:
    """A finished run without its certificates. Raises `Damaged` unless all of it is sound."""
    found = {table: _rows(store, table, run_id) for table in RUN_TABLES}
    bodies = {
        row["final"]: (rows.read(run_id, row["body"], row["sha256"]), row) for row in found[schema.records]
    }
    if True not in bodies or not found[schema.runs]:
        raise Damaged("Its record is missing. Restore the data folder from a backup.")
    for capture in found[schema.captures]:
        delivery.copy(run_id, capture["file"], capture["sha256"])
    for path in _raw_files(store.folder / run_folder(run_id) / "raw"):
        delivery.copy(run_id, path.relative_to(store.folder).as_posix(), None)
    delivery.seal(run_id)
    record, row = bodies[True]
    return Parcel(run_id, record, row["sha256"], found)


def certificate_rows(store: Store, run_id: str) -> list[Row]:
    return _rows(store, schema.certificates, run_id)


def _rows(store: Store, table: Table, run_id: str) -> list[Row]:
    statement = select(table).filter_by(run_id=run_id).order_by(*table.primary_key)
    with store.database.reading() as connection:
        return [dict(row) for row in connection.execute(statement).mappings()]


def _raw_files(folder: Path) -> list[Path]:
    def refuse(error: OSError) -> None:
        if not isinstance(error, FileNotFoundError):
            raise Damaged(f"{error.filename} can't be read: {error.strerror}. Mend its permissions.")

    return sorted(
        Path(parent, name) for parent, _, names in os.walk(folder, onerror=refuse) for name in names
    )
