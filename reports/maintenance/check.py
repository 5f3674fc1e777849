"""Reading everything in a data folder against its checksums. Nothing is changed, and testing can go on."""

import hashlib
import json
import sqlite3
from collections.abc import Callable, Iterator
from contextlib import closing
from pathlib import Path

from sqlalchemy import Connection, Table, bindparam, func, select

from reports import changes
from reports.chain import Entry, content
from reports.errors import Damaged, StoreError
from reports.signing import keys
from reports.store import DATABASE_FILE, Store, decisions, folders, rows, schema, seals
from reports.store.folders import CaptureFile
from reports.store.history import DAMAGED
from reports.store.schema import captures, certificates, measurements, records, results, runs

Report = Callable[[str], None]

_PAGE_RUNS = 200
_REBUILD = "Run `looprig store rebuild`."
_RESTORE = "Take it from a backup."
_OF_RUN = {
    table: select(table).where(table.c.run_id == bindparam("run_id")).order_by(*table.primary_key)
    for table in (runs, results, records, captures, certificates)
}
_MEASURED = select(measurements).where(
    measurements.c.run_id == bindparam("run_id"), measurements.c.name.in_(bindparam("names", expanding=True))
)


def check(data: Path, report: Report) -> int:
    """Give each problem to `report`, as a sentence that names the file. Returns the number of runs read."""
    _check_other_files(data, report)
    try:
        with Store(data, create=False) as store:
            return _check_store(store, report)
    except StoreError as error:
        report(str(error))
        return 0


def run_rows(connection: Connection, table: Table, run_id: str) -> list[seals.Row]:
    return [dict(row) for row in connection.execute(_OF_RUN[table], {"run_id": run_id}).mappings()]


def listed_runs(store: Store) -> Iterator[str]:
    """Every run that any of the main tables names, in short reads that hold up no test."""
    last = ""
    while True:
        found: set[str] = set()
        with store.database.reading() as connection:
            for table in (runs, results, records):
                page = select(table.c.run_id).where(table.c.run_id > last).order_by(table.c.run_id)
                found.update(map(str, connection.scalars(page.distinct().limit(_PAGE_RUNS))))
        if not found:
            return
        *_, last = page_ids = sorted(found)[:_PAGE_RUNS]
        yield from page_ids


def _check_store(store: Store, report: Report) -> int:
    try:
        store.database.require_intact()
    except StoreError as error:
        report(str(error))
    count = 0
    for run_id in listed_runs(store):
        count += 1
        try:
            for problem in _run_problems(store, run_id):
                report(f"Run {run_id}: {problem}")
        except StoreError as error:
            report(f"Run {run_id}: {error}")
    for run_id in folders.run_ids(store.folder):
        if not store.holds(run_id):
            report(f"{store.folder / folders.run_folder(run_id)} is not in the database. {_REBUILD}")
    if store.database.has_ledger:
        _check_ledger(store, report)
    return count


def _run_problems(store: Store, run_id: str) -> Iterator[str]:
    with store.database.reading() as connection:
        connection.exec_driver_sql("BEGIN")  # so that a run which is ending is seen before or after
        found = {table: run_rows(connection, table, run_id) for table in _OF_RUN}
    if any(row["outcome"] == DAMAGED for row in found[results]):
        yield f"Its record was lost. Put its folder back from a backup. {_REBUILD}"
        return
    try:
        if not _rows_fit(store, run_id, found):
            yield f"What {store.database.name} lists of it does not match its record. {_REBUILD}"
    except Damaged as error:
        yield f"In {store.database.name}: {error} {_REBUILD}"
    files = {row["file"]: row["sha256"] for row in found[captures]}
    if store.database.has_ledger and found[results]:
        try:
            copy = folders.read_copy(store.folder, run_id)
            files |= copy.contents.raw
            listed = [CaptureFile.model_construct(**row) for row in found[captures]]
            end = found[results][0]
            if (end["record_sha256"], end["sequence"], listed) != (
                hashlib.sha256(copy.final or b"").hexdigest(),
                copy.contents.sequence,
                copy.contents.captures,
            ):
                path = store.folder / folders.run_folder(run_id) / folders.COPY_FILE
                yield f"{path} and {store.database.name} differ. {_REBUILD}"
        except Damaged as error:
            yield f"{error} {_REBUILD}"
    if folders.pruned_on(store.folder, run_id):
        files = {}
    elif (note := store.folder / folders.run_folder(run_id) / folders.PRUNED_FILE).exists():
        yield f"{note} is damaged. Prune again."
        files = {}
    for file, sha256 in (files | {row["file"]: row["sha256"] for row in found[certificates]}).items():
        path = store.folder / str(file)
        try:
            if folders.file_sha256(path) != sha256:
                yield f"{path} does not match its checksum. {_RESTORE}"
        except (OSError, ValueError) as error:
            if file not in files or not folders.pruned_on(store.folder, run_id):  # unless pruned just now
                yield f"{path} can't be read: {getattr(error, 'strerror', error)}. {_RESTORE}"


