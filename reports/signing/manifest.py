"""A certificate's manifest: its number, edition and approver. It is embedded, and signed, as `certificate.json`."""

from datetime import datetime
from typing import Literal

from reports.record import Part

RECORD_FILE = "record.json"
MANIFEST_FILE = "certificate.json"


class Manifest(Part):
    format: Literal[1] = 1
    number: str
    run_id: str
    edition: int
    issued: datetime
    approver: str = ""
    replaces: str = ""  # the previous edition's number
    reason: str = ""
    # The SHA-256 of each X.509 certificate sent with the signature, which does not itself cover them.
    chain: list[str]
