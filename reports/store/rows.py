"""A record as rows of the store's tables, and back."""

import hashlib
import json
import math
import zlib
from collections import Counter
from collections.abc import Sequence
from typing import Any

from pydantic import ValidationError
from sqlalchemy import Connection, insert, select

from reports.errors import Damaged, StoreError
from reports.record import RECORD_FORMAT, Record
from reports.store import schema, seals
from reports.store.history import folded, population
from reports.store.seals import Row, sealed


def to_json(record: Record) -> bytes:
    """The record's one serial form, which is stored, hashed and embedded in certificates."""
    return json.dumps(record.model_dump(mode="json"), separators=(",", ":")).encode("ascii")


def from_json(data: bytes) -> Record:
    """Raises `ValueError` with a short reason."""
    content = json.loads(data)
    if isinstance(content, dict) and content.get("format", RECORD_FORMAT) != RECORD_FORMAT:
        raise ValueError(f"it has format {content['format']}, which needs a newer looprig")
    try:
        return Record.model_validate(content)
    except ValidationError as error:
        first = error.errors()[0]
        raise ValueError(f"{'.'.join(map(str, first['loc']))}: {first['msg']}") from error


def unpacked(run_id: str, body: bytes, sha256: str) -> bytes:
    """A stored record's JSON, checked."""
    try:
        data = zlib.decompress(body)
    except (zlib.error, TypeError) as error:
        raise Damaged(f"The record of run {run_id} can't be read: {error}.") from error
    if hashlib.sha256(data).hexdigest() != sha256:
        raise Damaged(f"The record of run {run_id} can't be read: it does not match its checksum.")
    return data


def parsed(run_id: str, data: bytes) -> Record:
    try:
        record = from_json(data)
        if record.run_id != run_id:
            raise ValueError(f"it is that of run {record.run_id}")
        return record
    except ValueError as error:
        raise Damaged(f"The record of run {run_id} can't be read: {error}.") from error


def read(run_id: str, body: bytes, sha256: str) -> Record:
    return parsed(run_id, unpacked(run_id, body, sha256))


def stored(connection: Connection, run_id: str, *, final: bool) -> tuple[Record, str]:
    """The record that a run ended or began with, and its checksum."""
    packed, sha256 = _row(connection, run_id, final)
    return read(run_id, packed, sha256), sha256


def body(connection: Connection, run_id: str, *, final: bool) -> bytes:
    """The same record, checked but still compressed."""
    packed, sha256 = _row(connection, run_id, final)
    unpacked(run_id, packed, sha256)
    return packed


def _row(connection: Connection, run_id: str, final: bool) -> tuple[bytes, str]:
    wanted = select(*schema.records.c["body", "sha256"]).filter_by(run_id=run_id, final=final)
    if (found := connection.execute(wanted).first()) is None:
        raise Damaged(f"The record of run {run_id} is missing. `looprig store check` says what to do.")
    return found.body, found.sha256


def opening_of(record: Record) -> Record:
    """Stands in for the record that a finished run began with, where that is lost."""
    unknown: dict[str, Any] = {
        name: [] for name in ("measurements", "self_test", "sections", "steps", "diagnoses")
    }
    return record.model_copy(
        update=unknown | {"outcome": None, "finished": None, "message": "", "openhtf": {}}
    )


def contradiction(record: Record) -> str | None:
    """Why the record must not be stored, if it must not."""
    repeated = [name for name, count in Counter(m.name for m in record.measurements).items() if count > 1]
    if repeated:
        return f"it has two measurements named {repeated[0]}"
    if record.outcome != "PASS":
        return None
    if not record.measurements:
        return "it says PASS but has no measurements"
    for each in (*record.measurements, *record.self_test):
        if each.verdict != "PASS" or each.value is None:
            return f"it says PASS but {each.name} did not pass"
    for each in record.measurements:
        low, high = -math.inf if each.low is None else each.low, math.inf if each.high is None else each.high
        if (each.low, each.high) != (None, None) and (each.number is None or not low <= each.number <= high):
            return f"it says PASS but {each.name} is outside its limits"
    return None