def _rows_fit(store: Store, run_id: str, found: dict[Table, list[seals.Row]]) -> bool:
    """Whether the search tables hold exactly the rows that the run's records give."""
    stored = {row["final"]: (rows.read(run_id, row["body"], row["sha256"]), row) for row in found[records]}
    if False not in stored or not found[runs] or (True in stored) != bool(found[results]):
        return False
    sequence = found[runs][0]["sequence"]
    expected = {runs: [rows.start_row(stored[False][0], sequence)]}
    start = found[runs][0]
    if start["job_seal"] is not None and {start["job_seal"], seals.job_seal(start)} != {
        expected[runs][0]["job_seal"]
    }:
        return False
    if any(row["unit"] != start["unit"] for row in found[results]):
        return False
    if True in stored:
        record, row = stored[True]
        expected[results] = [rows.end_row(record, sequence, row["sha256"])]
        expected[measurements] = rows.measurement_rows(record)
        names = [each.name for each in record.measurements]
        with store.database.reading() as connection:
            measured = connection.execute(_MEASURED, {"run_id": run_id, "names": names}).mappings()
            found[measurements] = [dict(each) for each in measured]
    return all(
        sorted(seals.sealed(table, row)["seal"] for row in found[table])
        == sorted(row["seal"] for row in made)
        and {row["seal"] for row in found[table]} <= {None, *(row["seal"] for row in made)}
        for table, made in expected.items()
    )


def _check_ledger(store: Store, report: Report) -> None:
    ledger = folders.ledger(store.folder)
    with store.database.paused(), store.database.reading() as connection:
        last = ledger.last()
        lacking = sum(
            connection.scalar(select(func.count()).select_from(table)) or 0
            for table in (results, certificates)
        )
        decided = [dict(row) for row in connection.execute(select(schema.decisions)).mappings()]
    logged = []
    differing: dict[tuple[str, int], None] = {}
    for entry in ledger.entries(lambda problem: report(f"{problem} {_REBUILD}")):
        if last is not None and entry["number"] <= last["number"]:
            if "decision" in entry:
                logged.append(decisions.row_of(entry))
                continue
            key = folders.ledger_key(entry)
            agrees = _agrees(store, content(entry))
            lacking -= agrees is True
            if agrees is False:
                differing[key] = None
            else:
                differing.pop(key, None)
    if {row["sha256"]: row for row in logged} != {row["sha256"]: row for row in decided}:
        report(
            f"{ledger.path} and {store.database.name} differ on a release, repair note, concession or "
            f"signature. {_REBUILD}"
        )
    for run_id, edition in differing:
        what = f"edition {edition} of its certificate" if edition else "its result"
        report(f"Run {run_id}: {ledger.path} and {store.database.name} differ on {what}. {_REBUILD}")
    if lacking > len(differing):
        report(f"{ledger.path} lacks {lacking - len(differing)} of the results and certificates. {_REBUILD}")


def _agrees(store: Store, entry: Entry) -> bool | None:
    """None for a run that was cut off as its result was being stored, and has yet to be closed."""
    run_id, edition = folders.ledger_key(entry)
    with store.database.reading() as connection:
        held = run_rows(connection, certificates if edition else results, run_id)
    if not held and not edition and store.holds(run_id):
        return None
    if any(row.get("outcome") == DAMAGED for row in held):  # reported with the run
        return True
    texts = {key: schema.storable(value) for key, value in entry.items() if isinstance(value, str)}
    return entry | texts in map(folders.ledger_entry, held)


def _check_other_files(data: Path, report: Report) -> None:
    for _ in changes.read(data, report):
        pass
    for path in keys.damaged_files(data):
        report(f"The key file {path} is damaged. {_RESTORE}")
    for path in sorted(data.glob("*.json")):
        try:
            json.loads(path.read_bytes())
        except (OSError, ValueError):
            report(f"{path} is damaged. {_RESTORE}")
    for path in sorted(set(data.glob("*.sqlite")) - {data / DATABASE_FILE}):
        try:
            with closing(sqlite3.connect(path, timeout=10)) as database:
                whole = database.execute("PRAGMA integrity_check").fetchone()[0] == "ok"
                whole &= database.execute("SELECT count(*) FROM sqlite_master").fetchone()[0] > 0
        except (sqlite3.Error, ValueError):
            whole = False
        if not whole:
            report(f"{path} is damaged, empty or not readable. {_RESTORE}")
