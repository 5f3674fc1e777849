"""Signatures by people who have a key of their own.

Each edition is typeset anew, which a PDF signature does not survive. So such a person also signs a short statement
of the record and of their capacity, and that goes into the manifest of every later edition.
"""

import base64
import hashlib
import json

from cryptography import x509
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, padding, rsa
from cryptography.hazmat.primitives.serialization import Encoding

from reports.signature import Signature
from reports.signing import keys
from reports.signing.manifest import Concession


def statement(signature: Signature, record_json: bytes, concession: Concession | None) -> bytes:
    said = {
        "format": "looprig signature 1",
        "record_sha256": hashlib.sha256(record_json).hexdigest(),
        "role": signature.role,
        "name": signature.name,
        "capacity": signature.capacity,
        "signed": int(signature.signed.timestamp()),
        "concession": concession and [concession.by, concession.text, concession.deviations],
    }
    return json.dumps(said, separators=(",", ":")).encode("ascii")


def with_key(
    signature: Signature, key: keys.SigningKey, record_json: bytes, concession: Concession | None
) -> Signature:
    data = statement(signature, record_json, concession)
    if isinstance(key.private, rsa.RSAPrivateKey):
        value = key.private.sign(data, padding.PKCS1v15(), hashes.SHA256())
    else:
        assert isinstance(key.private, ec.EllipticCurvePrivateKey)  # `keys.read_key` takes no other
        value = key.private.sign(data, ec.ECDSA(hashes.SHA256()))
    made = {"certificate": key.chain[0].public_bytes(Encoding.DER), "value": value}
    return signature.model_copy(update={name: base64.b64encode(each).decode() for name, each in made.items()})


def certificate_of(signature: Signature) -> x509.Certificate | None:
    return (
        x509.load_der_x509_certificate(base64.b64decode(signature.certificate))
        if signature.certificate
        else None
    )


def is_genuine(signature: Signature, record_json: bytes, concession: Concession | None) -> bool:
    """True too of a signature without a key, for which the station vouches."""
    if (certificate := certificate_of(signature)) is None:
        return True
    key, value = certificate.public_key(), base64.b64decode(signature.value)
    data = statement(signature, record_json, concession)
    try:
        if isinstance(key, rsa.RSAPublicKey):
            key.verify(value, data, padding.PKCS1v15(), hashes.SHA256())
        elif isinstance(key, ec.EllipticCurvePublicKey):
            key.verify(value, data, ec.ECDSA(hashes.SHA256()))
        else:
            return False
    except InvalidSignature:
        return False
    return keys.valid_at(certificate, signature.signed)
