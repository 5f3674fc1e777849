import io
import json
import os
import random
import re
from datetime import UTC, datetime, timedelta

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.hazmat.primitives.serialization import BestAvailableEncryption, Encoding, pkcs12
from pypdf import PdfWriter

from reports.certificate.editions import issue
from reports.errors import NotUsable
from reports.signing import keys, pades
from reports.signing.verification import Rejected, verify
from reports.store import Store
from tests.reports.samples import keep


@pytest.fixture(scope="module")
def issued(tmp_path_factory):
    with Store(tmp_path_factory.mktemp("station")) as store:
        return issue(store, keep(store, "AB/12", "FAIL", simulated=True).run_id), store.folder


def accepts(pdf, folder, tmp_path):
    (tmp_path / "copy.pdf").write_bytes(pdf)
    try:
        verify(tmp_path / "copy.pdf", keys.trusted(folder))
    except Rejected:
        return False
    return True


def certificate_for(key, name, issuer_key, issuer, days=30):
    def named(text):
        return x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, text)])

    now = datetime.now(UTC)
    builder = x509.CertificateBuilder(
        named(issuer), named(name), key.public_key(), x509.random_serial_number()
    )
    builder = builder.not_valid_before(now - timedelta(days=9)).not_valid_after(now + timedelta(days=days))
    return builder.sign(issuer_key, hashes.SHA256())


def test_a_changed_byte_is_rejected_wherever_it_is(issued, tmp_path):
    path, folder = issued
    pdf = path.read_bytes()
    assert accepts(pdf, folder, tmp_path)
    start, end = re.search(rb"/Contents <([0-9A-F]{500,})>", pdf).span(1)
    padding = start + len(pdf[start:end].rstrip(b"0"))
    rng = random.Random(1)
    places = [0, len(pdf) - 1, start - 1, end, end - 1, *rng.sample(range(len(pdf)), 40)]
    places += [*range(start + 1, start + 100, 2), *rng.sample(range(start, padding), 100)]
    changes = [(at, b"1" if pdf[at] == ord("0") else b"0") for at in places]
    letter = re.compile(rb"[A-F]").search(pdf, start)
    changes.append((letter.start(), letter[0].lower()))
    assert [at for at, byte in changes if accepts(pdf[:at] + byte + pdf[at + 1 :], folder, tmp_path)] == []


def test_additions_and_unsigned_files_are_rejected(issued, tmp_path):
    path, folder = issued
    pdf = path.read_bytes()
    writer, edited = PdfWriter(path, incremental=True), io.BytesIO()
    writer.pages[0].rotate(90)
    writer.write(edited)
    assert edited.getvalue().startswith(pdf)
    stranger = keys.station_key(tmp_path, "Station 1")
    for content, reason in (
        (edited.getvalue(), "added"),
        (pdf + b"\n", "added"),
        (pades.sign(edited.getvalue(), stranger, "Other", "", ""), "unknown"),
        (pdf[: pdf.index(b"%%EOF") + 5], "not signed"),
        (pdf[:5000], "damaged"),
        (b"", "not a PDF"),
    ):
        (tmp_path / "copy.pdf").write_bytes(content)
        with pytest.raises(Rejected, match=reason):
            verify(tmp_path / "copy.pdf", keys.trusted(folder))


def test_a_customer_needs_only_the_file_and_the_public_key(issued, tmp_path, looprig):
    path, folder = issued
    public, nowhere = tmp_path / "public.pem", tmp_path / "nowhere"
    assert looprig("certificate", "key", "export", public, "--data", folder)[0] == 0
    assert b"PRIVATE" not in public.read_bytes()
    status, out, _ = looprig("verify", path, "--data", nowhere, "--json")
    assert (status, json.loads(out)["valid"]) == (1, False)
    status, out, _ = looprig("verify", path, "--key", public, "--data", nowhere)
    assert status == 0
    assert all(words in out for words in ("SIMULATED", "AB/12", "FAIL"))
    assert looprig("verify", tmp_path / "absent.pdf", "--data", nowhere)[0] == 2
    assert looprig("verify", path, "--key", path, "--data", nowhere)[0] == 2
    assert not nowhere.exists()


