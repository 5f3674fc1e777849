"""The station's signing key, and the public keys that it trusts.

Both are under `keys/` in the data folder: `station.pem` holds the private key and its certificates, and
`trusted/` one public file for each accepted signer, the station's own past keys included.
"""

import hashlib
import logging
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.hazmat.primitives.asymmetric.types import PrivateKeyTypes, PublicKeyTypes
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat, pkcs12

from reports import changes, disk
from reports.errors import NotUsable, StoreError
from reports.glyphs import printable

LARGEST_KEY_MB = 1
OWN_KEY_YEARS = 30
PASSWORD_VARIABLE = "LOOPRIG_STATION_KEY_PASSWORD"
SHORTEST_PASSWORD = 8
_UNLOCKED: dict[Path, str] = {}  # passwords by data folder, for the life of this process
_UNREADABLE = (ValueError, TypeError, UnsupportedAlgorithm, x509.InvalidVersion)


class PasswordNeeded(NotUsable):
    """The key file is protected, and the password is absent or wrong."""


class Locked(StoreError):
    """The station's key has a password, and this process has not been given it."""


@dataclass(frozen=True)
class SigningKey:
    private: PrivateKeyTypes
    chain: list[x509.Certificate]  # the key's own certificate first

    @property
    def name(self) -> str:
        return holder(self.chain[0])

    @property
    def fingerprint(self) -> str:
        return fingerprint(self.private.public_key())

    @property
    def public_pem(self) -> bytes:
        return self.chain[0].public_bytes(Encoding.PEM)


def fingerprint(key: PublicKeyTypes) -> str:
    """SHA-256 of the public key in DER, in hexadecimal."""
    return hashlib.sha256(key.public_bytes(Encoding.DER, PublicFormat.SubjectPublicKeyInfo)).hexdigest()


def holder(certificate: x509.Certificate) -> str:
    names = certificate.subject.get_attributes_for_oid(x509.NameOID.COMMON_NAME)
    return str(names[0].value) if names else certificate.subject.rfc4514_string()


def valid_at(certificate: x509.Certificate, when: datetime) -> bool:
    return certificate.not_valid_before_utc <= when <= certificate.not_valid_after_utc


def station_key(folder: Path, station: str) -> SigningKey:
    """The key in use. The first call makes one, named after `station`."""
    path = folder / "keys" / "station.pem"
    if not path.exists():
        with _changing(folder):
            if not path.exists():
                _install(folder, _new_key(station), "made, and signs from now on")
    protected = is_protected(folder)
    try:
        return _station_key(path, _password(folder) if protected else "")
    except (OSError, *_UNREADABLE) as error:
        if protected:
            raise Locked(
                "The station's signing key is locked. Unlock it on the station's Control page, or give its "
                f"password in the variable {PASSWORD_VARIABLE}."
            ) from error
        raise StoreError(
            f"Can't read the signing key {path}. Check its permissions, restore it from a backup, "
            "or install another with `looprig certificate key import`."
        ) from error


def _station_key(path: Path, password: str) -> SigningKey:
    data, secret = path.read_bytes(), password.encode("utf-8", "surrogateescape") or None
    return SigningKey(serialization.load_pem_private_key(data, secret), x509.load_pem_x509_certificates(data))


def _password(folder: Path) -> str:
    return _UNLOCKED.get(folder.absolute()) or os.environ.get(PASSWORD_VARIABLE, "")


def is_protected(folder: Path) -> bool:
    with suppress(OSError):
        return b"ENCRYPTED PRIVATE KEY" in (folder / "keys" / "station.pem").read_bytes()
    return False


def is_locked(folder: Path) -> bool:
    try:
        return is_protected(folder) and not station_key(folder, "")
    except Locked:
        return True


def unlock(folder: Path, password: str) -> None:
    """Let this process sign. The password is never written anywhere."""
    try:
        _station_key(folder / "keys" / "station.pem", password)
    except (OSError, *_UNREADABLE):
        raise PasswordNeeded("That is not the password of the station's signing key.") from None
    _UNLOCKED[folder.absolute()] = password


def protect(folder: Path, station: str, password: str, *, by: str = "") -> None:
    """Give the station's key a password, or with an empty one, take it off. The key must be unlocked."""
    if password and not SHORTEST_PASSWORD <= len(password) <= 200:
        raise NotUsable(f"Give the key a password of {SHORTEST_PASSWORD} to 200 characters.")
    key = station_key(folder, station)
    with _changing(folder):
        changes.note(
            folder, "key", key.fingerprint, "password set" if password else "password removed", by=by
        )
        _write_key(folder, key, password)
    _UNLOCKED[folder.absolute()] = password


