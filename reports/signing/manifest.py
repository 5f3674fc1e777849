"""A certificate's manifest: its number, edition and approver. It is embedded, and signed, as `certificate.json`."""

from datetime import datetime
from typing import Literal

from reports.phrasebook import Text
from reports.record import Part, added_field
from reports.signature import Signature

RECORD_FILE = "record.json"
MANIFEST_FILE = "certificate.json"


class Note(Part):
    """A repair note, or a concession's reason."""

    text: str
    by: str
    made: datetime


class Concession(Note):
    deviations: list[str]  # the measurements that are accepted though they did not pass


class Attempt(Part):
    """Another run of the same unit, which it did not pass, or which found a wrong result before a rig's error."""

    run_id: str
    plan: str
    outcome: str
    started: datetime
    repairs: tuple[Note, ...] = ()


class Manifest(Part):
    format: Literal[1] = 1
    number: str
    run_id: str
    edition: int
    issued: datetime
    approver: str = ""
    replaces: str = ""  # the previous edition's number
    reason: Text = ""
    # The SHA-256 of each X.509 certificate sent with the signature, which does not itself cover them.
    chain: list[str]
    signatures: list[Signature] = added_field([])
    concession: Concession | None = added_field(None)
    repairs: list[Note] = added_field([])  # made after this run
    # The unit's history when the edition was issued, oldest first.
    earlier_failures: list[Attempt] = added_field([])
    later_failures: list[Attempt] = added_field([])
    earlier_doubts: list[Attempt] = added_field([])
    later_doubts: list[Attempt] = added_field([])  # only those that no run had settled
    language: str = added_field("en")
