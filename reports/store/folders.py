"""The `runs` folder, which holds all that is needed to make the database again.

Each run's folder has a copy of its record. The ledger beside them lists every run that ended, every certificate
edition and every decision, so that a folder which was removed or altered is noticed even when the database is gone.
"""

import gzip
import hashlib
import json
import re
import struct
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, date, datetime
from pathlib import Path
from typing import Any, Literal

from pydantic import BaseModel

from reports import disk
from reports.chain import Chain, Entry
from reports.errors import Damaged

COPY_FILE = "record.jsonl.gz"
PRUNED_FILE = "pruned.json"
RUN_ID = re.compile(r"[A-Za-z0-9][A-Za-z0-9_-]{0,63}")
_LARGEST_COPY_BYTES = 1 << 29
_ENDED = ("run_id", "sequence", "station", "serial", "plan", "population", "started", "finished", "outcome")
_ISSUED = ("run_id", "edition", "issued", "approver", "reason", "sha256")


def run_folder(run_id: str) -> str:
    """Where a run's files are, within a data folder or an archive."""
    return f"runs/{run_id[:4]}/{run_id}"


def run_ids(data: Path) -> Iterator[str]:
    """The runs that have a folder, a month at a time."""
    for month in sorted((data / "runs").glob("*")):
        names = sorted(each.name for each in month.glob("*") if each.is_dir())
        yield from (name for name in names if name[:4] == month.name and RUN_ID.fullmatch(name))


def has_runs(data: Path) -> bool:
    return ledger(data).path.exists() or next(run_ids(data), None) is not None


def ledger(data: Path) -> Chain:
    return Chain(data / "runs" / "ledger.jsonl")


def ledger_entry(row: Mapping[str, Any]) -> Entry:
    """From a row of `results` or of `certificates`."""
    entry = {name: row[name] for name in (_ISSUED if "edition" in row else (*_ENDED, "record_sha256"))}
    times = {k: v.astimezone(UTC).isoformat() for k, v in entry.items() if isinstance(v, datetime)}
    return entry | times


def ledger_key(entry: Entry) -> tuple[str, int]:
    """The run, and the edition or else 0. A later entry replaces one whose transaction failed.

    A decision's entry belongs to no run.
    """
    return entry.get("run_id", ""), entry.get("edition", 0)


class CaptureFile(BaseModel):
    sequence: int
    name: str
    file: str  # relative to the data folder, as are the names of raw files
    sha256: str


class Contents(BaseModel):
    """The first line of a record's copy."""

    format: Literal[1] = 1
    sequence: int
    captures: list[CaptureFile] = []
    raw: dict[str, str] = {}  # each raw file's SHA-256


@dataclass(frozen=True)
class Copy:
    """The lines of a record's copy: its contents, the record as the run began, and the record as it ended."""

    contents: Contents
    opening: bytes
    final: bytes | None


def write_copy(
    data: Path, run_id: str, contents: Contents, bodies: Sequence[bytes], *, flush: bool = True
) -> None:
    path = data / run_folder(run_id) / COPY_FILE
    with disk.saving("the record's copy", path):
        path.parent.mkdir(parents=True, exist_ok=True)
        if not flush:
            path.write_bytes(packed_copy(contents, bodies))
            return
        with disk.replacing(path) as scratch:
            scratch.write_bytes(packed_copy(contents, bodies))
        disk.flush_folders(path.parent.parent, data)


def packed_copy(contents: Contents, bodies: Sequence[bytes]) -> bytes:
    """`bodies` are records as the database holds them. Each becomes a gzip member without being compressed again."""
    line_end = gzip.compress(b"\n", mtime=0)
    members = [gzip.compress(json.dumps(contents.model_dump()).encode("ascii"), mtime=0)]
    for body in bodies:
        plain = zlib.decompress(body)
        members.append(line_end[:10] + body[2:-4] + struct.pack("<II", zlib.crc32(plain), len(plain)))
    return line_end.join(members) + line_end


def read_copy(data: Path, run_id: str) -> Copy:
    path = data / run_folder(run_id) / COPY_FILE
    try:
        with gzip.open(path) as file:
            first, opening, *final = b"".join(_blocks(file)).splitlines()
        return Copy(Contents.model_validate(json.loads(first)), opening, final[0] if final else None)
    except FileNotFoundError:
        raise Damaged(f"{path} is missing.") from None
    except (OSError, EOFError, ValueError, zlib.error) as error:
        raise Damaged(f"{path} is damaged, or needs a newer looprig.") from error


def _blocks(file: gzip.GzipFile) -> Iterator[bytes]:
    while block := file.read(1 << 18):
        if file.tell() > _LARGEST_COPY_BYTES:
            raise ValueError
        yield block


def file_sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def mark_pruned(data: Path, run_id: str) -> None:
    path = data / run_folder(run_id) / PRUNED_FILE
    with disk.saving("a note", path), disk.replacing(path) as scratch:
        scratch.write_text(json.dumps({"format": 1, "pruned": date.today().isoformat()}), encoding="ascii")


def pruned_on(data: Path, run_id: str) -> date | None:
    """The day on which the run's captures were removed on purpose, if they were."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        return date.fromisoformat(
            json.loads((data / run_folder(run_id) / PRUNED_FILE).read_bytes())["pruned"]
        )
    return None
