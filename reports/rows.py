"""A record as rows of the store's tables, and back."""

import hashlib
import json
import zlib
from collections import Counter
from collections.abc import Sequence
from typing import Any

from pydantic import ValidationError
from sqlalchemy import Connection, insert, select

from reports import schema
from reports.errors import Damaged, StoreError
from reports.history import folded, population
from reports.record import RECORD_FORMAT, Record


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


def read(run_id: str, body: bytes, sha256: str) -> Record:
    try:
        data = zlib.decompress(body)
        if hashlib.sha256(data).hexdigest() != sha256:
            raise ValueError("it does not match its checksum")
        return from_json(data)
    except (zlib.error, ValueError) as error:
        raise Damaged(f"The record of run {run_id} can't be read: {error}.") from error


def _contradiction(record: Record) -> str | None:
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
        assert each.value is not None
        if (each.low is not None and each.value < each.low) or (
            each.high is not None and each.value > each.high
        ):
            return f"it says PASS but {each.name} is outside its limits"
    return None


def _add_record(connection: Connection, record: Record, *, final: bool) -> None:
    try:
        data = to_json(record)
        problem = _contradiction(from_json(data))  # what can't be read back must not be written
    except ValueError as error:
        problem = str(error)
    if problem:
        raise StoreError(f"The record of run {record.run_id} was not saved: {problem}.")
    row = {"sha256": hashlib.sha256(data).hexdigest(), "body": zlib.compress(data, 3)}
    connection.execute(insert(schema.records), {"run_id": record.run_id, "final": final, **row})


def identity(record: Record) -> dict[str, Any]:
    """The columns that `runs` and `results` share."""
    return {
        "run_id": record.run_id,
        "station": record.site.station,
        "serial": record.job.serial,
        "plan": record.plan_name,
        "population": population(record),
        "started": record.started,
    }


def add_start(connection: Connection, record: Record) -> None:
    _add_record(connection, record, final=False)
    row = {
        "serial_folded": folded(record.job.serial),
        "operator": record.job.operator,
        "simulated": record.is_simulated,
        "replay_of": record.replay_of,
    }
    connection.execute(insert(schema.runs), identity(record) | row)


def add_end(connection: Connection, record: Record) -> None:
    _add_record(connection, record, final=True)
    row = {"finished": record.finished, "outcome": record.outcome}
    connection.execute(insert(schema.results), identity(record) | row)
    add_measurements(connection, [record])


def add_measurements(connection: Connection, records: Sequence[Record]) -> None:
    judged, described = {"name", "value", "low", "high", "verdict"}, {"name", "procedure", "title", "unit"}
    values = [{"run_id": r.run_id, **m.model_dump(include=judged)} for r in records for m in r.measurements]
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
