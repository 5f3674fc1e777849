"""Signing a document in the station's name, with a timestamp if the data folder asks for them."""

import hashlib
import logging
from datetime import UTC, datetime
from pathlib import Path

from cryptography.hazmat.primitives.serialization import Encoding

from reports import settings
from reports.errors import StoreError
from reports.signing import keys


def current_key(folder: Path, station: str) -> keys.SigningKey:
    """The station's key, if its certificate is valid today."""
    key, now = keys.station_key(folder, station), datetime.now(UTC)
    if not keys.valid_at(key.chain[0], now):
        raise StoreError(
            f"The certificate of the signing key ({key.name}) is not valid today, {now:%Y-%m-%d}. Check the "
            "clock, or install a current key with `looprig certificate key import`."
        )
    return key


def chain_of(key: keys.SigningKey) -> list[str]:
    """For a manifest's `chain`."""
    return [hashlib.sha256(each.public_bytes(Encoding.DER)).hexdigest() for each in key.chain]


def signed(pdf: bytes, folder: Path, key: keys.SigningKey, approver: str = "") -> bytes:
    """The station always signs last, so that a trusted key covers every byte, a timestamp's included.

    If the authority does not answer, the document goes without a timestamp.
    """
    from reports.signing.pades import sign

    pdf = sign(pdf, key, "Station", key.name, "Issued by the test station")
    if approver:
        pdf = sign(pdf, key, "Approver", approver, f"Countersigned by {approver}")
    if not (url := settings.read(folder).timestamp_url):
        return pdf
    from reports.signing.timestamps import stamped

    try:
        pdf = stamped(pdf, url)
    except OSError as error:
        logging.getLogger(__name__).warning("The document has no timestamp: %s failed (%s).", url, error)
        return pdf
    return sign(pdf, key, "Seal", key.name, "Sealed by the test station after its timestamp")
