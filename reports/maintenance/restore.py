"""Unpacking a backup into a new data folder. Nothing that exists is ever written over."""

import shutil
import stat
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path

from reports import changes, disk
from reports.errors import NotUsable, StoreError
from reports.maintenance.backup import MANIFEST_FILE, PRIVATE_KEY, Manifest, is_plain
from reports.store import COPIED_WHILE_OPEN, DATABASE_FILE, Query, Store

_SCRATCH = ".restoring"
_LARGEST_MANIFEST_BYTES = 100_000
_UNREADABLE = (zipfile.BadZipFile, zlib.error, EOFError, ValueError, RuntimeError)


def restore(source: Path, data: Path, report: Callable[[str], None]) -> Manifest:
    """A member that is damaged goes to `report`, and the rest are restored."""
    if data.is_file() or (data.is_dir() and any(each.name != _SCRATCH for each in data.iterdir())):
        raise NotUsable(
            f"{data} is not empty, and a restore never writes over anything. Move that folder away, "
            "or name a new one with --data."
        )
    try:
        archive = zipfile.ZipFile(source)
    except OSError as error:
        raise NotUsable(f"Can't read the backup {source}: {error.strerror}.") from error
    except _UNREADABLE:
        raise NotUsable(f"{source} is not a whole ZIP file. Copy it again, or use another backup.") from None
    scratch = data / _SCRATCH
    with archive, disk.saving("the restored files", data):
        manifest, members = _manifest(archive, source), _members(archive, source)
        shutil.rmtree(scratch, ignore_errors=True)
        scratch.mkdir(parents=True)
        try:
            needed, free = sum(each.file_size for each in members), shutil.disk_usage(scratch).free
            if needed > free:
                raise NotUsable(
                    f"{source} unpacks to {needed / 1e9:.1f} GB, and {data} has {free / 1e9:.1f} GB free."
                )
            if len(members) != manifest.files:
                report(f"{source} holds {len(members)} files, but was made with {manifest.files}.")
            for member in members:
                if not _extract(archive, member, scratch / member.filename):
                    report(f"{member.filename} is damaged in {source}, and was left out.")
            # The database comes last, so that a restore which is cut off is not taken for a whole store.
            for path in sorted(scratch.iterdir(), key=lambda each: each.name == DATABASE_FILE):
                path.rename(data / path.name)
        finally:
            shutil.rmtree(scratch, ignore_errors=True)
        disk.flush_folders(data, data)
    made = manifest.made.isoformat(timespec="seconds")
    changes.note(data, "store", "data folder", f"restored from {source.absolute()}, made {made}")
    try:
        _close_open_runs(data)
    except (StoreError, NotUsable) as error:
        report(str(error))
    return manifest


def _close_open_runs(data: Path) -> None:
    """Left open, they would be taken for killed runs, and their bench switched off while others may be using it."""
    with Store(data, create=False) as store:
        if not store.count(Query(outcome="RUNNING")):
            return
    with Store(data) as store:
        for record in store.unfinished():
            store.finish(record.model_copy(update={"outcome": "ABORTED", "message": COPIED_WHILE_OPEN}))


def _manifest(archive: zipfile.ZipFile, source: Path) -> Manifest:
    try:
        with archive.open(MANIFEST_FILE) as file:
            return Manifest.model_validate_json(file.read(_LARGEST_MANIFEST_BYTES))
    except (KeyError, OSError, *_UNREADABLE):
        raise NotUsable(
            f"{source} has no {MANIFEST_FILE} that this looprig can read. Give a file that `looprig store backup` "
            "made, with this version or an older one."
        ) from None


def _members(archive: zipfile.ZipFile, source: Path) -> list[zipfile.ZipInfo]:
    members = [each for each in archive.infolist() if not each.is_dir() and each.filename != MANIFEST_FILE]
    names: set[str] = set()
    for each in members:
        name = each.orig_filename
        if not is_plain(name) or stat.S_ISLNK(each.external_attr >> 16) or name in names:
            raise NotUsable(f"{source} holds {name!r}, which no backup would. Nothing was restored.")
        names.add(name)
    return members


def _extract(archive: zipfile.ZipFile, member: zipfile.ZipInfo, path: Path) -> bool:
    secret = member.filename == PRIVATE_KEY or (path.suffix == ".sqlite" and path.name != DATABASE_FILE)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.touch(0o600 if secret else 0o666, exist_ok=False)
    try:
        with archive.open(member) as packed, path.open("wb") as output:
            shutil.copyfileobj(packed, output)
    except _UNREADABLE:
        path.unlink()
        return False
    disk.flush_file(path)
    return True
