"""Checking a certificate, with no network and no store."""

import hashlib
import io
import json
import logging
from collections.abc import Collection
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cryptography import x509

from reports import disk
from reports.record import Record
from reports.signing import keys, personal
from reports.signing.manifest import MANIFEST_FILE, RECORD_FILE, Manifest
from reports.signing.pades import OWN_KEY_FIELD, envelope
from reports.signing.statement import STATEMENT_FILE, Statement
from reports.store import rows

if TYPE_CHECKING:
    from reports.signing.timestamps import Timestamp

LARGEST_PDF_MB = 200
_CHANGED = "The file was changed after it was signed."

# pyHanko logs a traceback for each thing that it dislikes; `Rejected` says it in a sentence.
for _library in ("pyhanko", "pyhanko_certvalidator"):
    logging.getLogger(_library).addHandler(logging.NullHandler())


class Rejected(Exception):
    """The file is not a certificate exactly as a trusted key signed it."""


@dataclass(frozen=True)
class Signed:
    """A document of any kind, exactly as a trusted key signed it."""

    attached: dict[str, bytes]  # by name
    signer: str
    fingerprint: str
    timestamp: "Timestamp | None"
    chains: list[
        list[str]
    ]  # for each of the station's signatures, the SHA-256 of the certificates sent with it
    guest: str  # the fingerprint of a person's own key that signed before the station, if one did

    def require_chain(self, chain: Collection[str]) -> None:
        """A signature does not cover the certificates sent with it, so a document lists them itself."""
        if any(sorted(sent) != sorted(chain) for sent in self.chains):
            raise Rejected(_CHANGED)


@dataclass(frozen=True)
class Verified:
    manifest: Manifest
    record: Record
    signer: str
    fingerprint: str
    record_json: bytes  # exactly as embedded
    timestamp: "Timestamp | None" = None


def verify(path: Path, trusted: Collection[str]) -> Verified:
    """Return what the signed certificate says, or raise `Rejected`. `trusted` holds key fingerprints."""
    return as_certificate(signed_document(path, trusted))


def signed_document(path: Path, trusted: Collection[str]) -> Signed:
    """Check every signature, or raise `Rejected`. The caller then gives the document's own list to `require_chain`."""
    pdf = disk.read_given(path, "certificate", LARGEST_PDF_MB)
    with ThreadPoolExecutor(1) as thread:  # pyHanko needs a thread with no event loop
        try:
            return thread.submit(_signed, pdf, trusted).result()
        except Rejected:
            raise
        except Exception as error:  # a damaged PDF can make its parsers raise nearly anything
            raise Rejected("The file is damaged, or is not a PDF.") from error


def as_certificate(signed: Signed) -> Verified:
    try:
        manifest = Manifest.model_validate(json.loads(signed.attached[MANIFEST_FILE]))
        record = rows.from_json(record_json := signed.attached[RECORD_FILE])
        certificates = list(filter(None, map(personal.certificate_of, manifest.signatures)))
    except KeyError as error:
        raise Rejected("The file is signed, but holds no looprig record.") from error
    except ValueError as error:
        raise Rejected("The file is signed, but its record needs a newer looprig to read it.") from error
    signed.require_chain(manifest.chain)
    if manifest.approver and len(signed.chains) < 2:
        raise Rejected("The file names an approver, but the countersignature is missing.")
    if signed.guest not in ("", *(keys.fingerprint(each.public_key()) for each in certificates)):
        raise Rejected("The file is signed with a key that it does not name.")
    for each in manifest.signatures:
        if not personal.is_genuine(each, record_json, manifest.concession):
            raise Rejected(f"The signature of the {each.role} was not made with that key, for this record.")
    return Verified(manifest, record, signed.signer, signed.fingerprint, record_json, signed.timestamp)


def as_statement(signed: Signed) -> Statement | None:
    """What a procedure or a dossier is about. None for any other document."""
    if STATEMENT_FILE not in signed.attached:
        return None
    try:
        statement = Statement.model_validate_json(signed.attached[STATEMENT_FILE])
    except ValueError as error:
        raise Rejected("The file is signed, but needs a newer looprig to read it.") from error
    signed.require_chain(statement.chain)
    if signed.guest:
        raise Rejected("The file is signed with a key that it does not name.")
    return statement


def _signed(pdf: bytes, trusted: Collection[str]) -> Signed:
    from pyhanko.pdf_utils.reader import PdfFileReader

    reader = PdfFileReader(io.BytesIO(pdf))
    signatures = reader.embedded_regular_signatures
    if not signatures:
        raise Rejected("The file is not signed. A scan or a printed copy can't be checked: get the original.")
    for signature in signatures:
        _check_intact(signature, pdf)
    # The last signature covers every byte, so no later change needs to be judged harmless.
    if sum(list(signatures[-1].byte_range)[2:]) != len(pdf):
        raise Rejected("Something was added to the file after it was signed.")
    signers = [x509.load_der_x509_certificate(each.signer_cert.dump()) for each in signatures]
    fingerprints = [keys.fingerprint(each.public_key()) for each in signers]
    # A person's own key needs no trust here, since the station signs over it.
    first = int(len(signatures) > 1 and signatures[0].field_name == OWN_KEY_FIELD)
    for key in fingerprints[first:]:
        if key not in trusted:
            raise Rejected(
                f"The signer is unknown (key {key[:16]}). Get the public key from the issuer, "
                "and give it with --key."
            )
    for signer, signature in zip(signers, signatures, strict=True):
        if not keys.valid_at(signer, signature.self_reported_timestamp):
            raise Rejected("The signer's certificate was not valid at the time of signing.")
    specifications = [each.get_object() for each in (reader.root["/AF"] if "/AF" in reader.root else ())]  # noqa: SIM401
    return Signed(
        attached={str(each["/UF"]): each["/EF"]["/F"].data for each in specifications},
        signer=keys.holder(signers[first]),
        fingerprint=fingerprints[first],
        timestamp=_timestamp(reader),
        chains=[
            [hashlib.sha256(sent.dump()).hexdigest() for sent in _chain(each)] for each in signatures[first:]
        ],
        guest=fingerprints[0] if first else "",
    )


def _timestamp(reader: Any) -> "Timestamp | None":
    if not (stamps := reader.embedded_timestamp_signatures):
        return None
    from reports.signing import timestamps

    try:
        return timestamps.read(stamps[-1])
    except ValueError as error:
        raise Rejected(f"The timestamp is not sound: {error}.") from error


def _chain(signature: Any) -> list[Any]:
    return [each.chosen for each in signature.signed_data["certificates"]]


def _check_intact(signature: Any, pdf: bytes) -> None:
    from pyhanko.sign.validation.errors import SignatureValidationError
    from pyhanko.sign.validation.generic_cms import validate_sig_integrity

    first, gap_start, gap_end, _ = signature.byte_range
    expected = envelope(signature.signer_cert, _chain(signature), signature.signer_info).dump().hex().upper()
    gap = pdf[gap_start:gap_end]
    if first != 0 or gap != f"<{expected.ljust(len(gap) - 2, '0')}>".encode("ascii"):
        raise Rejected("The signature was changed, or was not made by looprig.")
    try:
        intact, valid = validate_sig_integrity(
            signature.signer_info, signature.signer_cert, "data", signature.compute_digest()
        )
    except SignatureValidationError as error:
        raise Rejected(_CHANGED) from error
    if not (intact and valid):
        raise Rejected(_CHANGED)
