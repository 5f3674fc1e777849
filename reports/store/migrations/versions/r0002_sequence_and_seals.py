"""Runs gain a place in the store's own order, and each searchable row a seal made from the run's record."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import sqlalchemy as sa
from alembic import op

from reports.errors import Damaged
from reports.store import rows
from reports.store.first_schema import added_columns
from reports.store.migrations.versions.r0001_first_schema import REFUSAL
from reports.store.schema import storable

revision = "0002"
down_revision = "0001"

_TYPES = {"sequence": sa.BigInteger, "failures": sa.Integer, "record_sha256": sa.Text, "seal": sa.BigInteger}
_QUIET_RUNS = 1000  # an upgrade of more is long enough to be taken for a hang


def upgrade() -> None:
    connection = op.get_bind()
    added = added_columns(connection.dialect.name)
    with _alterable(list(added)):
        for table, columns in added.items():
            for name in (*columns, "seal"):
                op.add_column(table, sa.Column(name, _TYPES[name]))
            if columns:
                values = ", ".join(f"{name} = {sql}" for name, sql in columns.items())
                op.execute(f"UPDATE {table} AS old SET {values}")
        _seal(connection)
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


def _seal(connection: sa.Connection) -> None:
    """Seals come from the records, so a row that was altered before the upgrade does not fit its seal.

    A row whose record can't be read is left without one, and so reads as damaged too.
    """
    by_run = "UPDATE {} SET seal = :seal WHERE run_id = :run_id"
    listed = "SELECT run_id, runs.sequence, results.sequence FROM runs LEFT JOIN results USING (run_id)"
    found = connection.execute(sa.text(listed)).all()
    if len(found) > _QUIET_RUNS:
        logging.getLogger(__name__).warning("Upgrading the store, once: reading %d records.", len(found))
    for run_id, began, ended in found:
        with suppress(Damaged):
            record, _ = rows.stored(connection, run_id, final=False)
            connection.execute(sa.text(by_run.format("runs")), rows.start_row(record, began))
        with suppress(Damaged):
            record, sha256 = rows.stored(connection, run_id, final=True)
            connection.execute(sa.text(by_run.format("results")), rows.end_row(record, ended, sha256))
            if values := [each | {"name": storable(each["name"])} for each in rows.measurement_rows(record)]:
                connection.execute(sa.text(by_run.format("measurements") + " AND name = :name"), values)
