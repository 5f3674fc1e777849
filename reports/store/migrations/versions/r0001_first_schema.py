"""The first schema: seven tables that can only be added to."""

from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None

REFUSAL = "looprig records are never altered or deleted"


def _texts(*names: str) -> list[sa.Column[Any]]:
    return [sa.Column(name, sa.Text, nullable=False) for name in names]


def _table(name: str, key: list[str], *columns: sa.Column[Any], clustered: bool = True) -> None:
    # Unless the key comes first, SQLite 3.40's integrity check reports NULLs that are not there.
    ordered = sorted(columns, key=lambda column: column.name not in key)
    op.create_table(name, *ordered, sa.PrimaryKeyConstraint(*key), sqlite_with_rowid=not clustered)
    if op.get_bind().dialect.name == "postgresql":
        op.execute(
            f"CREATE TRIGGER {name}_kept BEFORE UPDATE OR DELETE OR TRUNCATE ON {name} "
            "FOR EACH STATEMENT EXECUTE FUNCTION looprig_refuse()"
        )
        return
    refuse = f"BEGIN SELECT RAISE(ABORT, '{REFUSAL}'); END"
    for verb in ("update", "delete"):
        op.execute(f"CREATE TRIGGER {name}_no_{verb} BEFORE {verb} ON {name} {refuse}")
    # SQLite's REPLACE removes the old row without firing the trigger on DELETE.
    same = " AND ".join(f'"{column}" = NEW."{column}"' for column in key)
    op.execute(
        f"CREATE TRIGGER {name}_no_replace BEFORE INSERT ON {name} "
        f"WHEN EXISTS (SELECT 1 FROM {name} WHERE {same}) {refuse}"
    )


def upgrade() -> None:
    if op.get_bind().dialect.name == "postgresql":
        op.execute(
            "CREATE FUNCTION looprig_refuse() RETURNS trigger LANGUAGE plpgsql "
            f"AS $$ BEGIN RAISE EXCEPTION '{REFUSAL}'; END $$"
        )
    _table(
        "runs",
        ["run_id"],
        *_texts("run_id", "station", "serial", "serial_folded", "plan", "operator", "population"),
        sa.Column("simulated", sa.Boolean, nullable=False),
        sa.Column("replay_of", sa.Text),
        sa.Column("started", sa.DateTime, nullable=False),
    )
    op.create_index("runs_by_time", "runs", ["started", "run_id"])
    op.create_index("runs_by_unit", "runs", ["serial", "plan", "population", "started"])
    _table(
        "results",
        ["run_id"],
        *_texts("run_id", "station", "serial", "plan", "population", "outcome"),
        sa.Column("started", sa.DateTime, nullable=False),
        sa.Column("finished", sa.DateTime, nullable=False),
    )
    op.create_index("results_by_unit", "results", ["serial", "plan", "population", "started", "outcome"])
    _table(
        "records",
        ["run_id", "final"],
        *_texts("run_id", "sha256"),
        sa.Column("final", sa.Boolean, nullable=False),
        sa.Column("body", sa.LargeBinary, nullable=False),
        clustered=False,
    )
    _table(
        "measurements",
        ["name", "run_id"],
        *_texts("name", "run_id", "verdict"),
        *(sa.Column(name, sa.Double) for name in ("value", "low", "high")),
    )
    failed = sa.text("verdict = 'FAIL'")
    op.create_index(
        "measurements_failed",
        "measurements",
        ["verdict", "run_id", "name"],
        sqlite_where=failed,
        postgresql_where=failed,
    )
    _table(
        "measurands",
        ["population", "plan", "name"],
        *_texts("population", "plan", "name", "procedure", "title", "unit"),
    )
    _table(
        "captures",
        ["run_id", "sequence"],
        *_texts("run_id", "name", "file", "sha256"),
        sa.Column("sequence", sa.Integer, nullable=False, autoincrement=False),
    )
    _table(
        "certificates",
        ["run_id", "edition"],
        *_texts("run_id", "approver", "reason", "file", "sha256"),
        sa.Column("edition", sa.Integer, nullable=False, autoincrement=False),
        sa.Column("issued", sa.DateTime, nullable=False),
    )
