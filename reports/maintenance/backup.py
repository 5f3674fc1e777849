"""A data folder as one ZIP file, as it stood at one moment, made while testing goes on.

The file is laid out as the folder is, with `backup.json` added.
"""

import os
import pickle
import re
import sqlite3
import tempfile
import time
import zipfile
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from datetime import UTC, datetime
from pathlib import Path, PureWindowsPath
from typing import IO, Any, Literal

from pydantic import BaseModel

from reports import changes, disk
from reports.chain import Chain
from reports.errors import Damaged, NotUsable, StoreError
from reports.maintenance.check import run_rows
from reports.maintenance.rebuild import REPLACED
from reports.store import DATABASE_FILE, Store, folders, rows, schema
from reports.store.database import Database

MANIFEST_FILE = "backup.json"
PRIVATE_KEY = "keys/station.pem"
_BLOCK_BYTES = 1 << 20
_STEP_PAGES = 2000  # a test that is ending waits for one step at most
_TRIES = 5
_DENSE = (".gz", ".pdf", ".npz", ".tdms")  # compressing these gains little


class Manifest(BaseModel):
    format: Literal[1] = 1
    made: datetime
    runs: int = 0
    files: int = 0  # other than this one
    private_key: bool = False


def backup(store: Store, target: Path, report: Callable[[str], None], *, with_key: bool = False) -> Manifest:
    """A file that can't be read goes to `report`, and the rest is saved."""
    if target.exists():
        raise NotUsable(f"{target} exists, and a backup never replaces one. Choose another name.")
    if target.resolve().is_relative_to(store.folder.resolve()):
        raise NotUsable(f"{target} is inside the data folder. Put the backup on another disk.")
    if not target.absolute().parent.is_dir():
        raise NotUsable(f"There is no folder {target.parent}. Make it, or mount the share.")
    with (
        disk.saving("the backup", target),
        disk.replacing(target, mode=0o600) as scratch,
        tempfile.TemporaryDirectory() as work,
        Path(work, "directory").open("w+b") as spool,
        zipfile.ZipFile(scratch, "w", strict_timestamps=False) as archive,
    ):
        archive.filelist = archive.NameToInfo = _Directory(spool)  # type: ignore[assignment]
        job = _Backup(store, archive, report)
        job.add_store(Path(work))
        job.add_the_rest(Path(work), with_key=with_key)
        archive.writestr(MANIFEST_FILE, job.manifest.model_dump_json())
    return job.manifest


def is_plain(name: str) -> bool:
    """Whether a member of this name can only ever be an ordinary file inside the folder that it is restored to."""
    parts = name.split("/")
    if re.search(r"[\\\x00-\x1f\ud800-\udfff]|^.:", name) or {"", ".", ".."} & set(parts):
        return False
    return os.name != "nt" or not any(
        ":" in part or part[-1] in ". " or PureWindowsPath(part).is_reserved() for part in parts
    )


class _Directory:
    """Stands in for ZipFile's list and index of members, which would otherwise grow in memory with the store."""

    def __init__(self, spool: IO[bytes]) -> None:
        self._spool, self._count = spool, 0

    def append(self, member: zipfile.ZipInfo) -> None:
        pickle.dump(member, self._spool)
        self._count += 1

    def __iter__(self) -> Iterator[zipfile.ZipInfo]:
        self._spool.seek(0)
        return (pickle.load(self._spool) for _ in range(self._count))

    def __len__(self) -> int:
        return self._count

    def __contains__(self, _name: str) -> bool:
        return False

    def __setitem__(self, _name: str, _member: zipfile.ZipInfo) -> None:
        pass


