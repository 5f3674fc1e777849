"""Who may sign, personal keys, timestamps, the key's password, and that decisions are as safe as records."""

import shutil
import socket
import threading
from contextlib import contextmanager
from datetime import UTC, datetime
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
from asn1crypto import keys as asn1_keys
from asn1crypto import tsp, x509
from certomancer.services import TimeStamper
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

from reports import settings
from reports.certificate import editions
from reports.control import plans
from reports.control.standing import note_repair, standings
from reports.errors import NotUsable, StoreError
from reports.maintenance.backup import backup
from reports.maintenance.check import check
from reports.maintenance.rebuild import rebuild
from reports.maintenance.restore import restore
from reports.record import Job
from reports.signing import keys, pades, personal, timestamps
from reports.signing.verification import Rejected, verify
from reports.store import Query, Store
from reports.sync import sync
from tests.postgres import postgres  # noqa: F401
from tests.reports.samples import keep, measurement
from tests.reports.test_order_and_damage import alter
from tests.reports.test_verification import accepts, certificate_for
from tests.rig.test_retest import text

FAILED = "crossing_error_max_mm"
PLAN = plans.Resolved({"name": "phase-reversal", "revision": "7"}, {})


def own_key(name, private=None):
    private = private or ec.generate_private_key(ec.SECP256R1())
    return keys.SigningKey(private, [certificate_for(private, name, private, name)])


def verified(store, pdf):
    return verify(pdf, keys.trusted(store.folder))


@contextmanager
def authority(spoil=lambda request: None):
    """certomancer's RFC 3161 authority on a loopback port. `spoil` may alter each request."""
    key = own_key("Test authority", rsa.generate_private_key(65537, 2048))
    stamper = TimeStamper(
        x509.Certificate.load(key.chain[0].public_bytes(Encoding.DER)),
        asn1_keys.PrivateKeyInfo.load(
            key.private.private_bytes(Encoding.DER, PrivateFormat.PKCS8, NoEncryption())
        ),
    )

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            request = tsp.TimeStampReq.load(self.rfile.read(int(self.headers["Content-Length"])))
            spoil(request)
            self.send_response(200)
            self.end_headers()
            self.wfile.write(stamper.request_tsa_response(request).dump())

    with HTTPServer(("127.0.0.1", 0), Handler) as server, pytest.MonkeyPatch.context() as patch:
        patch.setenv("no_proxy", "127.0.0.1")
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}/"
        server.shutdown()


def test_three_people_sign_in_turn_and_their_own_keys_stay_valid(store, tmp_path, monkeypatch):
    run_id = keep(store).run_id
    witness, approver = own_key("Buyer Ltd", rsa.generate_private_key(65537, 2048)), own_key("QA")
    editions.sign(store, run_id, "witness", "Witness 1", "Customer's inspector", witness)
    editions.sign(store, run_id, "approver", "Approver 1", "Quality manager", approver)
    for role, name in (("operator", "Another"), ("witness", "approver 1"), ("witness", "Operator 1")):
        with pytest.raises(NotUsable):
            editions.sign(store, run_id, role, name)
    pdf = editions.sign(store, run_id, "operator", "Operator 1")
    manifest = verified(store, pdf).manifest
    assert [(each.role, bool(each.certificate)) for each in manifest.signatures] == [
        ("witness", True),
        ("approver", True),
        ("operator", False),
    ]
    assert manifest.approver == store.runs()[0].approver == "Approver 1"
    assert all(
        each in text(pdf, slice(2)) for each in ("Customer's inspector", "Quality manager", "Buyer Ltd")
    )
    for each in store.editions(run_id):
        assert verified(store, store.folder / each.file).fingerprint in keys.trusted(store.folder)
    # A person's key does not stand in for the station's.
    assert not accepts(
        pades.sign(pdf.read_bytes(), witness, pades.OWN_KEY_FIELD, "", ""), store.folder, tmp_path
    )
    assert verified(store, editions.reissue(store, run_id, "Address")).manifest.signatures == []

    with monkeypatch.context() as patch:
        patch.setattr(personal, "statement", lambda *_: b"of another record")
        pdf = editions.sign(store, run_id, "witness", "Witness 1", key=witness)
    with pytest.raises(Rejected, match="not made with that key"):
        verified(store, pdf)


