"""Seals: how a row of the search tables is known to agree with its run's record, without reading the record.

A row is made from the record and sealed with a CRC-32 of its columns. One that no longer fits its seal is
damaged. A store that could not be upgraded has no seals, so there each row is compared with the record itself.
"""

import zlib
from collections.abc import Iterable, Mapping
from datetime import UTC, datetime
from typing import Any

from sqlalchemy import Column, Table, text

from reports.store import schema

Row = dict[str, Any]

_SHARED = ("run_id", "sequence", "station", "serial", "plan", "population", "started")
# Stored seals depend on these columns and their order.
SEALED = {
    schema.runs: (*_SHARED, "serial_folded", "operator", "simulated", "replay_of"),
    schema.results: (*_SHARED, "finished", "outcome", "failures", "record_sha256"),
    schema.measurements: ("run_id", "name", "value", "low", "high", "verdict"),
}
JOB = ("run_id", "unit", "order_number", "part", "lot", "revision", "retest_of", "plan_changed")


def _suspect_result() -> str:
    """`seal_of` in SQLite's own terms, for a row of `results`. A blob prints as text does, but sorts after it."""
    names = [f"results.{name}" for name in SEALED[schema.results]]
    times = ("results.started", "results.finished")
    form = "\x1f".join("%s+00\\:00" if name in times else "%s" for name in names)
    values = ", ".join(f"replace({name}, '.000000', '')" if name in times else name for name in names)
    return (
        f"(results.seal IS NOT crc32(CAST(printf('{form}', {values}) AS BLOB)) "
        f"OR max({', '.join(names)}) >= x'')"
    )


RESULT_IS_SUSPECT = text(_suspect_result())


def columns(table: Table) -> list[Column[Any]]:
    """The sealed columns, followed by the seal."""
    return [table.c[name] for name in (*SEALED[table], "seal")]


def seal_of(values: Iterable[object]) -> int:
    """`values` are a row's sealed columns, as the database returns them."""
    return zlib.crc32("\x1f".join(map(str, values)).encode("utf-8"))


def sealed(table: Table, row: Mapping[str, Any]) -> Row:
    return {**row, "seal": seal_of(_as_returned(row[name]) for name in SEALED[table])}


def job_seal(row: Mapping[str, Any]) -> int:
    """The second seal of a row of `runs`. A row without one is of an older store, and says nothing of its job."""
    return seal_of(_as_returned(row[name]) for name in JOB)


def _as_returned(value: object) -> object:
    if isinstance(value, str):
        return schema.storable(value)
    if isinstance(value, datetime):
        return value.astimezone(UTC)
    if isinstance(value, float):
        return float(value) + 0.0  # SQLite drops the sign of a zero
    return value
