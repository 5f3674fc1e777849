"""The store: a data folder holding every run's record, captures and certificates."""

import hashlib
import secrets
import threading
import zlib
from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import asdict, dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from sqlalchemy import Connection, bindparam, func, insert, select

from reports import disk
from reports.errors import Damaged, NotUsable, Pruned, StoreError
from reports.phrases import say
from reports.record import Record
from reports.store import decisions, folders, history, listing, rows, schema
from reports.store.database import REBUILD, Database
from reports.store.decisions import Decision
from reports.store.folders import CaptureFile, Contents, run_folder
from reports.store.history import Query, RunSummary

if TYPE_CHECKING:
    from reports.store.captures import Arrays

__all__ = ["Edition", "Query", "RunSummary", "Store", "new_run_id", "run_folder"]

DATABASE_FILE = "records.sqlite"
# How the message begins of a run that was closed in a copy of its data folder. Its true end may turn up later.
COPIED_WHILE_OPEN = say(
    "The run was under way when this data folder was copied or moved, so its result is not here."
)
_BASE32 = "0123456789ABCDEFGHJKMNPQRSTVWXYZ"
_HELD = select(schema.runs.c.run_id).where(schema.runs.c.run_id == bindparam("run_id"))


def new_run_id() -> str:
    """Such as `261224-210323-9QK7M2XA`: UTC date and time, the millisecond, then 30 random bits."""
    now = datetime.now(UTC)
    digits = (*divmod(now.microsecond // 1000, 32), *(secrets.randbelow(32) for _ in range(6)))
    return f"{now:%y%m%d-%H%M%S}-{''.join(_BASE32[digit] for digit in digits)}"


@dataclass(frozen=True)
class Edition:
    """One certificate of a run. Each countersignature or reissue adds another."""

    run_id: str
    edition: int
    issued: datetime
    approver: str
    reason: str
    file: str
    sha256: str

    @property
    def number(self) -> str:
        return f"{self.run_id}-{self.edition}"


class Store:
    """Safe to share between threads, and to open from several processes.

    With `url`, the rows are in that PostgreSQL database and only the files are in `folder`.
    Without `create`, no folder or table is made and none is upgraded.
    Newest and oldest are by the store's own order, whatever the clock said.
    Wherever a run is read, a unique start of its id will do.
    """

    def __init__(self, folder: Path | str, url: str | None = None, *, create: bool = True) -> None:
        self.folder = Path(folder).absolute()
        if self.folder.is_file():
            raise NotUsable(f"{self.folder} is a file. Name a folder with --data.")
        if create:
            with disk.saving("records", self.folder):
                self.folder.mkdir(parents=True, exist_ok=True)
        elif url is None and not self.exists(folder):
            raise NotUsable(f"There are no runs in {folder}. Name the data folder with --data.")
        path = self.folder / DATABASE_FILE
        had_runs = url is None and folders.has_runs(self.folder)
        if had_runs and not path.is_file():
            raise StoreError(f"The database {path} is missing, but the folder has runs. {REBUILD}")
        self.database = Database(path if url is None else url, create=create, may_be_new=not had_runs)
        self._place = str(self.folder) if url is None else self.database.name
        self._lock = threading.RLock()
        self._open_runs: dict[str, dict[str, CaptureFile]] = {}  # written but not yet in the database
        try:
            if had_runs:
                self._require_latest_run()
        except BaseException:
            self.close()
            raise

    @staticmethod
    def exists(folder: Path | str) -> bool:
        """Whether the folder has a database, or runs that should be in one."""
        return (Path(folder) / DATABASE_FILE).is_file() or folders.has_runs(Path(folder))

    def close(self) -> None:
        self.database.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def begin(self, record: Record) -> None:
        """List the run as RUNNING."""
        if not folders.RUN_ID.fullmatch(record.run_id):
            raise NotUsable(
                f"{record.run_id!r} can't be a run's id: use up to 64 letters, digits and hyphens."
            )
        if record.outcome is not None:
            raise NotUsable(f"Run {record.run_id} can't begin with an outcome.")
        with self.database.writing() as connection:
            if connection.scalar(select(schema.runs.c.run_id).filter_by(run_id=record.run_id)):
                raise NotUsable(f"Run {record.run_id} is already in the store.")
            sequence = (connection.scalar(select(func.max(schema.runs.c.sequence))) or 0) + 1
            body = rows.add_start(connection, record, sequence)
        with suppress(StoreError):  # its end writes the copy again, and reports what is wrong
            folders.write_copy(self.folder, record.run_id, Contents(sequence=sequence), [body])

    def finish(self, record: Record) -> None:
        """Close a run, once. On return its record and files are on disk; on an error it is still open."""
        run_id = record.run_id
        if record.outcome is None:
            raise NotUsable(f"Run {run_id} can't finish without an outcome.")
        if record.finished is None:
            record = record.model_copy(update={"finished": datetime.now(UTC)})
        required = record.outcome == "PASS"  # any other outcome is better stored with some files missing
        with self._lock:
            captures = list(self._open_captures(run_id).values())
            raw = self._flush(run_id, [each.file for each in captures], required=required)
            with self.database.writing() as connection:
                self._require_open(connection, run_id)
                self._require_same_run(connection, record)
                end, body = rows.add_end(connection, record)
                if captures:
                    listed = [each.model_dump() | {"run_id": run_id} for each in captures]
                    connection.execute(insert(schema.captures), listed)
                try:
                    opening = rows.body(connection, run_id, final=False)
                except Damaged:
                    opening = zlib.compress(rows.to_json(rows.opening_of(record)))
                contents = Contents(sequence=end["sequence"], captures=captures, raw=raw)
                with _unless_required(required):
                    folders.write_copy(self.folder, run_id, contents, [opening, body])
                with _unless_required(required):
                    folders.ledger(self.folder).append([folders.ledger_entry(end)])
            del self._open_runs[run_id]

    def record(self, run_id: str) -> Record:
        """The finished record, or else the one that the run began with."""
        with self.database.reading() as connection:
            run_id = self._resolve(connection, run_id)
            ended = select(schema.records.c.run_id).filter_by(run_id=run_id, final=True)
            final = self._is_finished(connection, run_id) or connection.scalar(ended) is not None
            try:
                return rows.stored(connection, run_id, final=final)[0]
            except Damaged:
                if not final:  # a run that was cut off can be closed from its folder's copy
                    with suppress(Damaged, ValueError):
                        record = rows.from_json(folders.read_copy(self.folder, run_id).opening)
                        if (record.run_id, record.outcome) == (run_id, None):
                            return record
                raise

    def whole_id(self, start: str) -> str:
        with self.database.reading() as connection:
            return self._resolve(connection, start)

    def holds(self, run_id: str) -> bool:
        """Whether a run with exactly this id was begun."""
        with self.database.reading() as connection:
            return connection.scalar(_HELD, {"run_id": run_id}) is not None

    def unfinished(self) -> list[Record]:
        """Runs with no outcome, oldest first: those under way, and those cut off by a crash.

        One whose record can't be read is left out. `runs` lists it as DAMAGED.
        """
        found = []
        for run_id in reversed(self.run_ids(Query(outcome="RUNNING"))):
            with suppress(Damaged):
                found.append(self.record(run_id))
        return [record for record in found if record.outcome is None]

    def runs(self, query: Query | None = None) -> list[RunSummary]:
        """Newest first. The outcome is "DAMAGED" where the store's listing does not match the record."""
        with self.database.reading() as connection:
            return listing.summaries(connection, self._answerable(query))

    def run_ids(self, query: Query | None = None) -> list[str]:
        """Newest first."""
        with self.database.reading() as connection:
            return list(connection.scalars(history.page(self._answerable(query), schema.runs.c.run_id)))

    def count(self, query: Query | None = None) -> int:
        """How many runs match, on all pages."""
        with self.database.reading() as connection:
            return int(connection.scalar(history.matching(self._answerable(query), func.count())) or 0)

    def plans(self) -> list[str]:
        return self._distinct("plan")

    def stations(self) -> list[str]:
        return self._distinct("station")

    def save_capture(self, run_id: str, name: str, meta: Mapping[str, Any], arrays: "Arrays") -> None:
        """Keep a capture of an open run. `meta` is JSON data."""
        from reports.store.captures import pack

        data = pack(name, meta, arrays)
        with self._lock:
            saved = self._open_captures(run_id)
            if name in saved:
                raise NotUsable(f"Run {run_id} already has a capture named {name!r}.")
            sequence = next(reversed(saved.values())).sequence + 1 if saved else 1
            path = self._run_folder(run_id) / "captures" / f"{sequence:04}.npz"
            with disk.saving(f"capture {name!r}", path):
                path.parent.mkdir(parents=True, exist_ok=True)
                try:
                    path.write_bytes(data)
                except BaseException:
                    with suppress(OSError):
                        path.unlink()
                    raise
            digest = hashlib.sha256(data).hexdigest()
            saved[name] = CaptureFile(sequence=sequence, name=name, file=self._relative(path), sha256=digest)

    def capture_names(self, run_id: str) -> list[str]:
        """In the order saved."""
        return [each.name for each in self._captures(run_id)]

    def load_capture(self, run_id: str, name: str) -> tuple[dict[str, Any], "Arrays"]:
        from reports.store.captures import unpack

        run_id = self.whole_id(run_id)
        found = self._captures(run_id, name)
        pruned = folders.pruned_on(self.folder, run_id)
        if pruned and not (found and (self.folder / found[0].file).exists()):
            raise Pruned(
                f"The captures of run {run_id} were pruned on {pruned}. Its record and certificates are kept. "
                "To replay it, restore a backup from before then."
            )
        if not found:
            raise NotUsable(f"Run {run_id} has no capture named {name!r}.")
        what = f"Capture {name!r} of run {run_id}"
        try:
            _, meta, arrays = unpack(self._checked(what, found[0].file, found[0].sha256))
        except ValueError as error:
            raise Damaged(f"{what} can't be read: {error}.") from error
        return meta, arrays

    def load_attachment(self, run_id: str, stored_as: str) -> bytes:
        """An OpenHTF attachment that was too large for the record, by its `stored_as` there."""
        return self.load_capture(run_id, stored_as)[1]["data"].tobytes()

    def raw_folder(self, run_id: str) -> Path:
        """The folder for a run's raw recordings, made if need be."""
        path = self._run_folder(self.whole_id(run_id)) / "raw"
        with disk.saving("raw captures", path):
            path.mkdir(parents=True, exist_ok=True)
        return path

    def editions(self, run_id: str) -> list[Edition]:
        """A run's certificates, oldest first."""
        with self.database.reading() as connection:
            found = select(schema.certificates).filter_by(run_id=self._resolve(connection, run_id))
            return [Edition(*row) for row in connection.execute(found.order_by("edition"))]

    def certificate(self, run_id: str) -> Path | None:
        """Where the newest certificate is, if one was issued."""
        editions = self.editions(run_id)
        return self.folder / editions[-1].file if editions else None

    def add_certificate(
        self,
        run_id: str,
        edition: int,
        pdf: bytes,
        issued: datetime,
        approver: str,
        reason: str,
        decision: Decision | None = None,
    ) -> Path:
        """Keep a signed PDF as the next edition, with the decision behind it. `certificate.editions` makes them."""
        path = self._run_folder(run_id) / f"{run_id}-{edition}.pdf"
        digest = hashlib.sha256(pdf).hexdigest()
        row = Edition(run_id, edition, issued, approver, reason, self._relative(path), digest)
        with self.database.writing() as connection:
            table = schema.certificates
            held = connection.scalar(select(func.max(table.c.edition)).where(table.c.run_id == run_id)) or 0
            if held != edition - 1:
                raise NotUsable(f"Certificate {row.number} was issued by someone else meanwhile. Try again.")
            connection.execute(insert(schema.certificates), asdict(row))
            decided = [self._insert_decision(connection, decision)] if decision else []
            with disk.saving("the certificate", path):
                path.parent.mkdir(parents=True, exist_ok=True)
                with disk.replacing(path) as scratch:
                    scratch.write_bytes(pdf)
                disk.flush_folders(path.parent, self.folder)
            folders.ledger(self.folder).append([folders.ledger_entry(asdict(row)), *decided])
        return path

    def decisions(self, subject: str) -> list[Decision]:
        """About a plan, by its name, or a run, by its whole id. Oldest first."""
        with self.database.reading() as connection:
            return decisions.about(connection, subject)

    def add_decision(self, decision: Decision) -> None:
        """`reports.control` makes them."""
        with self.database.writing() as connection:
            folders.ledger(self.folder).append([self._insert_decision(connection, decision)])

    def _insert_decision(self, connection: Connection, decision: Decision) -> dict[str, Any]:
        """Returns its entry for the ledger."""
        if any(each.number >= decision.number for each in decisions.about(connection, decision.subject)):
            raise NotUsable(f"Someone else has just decided on {decision.subject}. Look, then try again.")
        entry = decisions.ledger_entry(decision)
        connection.execute(insert(schema.decisions), decisions.row_of(entry))
        return entry

    def _answerable(self, query: Query | None) -> Query:
        query = query or Query()
        if not self.database.is_current and {query.order, query.part, query.lot} != {None}:
            raise NotUsable(
                f"{self._place} is of an older looprig, and can't be searched by order, part or lot until it is "
                "upgraded. Copy the folder to where it can be written, or sync a station with the shared store."
            )
        return query

    def _run_folder(self, run_id: str) -> Path:
        return self.folder / run_folder(run_id)

    def _relative(self, path: Path) -> str:
        return path.relative_to(self.folder).as_posix()

    def _distinct(self, column: str) -> list[str]:
        with self.database.reading() as connection:
            return sorted(connection.scalars(select(schema.runs.c[column]).distinct()))

    def _resolve(self, connection: Connection, start: str) -> str:
        column = schema.runs.c.run_id
        start = start.strip()
        for condition in (column == start, column.istartswith(start, autoescape=True)) if start else ():
            found: list[str] = list(connection.scalars(select(column).where(condition).limit(2)))
            if len(found) == 1:
                return found[0]
            if found:
                raise NotUsable(
                    f"Several runs start with {start!r}, such as {' and '.join(found)}. Give more."
                )
        raise NotUsable(f"There is no run {start!r} in {self._place}. `looprig runs` lists them.")

    def _is_finished(self, connection: Connection, run_id: str) -> bool:
        return connection.scalar(select(schema.results.c.run_id).filter_by(run_id=run_id)) is not None

    def _require_open(self, connection: Connection, run_id: str) -> None:
        if not connection.scalar(select(schema.runs.c.run_id).filter_by(run_id=run_id)):
            raise NotUsable(f"Run {run_id!r} was never begun in {self.folder}.")
        if self._is_finished(connection, run_id):
            self._open_runs.pop(run_id, None)
            raise NotUsable(f"Run {run_id} has already finished, and its record can't be changed.")

    def _require_same_run(self, connection: Connection, record: Record) -> None:
        same = select(schema.runs.c.run_id).filter_by(**rows.identity(record), simulated=record.is_simulated)
        if not connection.scalar(same):
            raise StoreError(
                f"The record of run {record.run_id} was not saved: its serial, plan, station, start time "
                "or kind of run is not the one it began with."
            )

    def _open_captures(self, run_id: str) -> dict[str, CaptureFile]:
        if run_id not in self._open_runs:
            with self.database.reading() as connection:
                self._require_open(connection, run_id)
            self._open_runs[run_id] = {each.name: each for each in self._salvage(run_id)}
        return self._open_runs[run_id]

    def _salvage(self, run_id: str) -> list[CaptureFile]:
        if not (self._run_folder(run_id) / "captures").is_dir():
            return []  # without loading NumPy
        from reports.store.captures import salvage

        return salvage(self.folder, run_id)

    def _captures(self, run_id: str, name: str | None = None) -> list[CaptureFile]:
        table = schema.captures
        with self.database.reading() as connection:
            run_id = self._resolve(connection, run_id)
            if self._is_finished(connection, run_id):
                found = select(*table.c["sequence", "name", "file", "sha256"]).filter_by(run_id=run_id)
                if name is not None:
                    found = found.filter_by(name=name)
                return [
                    CaptureFile.model_construct(**row)
                    for row in connection.execute(found.order_by("sequence")).mappings()
                ]
        with self._lock:
            own = self._open_runs.get(run_id)
            saved = self._salvage(run_id) if own is None else list(own.values())
        return [each for each in saved if name in (None, each.name)]

    def _checked(self, what: str, file: str, sha256: str) -> bytes:
        path = self.folder / file
        try:
            data = path.read_bytes()
        except OSError as error:
            raise Damaged(f"{what} can't be read from {path}: {error.strerror}.") from error
        if hashlib.sha256(data).hexdigest() != sha256:
            raise Damaged(f"{what} is damaged: {path} does not match its checksum. Restore it from a backup.")
        return data

    def _flush(self, run_id: str, captures: list[str], *, required: bool) -> dict[str, str]:
        """Put a run's captures and raw files on disk. Returns the raw files' checksums."""
        folder, checksums = self._run_folder(run_id), {}
        raw = sorted(path for path in (folder / "raw").rglob("*") if path.is_file())
        for path in (*(self.folder / file for file in captures), *raw):
            with _unless_required(required), disk.saving("a capture", path):
                disk.flush_file(path)
                if path in raw:
                    checksums[self._relative(path)] = folders.file_sha256(path)
        disk.flush_folders(folder / "raw", folder / "raw")
        disk.flush_folders(folder / "captures", self.folder)
        return checksums

    def _require_latest_run(self) -> None:
        """A database that was emptied, or put back from an older copy, would hide the runs since."""
        last = folders.ledger(self.folder).last()
        if last and "decision" in last:
            held = select(schema.decisions.c.sha256).filter_by(sha256=decisions.row_of(last)["sha256"])
            with self.database.reading() as connection:
                is_held = connection.scalar(held)
            if not is_held:  # the ledger is written first, so its transaction may be about to end
                with self.database.paused(), self.database.reading() as connection:
                    is_held = connection.scalar(held)
            lacks = "" if is_held else "the latest release, repair note, concession or signature"
        elif last:
            lacks = "" if self.holds(last["run_id"]) else f"run {last['run_id']}"
        else:
            with self.database.reading() as connection:
                lacks = "" if connection.scalar(select(schema.runs.c.run_id).limit(1)) else "every run"
        if lacks:
            raise StoreError(
                f"The database {self.database.name} was emptied, or is older than the run folders: "
                f"it lacks {lacks}. {REBUILD}"
            )


def _unless_required(required: bool) -> AbstractContextManager[None]:
    return nullcontext() if required else suppress(StoreError)