def test_another_station_is_unknown_until_trusted(issued, store, tmp_path, looprig):
    path, folder = issued
    keys.station_key(store.folder, "Station 1")  # the same name, but another key
    assert looprig("verify", path, "--data", store.folder)[0] == 1
    pem = keys.station_key(folder, "").public_pem.decode()
    (tmp_path / "other.txt").write_bytes(pem.replace("\n", " \r\n").encode("utf-16"))
    assert looprig("certificate", "key", "trust", tmp_path / "other.txt", "--data", store.folder)[0] == 0
    assert looprig("verify", path, "--data", store.folder)[0] == 0


def test_verify_tells_of_a_later_edition(store, looprig):
    run_id = keep(store).run_id
    data = "--data", store.folder
    first = looprig("certificate", "issue", run_id, *data)[1].strip()
    assert looprig("certificate", "countersign", run_id, "--approver", "operator 1", *data)[0] == 2
    out = looprig("certificate", "reissue", run_id, "--reason", "Lost", "--json", *data)[1]
    assert (
        json.loads(looprig("verify", first, "--json", *data)[1])["replaced_by"] == json.loads(out)["number"]
    )


def test_the_factory_key_takes_over_and_older_certificates_stay_valid(store, tmp_path):
    earlier = issue(store, keep(store).run_id)
    root, key = ec.generate_private_key(ec.SECP384R1()), rsa.generate_private_key(65537, 2048)
    chain = [certificate_for(key, "Factory", root, "Root"), certificate_for(root, "Root", root, "Root")]
    file = tmp_path / "factory.p12"
    file.write_bytes(
        pkcs12.serialize_key_and_certificates(b"", key, chain[0], chain[1:], BestAvailableEncryption(b"pw"))
    )
    with pytest.raises(keys.PasswordNeeded):
        keys.import_key(store.folder, [file], "wrong")
    keys.import_key(store.folder, [file], "pw")
    later = issue(store, keep(store).run_id)
    trusted = keys.trusted(store.folder)
    assert [verify(each, trusted).signer for each in (earlier, later)] == ["looprig Station 1", "Factory"]
    if os.name == "posix":
        assert (store.folder / "keys" / "station.pem").stat().st_mode & 0o077 == 0

    pdf, sent = later.read_bytes(), chain[1].signature.hex().upper().encode()
    changed = pdf.replace(sent, sent[:-1] + (b"1" if sent.endswith(b"0") else b"0"))
    assert changed != pdf
    assert not accepts(changed, store.folder, tmp_path)


def test_an_expired_or_mismatched_key_is_refused(issued, tmp_path):
    key, other = (ec.generate_private_key(ec.SECP256R1()) for _ in range(2))
    expired = certificate_for(key, "Old", key, "Old", days=-1)
    files = tmp_path / "key.pem", tmp_path / "certificate.der"
    files[0].write_bytes(
        key.private_bytes(Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    )
    for certificate, reason in (
        (expired, "valid only"),
        (certificate_for(other, "B", other, "B"), "belongs"),
    ):
        files[1].write_bytes(certificate.public_bytes(Encoding.DER))
        with pytest.raises(NotUsable, match=reason):
            keys.import_key(tmp_path / "data", files)
    assert not (tmp_path / "data").exists()

    pdf, old = issued[0].read_bytes(), keys.SigningKey(key, [expired])
    (tmp_path / "late.pdf").write_bytes(pades.sign(pdf[: pdf.index(b"%%EOF") + 5], old, "Station", "", ""))
    with pytest.raises(Rejected, match="not valid at the time"):
        verify(tmp_path / "late.pdf", {old.fingerprint})
