"""Runs can be found by unit, order, part, lot and plan revision, and decisions gain a table."""

from contextlib import suppress

import sqlalchemy as sa
from alembic import op

from reports.errors import Damaged
from reports.store import rows
from reports.store.history import folded
from reports.store.migrations.versions.r0001_first_schema import _table, _texts
from reports.store.migrations.versions.r0002_sequence_and_seals import _alterable, announce
from reports.store.schema import results, runs

revision = "0003"
down_revision = "0002"

_BATCH_RUNS = 200
_ADDED = {
    **dict.fromkeys(("unit", "order_number", "part", "lot", "revision", "retest_of"), sa.Text),
    "plan_changed": sa.Boolean,
    "job_seal": sa.BigInteger,
}


def upgrade() -> None:
    connection = op.get_bind()
    announce(connection)
    with _alterable(["runs", "results"]):
        for name, kind in _ADDED.items():
            op.add_column("runs", sa.Column(name, kind))
        op.add_column("results", sa.Column("unit", sa.Text))
        _fill(connection)
    unit = ["unit", "plan", "population", "sequence"]
    for table, indexed in (("runs", unit), ("results", [*unit, "outcome", "started"])):
        op.drop_index(f"{table}_by_unit", table)
        op.create_index(f"{table}_by_unit", table, indexed)
        # An older looprig that already has the store open must not add a run that belongs to no unit.
        if connection.dialect.name == "postgresql":
            op.create_check_constraint(f"{table}_of_unit", table, "unit IS NOT NULL")
        else:
            op.execute(
                f"CREATE TRIGGER {table}_of_unit BEFORE INSERT ON {table} WHEN NEW.unit IS NULL "
                "BEGIN SELECT RAISE(ABORT, 'a newer looprig has upgraded this store'); END"
            )
    op.create_index("runs_by_order", "runs", ["order_number", "sequence"])
    op.create_index("runs_by_revision", "runs", ["plan", "revision", "simulated", "sequence"])
    _table(
        "decisions",
        ["sha256"],
        *_texts("sha256", "kind", "subject", "body"),
        sa.Column("number", sa.Integer, nullable=False),
        clustered=False,
    )
    op.create_index("decisions_by_subject", "decisions", ["subject", "number"])


def _fill(connection: sa.Connection) -> None:
    """From the record that each run began with. Where that can't be read, only the unit is known."""
    for table in (runs, results):
        found = connection.execute(sa.select(*table.c["run_id", "serial"])).all()
        update = sa.update(table).where(table.c.run_id == sa.bindparam("id"))
        for first in range(0, len(found), _BATCH_RUNS):
            values = []
            for run_id, serial in found[first : first + _BATCH_RUNS]:
                row = dict.fromkeys(_ADDED if table is runs else ()) | {"unit": folded(str(serial))}
                if table is runs:
                    with suppress(Damaged):
                        row = rows.job_columns(rows.stored(connection, run_id, final=False)[0])
                values.append(row | {"id": run_id})
            connection.execute(update, values)