def _add_record(connection: Connection, record: Record, *, final: bool) -> Row:
    try:
        data = to_json(record)
        problem = contradiction(from_json(data))  # what can't be read back must not be written
    except ValueError as error:
        problem = str(error)
    if problem:
        raise StoreError(f"The record of run {record.run_id} was not saved: {problem}.")
    sha256 = hashlib.sha256(data).hexdigest()
    row = {"run_id": record.run_id, "final": final, "sha256": sha256, "body": zlib.compress(data, 3)}
    connection.execute(insert(schema.records), row)
    return row


def identity(record: Record) -> dict[str, Any]:
    """The columns that `runs` and `results` share."""
    return {
        "run_id": record.run_id,
        "station": record.site.station,
        "serial": record.job.serial,
        "unit": folded(record.job.serial),
        "plan": record.plan_name,
        "population": population(record),
        "started": record.started,
    }


def job_columns(record: Record) -> Row:
    """The columns of `runs` that schema 0003 added."""
    row = {
        "unit": folded(record.job.serial),
        "order_number": record.job.order,
        "part": record.job.part,
        "lot": record.job.lot,
        "revision": record.plan_revision,
        "retest_of": record.retest and record.retest.of,
        "plan_changed": bool(record.control and record.control.changed),
    }
    return row | {"job_seal": seals.job_seal(row | {"run_id": record.run_id})}


def start_row(record: Record, sequence: int) -> Row:
    """The row of `runs`, from the record that the run began with."""
    row = {
        "sequence": sequence,
        "serial_folded": folded(record.job.serial),
        "operator": record.job.operator,
        "simulated": record.is_simulated,
        "replay_of": record.replay_of,
    }
    return sealed(schema.runs, identity(record) | job_columns(record) | row)


def end_row(record: Record, sequence: int, sha256: str) -> Row:
    """The row of `results`, from the final record and its checksum."""
    row = {
        "sequence": sequence,
        "finished": record.finished,
        "outcome": record.outcome,
        "failures": sum(each.verdict == "FAIL" for each in record.measurements),
        "record_sha256": sha256,
    }
    return sealed(schema.results, identity(record) | row)


def measurement_rows(record: Record) -> list[Row]:
    """A result that a retest took over is listed only under the run that measured it."""
    carried = record.retest.carried if record.retest else {}
    return [
        sealed(
            schema.measurements,
            {"run_id": record.run_id, "name": each.name, "value": each.number}
            | {"low": each.low, "high": each.high, "verdict": each.verdict},
        )
        for each in record.measurements
        if each.name not in carried
    ]


def add_start(connection: Connection, record: Record, sequence: int) -> bytes:
    """Returns the record as stored."""
    row = _add_record(connection, record, final=False)
    connection.execute(insert(schema.runs), start_row(record, sequence))
    return bytes(row["body"])


def add_end(connection: Connection, record: Record) -> tuple[Row, bytes]:
    """Returns the row of `results`, and the record as stored."""
    row = _add_record(connection, record, final=True)
    sequence = connection.execute(select(schema.runs.c.sequence).filter_by(run_id=record.run_id)).scalar_one()
    end = end_row(record, sequence, row["sha256"])
    connection.execute(insert(schema.results), end)
    add_measurements(connection, [record])
    return end, row["body"]


def add_measurements(connection: Connection, records: Sequence[Record]) -> None:
    described = {"name", "procedure", "title", "unit"}
    values = [row for record in records for row in measurement_rows(record)]
    if not values:
        return
    connection.execute(insert(schema.measurements), values)
    known: dict[tuple[str, str], set[str]] = {}
    new = []
    for record in records:
        key = (population(record), record.plan_name)
        group = {"population": key[0], "plan": key[1]}
        if key not in known:
            known[key] = set(connection.scalars(select(schema.measurands.c.name).filter_by(**group)))
        new += [
            group | m.model_dump(include=described) for m in record.measurements if m.name not in known[key]
        ]
        known[key].update(m.name for m in record.measurements)
    if new and connection.dialect.name == "postgresql":  # where another station may be adding them too
        from sqlalchemy.dialects import postgresql

        new.sort(key=lambda each: each["name"])
        connection.execute(postgresql.insert(schema.measurands).on_conflict_do_nothing(), new)
    elif new:
        connection.execute(insert(schema.measurands), new)
