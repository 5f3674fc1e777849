"""The store's tables, the same on SQLite and PostgreSQL.

Rows are only ever added. Every key is natural, so rows from many stations merge without renumbering.
`records` is the evidence; `runs`, `results` and `measurements` repeat parts of it for searching, each row
under a seal (`reports.store.seals`). Runs are ordered by `sequence`, never by the clock: a data folder counts them
as they begin, and `reports.sync.order` places them in the shared store.
"""

from collections.abc import Callable
from datetime import UTC, datetime
from typing import Any

from sqlalchemy import (
    BigInteger,
    Boolean,
    Column,
    DateTime,
    Dialect,
    Double,
    Index,
    Integer,
    LargeBinary,
    MetaData,
    Table,
    Text,
    TypeDecorator,
    text,
)

REVISION = "0003"


class Moment(TypeDecorator[datetime]):
    """Stored as UTC. A time without a zone is taken as local."""

    impl = DateTime
    cache_ok = True

    def process_bind_param(self, value: datetime | None, dialect: Dialect) -> datetime | None:
        return value and value.astimezone(UTC).replace(tzinfo=None)

    def result_processor(self, dialect: Dialect, coltype: Any) -> Callable[[Any], datetime | None]:
        return _moment


def _moment(value: Any) -> datetime | None:
    """SQLite gives text. Damaged text reads as a time that fits no seal, and so stops no other row."""
    if value is None or isinstance(value, datetime):
        return value and value.replace(tzinfo=UTC)
    try:
        return datetime.fromisoformat(f"{value}+00:00")
    except ValueError:
        return datetime(1980, 1, 1, tzinfo=UTC)


def storable(value: str) -> str:
    """Spell out NUL and lone surrogates, which a database's text can't hold. Records keep the original."""
    return value.replace("\0", "\\x00").encode("utf-8", "backslashreplace").decode("utf-8")


class Words(TypeDecorator[str]):
    """Any Python text."""

    impl = Text
    cache_ok = True

    def process_bind_param(self, value: str | None, dialect: Dialect) -> str | None:
        return value and storable(value)


metadata = MetaData()

# One row from the moment a run starts.
runs = Table(
    "runs",
    metadata,
    Column("run_id", Words, primary_key=True),
    Column("station", Words, nullable=False),
    Column("serial", Words, nullable=False),
    Column("serial_folded", Words, nullable=False),
    Column("plan", Words, nullable=False),
    Column("operator", Words, nullable=False),
    Column("population", Words, nullable=False),
    Column("simulated", Boolean, nullable=False),
    Column("replay_of", Words),
    Column("started", Moment, nullable=False),
    Column("sequence", BigInteger),
    Column("seal", BigInteger),
    # These have a seal of their own. `unit` is the folded serial, except in an older store that is only read.
    Column("unit", Words),
    Column("order_number", Words),
    Column("part", Words),
    Column("lot", Words),
    Column("revision", Words),
    Column("retest_of", Words),
    Column("plan_changed", Boolean),
    Column("job_seal", BigInteger),
    Index("runs_by_order", "order_number", "sequence"),
    Index("runs_by_revision", "plan", "revision", "simulated", "sequence"),
    Index("runs_in_order", "sequence", "run_id"),
    Index("runs_by_time", "started", "run_id"),
    Index("runs_by_unit", "unit", "plan", "population", "sequence"),
    sqlite_with_rowid=False,
)

# One row when it ends. The columns shared with `runs` let the quality figures do without a join.
results = Table(
    "results",
    metadata,
    Column("run_id", Words, primary_key=True),
    Column("station", Words, nullable=False),
    Column("serial", Words, nullable=False),
    Column("plan", Words, nullable=False),
    Column("population", Words, nullable=False),
    Column("started", Moment, nullable=False),
    Column("finished", Moment, nullable=False),
    Column("outcome", Words, nullable=False),
    Column("sequence", BigInteger),
    Column("failures", Integer),  # how many of its measurements failed
    Column("record_sha256", Words),
    Column("seal", BigInteger),
    Column("unit", Words),
    Index("results_by_unit", "unit", "plan", "population", "sequence", "outcome", "started"),
    sqlite_with_rowid=False,
)

# The record as it began and as it ended: JSON, compressed with zlib, and the SHA-256 of the JSON.
records = Table(
    "records",
    metadata,
    Column("run_id", Words, primary_key=True),
    Column("final", Boolean, primary_key=True),
    Column("sha256", Words, nullable=False),
    Column("body", LargeBinary, nullable=False),
)

# Keyed by name first, so that one measurement's whole history lies together on disk.
measurements = Table(
    "measurements",
    metadata,
    Column("name", Words, primary_key=True),
    Column("run_id", Words, primary_key=True),
    Column("value", Double),
    Column("low", Double),
    Column("high", Double),
    Column("verdict", Words, nullable=False),
    Column("seal", BigInteger),
    Index(
        "measurements_failed",
        "verdict",
        "run_id",
        "name",
        sqlite_where=text("verdict = 'FAIL'"),
        postgresql_where=text("verdict = 'FAIL'"),
    ),
    sqlite_with_rowid=False,
)

# Which measurements each plan has ever given, as first described.
measurands = Table(
    "measurands",
    metadata,
    Column("population", Words, primary_key=True),
    Column("plan", Words, primary_key=True),
    Column("name", Words, primary_key=True),
    Column("procedure", Words, nullable=False),
    Column("title", Words, nullable=False),
    Column("unit", Words, nullable=False),
    sqlite_with_rowid=False,
)

# Here and below, `file` is relative to the data folder, with forward slashes.
captures = Table(
    "captures",
    metadata,
    Column("run_id", Words, primary_key=True),
    Column("sequence", Integer, primary_key=True, autoincrement=False),
    Column("name", Words, nullable=False),
    Column("file", Words, nullable=False),
    Column("sha256", Words, nullable=False),
    sqlite_with_rowid=False,
)

certificates = Table(
    "certificates",
    metadata,
    Column("run_id", Words, primary_key=True),
    Column("edition", Integer, primary_key=True, autoincrement=False),
    Column("issued", Moment, nullable=False),
    Column("approver", Words, nullable=False),
    Column("reason", Words, nullable=False),
    Column("file", Words, nullable=False),
    Column("sha256", Words, nullable=False),
    sqlite_with_rowid=False,
)

# `body` is a `reports.store.decisions.Decision` as JSON, and the other columns are made from it.
decisions = Table(
    "decisions",
    metadata,
    Column("sha256", Words, primary_key=True),
    Column("kind", Words, nullable=False),
    Column("subject", Words, nullable=False),
    Column("number", Integer, nullable=False),
    Column("body", Words, nullable=False),
    Index("decisions_by_subject", "subject", "number"),
)
