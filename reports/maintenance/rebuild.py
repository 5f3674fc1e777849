"""Making the database again from the run folders, the ledger, the certificates and whatever the old one yields."""

import shutil
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from functools import partial
from pathlib import Path

from sqlalchemy import Connection, insert, select

from reports import changes, disk
from reports.chain import Chain, Entry, content
from reports.errors import Damaged, NotUsable, StoreError
from reports.maintenance.evidence import Evidence, Version
from reports.signing import keys
from reports.store import DATABASE_FILE, decisions, folders, rows, schema, seals
from reports.store.captures import salvage
from reports.store.database import Database, NewerStore
from reports.store.folders import Contents
from reports.store.history import DAMAGED, folded

REPLACED = "replaced"  # the folder that keeps each file which a rebuild replaces
_SCRATCH = ".rebuilding"


@dataclass
class Rebuilt:
    runs: int = 0
    certificates: int = 0
    lost: list[str] = field(default_factory=list)  # listed as DAMAGED
    passes_without_certificate: list[str] = field(default_factory=list)
    order_unconfirmed: list[str] = field(default_factory=list)  # placed by their own folder, or by the clock
    replaced: str = ""  # where the old files are


def rebuild(
    data: Path, report: Callable[[str], None], require_idle: Callable[[], None] = lambda: None
) -> Rebuilt:
    """Give each problem to `report`. `require_idle` raises if a test is under way."""
    data = data.absolute()
    if not (folders.has_runs(data) or (data / DATABASE_FILE).is_file()):
        raise NotUsable(f"There are no runs in {data}. Name the data folder with --data.")
    require_idle()
    scratch, ledger = data / _SCRATCH, folders.ledger(data)
    size = ledger.size()
    with disk.saving("the new database", scratch), _only_rebuild(data):
        shutil.rmtree(scratch, ignore_errors=True)
        scratch.mkdir()
        try:
            job = _Rebuild(data, report)
            job.fill(scratch)
            require_idle()
            if ledger.size() != size:
                raise NotUsable(
                    "A run ended meanwhile, so nothing was replaced. Stop the station and try again."
                )
            job.install(scratch)
        finally:
            shutil.rmtree(scratch, ignore_errors=True)
    done = job.done
    changes.note(
        data, "store", "database", f"rebuilt with {done.runs} runs, of which {len(done.lost)} are lost"
    )
    return done


def _only_rebuild(data: Path) -> ExitStack:
    from filelock import FileLock, Timeout

    stack = ExitStack()
    try:
        stack.enter_context(FileLock(data / "rebuild.lock", timeout=0))
    except Timeout:
        raise NotUsable(f"Another rebuild of {data} is under way. Wait for it.") from None
    return stack