def station_certificate(folder: Path, station: str) -> x509.Certificate:
    """The public half, which needs no password."""
    if is_protected(folder):
        with suppress(OSError, *_UNREADABLE):
            return x509.load_pem_x509_certificate((folder / "keys" / "station.pem").read_bytes())
    return station_key(folder, station).chain[0]


def import_key(folder: Path, files: Sequence[Path], password: str | None = None) -> SigningKey:
    """Sign from now on with the factory's key: PKCS #12, or a key and certificates in PEM or DER.

    It keeps the password of the key that it replaces, or else takes the one in `PASSWORD_VARIABLE`.
    """
    key = read_key(files, password)
    if is_protected(folder) and not _password(folder):
        station_key(folder, "")  # raises Locked, rather than leave the new key bare
    with _changing(folder):
        _install(folder, key, "imported, and signs from now on")
    return key


def read_key(files: Sequence[Path], password: str | None = None) -> SigningKey:
    return key_from(
        {str(path): disk.read_given(path, "key file", LARGEST_KEY_MB) for path in files}, password
    )


def key_from(files: Mapping[str, bytes], password: str | None = None) -> SigningKey:
    """`files` gives each file's content by its name."""
    names = " and ".join(files)
    secret = password.encode("utf-8") if password else None
    keys, certificates = [], []
    for name, data in files.items():
        private, found = _read_private(name, _tidied(data), secret)
        keys += [private] if private else []
        certificates += found
    if len(keys) != 1:
        raise NotUsable(f"Found {len(keys)} private keys in {names}. Give one key and its certificate.")
    (private,) = keys
    if not isinstance(private, ec.EllipticCurvePrivateKey | rsa.RSAPrivateKey) or private.key_size < (
        2048 if isinstance(private, rsa.RSAPrivateKey) else 256
    ):
        raise NotUsable(f"The key in {names} must be RSA of at least 2048 bits or ECDSA of at least 256.")
    own = [each for each in certificates if each.public_key() == private.public_key()]
    if not own:
        raise NotUsable(f"No certificate in {names} belongs to the private key. Add the file that has it.")
    if not valid_at(own[0], datetime.now(UTC)):
        raise NotUsable(
            f"The certificate in {names} is valid only from {own[0].not_valid_before_utc:%Y-%m-%d} "
            f"to {own[0].not_valid_after_utc:%Y-%m-%d}. Use a current one."
        )
    return SigningKey(private, list(dict.fromkeys([own[0], *certificates])))


def trust(folder: Path, file: Path) -> str:
    """Accept another station's signatures, and return its key's fingerprint."""
    key = read_public(file)
    with _changing(folder):
        changes.note(folder, "key", fingerprint(key), "trusted")
        _add_trusted(folder, key)
    return fingerprint(key)


def trusted(folder: Path) -> set[str]:
    """The fingerprints that this data folder accepts. Creates nothing, and passes over a damaged file."""
    found = set()
    for path in (folder / "keys" / "trusted").glob("*.pem"):
        try:
            found.add(fingerprint(read_public(path)))
        except NotUsable as error:
            logging.getLogger(__name__).warning("%s", error)
    return found


def damaged_files(folder: Path) -> Iterator[Path]:
    """The key files that can't be read, or whose parts do not belong together."""
    for path in sorted((folder / "keys" / "trusted").glob("*.pem")):
        try:
            found = fingerprint(read_public(path))
            if re.fullmatch("[0-9a-f]{16}", path.stem) and not found.startswith(path.stem):
                yield path
        except NotUsable:
            yield path
    if os.access(path := folder / "keys" / "station.pem", os.R_OK):
        try:
            own = station_certificate(folder, "")
            if own.issuer == own.subject:
                own.verify_directly_issued_by(own)
            if not is_locked(folder) and own.public_key() != station_key(folder, "").private.public_key():
                yield path
        except (StoreError, InvalidSignature, *_UNREADABLE):
            yield path


