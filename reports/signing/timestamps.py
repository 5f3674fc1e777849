"""RFC 3161 timestamps: an outside authority's word that a signed document existed at a time."""

import asyncio
import io
import threading
import urllib.request
from concurrent.futures import Future
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from asn1crypto import tsp
from cryptography import x509
from pyhanko.pdf_utils.incremental_writer import IncrementalPdfFileWriter
from pyhanko.pdf_utils.reader import PdfFileReader
from pyhanko.sign.signers import PdfTimeStamper
from pyhanko.sign.timestamps import TimeStamper
from pyhanko.sign.validation.generic_cms import validate_sig_integrity

from reports.signing import keys

WAIT_S = 3.0
_LARGEST_TOKEN_BYTES = 16_000


@dataclass(frozen=True)
class Timestamp:
    time: datetime
    authority: str  # as its certificate names it
    fingerprint: str  # of its key


class _Authority(TimeStamper):
    def __init__(self, url: str) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        self._url = url

    async def async_request_tsa_response(self, req: Any) -> Any:
        headers = {"Content-Type": "application/timestamp-query"}
        with urllib.request.urlopen(
            urllib.request.Request(self._url, req.dump(), headers), timeout=WAIT_S
        ) as reply:
            return tsp.TimeStampResp.load(reply.read(_LARGEST_TOKEN_BYTES))


def stamped(pdf: bytes, url: str) -> bytes:
    """With a document timestamp appended. Raises OSError, within `WAIT_S`, if the authority gives no sound one."""
    result: Future[bytes] = Future()

    def ask() -> None:
        try:
            writer, output = IncrementalPdfFileWriter(io.BytesIO(pdf)), io.BytesIO()
            stamper = PdfTimeStamper(_Authority(url), "Timestamp")
            room = 2 * _LARGEST_TOKEN_BYTES
            asyncio.run(stamper.async_timestamp_pdf(writer, "sha256", bytes_reserved=room, output=output))
            read(PdfFileReader(output).embedded_timestamp_signatures[-1])
            result.set_result(output.getvalue())
        except Exception as error:  # a reply that is no timestamp can make its parsers raise nearly anything
            result.set_exception(OSError(f"{type(error).__name__}: {error}"))

    # A name that does not resolve can hold a thread for longer than any socket's timeout.
    threading.Thread(target=ask, name="timestamp", daemon=True).start()
    try:
        return result.result(WAIT_S)
    except TimeoutError:
        raise OSError(f"no reply in {WAIT_S:g} s") from None


def read(embedded: Any) -> Timestamp:
    """Raises ValueError unless the token is whole, and is for the bytes before it. Its issuer is not judged."""
    from cryptography.hazmat.primitives import hashes

    content = embedded.signed_data["encap_content_info"]["content"]
    token, algorithm = content.parsed, embedded.signer_info["digest_algorithm"]["algorithm"].native
    digest = hashes.Hash(getattr(hashes, algorithm.upper())())
    digest.update(bytes(content))
    checks = validate_sig_integrity(embedded.signer_info, embedded.signer_cert, "tst_info", digest.finalize())
    signer, time = x509.load_der_x509_certificate(embedded.signer_cert.dump()), token["gen_time"].native
    if not all(checks) or token["message_imprint"]["hashed_message"].native != embedded.compute_digest():
        raise ValueError("the timestamp is not for this document")
    if not keys.valid_at(signer, time):
        raise ValueError("the authority's certificate was not valid then")
    return Timestamp(time, keys.holder(signer), keys.fingerprint(signer.public_key()))
