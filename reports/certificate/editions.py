"""Issuing a run's certificate, and its later editions. An edition is never replaced on disk."""

import hashlib
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path

from cryptography.hazmat.primitives.serialization import Encoding

from reports.certificate import wording
from reports.certificate.typeset import typeset
from reports.errors import Damaged, NotUsable, StoreError
from reports.record import Record
from reports.signing import keys
from reports.signing.manifest import Manifest
from reports.store import Edition, Store, rows
from reports.store.history import folded

LONGEST_TEXT = 1000


def issue(store: Store, run_id: str) -> Path:
    """Make, sign and keep the certificate of a finished run. If it has one, return the newest."""
    record = _finished(store, run_id)
    if not store.editions(record.run_id):
        try:
            return _add_edition(store, record, None)
        except NotUsable:
            if not store.editions(record.run_id):  # otherwise another process got there first
                raise
    newest = store.editions(record.run_id)[-1]
    checked_pdf(store, newest, "Restore it from a backup, or use `looprig certificate reissue`.")
    return store.folder / newest.file


def checked_pdf(store: Store, edition: Edition, advice: str) -> bytes:
    """The edition's PDF, exactly as issued. Raises Damaged if it is not, with `advice` ending the message."""
    path = store.folder / edition.file
    with suppress(OSError):
        pdf = path.read_bytes()
        if hashlib.sha256(pdf).hexdigest() == edition.sha256:
            return pdf
    raise Damaged(f"Certificate {edition.number} is missing or damaged at {path}. {advice}")


def countersign(store: Store, run_id: str, approver: str) -> Path:
    """Add an edition that names the approver and carries a second signature in that name.

    The station's key makes both signatures: the caller vouches for who the approver is.
    """
    record = _finished(store, run_id)
    approver = _required(approver, "the approver's name")
    if _person(approver) == _person(record.job.operator):
        raise NotUsable(f"{approver} ran this test, so someone else must approve it.")
    issue(store, record.run_id)
    newest = store.editions(record.run_id)[-1]
    if newest.approver:
        raise NotUsable(f"Certificate {newest.number} is already countersigned, by {newest.approver}.")
    return _add_edition(store, record, newest, approver, "countersignature added.")


def reissue(store: Store, run_id: str, reason: str) -> Path:
    """Add an edition that cites the one it replaces. A countersignature does not carry over."""
    record = _finished(store, run_id)
    reason = _required(reason, "the reason for the reissue")
    editions = store.editions(record.run_id)
    if not editions:
        raise NotUsable(
            f"Run {record.run_id} has no certificate to replace. Use `looprig certificate issue`."
        )
    return _add_edition(store, record, editions[-1], reason=reason)


def _finished(store: Store, run_id: str) -> Record:
    record = store.record(run_id)
    if record.outcome is None:
        raise NotUsable(f"Run {record.run_id} has not finished, so it can't have a certificate yet.")
    return record


def _required(text: str, what: str) -> str:
    if not 0 < len(text.strip()) <= LONGEST_TEXT:
        raise NotUsable(f"Give {what}, in up to {LONGEST_TEXT} characters.")
    return text.strip()


def _person(name: str) -> str:
    """A name reduced for comparison, so that spacing, punctuation and letter case don't make another person."""
    return "".join(filter(str.isalnum, folded(name))) or name.strip()


def _add_edition(
    store: Store, record: Record, previous: Edition | None, approver: str = "", reason: str = ""
) -> Path:
    from reports.signing.pades import sign

    key = keys.station_key(store.folder, record.site.station)
    now = datetime.now(UTC).replace(microsecond=0)
    if not keys.valid_at(key.chain[0], now):
        raise StoreError(
            f"The certificate of the signing key ({key.name}) is not valid today, {now:%Y-%m-%d}. Check the "
            "clock, or install a current key with `looprig certificate key import`."
        )
    edition = previous.edition + 1 if previous else 1
    manifest = Manifest(
        number=f"{record.run_id}-{edition}",
        run_id=record.run_id,
        edition=edition,
        issued=now,
        approver=approver,
        replaces=previous.number if previous else "",
        reason=reason,
        chain=[hashlib.sha256(each.public_bytes(Encoding.DER)).hexdigest() for each in key.chain],
    )
    record_json = rows.to_json(record)
    content = wording.content(record, record_json, manifest, f"{key.name}, key {key.fingerprint[:16]}")
    pdf = sign(
        typeset(content, record_json, manifest), key, "Station", key.name, "Issued by the test station"
    )
    if approver:
        pdf = sign(pdf, key, "Approver", approver, f"Countersigned by {approver}")
    return store.add_certificate(record.run_id, edition, pdf, now, approver, reason)
