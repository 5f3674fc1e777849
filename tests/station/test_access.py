import io
import json
import sqlite3
import ssl
from contextlib import ExitStack, closing
from datetime import UTC, datetime, timedelta
from ipaddress import ip_address

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from reports.errors import StoreError
from rig.station import accounts, limits
from rig.station.accounts import Accounts
from rig.station.errors import Refused
from rig.station.server import Listener
from tests.station.driving import PASSWORD, begin, ended, until


def test_the_first_account_needs_the_link_which_works_once(new_site):
    client = new_site.start().client()
    form = {
        "name": "Engineer 1",
        "password": PASSWORD,
        "again": PASSWORD,
        "code": new_site.station.setup_code,
    }
    assert client.post("/setup", data=form | {"code": "é"}).status_code == 403
    assert client.post("/setup", data=form | {"again": "other"}).status_code == 422
    assert client.post("/setup", data=form).status_code == 303
    assert client.get("/people").status_code == 200
    assert client.post("/setup", data=form | {"name": "Engineer 2"}).status_code == 403
    assert new_site.start().station.setup_code is None

    token = new_site.station.accounts.add_token("MES")
    stored = (new_site.data / accounts.FILE).read_bytes()
    assert b"$argon2id$" in stored
    assert not any(secret.encode() in stored for secret in (PASSWORD, token, *client.cookies.values()))


def test_without_credentials_the_api_answers_401_and_pages_lead_to_sign_in(site):
    paths = site.client().get("/openapi.json").json()["paths"]
    assert {"get", "post"} == set(paths["/api/runs"])
    for client in (site.client(), site.client(headers={"Authorization": "Bearer looprig_wrong"})):
        for path, methods in paths.items():
            for method, operation in methods.items():
                assert operation["security"]
                assert client.request(method, path, content="{not json").status_code == 401
        for path in ("/", "/history", "/quality", "/bench", "/people", "/live", "/export/csv", "/runs/1"):
            assert client.get(path).headers["location"].startswith("/sign-in")


def test_each_role_can_do_only_its_own_work(site):
    operator, approver, reader = (
        site.client("Operator 1"),
        site.client("Approver 1"),
        site.system(read_only=True),
    )
    for client in (approver, reader):
        assert client.post("/api/runs", json={"serial": "A"}).status_code == 403
        assert client.get("/api/runs").status_code == 200
    for client in (operator, approver):
        for path in ("/bench/take", "/bench/training", "/bench/home", "/people"):
            assert client.post(path, json={"name": "short"}).status_code == 403
    assert reader.get("/history").status_code == 303

    run = begin(operator, operator="Someone else")
    assert operator.get(run).json()["operator"] == "Operator 1"
    assert operator.post(f"{run[4:]}/countersign", data={"password": PASSWORD}).status_code == 403
    assert approver.post(f"{run}/answer", json={"prompt_id": "", "answer": "PASS"}).status_code == 403
    assert reader.post(f"{run}/abort").status_code == 403
    assert approver.post(f"{run}/abort").status_code == 202


def test_other_origins_other_names_and_huge_bodies_are_refused(site):
    client = site.client("Operator 1")
    job = {"serial": "A", "plan": "visual"}
    for headers in (
        {"Origin": "http://elsewhere.invalid"},
        {"Origin": f"http://127.0.0.1:{site.port + 1}"},
        {"Origin": "null"},
        {"Sec-Fetch-Site": "cross-site"},
        {"Host": f"elsewhere.invalid:{site.port}"},
    ):
        assert client.post("/api/runs", json=job, headers=headers).status_code == 403
        assert client.get("/api/runs", headers=headers).status_code == 403
    assert client.post("/api/runs", json=job | {"order": "x" * 70_000}).status_code == 413
    assert site.station.store.count() == 0
    followed_link = {"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Dest": "document"}
    assert client.get("/history", headers=followed_link).status_code == 200


def test_a_client_may_send_a_burst_and_then_a_steady_rate():
    now = [0.0]
    allowance = limits.Limits(lambda: now[0])

    def admitted(client):
        for count in range(1000):
            try:
                with allowance.admit(client, stream=False):
                    pass
            except Refused:
                return count
        return None

    assert [admitted("one"), admitted("one"), admitted("other")] == [300, 0, 300]
    now[0] += 1
    assert admitted("one") == 50


def test_a_client_over_its_limits_is_refused_but_can_stop_and_hinders_nobody(site, monkeypatch):
    run = begin(client := site.system())
    with ExitStack() as streams:
        opened = [streams.enter_context(client.stream("GET", f"{run}/events")) for _ in range(17)]
        assert [each.status_code for each in opened] == [200] * 16 + [429]

    def can_follow():
        with client.stream("GET", f"{run}/events") as events:
            return events.status_code == 200

    until(can_follow)
    monkeypatch.setattr(limits, "REQUESTS_PER_S", 0.001)
    monkeypatch.setattr(limits, "BURST", 3)
    refused = [client.get("/api/runs") for _ in range(5)][-1]
    assert (refused.status_code, refused.headers["retry-after"]) == (429, "1")
    assert site.client("Operator 1").get("/api/runs").status_code == 200
    assert client.post(f"{run}/abort").status_code == 202
    monkeypatch.undo()
    assert ended(site.system("ERP"), run)["outcome"] == "ABORTED"


