"""What a procedure or a dossier is about. It is embedded, and signed, as `document.json`."""

from datetime import datetime
from typing import Any, Literal

from reports.record import Part

STATEMENT_FILE = "document.json"

Kind = Literal["procedure", "dossier"]


class Statement(Part):
    format: Literal[1] = 1
    kind: Kind
    number: str
    issued: datetime
    chain: list[str]  # as in a certificate's manifest
    about: dict[str, Any]
