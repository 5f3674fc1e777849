"""A log that is only added to, in which each line holds the hash of the line before it.

A line is a JSON object with `format`, `number` (from 1), `previous`, the entry's own keys, and `hash`: the SHA-256
of the same object without `hash`, as compact ASCII JSON. The file NAME.head beside the log repeats the last number
and hash, so that lines cut from the end are missed too.
"""

import hashlib
import json
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from reports import disk

CHAIN_FORMAT = 1
_TAIL_BYTES = 1 << 16  # many times the longest line
_OWN_KEYS = ("format", "number", "previous", "hash")

Entry = dict[str, Any]
_Link = tuple[int, str]  # a line's number and hash


class Chain:
    def __init__(self, path: Path) -> None:
        self.path, self.head = path, path.with_suffix(".head")

    def append(self, entries: Iterable[Mapping[str, Any]]) -> None:
        """Add to the log and flush it. Earlier damage does not stop this, and stays visible."""
        with disk.saving("a log", self.path), self._turn():
            with self.path.open("a+b") as file:
                file.seek(max(0, self.size() - _TAIL_BYTES))
                *lines, unended = file.read().split(b"\n")
                last, head = _last_link(lines), self._read_head()
                if unended and head <= last:  # an append that a power cut or a full disk stopped
                    file.truncate(self.size() - len(unended))
                elif unended:
                    file.write(b"\n")
                number, previous = head if head[0] >= last[0] else last
                for entry in entries:
                    number += 1
                    line = {"format": CHAIN_FORMAT, "number": number, "previous": previous, **content(entry)}
                    previous = _hash(line)
                    file.write(_encoded(line | {"hash": previous}) + b"\n")
                file.flush()
                os.fsync(file.fileno())
            with disk.replacing(self.head) as scratch:
                scratch.write_text(f"{number} {previous}\n", encoding="ascii")

    def entries(self, report: Callable[[str], None] = lambda _: None) -> Iterator[Entry]:
        """The whole lines, oldest first. Each break in the chain goes to `report`, as a sentence."""
        is_headed, head = self.head.exists(), self._read_head()  # first, since the log may grow meanwhile
        number, previous, after_damage = 0, "", False
        try:
            with self.path.open("rb") as file:
                for place, line in enumerate(file, 1):
                    if (entry := _parsed(line)) is None:
                        if line.strip() and line.endswith(b"\n"):
                            report(f"Line {place} of {self.path} is damaged or was altered.")
                            after_damage = True
                        continue
                    if not after_damage and (entry["number"], entry["previous"]) != (number + 1, previous):
                        report(f"Before line {place} of {self.path}, lines were removed or altered.")
                    number, previous, after_damage = entry["number"], entry["hash"], False
                    if number == head[0] and previous != head[1]:
                        report(f"Line {place} of {self.path} is not the line that {self.head.name} names.")
                    yield entry
        except FileNotFoundError:
            pass
        except OSError as error:
            report(f"{self.path} can't be read: {error.strerror}.")
            return
        if number < head[0] and not after_damage:
            report(f"{self.path} ends at entry {number}, but {self.head.name} says that it had {head[0]}.")
        elif not head[0] and (number > 1 or is_headed):
            report(f"{self.head} is missing or damaged, so lines cut from the log's end would not show.")

    def last(self) -> Entry | None:
        """The newest whole line, without reading the rest."""
        with suppress(OSError), self.path.open("rb") as file:
            file.seek(max(0, self.size() - _TAIL_BYTES))
            return next(filter(None, map(_parsed, reversed(file.readlines()))), None)
        return None

    def size(self) -> int:
        return self.path.stat().st_size if self.path.exists() else 0

    def _read_head(self) -> _Link:
        try:
            number, digest = self.head.read_text(encoding="ascii").split()
            return int(number), digest
        except (OSError, ValueError):
            return 0, ""

    @contextmanager
    def _turn(self) -> Iterator[None]:
        from filelock import FileLock

        self.path.parent.mkdir(parents=True, exist_ok=True)
        with FileLock(self.path.with_suffix(".lock"), timeout=30):
            yield


def content(entry: Mapping[str, Any]) -> Entry:
    """An entry without the keys that chain it."""
    return {key: value for key, value in entry.items() if key not in _OWN_KEYS}


def _encoded(line: Entry) -> bytes:
    return json.dumps(line, separators=(",", ":")).encode("ascii")


def _hash(line: Entry) -> str:
    return hashlib.sha256(_encoded(line)).hexdigest()


def _parsed(line: bytes) -> Entry | None:
    with suppress(ValueError, RecursionError):
        entry = json.loads(line)
        if isinstance(entry, dict) and entry.keys() >= set(_OWN_KEYS):
            whole = entry["hash"] == _hash({key: value for key, value in entry.items() if key != "hash"})
            return entry if whole else None
    return None


def _last_link(lines: list[bytes]) -> _Link:
    entry = next(filter(None, map(_parsed, reversed(lines))), None)
    return (entry["number"], entry["hash"]) if entry else (0, "")