def test_signing_in_stays_on_the_station_and_signing_out_ends_the_session(site):
    client = site.client()
    for asked, given in (
        ("//elsewhere.invalid", "/"),
        ("/\\elsewhere.invalid", "/"),
        ("/history?page=2",) * 2,
    ):
        reply = client.post("/sign-in", data={"name": "Operator 1", "password": PASSWORD, "next": asked})
        assert reply.headers["location"] == given
    assert "httponly" in reply.headers["set-cookie"].lower()
    secret = reply.cookies[f"looprig_{site.port}"]
    assert site.station.accounts.by_session(secret)
    client.post("/sign-out")
    assert site.station.accounts.by_session(secret) is None


def test_wrong_passwords_lock_a_name_for_a_while_even_across_a_restart(site):
    now = [0.0]

    def attempt(password):
        try:
            return Accounts(site.data, lambda: now[0]).check_password(" OPERATOR  1", password).name
        except Refused as error:
            return error.status

    assert [attempt("guess") for _ in range(6)] == [401] * 5 + [429]
    now[0] = accounts.LOCKED_S - 1
    assert attempt(PASSWORD) == 429
    now[0] += 2
    assert attempt(PASSWORD) == "Operator 1"

    staff = Accounts(site.data, lambda: now[0])
    session = staff.begin_session(staff.users()[0])
    now[0] += accounts.SESSION_S + 1
    assert staff.by_session(session) is None


def test_an_engineer_manages_people_and_tokens(site):
    engineer, operator = site.client("Engineer 1"), site.client("Operator 1")

    def change(action, name, **more):
        return engineer.post("/people", data={"action": action, "name": name, **more})

    assert change("add", "<i>New", roles=["operator"], password="short").status_code == 422
    assert change("add", "<i>New", roles=["operator", "approver"], password=PASSWORD).status_code == 303
    assert "&lt;i&gt;New" in engineer.get("/people").text
    assert change("remove", "engineer 1").status_code == 409
    assert change("remove", "Operator 1").status_code == 303
    assert operator.get("/api/runs").status_code == 401

    secret = change("add-token", "MES", read_only="on").text.split('id="secret">')[1].split("<")[0]
    assert site.station.accounts.by_token(secret).may_run is False
    change("remove-token", "MES")
    assert site.station.accounts.by_token(secret) is None

    again = {"current": PASSWORD, "password": "another one", "again": "another one"}
    elsewhere = site.client("Engineer 1")
    assert engineer.post("/account", data=again | {"current": "guess"}).status_code == 401
    assert engineer.post("/account", data=again).status_code == 303
    assert elsewhere.get("/api/runs").status_code == 401


def test_users_and_tokens_from_the_command_line(looprig, monkeypatch, tmp_path):
    assert looprig("user", "list")[0] == 2
    monkeypatch.setattr("sys.stdin", io.StringIO(f"{PASSWORD}\r\n" * 2))
    assert looprig("user", "add", "Operator 1", "--role", "operator")[0] == 0
    assert "already a user" in looprig("user", "add", "operator 1", "--role", "operator")[2]
    assert looprig("user", "roles", "Operator 1", "--role", "approver")[0] == 0
    assert json.loads(looprig("user", "list", "--json")[1]) == [{"name": "Operator 1", "roles": ["approver"]}]
    staff, token = Accounts(tmp_path / "data"), looprig("token", "add", "MES")[1].strip()
    assert staff.check_password("Operator 1", PASSWORD).roles == ("approver",)
    assert staff.by_token(token).may_run
    assert [looprig("token", "remove", "MES")[0] for _ in range(2)] == [0, 2]


def test_accounts_from_a_newer_version_are_left_alone(tmp_path):
    with closing(sqlite3.connect(tmp_path / accounts.FILE)) as db:
        db.execute("PRAGMA user_version = 2")
    with pytest.raises(StoreError, match="newer looprig"):
        Accounts(tmp_path)


def test_tls(site, tmp_path):
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.now(UTC)
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "station")])
    made = (
        x509.CertificateBuilder(name, name, key.public_key(), 1, now - timedelta(1), now + timedelta(1))
        .add_extension(x509.SubjectAlternativeName([x509.IPAddress(ip_address("127.0.0.1"))]), False)
        .sign(key, hashes.SHA256())
    )
    pem, files = serialization.Encoding.PEM, (tmp_path / "chain.pem", tmp_path / "key.pem")
    files[0].write_bytes(made.public_bytes(pem))
    files[1].write_bytes(
        key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    )
    trusting = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    trusting.load_verify_locations(files[0])

    client = site.start(Listener(certificate=files[0], key=files[1])).client(verify=trusting)
    reply = client.post(
        "/sign-in", data={"name": "Operator 1", "password": PASSWORD}, headers={"Origin": site.url}
    )
    assert site.url.startswith("https://127.0.0.1:")
    assert "; secure" in reply.headers["set-cookie"].lower()
    assert client.get("/api/runs").json() == []
