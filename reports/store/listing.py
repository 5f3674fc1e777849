"""Reading the search tables, with every row checked against its run's record."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

from sqlalchemy import ColumnElement, Connection, Table, func, select

from reports.errors import Damaged
from reports.store import history, rows, seals
from reports.store.history import DAMAGED, Query, RunSummary, folded
from reports.store.schema import measurements, results, runs

_NAMED_AT_MOST = 5


def damage(run_ids: Sequence[str]) -> Damaged:
    named = ", ".join(run_ids[:_NAMED_AT_MOST])
    more = f" and {len(run_ids) - _NAMED_AT_MOST} more" if len(run_ids) > _NAMED_AT_MOST else ""
    return Damaged(
        f"The store is damaged: what it lists of run {named}{more} does not match the record. "
        "Run `looprig store rebuild` at its station."
    )


def is_sound(connection: Connection, table: Table, row: Sequence[Any]) -> bool:
    """`row` holds `seals.columns(table)`."""
    *values, seal = row
    if seal is None:
        seal = _seal_from_record(connection, table, dict(zip(seals.SEALED[table], values, strict=True)))
    return bool(seal == seals.seal_of(values))


def require_sound(connection: Connection, table: Table, found: Iterable[Sequence[Any]]) -> None:
    if damaged := sorted({row[0] for row in found if not is_sound(connection, table, row)}):
        raise damage(damaged)


def require_sound_results(connection: Connection, scope: Sequence[ColumnElement[bool]]) -> None:
    """Check each row of `results` in scope. SQLite sets aside those that fit their seals without handing them over."""
    found = select(*seals.columns(results)).where(*scope)
    if connection.dialect.name == "sqlite":
        found = found.where(seals.RESULT_IS_SUSPECT)
    require_sound(connection, results, connection.execute(found).all())
    # `unit` has no seal, since it follows from the serial.
    unusual = select(*results.c["run_id", "serial", "unit"]).where(
        *scope, results.c.unit != func.lower(results.c.serial), results.c.unit != results.c.serial
    )
    if damaged := [row.run_id for row in connection.execute(unusual) if row.unit != folded(row.serial)]:
        raise damage(damaged)


def _seal_from_record(connection: Connection, table: Table, row: seals.Row) -> int | None:
    try:
        record, sha256 = rows.stored(connection, row["run_id"], final=table is not runs)
    except Damaged:
        return None
    if table is measurements:
        same = (each for each in rows.measurement_rows(record) if each["name"] == row["name"])
        return next((each["seal"] for each in same), None)
    if table is runs:
        return int(rows.start_row(record, row["sequence"])["seal"])
    return int(rows.end_row(record, row["sequence"], sha256)["seal"])


def summaries(connection: Connection, query: Query) -> list[RunSummary]:
    """The query's page. A run whose rows do not match its record has the outcome DAMAGED."""
    found, split = [], len(seals.columns(runs))
    job_from = split + len(seals.columns(results))
    for *listed, job_seal, sha256, attempt, approver, disposition in connection.execute(
        history.summaries(query)
    ).all():
        start_row, end_row = listed[:split], listed[split:job_from]
        job = dict(zip(seals.JOB, listed[job_from:], strict=True))
        if job_seal is None:  # an older store, which is only being read
            with suppress(Damaged):
                job |= rows.job_columns(rows.stored(connection, start_row[0], final=False)[0])
        start = dict(zip(seals.SEALED[runs], start_row, strict=False))
        end = dict(zip(seals.SEALED[results], end_row, strict=False))
        summary = RunSummary(
            **_described(start | job),
            outcome=end["outcome"] or "RUNNING",
            finished=end["finished"],
            attempt=attempt,
            approver=approver,
            concession=disposition == "concession",
        )
        if not (
            end["record_sha256"] == sha256
            and job_seal in (None, seals.job_seal(job))
            and is_sound(connection, runs, start_row)
            and (
                is_sound(connection, results, end_row)
                if end["run_id"]
                else _can_end(connection, summary.run_id)
            )
        ):
            summary = _damaged(connection, summary, final=sha256 is not None)
        found.append(summary)
    return found


def _can_end(connection: Connection, run_id: str) -> bool:
    """A run that was cut off is closed from the record that it began with."""
    try:
        rows.body(connection, run_id, final=False)
    except Damaged:
        return False
    return True


def _described(start: seals.Row) -> seals.Row:
    said = {name: start[name] for name in seals.SEALED[runs] if name not in ("sequence", "serial_folded")}
    job = {"order": start["order_number"] or "", "part": start["part"] or "", "lot": start["lot"] or ""}
    return said | job | {"retest_of": start["retest_of"], "plan_changed": bool(start["plan_changed"])}


def _damaged(connection: Connection, listed: RunSummary, *, final: bool) -> RunSummary:
    """The run as its record describes it, if that can still be read."""
    try:
        record, _ = rows.stored(connection, listed.run_id, final=final)
    except Damaged:
        return replace(listed, outcome=DAMAGED)
    return replace(listed, **_described(rows.start_row(record, 0)), finished=record.finished, outcome=DAMAGED)