def read_public(path: Path) -> PublicKeyTypes:
    """Read an X.509 certificate or a bare public key, in PEM or DER. Of a chain, the first counts."""
    data = _tidied(disk.read_given(path, "key file", LARGEST_KEY_MB))
    for load_certificate in (x509.load_pem_x509_certificate, x509.load_der_x509_certificate):
        with suppress(*_UNREADABLE):
            return load_certificate(data).public_key()
    for load_key in (serialization.load_pem_public_key, serialization.load_der_public_key):
        with suppress(*_UNREADABLE):
            return load_key(data)
    raise NotUsable(
        f"{path} holds no certificate or public key. Use the file that "
        "`looprig certificate key export` writes on the signing station."
    )


def _tidied(data: bytes) -> bytes:
    """Mend PEM as Windows editors and mail programs leave it."""
    for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"):
        with suppress(UnicodeError):
            if "-----BEGIN" in (text := data.decode(encoding)):
                return "\n".join(line.strip() for line in text.splitlines()).encode("utf-8")
    return data


def _read_private(
    path: str, data: bytes, secret: bytes | None
) -> tuple[PrivateKeyTypes | None, list[x509.Certificate]]:
    locked = PasswordNeeded(f"Can't open the key in {path}: the password is wrong or missing.")
    if b"-----BEGIN" in data:
        private, certificates = None, []
        with suppress(*_UNREADABLE):
            certificates = x509.load_pem_x509_certificates(data)
        if b"PRIVATE KEY-----" in data:
            encrypted = b"ENCRYPTED" in data
            try:
                private = serialization.load_pem_private_key(data, secret if encrypted else None)
            except _UNREADABLE as error:
                raise (locked if encrypted else NotUsable(f"The key in {path} is damaged.")) from error
        return private, certificates
    with suppress(*_UNREADABLE):
        return None, [x509.load_der_x509_certificate(data)]
    with suppress(*_UNREADABLE):
        return serialization.load_der_private_key(data, None), []
    if not data.startswith(b"\x30"):
        raise NotUsable(f"{path} is not a PKCS #12 (.p12, .pfx), PEM or DER file.")
    try:
        private, own, others = pkcs12.load_key_and_certificates(data, secret)
    except _UNREADABLE as error:
        raise locked from error
    return private, [own, *others] if own else others


def _new_key(station: str) -> SigningKey:
    private = ec.generate_private_key(ec.SECP256R1())
    common = f"looprig {printable(station)}".strip().encode("utf-8")[:64].decode("utf-8", "ignore")
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, common)])
    now = datetime.now(UTC)
    usage = x509.KeyUsage(True, True, *[False] * 7)  # digital signature and non-repudiation only
    certificate = (
        x509.CertificateBuilder(name, name, private.public_key(), x509.random_serial_number())
        .not_valid_before(now - timedelta(days=2))
        .not_valid_after(now + timedelta(days=365 * OWN_KEY_YEARS))
        .add_extension(usage, critical=True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(private.public_key()), critical=False)
        .sign(private, hashes.SHA256())
    )
    return SigningKey(private, [certificate])


@contextmanager
def _changing(folder: Path) -> Iterator[None]:
    from filelock import FileLock

    keys = folder / "keys"
    with disk.saving("keys", keys):
        (keys / "trusted").mkdir(parents=True, exist_ok=True)
        with FileLock(keys / "lock", timeout=30):
            yield
        disk.flush_folders(keys, folder)


def _add_trusted(folder: Path, key: PublicKeyTypes) -> None:
    with disk.replacing(folder / "keys" / "trusted" / f"{fingerprint(key)[:16]}.pem") as scratch:
        scratch.write_bytes(key.public_bytes(Encoding.PEM, PublicFormat.SubjectPublicKeyInfo))


def _install(folder: Path, key: SigningKey, action: str) -> None:
    changes.note(folder, "key", key.fingerprint, f"{action} as {key.name}")
    _add_trusted(folder, key.private.public_key())
    _write_key(folder, key, _password(folder))


def _write_key(folder: Path, key: SigningKey, password: str) -> None:
    secret = password.encode("utf-8", "surrogateescape")
    locking = serialization.BestAvailableEncryption(secret) if secret else serialization.NoEncryption()
    pem = key.private.private_bytes(Encoding.PEM, serialization.PrivateFormat.PKCS8, locking)
    with disk.replacing(folder / "keys" / "station.pem", mode=0o600) as scratch:
        scratch.write_bytes(pem + b"".join(each.public_bytes(Encoding.PEM) for each in key.chain))
