"""PAdES signatures, with pyHanko."""

import io
import warnings
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from asn1crypto import cms, keys, x509
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat
from cryptography.utils import CryptographyDeprecationWarning

from reports.glyphs import printable
from reports.signing.keys import SigningKey

with warnings.catch_warnings():
    warnings.simplefilter("ignore", CryptographyDeprecationWarning)  # pyHanko imports DSA; we never use it
    from pyhanko.pdf_utils.incremental_writer import IncrementalPdfFileWriter
    from pyhanko.sign.fields import SigSeedSubFilter
    from pyhanko.sign.signers import PdfSignatureMetadata, PdfSigner, SimpleSigner
    from pyhanko_certvalidator.registry import SimpleCertificateStore

OWN_KEY_FIELD = "Signer"  # for a person's own key


def envelope(own: Any, chain: Iterable[Any], signer_info: Any) -> Any:
    """The one CMS structure that looprig wraps around a signature.

    A signature covers neither this wrapper nor the space that it lies in. Building it the same way when
    signing and when verifying leaves no byte of the file free to change.
    """
    digest = {"algorithm": "sha256"}
    issuer = {"issuer": own.issuer, "serial_number": own.serial_number}
    info = {
        "version": "v1",
        "sid": cms.SignerIdentifier({"issuer_and_serial_number": issuer}),
        "digest_algorithm": digest,
        "signed_attrs": cms.CMSAttributes.load(signer_info["signed_attrs"].untag().dump()),
        "signature_algorithm": {
            "algorithm": "sha256_rsa" if own.public_key.algorithm == "rsa" else "sha256_ecdsa"
        },
        "signature": signer_info["signature"].native,
    }
    content = {
        "version": "v1",
        "digest_algorithms": [digest],
        "encap_content_info": {"content_type": "data"},
        "certificates": [x509.Certificate.load(der) for der in sorted(each.dump() for each in chain)],
        "signer_infos": [info],
    }
    return cms.ContentInfo({"content_type": "signed_data", "content": content})


class _Signer(SimpleSigner):
    def __init__(self, key: SigningKey) -> None:
        self.chain = [x509.Certificate.load(each.public_bytes(Encoding.DER)) for each in key.chain]
        private = key.private.private_bytes(Encoding.DER, PrivateFormat.PKCS8, NoEncryption())
        registry = SimpleCertificateStore.from_certs(self.chain)  # type: ignore[no-untyped-call]
        super().__init__(self.chain[0], keys.PrivateKeyInfo.load(private), registry)

    async def async_sign(self, *args: Any, **options: Any) -> Any:
        signed = await super().async_sign(*args, **options)
        return envelope(self.chain[0], self.chain, signed["content"]["signer_infos"][0])


def sign(pdf: bytes, key: SigningKey, field: str, name: str, reason: str) -> bytes:
    """Append a signature. Those already there stay valid."""
    metadata = PdfSignatureMetadata(
        field_name=field,
        md_algorithm="sha256",
        name=printable(name),
        reason=printable(reason),
        subfilter=SigSeedSubFilter.PADES,
    )
    if not pdf.endswith((b"\n", b"\r")):
        pdf += b"\n"  # typst ends at %%EOF, and PDF/A (rule 6.1.9) wants each object to start a line
    signer = PdfSigner(metadata, _Signer(key))
    output = io.BytesIO()
    # pyHanko starts an event loop, which it can't do on a thread that already runs one.
    with ThreadPoolExecutor(1) as thread:
        thread.submit(signer.sign_pdf, IncrementalPdfFileWriter(io.BytesIO(pdf)), output=output).result()
    return output.getvalue()
