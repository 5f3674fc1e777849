"""Reading an older store that cannot be upgraded: a read-only folder, or a server account that only reads."""

from typing import Any

from sqlalchemy import Connection, event, text

FIRST, SECOND = "0001", "0002"


def added_columns(dialect: str, tables: str = "") -> dict[str, dict[str, str]]:
    """By table, the SQL that works out each column of schema 0002 but the seal, for a row named `old`.

    SQLite numbered the records as it wrote them, so the true order is known. A server knows only the times.
    `tables` is put before each table's name.
    """
    if dialect == "sqlite":
        sequence = f"coalesce((SELECT min(rowid) FROM {tables}records WHERE run_id = old.run_id), 0)"
    else:
        sequence = "CAST(extract(epoch FROM old.started) * 1000000 AS bigint)"
    failures = f"(SELECT count(*) FROM {tables}measurements WHERE verdict = 'FAIL' AND run_id = old.run_id)"
    sha256 = f"(SELECT sha256 FROM {tables}records WHERE run_id = old.run_id AND final)"
    return {
        "runs": {"sequence": sequence},
        "results": {"sequence": sequence, "failures": failures, "record_sha256": sha256},
        "measurements": {},
    }


def read_as_current(connection: Connection, revision: str) -> None:
    """Put the missing columns before each query, as common table expressions. Those need no privilege."""
    dialect, tables = connection.dialect.name, "main."
    if dialect != "sqlite":
        home = "SELECT relnamespace::regnamespace::text FROM pg_class WHERE oid = 'runs'::regclass"
        tables = f"{connection.scalar(text(home))}."
    text_, number = "CAST(NULL AS text)", "CAST(NULL AS bigint)"
    job = dict.fromkeys(("order_number", "part", "lot", "revision", "retest_of"), text_)
    missing = {
        "runs": job | {"unit": "old.serial", "plan_changed": "CAST(NULL AS boolean)", "job_seal": number},
        "results": {"unit": "old.serial"},
    }
    if revision == FIRST:
        for table, added in added_columns(dialect, tables).items():
            missing[table] = missing.get(table, {}) | added | {"seal": number}
    views = [
        f"{table} AS NOT MATERIALIZED (SELECT old.*, {_listed(added)} FROM {tables}{table} AS old)"
        for table, added in missing.items()
    ]
    none = dict.fromkeys(("sha256", "kind", "subject", "body"), text_) | {"number": number}
    views.append(f"decisions AS (SELECT {_listed(none)} WHERE 1 = 0)")

    @event.listens_for(connection, "before_cursor_execute", retval=True)
    def add_views(_link: Any, _cursor: Any, statement: str, parameters: Any, *_: Any) -> tuple[str, Any]:
        reads = statement.startswith("SELECT")
        return f"WITH {', '.join(views)} {statement}" if reads else statement, parameters


def _listed(columns: dict[str, str]) -> str:
    return ", ".join(f"{sql} AS {name}" for name, sql in columns.items())
