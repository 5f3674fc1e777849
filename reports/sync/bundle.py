"""What a station sends of one run: its rows as stored, and checked copies of its files."""

import os
from dataclasses import dataclass, field
from pathlib import Path

from sqlalchemy import Table, select

from reports.errors import Damaged
from reports.record import Record
from reports.store import Store, folders, listing, rows, run_folder, schema, seals
from reports.store.seals import Row
from reports.sync.archive import Delivery

# These go as they are stored. The shared store makes its search tables from the records.
RUN_TABLES = (schema.records, schema.captures)


@dataclass
class Bundle:
    run_id: str
    record: Record | None = None  # None if the run itself is already shared
    sha256: str = ""  # of the record
    opening: Record | None = None  # the record that the run began with
    tables: dict[Table, list[Row]] = field(default_factory=dict)
    certificates: list[Row] = field(default_factory=list)
    pruned: bool = False


def pack_run(store: Store, run_id: str, delivery: Delivery) -> Bundle:
    """A finished run without its certificates. Raises `Damaged` unless all of it is sound."""
    found = {table: _rows(store, table, run_id) for table in RUN_TABLES}
    bodies = {
        row["final"]: (rows.read(run_id, row["body"], row["sha256"]), row) for row in found[schema.records]
    }
    if len(bodies) < 2:
        raise Damaged("Its record is missing. Restore the data folder from a backup.")
    record, row = bodies[True]
    with store.database.reading() as connection:
        for table, same in ((schema.runs, {}), (schema.results, {"record_sha256": row["sha256"]})):
            listed = connection.execute(
                select(*seals.columns(table)).filter_by(run_id=run_id, **same)
            ).first()
            if listed is None or not listing.is_sound(connection, table, listed):
                raise listing.damage([run_id])
    pruned = folders.pruned_on(store.folder, run_id) is not None
    if pruned:  # the note goes instead, so that a replay of the archive can say why the captures are absent
        delivery.copy(run_id, f"{run_folder(run_id)}/{folders.PRUNED_FILE}", None)
    else:
        for capture in found[schema.captures]:
            delivery.copy(run_id, capture["file"], capture["sha256"])
        for path in _raw_files(store.folder / run_folder(run_id) / "raw"):
            delivery.copy(run_id, path.relative_to(store.folder).as_posix(), None)
    delivery.seal(run_id)
    return Bundle(run_id, record, row["sha256"], bodies[False][0], found, pruned=pruned)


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
