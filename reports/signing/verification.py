"""Checking a certificate, with no network and no store."""

import hashlib
import io
import json
import logging
from collections.abc import Collection
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cryptography import x509

from reports import disk
from reports.record import Record
from reports.signing import keys
from reports.signing.manifest import MANIFEST_FILE, RECORD_FILE, Manifest
from reports.signing.pades import envelope
from reports.store import rows

LARGEST_PDF_MB = 200
_CHANGED = "The file was changed after it was signed."

# pyHanko logs a traceback for each thing that it dislikes; `Rejected` says it in a sentence.
for _library in ("pyhanko", "pyhanko_certvalidator"):
    logging.getLogger(_library).addHandler(logging.NullHandler())


class Rejected(Exception):
    """The file is not a certificate exactly as a trusted key signed it."""


@dataclass(frozen=True)
class Verified:
    manifest: Manifest
    record: Record
    signer: str
    fingerprint: str
    record_json: bytes  # exactly as embedded


def verify(path: Path, trusted: Collection[str]) -> Verified:
    """Return what the signed file says, or raise `Rejected`. `trusted` holds key fingerprints."""
    pdf = disk.read_given(path, "certificate", LARGEST_PDF_MB)
    with ThreadPoolExecutor(1) as thread:  # pyHanko needs a thread with no event loop
        try:
            return thread.submit(_verify, pdf, trusted).result()
        except Rejected:
            raise
        except Exception as error:  # a damaged PDF can make its parsers raise nearly anything
            raise Rejected("The file is damaged, or is not a PDF.") from error


def _verify(pdf: bytes, trusted: Collection[str]) -> Verified:
    from pyhanko.pdf_utils.reader import PdfFileReader

    reader = PdfFileReader(io.BytesIO(pdf))
    signatures = reader.embedded_signatures
    if not signatures:
        raise Rejected("The file is not signed. A scan or a printed copy can't be checked: get the original.")
    for signature in signatures:
        _check_intact(signature, pdf)
    # The last signature covers every byte, so no later change needs to be judged harmless.
    if sum(list(signatures[-1].byte_range)[2:]) != len(pdf):
        raise Rejected("Something was added to the file after it was signed.")
    signers = [x509.load_der_x509_certificate(each.signer_cert.dump()) for each in signatures]
    for signer, signature in zip(signers, signatures, strict=True):
        if (key := keys.fingerprint(signer.public_key())) not in trusted:
            raise Rejected(
                f"The signer is unknown (key {key[:16]}). Get the public key from the issuer, "
                "and give it with --key."
            )
        if not keys.valid_at(signer, signature.self_reported_timestamp):
            raise Rejected("The signer's certificate was not valid at the time of signing.")
    manifest, record, record_json = _attachments(reader)
    for signature in signatures:
        sent = [hashlib.sha256(each.dump()).hexdigest() for each in _chain(signature)]
        if sorted(sent) != sorted(manifest.chain):
            raise Rejected(_CHANGED)
    if manifest.approver and len(signatures) < 2:
        raise Rejected("The file names an approver, but the countersignature is missing.")
    signer = signers[0]
    return Verified(manifest, record, keys.holder(signer), keys.fingerprint(signer.public_key()), record_json)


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


def _attachments(reader: Any) -> tuple[Manifest, Record, bytes]:
    try:
        specifications = [each.get_object() for each in reader.root["/AF"]]
        files = {str(each["/UF"]): each["/EF"]["/F"].data for each in specifications}
        manifest, record_json = Manifest.model_validate(json.loads(files[MANIFEST_FILE])), files[RECORD_FILE]
        return manifest, rows.from_json(record_json), record_json
    except KeyError as error:
        raise Rejected("The file is signed, but holds no looprig record.") from error
    except ValueError as error:
        raise Rejected("The file is signed, but its record needs a newer looprig to read it.") from error
