"""Issuing a document that is not one run's certificate: a procedure or a dossier."""

import secrets
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from reports.certificate.typeset import Attached, set_document
from reports.phrases import say
from reports.record import Site
from reports.signing.issuing import chain_of, current_key, signed
from reports.signing.statement import STATEMENT_FILE, Kind, Statement


@dataclass(frozen=True)
class Issue:
    """What a document says about its own making."""

    number: str
    time: datetime
    signer: str


@dataclass(frozen=True)
class Issued:
    statement: Statement
    pdf: bytes


def issue_document(
    folder: Path,
    site: Site,
    kind: Kind,
    content: Callable[[Issue], dict[str, Any]],
    about: dict[str, Any],
    attached: Sequence[Attached],
    finish: Callable[[bytes], bytes] = bytes,
    language: str = "en",
) -> Issued:
    """Set it, and sign it with the data folder's key. `looprig verify` gives `about` back. `finish` may add pages."""
    key, now = current_key(folder, site.station), datetime.now(UTC).replace(microsecond=0)
    number = f"{kind[0].upper()}-{now:%y%m%d-%H%M%S}-{secrets.token_hex(2).upper()}"
    statement = Statement(kind=kind, number=number, issued=now, chain=chain_of(key), about=about)
    own = Attached(STATEMENT_FILE, statement.model_dump_json().encode(), say("What this document is about"))
    signer = say("{name}, key {fingerprint}", name=key.name, fingerprint=key.fingerprint[:16])
    pdf = finish(set_document(content(Issue(number, now, signer)), [own, *attached], now, language))
    return Issued(statement, signed(pdf, folder, key))
