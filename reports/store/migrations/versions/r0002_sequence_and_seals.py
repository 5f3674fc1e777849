"""Runs gain a place in the store's own order, and each searchable row a seal made from the run's record.

In a data folder, each run's folder gains a copy of its record, and the ledger is begun.
"""

import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import sqlalchemy as sa
from alembic import context, op

from reports.chain import Entry
from reports.errors import Damaged, StoreError
from reports.store import folders, rows
from reports.store.migrations.versions.r0001_first_schema import REFUSAL
from reports.store.older_schemas import added_columns
from reports.store.schema import captures, certificates, records, storable
from reports.store.seals import Row

revision = "0002"
down_revision = "0001"

_TYPES = {"sequence": sa.BigInteger, "failures": sa.Integer, "record_sha256": sa.Text, "seal": sa.BigInteger}
_QUIET_RUNS = 100  # an upgrade of more is long enough to be taken for a hang
_BATCH_RUNS = 200
_RECORDS = sa.select(*records.c["final", "body", "sha256"]).where(records.c.run_id == sa.bindparam("run_id"))
_CAPTURES = sa.select(captures).where(captures.c.run_id == sa.bindparam("run_id")).order_by("sequence")


def upgrade() -> None:
    connection = op.get_bind()
    added = added_columns(connection.dialect.name)
    with _alterable(list(added)):
        announce(connection)
        for table, columns in added.items():
            for name in (*columns, "seal"):
                op.add_column(table, sa.Column(name, _TYPES[name]))
            if columns:
                values = ", ".join(f"{name} = {sql}" for name, sql in columns.items())
                op.execute(f"UPDATE {table} AS old SET {values}")
        _seal(connection, context.config.attributes["data"])
    unit = ["serial", "plan", "population", "sequence"]
    for table, columns_indexed in (("runs", unit), ("results", [*unit, "outcome", "started"])):
        op.drop_index(f"{table}_by_unit", table)
        op.create_index(f"{table}_by_unit", table, columns_indexed)
        # An older looprig that already has the store open must not add a run that has no place.
        if connection.dialect.name == "postgresql":
            op.create_check_constraint(f"{table}_in_sequence", table, "sequence IS NOT NULL")
        else:
            op.execute(
                f"CREATE TRIGGER {table}_in_sequence BEFORE INSERT ON {table} WHEN NEW.sequence IS NULL "
                "BEGIN SELECT RAISE(ABORT, 'a newer looprig has upgraded this store'); END"
            )
    op.create_index("runs_in_order", "runs", ["sequence", "run_id"])


def announce(connection: sa.Connection) -> None:
    """Once, however many migrations are due."""
    count = connection.scalar(sa.text("SELECT count(*) FROM runs"))
    if count > _QUIET_RUNS and not context.config.attributes.get("announced"):
        context.config.attributes["announced"] = True
        logging.getLogger(__name__).warning(
            "Upgrading the store's %d runs. This happens once, and is safe to interrupt.", count
        )


@contextmanager
def _alterable(tables: list[str]) -> Iterator[None]:
    server = op.get_bind().dialect.name == "postgresql"
    for name in tables:
        op.execute(
            f"ALTER TABLE {name} DISABLE TRIGGER USER"
            if server
            else f"DROP TRIGGER IF EXISTS {name}_no_update"
        )
    yield
    for name in tables:
        op.execute(
            f"ALTER TABLE {name} ENABLE TRIGGER USER"
            if server
            else f"CREATE TRIGGER {name}_no_update BEFORE UPDATE ON {name} "
            f"BEGIN SELECT RAISE(ABORT, '{REFUSAL}'); END"
        )


def _seal(connection: sa.Connection, data: Path | None) -> None:
    """Seals come from the records, so a row that was altered before the upgrade does not fit its seal.

    A row whose record can't be read is left without one, and so reads as damaged too.
    """
    listed = "SELECT run_id, runs.sequence, results.sequence FROM runs LEFT JOIN results USING (run_id)"
    found = connection.execute(sa.text(f"{listed} ORDER BY runs.sequence")).all()
    entries: list[Entry] = []
    for first in range(0, len(found), _BATCH_RUNS):
        seals: dict[str, list[Row]] = {"runs": [], "results": [], "measurements": []}
        for run_id, began, ended in found[first : first + _BATCH_RUNS]:
            bodies = {}
            for final, body, sha256 in connection.execute(_RECORDS, {"run_id": run_id}).all():
                with suppress(Damaged):
                    record = rows.parsed(run_id, _without_plots(rows.unpacked(run_id, body, sha256)))
                    bodies[final] = body
                    if final:
                        seals["results"].append(rows.end_row(record, ended, sha256))
                        seals["measurements"] += rows.measurement_rows(record)
                        entries.append(folders.ledger_entry(seals["results"][-1] | {"sequence": began}))
                    else:
                        seals["runs"].append(rows.start_row(record, began))
            if data is not None and False in bodies:
                _copy(connection, data, run_id, began, [bodies[final] for final in sorted(bodies)])
        for table, sealed in seals.items():
            keys = ("run_id", "name") if table == "measurements" else ("run_id",)
            update = f"UPDATE {table} SET seal = :seal WHERE {' AND '.join(f'{k} = :{k}' for k in keys)}"
            if values := [{k: storable(row[k]) for k in keys} | {"seal": row["seal"]} for row in sealed]:
                connection.execute(sa.text(update), values)
    if data is not None:
        entries += map(folders.ledger_entry, connection.execute(sa.select(certificates)).mappings())  # type: ignore[arg-type]
        # An earlier upgrade may have got this far, and then been cut off.
        held = {folders.ledger_key(each) for each in folders.ledger(data).entries()}
        if new := [each for each in entries if folders.ledger_key(each) not in held]:
            folders.ledger(data).append(new)


def _without_plots(data: bytes) -> bytes:
    """Most of a record is its plots, which no seal depends on. Release 0.1 wrote them last but one."""
    start, end = data.rfind(b',"sections":['), data.rfind(b'],"replay_of":')
    return data[:start] + data[end + 1 :] if 0 < start < end else data


def _copy(connection: sa.Connection, data: Path, run_id: str, sequence: int, bodies: list[bytes]) -> None:
    """Not flushed, since the database still has the record. `store check` names a copy that did not survive."""
    if not (data / folders.run_folder(run_id) / folders.COPY_FILE).exists():
        with suppress(StoreError, ValueError):
            listed = connection.execute(_CAPTURES, {"run_id": run_id}).mappings().all()
            contents = folders.Contents.model_validate(
                {"sequence": sequence, "captures": list(map(dict, listed))}
            )
            folders.write_copy(data, run_id, contents, bodies, flush=False)