class _Backup:
    def __init__(self, store: Store, archive: zipfile.ZipFile, report: Callable[[str], None]) -> None:
        self._store, self._archive, self._report = store, archive, report
        self.manifest = Manifest(made=datetime.now(UTC))

    def add_store(self, work: Path) -> None:
        """Files are on disk before the database lists them, so all that the snapshot lists can be copied after it."""
        data, path = self._store.folder, work / DATABASE_FILE
        self._add_chain(folders.ledger(data), *self._snapshot(path))
        self._add(path, DATABASE_FILE)
        with Store(work, create=False) as snapshot:
            self.manifest.runs = snapshot.count()
            for run_id in folders.run_ids(data):
                try:
                    left_out = self._not_yet_stored(snapshot, run_id)
                except StoreError:  # the check that follows names the damage; keep all that there is
                    left_out = lambda _: False  # noqa: E731
                for file in self._walk(data / folders.run_folder(run_id)):
                    if not left_out(name := file.relative_to(data).as_posix()):
                        self._add(file, name)

    def _not_yet_stored(self, snapshot: Store, run_id: str) -> Callable[[str], bool]:
        """Tells which of a run's files came after the snapshot, or are still being written."""
        folder = folders.run_folder(run_id)
        if not snapshot.holds(run_id):
            later = self._store.holds(run_id)  # or else the database has lost it
            return lambda _: later
        with snapshot.database.reading() as connection:
            if run_rows(connection, schema.results, run_id):
                issued = {row["file"] for row in run_rows(connection, schema.certificates, run_id)}
                now = {each.file for each in self._store.editions(run_id)}
                return lambda name: name in now - issued
            with suppress(Damaged):
                body = rows.body(connection, run_id, final=False)
                for row in run_rows(connection, schema.runs, run_id):
                    copy = folders.packed_copy(folders.Contents(sequence=row["sequence"]), [body])
                    self._add_bytes(f"{folder}/{folders.COPY_FILE}", copy)
        return lambda name: not name.startswith(f"{folder}/captures/")

    def add_the_rest(self, work: Path, *, with_key: bool) -> None:
        data, log = self._store.folder, Chain(self._store.folder / changes.FILE)
        done = {"runs", REPLACED, DATABASE_FILE, MANIFEST_FILE, log.path.name, log.head.name}
        done |= {"running", "uploads"}  # these hold only work in progress
        for top in sorted(each for each in data.iterdir() if each.name not in done):
            for file in self._walk(top):
                name = file.relative_to(data).as_posix()
                if file == top and file.suffix == ".sqlite":
                    self._add(_sqlite_copy(file, work / file.name), name)
                elif name != PRIVATE_KEY:
                    self._add(file, name)
                elif with_key:
                    self.manifest.private_key = self._add(file, name)
        head = _head(log)  # before the size, since a log may be ahead of its head but never behind
        self._add_chain(log, log.size(), head)

    def _snapshot(self, path: Path) -> tuple[int, bytes | None]:
        """Copy the database in steps. Returns the ledger's size and head at the same moment."""
        database, ledger = self._store.database, folders.ledger(self._store.folder)
        for _ in range(_TRIES):
            with database.paused():
                extent = ledger.size(), _head(ledger)
            if _copy_in_steps(database, path) and ledger.size() == extent[0]:
                return extent
        with database.paused():  # runs end faster than the database can be copied, so they must wait once
            _copy_in_steps(database, path, pages=-1)
            return ledger.size(), _head(ledger)

    def _add_chain(self, chain: Chain, size: int, head: bytes | None) -> None:
        if size:
            self._add(chain.path, chain.path.relative_to(self._store.folder).as_posix(), size)
        if head is not None:
            self._add_bytes(chain.head.relative_to(self._store.folder).as_posix(), head)

    def _add_bytes(self, name: str, data: bytes) -> None:
        self._archive.writestr(name, data)
        self.manifest.files += 1

    def _add(self, path: Path, name: str, size: int | None = None) -> bool:
        if not is_plain(name):
            self._report(f"{path} is not in the backup, since its name could not be restored. Rename it.")
            return False
        try:
            member = zipfile.ZipInfo.from_file(path, name, strict_timestamps=False)
            source = path.open("rb")
        except OSError as error:
            if not isinstance(error, FileNotFoundError):
                self._report(f"{path} is not in the backup: {error.strerror}.")
            return False
        member.compress_type = zipfile.ZIP_STORED if name.endswith(_DENSE) else zipfile.ZIP_DEFLATED
        left = member.file_size if size is None else size
        with source, self._archive.open(member, "w") as output:
            while block := self._read(source, path, min(left, _BLOCK_BYTES)):
                left -= output.write(block)
        self.manifest.files += 1
        return True

    def _read(self, source: IO[bytes], path: Path, size: int) -> bytes:
        try:
            return source.read(size)
        except OSError as error:
            self._report(f"Only the start of {path} is in the backup: {error.strerror}.")
            return b""

    def _walk(self, top: Path) -> Iterator[Path]:
        def refused(error: OSError) -> None:
            if not isinstance(error, FileNotFoundError):
                self._report(f"{error.filename} is not in the backup: {error.strerror}.")

        found = [top]
        if top.is_dir() and not top.name.startswith(".rebuilding"):
            walked = os.walk(top, onerror=refused)
            found = sorted(Path(parent, name) for parent, _, names in walked for name in names)
        passing = (".lock", ".part", ".sqlite-journal")
        return (
            each for each in found if each.is_file() and each.name != "lock" and each.suffix not in passing
        )


def _head(chain: Chain) -> bytes | None:
    with suppress(OSError):
        return chain.head.read_bytes()
    return None


class _Restarted(Exception):
    """SQLite begins a copy again whenever the database is written to."""


def _copy_in_steps(database: Database, path: Path, pages: int = _STEP_PAGES) -> bool:
    """False if a write came between two steps."""
    least, began_s = float("inf"), time.monotonic()

    def step(status: int, remaining: int, _total: int) -> None:
        nonlocal least, began_s
        if status in (sqlite3.SQLITE_BUSY, sqlite3.SQLITE_LOCKED):
            if time.monotonic() - began_s > 30:
                raise sqlite3.OperationalError("another program holds it")
            return
        if remaining >= least:
            raise _Restarted
        least, began_s = remaining, time.monotonic()

    try:
        with database.reading() as connection, closing(sqlite3.connect(path)) as copy:
            source: Any = connection.connection.driver_connection
            source.backup(copy, pages=pages, progress=step)
    except _Restarted:
        return False
    except sqlite3.Error as error:
        raise StoreError(
            f"Can't copy {database.name} to {path.parent}: {error}. Check that there is room for it there, "
            "and run `looprig store check`."
        ) from error
    return True


def _sqlite_copy(path: Path, copy: Path) -> Path:
    """A consistent copy, or the file itself if it is too damaged for that."""
    try:
        with closing(sqlite3.connect(path, timeout=10)) as source, closing(sqlite3.connect(copy)) as target:
            source.backup(target)
    except sqlite3.Error:
        return path
    return copy
