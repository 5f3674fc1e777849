"""What is left of one run, and which of it to believe.

A record may survive in the run's folder, in each certificate and in the old database. The ledger, the certificates
and the old database are witnesses to which record is the true one. The folder's copy is never its own witness.
"""

import hashlib
import re
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path

from sqlalchemy import Table

from reports.chain import Entry
from reports.errors import Damaged, NotUsable, StoreError
from reports.maintenance.check import run_rows
from reports.record import Record
from reports.store import COPIED_WHILE_OPEN, folders, listing, rows, schema, seals
from reports.store.database import Database
from reports.store.folders import CaptureFile, Copy


@dataclass(frozen=True)
class Version:
    """A whole record, with the exact bytes that its checksum covers."""

    record: Record
    data: bytes

    @property
    def sha256(self) -> str:
        return hashlib.sha256(self.data).hexdigest()


@dataclass
class Evidence:
    run_id: str
    report: Callable[[str], None]
    opening: Version | None = None
    versions: dict[str, Version] = field(default_factory=dict)  # final records, by checksum
    witnessed: set[str] = field(default_factory=set)  # the checksums that witnesses give
    signed: set[str] = field(default_factory=set)
    listed: Entry | None = None  # the run's result in the ledger, or else in the old database
    sequence: int | None = None  # from the same two
    copy: Copy | None = None
    captures: list[CaptureFile] | None = None
    editions: dict[int, seals.Row] = field(default_factory=dict)

    def add_ledger(self, entries: dict[int, Entry]) -> None:
        for edition, entry in entries.items():
            if edition:
                self._add_edition(entry | {"issued": datetime.fromisoformat(entry["issued"])})
            else:
                self.listed, self.sequence = entry, entry["sequence"]
                self.witnessed.add(entry["record_sha256"])

    def add_database(self, old: Database) -> None:
        """Damage here is the reason for the rebuild, so it is passed over in silence."""

        def held(table: Table) -> list[seals.Row]:
            with suppress(StoreError), old.reading() as connection:
                found = run_rows(connection, table, self.run_id)
                if table not in seals.SEALED:
                    return found
                names = [column.name for column in seals.columns(table)]
                return [
                    row
                    for row in found
                    if row["seal"] is None or listing.is_sound(connection, table, [row[n] for n in names])
                ]
            return []

        for row in held(schema.records):
            with suppress(Damaged):
                data = rows.unpacked(self.run_id, row["body"], row["sha256"])
                if self._is_superseded(data):
                    return
                if (version := self._add_record(data)) and version.record.outcome:
                    self.witnessed.add(version.sha256)
        for row in held(schema.results):
            self.listed = self.listed or folders.ledger_entry(row)
            if row["seal"] is not None:
                self.witnessed.add(row["record_sha256"])
        for row in held(schema.runs) if self.sequence is None else ():
            self.sequence = row["sequence"]
        with suppress(ValueError):
            self.captures = [CaptureFile.model_validate(row) for row in held(schema.captures)] or None
        for row in held(schema.certificates):
            if row["edition"] not in self.editions:
                self._add_edition(row)

    def add_copy(self, data: Path) -> None:
        path = data / folders.run_folder(self.run_id) / folders.COPY_FILE
        try:
            copy = folders.read_copy(data, self.run_id)
        except Damaged as error:
            if path.exists():
                self.report(str(error))
            return
        if None not in [self._add_record(each) for each in (copy.opening, copy.final) if each]:
            self.copy = copy
        else:
            self.report(f"{path} holds a record that is another run's, or that contradicts itself.")
        if self.copy and self.sequence not in (None, copy.contents.sequence):
            self.report(f"{path} gives it another place among the runs, and was not followed.")

    def add_certificates(self, data: Path, trusted: Collection[str]) -> None:
        for path in sorted((data / folders.run_folder(self.run_id)).glob(f"{self.run_id}-*.pdf")):
            if number := re.fullmatch(r"[1-9]\d{0,5}", path.stem.removeprefix(f"{self.run_id}-")):
                self._add_certificate(path, int(number[0]), trusted)
        for row in self.editions.values():
            if not (data / row["file"]).exists():
                self.report(f"{data / row['file']} is missing. Take it from a backup.")

    def final(self) -> Version | None:
        """The record to believe. A PASS needs a witness, and none against it."""
        witnessed = self.witnessed - {"", None}
        if len(witnessed | self.versions.keys()) > 1:
            told = ", ".join(sorted({str(each.record.outcome) for each in self.versions.values()}))
            self.report(
                f"Its folder, its certificates, the ledger and the old database do not all agree (found: {told}). "
                "One of them was altered."
            )
        if len(witnessed) == 1 and (agreed := self.versions.get(min(witnessed))):
            return agreed
        believed = [
            version
            for sha256, version in self.versions.items()
            if version.record.outcome != "PASS" and (sha256 in witnessed or not witnessed)
        ]
        return max(believed, key=lambda version: version.sha256 in self.signed, default=None)

    def _is_superseded(self, data: bytes) -> bool:
        """Whether this record only closed the run in a copy of the store, and the ledger has the run's true end."""
        if self.listed is None or self.listed["record_sha256"] == hashlib.sha256(data).hexdigest():
            return False
        with suppress(ValueError):
            record = rows.from_json(data)
            return record.outcome == "ABORTED" and record.message.startswith(COPIED_WHILE_OPEN)
        return False

    def _add_certificate(self, path: Path, edition: int, trusted: Collection[str]) -> None:
        from reports.signing.verification import Rejected, verify

        try:
            verified = verify(path, trusted)
            if (verified.record.run_id, verified.manifest.edition) != (self.run_id, edition):
                raise Rejected(f"It is certificate {verified.manifest.number}.")
            sha256 = folders.file_sha256(path)
        except (Rejected, NotUsable, OSError) as error:
            self.report(f"{path} is not as it was issued. {error}")
            if edition not in self.editions:  # its number stays taken
                unknown = {"approver": "", "reason": "", "sha256": ""}
                self._add_edition({"edition": edition, "issued": datetime.now(UTC), **unknown})
            return
        self._add_edition(verified.manifest.model_dump() | {"sha256": sha256})
        if version := self._add_record(verified.record_json):
            self.witnessed.add(version.sha256)
            self.signed.add(version.sha256)

    def _add_edition(self, row: seals.Row) -> None:
        file = f"{folders.run_folder(self.run_id)}/{self.run_id}-{row['edition']}.pdf"
        said = {name: row[name] for name in ("edition", "issued", "approver", "reason", "sha256")}
        self.editions[row["edition"]] = said | {"run_id": self.run_id, "file": file}

    def _add_record(self, data: bytes) -> Version | None:
        if known := self.versions.get(hashlib.sha256(data).hexdigest()):
            return known
        try:
            version = Version(rows.from_json(data), data)
        except ValueError:
            return None
        record = version.record
        if (
            record.run_id != self.run_id
            or rows.contradiction(record)
            or (record.outcome and not record.finished)
        ):
            return None
        if record.outcome:
            self.versions[version.sha256] = version
        else:
            self.opening = self.opening or version
        return version