@pytest.mark.parametrize(
    "later",
    [
        {"outcome": "FAIL"},
        {"outcome": "FAIL", "plan_name": "acceptance"},
        {"outcome": "ABORTED", "measurements": [measurement(value=2.0, verdict="FAIL")]},
    ],
)
def test_a_pass_whose_unit_has_since_failed_is_not_signed_and_says_so(store, later):
    passed = keep(store, "SN-1").run_id
    editions.issue(store, passed)
    failed = keep(store, "ｓｎ-1", **later).run_id
    keep(store, "SN-1", "ABORTED")
    with pytest.raises(NotUsable, match=failed):
        editions.countersign(store, passed, "Approver 1")
    page_one = text(editions.reissue(store, passed, "Address"))
    assert "LATER FAILURE" in page_one and failed in page_one
    assert {(each.state, each.run.run_id) for each in standings(store, Query())} == {("failed", failed)}


SPOILT = {"outcome": "ERROR", "measurements": [measurement(value=2.0, verdict="FAIL")]}


@pytest.mark.parametrize("plan", ["phase-reversal", "acceptance"])
def test_a_wrong_result_before_a_rig_error_holds_a_pass_until_the_unit_is_judged_again(store, looprig, plan):
    def states():
        return {each.state for each in standings(store, Query())}

    passed = keep(store).run_id
    first = editions.issue(store, passed)
    spoilt = keep(store, plan_name=plan, **SPOILT).run_id
    keep(store, outcome="ERROR", plan_name=plan)
    keep(store, plan_name=plan, job=Job(serial="SN-1", reference_unit=True))
    assert states() == {"in doubt"}
    with pytest.raises(NotUsable, match=f"in doubt.*{spoilt}"):
        editions.countersign(store, passed, "Approver 1")
    page_one = text(editions.reissue(store, passed, "Address"))
    assert "IN DOUBT" in page_one and spoilt[-8:] in page_one and "LATER FAILURE" not in page_one
    assert "IN DOUBT" in looprig("verify", first)[1]

    again = keep(store, plan_name=plan).run_id
    assert states() == {"passed"}
    page_one = text(editions.issue(store, again))
    assert spoilt[-8:] in page_one and "IN DOUBT" not in page_one and "this unit did not pass" not in page_one
    assert editions.why_not_sign(store, store.record(passed)) == ""


def test_a_doubt_holds_a_concession_and_hides_no_failure(store):
    editions.concede(store, keep(store, "A", "FAIL").run_id, "Approver 1", [FAILED], "Letter 12")
    failed = keep(store, "B", "FAIL")
    for serial in "AB":
        keep(store, serial, **SPOILT)
    keep(store, "C")
    keep(store, "C", "ERROR", self_test=[measurement(verdict="FAIL")])
    assert [each.state for each in standings(store, Query())] == ["in doubt", "failed", "passed"]
    assert "in doubt" in editions.why_not_concede(store, failed)


def test_standing_goes_by_all_of_a_units_real_runs(store):
    for serial, outcomes in {
        "A": "PASS ERROR",
        "B": "FAIL PASS",
        "C": "ERROR",
        "D": "INCONCLUSIVE",
        "E": "PASS",
    }.items():
        for outcome in outcomes.split():
            keep(store, outcome=outcome, job=Job(serial=serial, order="PO-1"))
    keep(store, "A", "FAIL", simulated=True)
    keep(store, "E", "FAIL")  # under no order
    states = [each.state for each in standings(store, Query(order="PO-1"))]
    assert states == ["passed", "retested", "not judged", "inconclusive", "failed"]


def test_an_approver_is_warned_of_a_run_with_no_operator(store, looprig):
    for operator, warned in (("", True), ("Operator 1", False)):
        status, _, err = looprig(
            "certificate", "countersign", keep(store, operator=operator).run_id, "--approver", "A"
        )
        assert (status, "names no operator" in err) == (0, warned)


