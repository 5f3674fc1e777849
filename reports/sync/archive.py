"""The shared store's folder. Files arrive in `incoming/`, are checked there, and are then moved into place."""

import hashlib
import secrets
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from reports import disk
from reports.errors import Damaged, StoreError
from reports.store import run_folder

CHECKSUMS = "SHA256SUMS"
_ABANDONED_S = 86_400
_BLOCK_BYTES = 1 << 20


def holds_any(archive: Path, run_ids: Sequence[str]) -> bool:
    """Whether this is the archive of those runs, as against a mistyped folder or a share that is not mounted."""
    with disk.saving("runs", archive):
        return any((archive / run_folder(run_id)).is_dir() for run_id in run_ids)


class Delivery:
    """Files on their way from a data folder to the archive. Each is named relative to both."""

    def __init__(self, source: Path, archive: Path, incoming: Path) -> None:
        self._source, self._archive, self._incoming = source, archive, incoming
        self._staged: dict[str, dict[str, str]] = {}  # checksums by run and file

    def copy(self, run_id: str, file: str, sha256: str | None) -> None:
        """Raises `Damaged` for a fault at the station, and `StoreError` for one in the archive."""
        self._staged.setdefault(run_id, {})[file] = self._copy(run_id, file, sha256, self._incoming)

    def copy_certificate(self, run_id: str, file: str, sha256: str) -> None:
        """Kept apart from the run's other files, so that each edition can be placed or left by itself."""
        self._copy(run_id, file, sha256, self._incoming / "certificates")

    def seal(self, run_id: str) -> None:
        """End a run's files with their checksums, as `sha256sum` lists them, and flush its folders."""
        folder, staged = f"{run_folder(run_id)}/", self._staged.setdefault(run_id, {})
        lines = "".join(f"{sha256}  {file.removeprefix(folder)}\n" for file, sha256 in staged.items())
        with self._writing(self._incoming / folder / CHECKSUMS) as output:
            output.write(lines.encode("utf-8", "surrogateescape"))
        staged[folder + CHECKSUMS] = ""
        for parent in {(self._incoming / file).parent for file in staged}:
            disk.flush_folders(parent, self._incoming / folder)

    def place(self, run_id: str) -> None:
        """Put a new run's files in the archive, over any that an interrupted sync left there."""
        folder = run_folder(run_id)
        with disk.saving("a run", self._archive / folder):
            begun = (self._archive / folder).exists()
        for name in self._staged[run_id] if begun else [folder]:
            self._move(self._incoming, name)

    def place_certificate(self, file: str) -> None:
        self._move(self._incoming / "certificates", file)

    def _move(self, staging: Path, name: str) -> None:
        target = self._archive / name
        with disk.saving("a copy", target):
            target.parent.mkdir(parents=True, exist_ok=True)
            (staging / name).replace(target)
        disk.flush_folders(target.parent, self._archive)

    def _copy(self, run_id: str, file: str, sha256: str | None, staging: Path) -> str:
        if not file.startswith(f"{run_folder(run_id)}/") or ".." in file.replace("\\", "/").split("/"):
            raise Damaged(f"Its file {file} lies outside its folder. Restore the data folder from a backup.")
        source, target = self._source / file, staging / file
        digest = hashlib.sha256()
        with self._writing(target) as output:
            for block in _blocks(source):
                digest.update(block)
                output.write(block)
        if sha256 not in (None, digest.hexdigest()):
            raise Damaged(f"{source} does not match its checksum. Restore it from a backup.")
        with disk.saving("a copy", target), target.open("rb") as copied:
            if hashlib.file_digest(copied, "sha256").digest() != digest.digest():
                raise StoreError(
                    f"The copy of {source} reads back wrongly. Check the disk of {self._archive}."
                )
        return digest.hexdigest()

    @contextmanager
    def _writing(self, path: Path) -> Iterator[BinaryIO]:
        with disk.saving("a copy", path):
            path.parent.mkdir(parents=True, exist_ok=True)
            with path.open("wb") as output:
                yield output
            disk.flush_file(path)


@contextmanager
def delivering(source: Path, archive: Path) -> Iterator[Delivery]:
    """Whatever has not been placed by the end of the block is removed."""
    incoming = archive / "incoming" / secrets.token_hex(6)
    try:
        with disk.saving("runs", archive):
            incoming.mkdir(parents=True)
        _sweep(incoming)
        yield Delivery(source, archive, incoming)
    finally:
        shutil.rmtree(incoming, ignore_errors=True)


def _blocks(path: Path) -> Iterator[bytes]:
    try:
        with path.open("rb") as file:
            while block := file.read(_BLOCK_BYTES):
                yield block
    except OSError as error:
        raise Damaged(f"{path} can't be read: {error.strerror}. Restore it from a backup.") from error


def _sweep(own: Path) -> None:
    """Take over what killed syncs left behind. Ages are by the archive's clock, not by this station's."""
    with suppress(OSError):
        now_s = own.stat().st_mtime
        for other in list(own.parent.iterdir()):
            with suppress(OSError):
                if now_s - other.stat().st_mtime > _ABANDONED_S:
                    other.rename(own / other.name)
