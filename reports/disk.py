"""Reading a file that a user names, and writing files so that they survive a power cut."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from reports.errors import NotUsable, StoreError

LOW_SPACE_GB = 5.0  # several failed runs' raw samples


def space_warning(folder: Path) -> str:
    """Empty unless the disk of this data folder is nearly full."""
    try:
        free_gb = shutil.disk_usage(folder).free / 1e9
    except OSError:
        return ""
    if free_gb >= LOW_SPACE_GB:
        return ""
    return (
        f"The disk of {folder} has only {free_gb:.1f} GB free. Once it is full, every run ends in ERROR. "
        "Free some space, for example with `looprig store backup` and then `looprig store prune`."
    )


def read_given(path: Path, what: str, largest_mb: int) -> bytes:
    try:
        if path.stat().st_size > largest_mb * 1_000_000:
            raise NotUsable(f"{path} is over {largest_mb} MB, far larger than any {what}.")
        with path.open("rb") as file:
            return file.read(largest_mb * 1_000_000)
    except OSError as error:
        raise NotUsable(f"Can't read the {what} {path}: {error.strerror}.") from error


@contextmanager
def saving(what: str, path: Path) -> Iterator[None]:
    """Turn the system's refusal into a `StoreError` that says what to do."""
    try:
        yield
    except OSError as error:
        raise StoreError(
            f"Can't save {what} at {path}: {error.strerror or error}. "
            "Check the disk's free space and the folder's permissions."
        ) from error


def flush_file(path: Path) -> None:
    with path.open("r+b") as file:  # Windows flushes only handles that may write
        os.fsync(file.fileno())


def flush_folders(folder: Path, top: Path) -> None:
    """Flush the entries of `folder` and of each parent up to `top`, on systems that can."""
    for each in (folder, *folder.parents):
        if not each.is_relative_to(top):
            return
        with suppress(OSError):
            descriptor = os.open(each, os.O_RDONLY)
            try:
                os.fsync(descriptor)
            finally:
                os.close(descriptor)


@contextmanager
def replacing(path: Path, mode: int = 0o666) -> Iterator[Path]:
    """Give a scratch file that takes the place of `path`, whole, if the block succeeds."""
    scratch = path.with_name(f".{secrets.token_hex(6)}.part")
    try:
        scratch.touch(mode, exist_ok=False)
        yield scratch
        flush_file(scratch)
        scratch.replace(path)
        flush_folders(path.parent, path.parent)
    finally:
        with suppress(OSError):
            scratch.unlink()
