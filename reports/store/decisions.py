"""What people decided about plans and runs: releases, repair notes, concessions and signatures.

A decision is never altered. Its JSON is kept whole in both the database and the ledger, under its own SHA-256, so
either can be made again from the other.
"""

import hashlib
import json
from collections.abc import Mapping
from typing import Any, Literal

from pydantic import AwareDatetime
from sqlalchemy import Connection, select

from reports.chain import Entry
from reports.errors import Damaged
from reports.record import Part
from reports.signature import Signature
from reports.store.schema import decisions, storable
from reports.store.seals import Row


class Decision(Part):
    format: Literal[1] = 1
    kind: str  # "release", "withdrawal", "repair", "concession" or "signature"
    subject: str  # a plan's name for the first two, and otherwise a run's id
    number: int  # from 1, among the subject's decisions in one data folder
    by: str
    made: AwareDatetime
    text: str = ""  # the reason, or what was repaired
    revision: str = ""  # of the plan
    digest: str = ""  # likewise
    deviations: tuple[str, ...] = ()  # the measurements that a concession accepts
    edition: int = 0  # of the certificate that a concession or a signature made
    signature: Signature | None = None


def ledger_entry(decision: Decision) -> Entry:
    return {"decision": json.dumps(decision.model_dump(mode="json", exclude_defaults=True) | {"format": 1})}


def row_of(entry: Entry) -> Row:
    """The table's row for an entry of the ledger. Raises `Damaged` if it holds no decision."""
    body = entry["decision"]
    said = _parsed(body).model_dump(include={"kind", "subject", "number"})
    sha256 = hashlib.sha256(body.encode()).hexdigest()
    return said | {"subject": storable(said["subject"]), "sha256": sha256, "body": body}


def checked(row: Mapping[Any, Any]) -> Decision:
    if row_of({"decision": row["body"]}) != dict(row):
        raise _damage()
    return _parsed(row["body"])


def about(connection: Connection, subject: str) -> list[Decision]:
    """Oldest first."""
    found = select(decisions).filter_by(subject=subject).order_by("number", "sha256")
    return [checked(row) for row in connection.execute(found).mappings().all()]


def _parsed(body: str) -> Decision:
    try:
        return Decision.model_validate(json.loads(body))
    except (ValueError, TypeError):
        raise _damage() from None


def _damage() -> Damaged:
    return Damaged(
        "A release, repair note, concession or signature in the store is damaged. Run `looprig store rebuild`."
    )