def test_a_timestamp_is_added_when_the_authority_gives_a_sound_one(store, tmp_path, monkeypatch, caplog):
    def issued(url):
        settings.use_timestamps(store.folder, url)
        return editions.issue(store, keep(store).run_id)

    with authority() as url:
        pdf = issued(url)
    stamp = verified(store, pdf).timestamp
    assert stamp.authority == "Test authority"
    assert abs((datetime.now(UTC) - stamp.time).total_seconds()) < 60
    data = pdf.read_bytes()
    at = data.rindex(b"/Contents <", 0, data.rindex(b"/Contents <")) + 40
    assert not accepts(
        data[:at] + (b"1" if data[at] != 49 else b"2") + data[at + 1 :], store.folder, tmp_path
    )

    def for_another_document(request):
        request["message_imprint"]["hashed_message"] = bytes(32)

    with authority(for_another_document) as url:
        assert verified(store, issued(url)).timestamp is None
    monkeypatch.setattr(timestamps, "WAIT_S", 0.2)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with socket.create_server(("127.0.0.1", 0)) as silent:
        assert verified(store, issued(f"http://127.0.0.1:{silent.getsockname()[1]}/")).timestamp is None
    assert caplog.text.count("has no timestamp") == 2
    with pytest.raises(NotUsable):
        settings.use_timestamps(store.folder, "tsa.example")


def test_the_stations_key_can_have_a_password(store, looprig, monkeypatch):
    run_id = keep(store).run_id
    monkeypatch.setenv("LOOPRIG_KEY_PASSWORD", "長い pass phrase")
    assert looprig("certificate", "key", "password")[0] == 0
    monkeypatch.setattr(keys, "_UNLOCKED", {})  # as in a new process
    for wrong in ("", "another one"):
        monkeypatch.setenv(keys.PASSWORD_VARIABLE, wrong)
        status, _, err = looprig("certificate", "issue", run_id)
        assert (status, "locked" in err) == (2, True)
    assert looprig("certificate", "key", "export")[0] == looprig("store", "check")[0] == 0
    monkeypatch.setenv(keys.PASSWORD_VARIABLE, "長い pass phrase")
    assert (
        looprig("certificate", "issue", run_id)[0]
        == looprig("certificate", "key", "password", "--remove")[0]
        == 0
    )
    assert not keys.is_protected(store.folder)
    verified(store, store.certificate(run_id))


def decide(store):
    plans.release(store, PLAN, "Approver 1")
    note_repair(store, keep(store, "A", "FAIL").run_id, "Moved 交差 3", "Operator 1")
    keep(store, "A")
    editions.concede(store, keep(store, "B", "FAIL").run_id, "Approver 1", [FAILED], "Agreed")
    return decided(store)


def decided(store):
    found = [(each.state, each.repairs, each.concession) for each in standings(store, Query())]
    assert [state for state, *_ in found] == ["retested", "concession"]
    assert found[0][1][0].text == "Moved 交差 3"
    return found, plans.in_force(store, PLAN).made


def problems(folder):
    check(folder, (found := []).append)
    return found


def test_decisions_survive_a_backup_and_a_rebuild_and_damage_is_found(store, tmp_path):
    before = decide(store)
    backup(store, tmp_path / "b.zip", pytest.fail)
    restore(tmp_path / "b.zip", restored := tmp_path / "restored", pytest.fail)
    assert problems(restored) == []
    damage = {
        "altered": lambda folder: alter(
            folder, "UPDATE decisions SET body = replace(body, 'Agreed', 'Other')"
        ),
        "removed": lambda folder: alter(folder, "UPDATE decisions SET subject = 'x' WHERE kind = 'repair'"),
        "no database": lambda folder: (folder / "records.sqlite").unlink(),
        "no ledger": lambda folder: (folder / "runs" / "ledger.jsonl").unlink(),
    }
    for name, spoil in damage.items():
        spoil(folder := shutil.copytree(restored, tmp_path / name))
        assert problems(folder), name
        rebuild(folder, lambda _: None)
        with Store(folder) as rebuilt:
            assert (decided(rebuilt), problems(folder)) == (before, []), name


def test_decisions_are_synced(store, postgres, tmp_path):  # noqa: F811
    before, url = decide(store), postgres.new_database()
    for _ in range(2):
        assert sync(store, url, tmp_path / "archive").problems == []
    with Store(tmp_path / "archive", url, create=False) as shared:
        assert decided(shared) == before


def test_a_damaged_rule_file_switches_nothing_off(store):
    settings.require_release(store.folder, True)
    (store.folder / settings.FILE).write_text('{"released_onl": true}')
    with pytest.raises(StoreError, match=settings.FILE):
        settings.read(store.folder)