class _Rebuild:
    def __init__(self, data: Path, report: Callable[[str], None]) -> None:
        self._data, self._report = data, report
        self._aside = data / REPLACED / f"{datetime.now(UTC):%Y%m%d-%H%M%S-%f}"
        self._entries: list[Entry] = []
        self._last_sequence = 0
        self.done = Rebuilt()

    def fill(self, scratch: Path) -> None:
        listed: dict[str, dict[int, Entry]] = {}
        decided: list[str] = []
        for entry in folders.ledger(self._data).entries(self._report):
            if "decision" in entry:
                decided.append(entry["decision"])
                continue
            run_id, edition = folders.ledger_key(entry)
            listed.setdefault(run_id, {})[edition] = content(entry)
        trusted, finished_copies = keys.trusted(self._data), 0
        with ExitStack() as stack:
            old = self._old_database(stack)
            new = stack.enter_context(closing(Database(scratch / DATABASE_FILE)))
            connection = stack.enter_context(new.writing())
            # Ids begin with the clock's time, which orders the runs whose place nothing else gives.
            for run_id in sorted({*listed, *folders.run_ids(self._data), *_run_ids(old)}):
                if not folders.RUN_ID.fullmatch(run_id):
                    continue
                evidence = Evidence(run_id, partial(self._report_of, run_id))
                evidence.add_ledger(listed.get(run_id, {}))
                if old is not None:
                    evidence.add_database(old)
                evidence.add_copy(self._data)
                evidence.add_certificates(self._data, trusted)
                finished_copies += bool(evidence.copy and evidence.copy.final)
                self._add(connection, evidence)
            for body in dict.fromkeys([*decided, *_decisions(old)]):
                connection.execute(insert(schema.decisions), decisions.row_of({"decision": body}))
                self._entries.append({"decision": body})
        if finished_copies and not listed:
            self._report(
                f"{folders.ledger(self._data).path} is missing or empty, so a run whose folder was removed "
                "may have gone unnoticed."
            )
        if self._entries:
            folders.ledger(scratch).append(self._entries)

    def install(self, scratch: Path) -> None:
        old, new = folders.ledger(self._data), folders.ledger(scratch)
        try:
            # A journal left beside the new file would be played into it.
            for name in (DATABASE_FILE, f"{DATABASE_FILE}-journal"):
                self._set_aside(self._data / name)
        except PermissionError as error:
            raise StoreError(f"Can't replace {error.filename}. Stop the station, then try again.") from error
        (scratch / DATABASE_FILE).replace(self._data / DATABASE_FILE)
        self._install_ledger(old, new)
        disk.flush_folders(old.path.parent, self._data)

    def _report_of(self, run_id: str, problem: str) -> None:
        self._report(f"Run {run_id}: {problem}")

    def _install_ledger(self, old: Chain, new: Chain) -> None:
        for was, now in ((old.path, new.path), (old.head, new.head)):
            self._set_aside(was)
            if now.exists():
                was.parent.mkdir(exist_ok=True)
                now.replace(was)

    def _set_aside(self, path: Path) -> None:
        if path.exists():
            target = self._aside / path.relative_to(self._data)
            target.parent.mkdir(parents=True, exist_ok=True)
            path.replace(target)
            self.done.replaced = str(self._aside)

    def _old_database(self, stack: ExitStack) -> Database | None:
        if not (self._data / DATABASE_FILE).is_file():
            return None
        try:
            return stack.enter_context(closing(Database(self._data / DATABASE_FILE, create=False)))
        except NewerStore:
            raise
        except (StoreError, NotUsable):
            return None

    def _add(self, connection: Connection, evidence: Evidence) -> None:
        final, sequence = evidence.final(), self._place(evidence)
        self.done.runs += 1
        if final is not None:
            self._add_finished(connection, evidence, final, sequence)
        elif evidence.opening and not (evidence.versions or evidence.listed or evidence.editions):
            rows.add_start(connection, evidence.opening.record, sequence)  # the next start closes it
        else:
            self._add_lost(connection, evidence, sequence)
        for _, row in sorted(evidence.editions.items()):
            connection.execute(insert(schema.certificates), row)
            self._entries.append(folders.ledger_entry(row))
            self.done.certificates += 1

    def _place(self, evidence: Evidence) -> int:
        sequence = evidence.sequence
        if sequence is None:
            sequence = evidence.copy.contents.sequence if evidence.copy else self._last_sequence + 1
            if evidence.versions:
                self.done.order_unconfirmed.append(evidence.run_id)
        self._last_sequence = sequence
        return sequence

    def _add_finished(
        self, connection: Connection, evidence: Evidence, final: Version, sequence: int
    ) -> None:
        record, copy, run_id = final.record, evidence.copy, evidence.run_id
        opening = rows.opening_of(record)
        if evidence.opening and rows.start_row(evidence.opening.record, 0) == rows.start_row(opening, 0):
            opening = evidence.opening.record
        bodies = [rows.add_start(connection, opening, sequence), zlib.compress(final.data, 3)]
        connection.execute(
            insert(schema.records),
            {"run_id": run_id, "final": True, "sha256": final.sha256, "body": bodies[1]},
        )
        end = rows.end_row(record, sequence, final.sha256)
        connection.execute(insert(schema.results), end)
        rows.add_measurements(connection, [record])
        self._entries.append(folders.ledger_entry(end))
        if copy is not None and copy.final == final.data:
            contents = copy.contents.model_copy(update={"sequence": sequence})
        else:
            contents = Contents(sequence=sequence, captures=evidence.captures or salvage(self._data, run_id))
        inside = f"{folders.run_folder(run_id)}/captures/"
        for capture in {each.sequence: each for each in contents.captures}.values():
            if capture.file == f"{inside}{capture.sequence:04}.npz":
                connection.execute(insert(schema.captures), capture.model_dump() | {"run_id": run_id})
        if copy is None or (copy.final, copy.contents) != (final.data, contents):
            self._set_aside(self._data / folders.run_folder(run_id) / folders.COPY_FILE)
            folders.write_copy(self._data, run_id, contents, bodies)
        if record.outcome == "PASS" and final.sha256 not in evidence.signed:
            self.done.passes_without_certificate.append(run_id)

    def _add_lost(self, connection: Connection, evidence: Evidence, sequence: int) -> None:
        """List the run as DAMAGED under its serial, so that an earlier PASS does not become the unit's latest."""
        run_id, listed = evidence.run_id, evidence.listed
        known = evidence.opening or next(iter(evidence.versions.values()), None)
        row: seals.Row = {
            "run_id": run_id,
            "station": "",
            "serial": "",
            "plan": "",
            "population": "production",
        }
        row |= {"started": datetime.now(UTC), "operator": "", "replay_of": None, "record_sha256": ""}
        with suppress(ValueError):
            row["started"] = datetime.strptime(run_id[:13], "%y%m%d-%H%M%S").replace(tzinfo=UTC)
        if known is not None:
            row |= rows.start_row(known.record, sequence)
        if listed is not None:
            row |= listed | {"started": datetime.fromisoformat(listed["started"])}
        row |= {"sequence": sequence, "outcome": DAMAGED, "finished": row["started"], "failures": 0}
        row |= {"serial_folded": folded(row["serial"]), "record_sha256": row["record_sha256"] or ""}
        row.setdefault("simulated", row["population"] == "training")
        for table in (schema.runs, schema.results):
            kept = {n: row[n] for n in seals.SEALED[table]} | {"unit": row["serial_folded"]}
            if table is schema.runs and known and known.record.job.serial == row["serial"]:
                kept |= rows.job_columns(known.record)
            connection.execute(insert(table), seals.sealed(table, kept))
        self._entries.append(listed or folders.ledger_entry(row))
        self.done.lost.append(run_id)
        unit = f" of {row['serial']}" if row["serial"] else ""
        was = f" It had been listed as {listed['outcome']}." if listed else ""
        evidence.report(
            f"No record{unit} is left that can be believed, so it is listed as DAMAGED.{was} "
            "Put its folder back from a backup and rebuild again, or test the unit again."
        )


def _decisions(old: Database | None) -> Iterator[str]:
    """The body of each that can still be read, and is sound."""
    if old is not None:
        with suppress(StoreError), old.reading() as connection:
            for row in connection.execute(select(schema.decisions)).mappings():
                with suppress(Damaged):
                    decisions.checked(row)
                    yield row["body"]


def _run_ids(old: Database | None) -> Iterator[str]:
    """As far as each table can be read. An id must be in two of them, since a flipped bit makes a new one."""
    seen: set[str] = set()
    for table in (schema.runs, schema.results, schema.records) if old else ():
        assert old is not None
        found: set[str] = set()
        with suppress(StoreError), old.reading() as connection:
            found.update(map(str, connection.scalars(select(table.c.run_id))))
        yield from found & seen
        seen |= found
