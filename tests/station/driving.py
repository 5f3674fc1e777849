"""A station on a free loopback port, and ways to use it as a person or a factory system would."""

import shutil
import time
from contextlib import ExitStack

import httpx

from rig.station.server import Listener, serving
from rig.station.station import Settings, Station

PASSWORD = "correct horse"
USERS = {"Operator 1": ["operator"], "Engineer 1": ["engineer"], "Approver 1": ["approver"]}

SHORT = """
format = 1
name = "short"
extends = "phase-reversal"
serial_pattern = "[^#]+"
[procedures.phase-reversal]
gaps_mm = [10, 30]
speed_m_s = 1.0
"""
# Questions alone: the quickest run there is, and it waits for as long as a test likes.
VISUAL = """
format = 1
name = "visual"
[[checks]]
name = "label"
question = "Is the label <b>legible</b>?"
[[checks]]
name = "seal"
question = "Is the seal whole?"
"""

INSTANT_STEP = """
import looprig as lr

FIRMWARE = lr.MeasurementSpec("firmware", "Firmware", limit=lr.Limit(matches="1.20"))
SEALED = lr.MeasurementSpec("sealed", "Seal intact", limit=lr.Limit(equals=True))


class Label(lr.Step):
    measures = (FIRMWARE, SEALED)

    def acquire(self, bench):
        bench.keep("sealed", {sealed})

    def evaluate(self, data):
        if data.readings["sealed"]:
            return lr.StepResult({{FIRMWARE: "1.20", SEALED: True}})
        files = {{"big.bin": bytes(70_000), "note é.html": b"<p>"}}
        return lr.StepResult({{FIRMWARE: "1.20", SEALED: False}}, [], ["The case has been <opened>."], files)
"""

CHROMIUM_FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


def find_chromium():
    return next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)


def until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.02)
    return found


class Site:
    """A data folder with the short plans in it, and the station that serves it."""

    def __init__(self, data):
        self.data, self.port = data, 0
        self._running, self._clients = ExitStack(), ExitStack()
        (data / "plans").mkdir(parents=True, exist_ok=True)
        for name, text in (("short", SHORT), ("visual", VISUAL)):
            (data / "plans" / f"{name}.toml").write_text(text, encoding="utf-8")

    def start(self, listener=None, **settings):
        self._running.close()
        self.station = self._running.enter_context(Station(Settings(self.data, **settings)))
        self.url = self._running.enter_context(serving(self.station, listener or Listener(port=self.port)))
        self.port = int(self.url.rpartition(":")[2])
        return self

    def stop(self):
        self._running.close()

    def close(self):
        self._clients.close()
        self.stop()

    def cookie(self, name):
        user = next(each for each in self.station.accounts.users() if each.name == name)
        return f"looprig_{self.port}", self.station.accounts.begin_session(user)

    def client(self, name=None, **options):
        """Signed in as that user, or not at all."""
        options = {"timeout": 60, "trust_env": False, "verify": False, **options}
        cookies = dict([self.cookie(name)]) if name else None
        return self._clients.enter_context(httpx.Client(base_url=self.url, cookies=cookies, **options))

    def system(self, name="MES", **options):
        return self.client(
            headers={"Authorization": f"Bearer {self.station.accounts.add_token(name, **options)}"}
        )


def add_instant_plan(site, name, sealed=True):
    """One step, which measures nothing and asks nobody. Any serial without a # will do."""
    plan = f'format = 1\nname = "{name}"\nserial_pattern = "[^#]+"\n[[steps]]\nfile = "{name}.py"\nstep = "Label"\n'
    (site.data / "plans" / f"{name}.toml").write_text(plan, encoding="utf-8")
    (site.data / "plans" / f"{name}.py").write_text(INSTANT_STEP.format(sealed=sealed), encoding="utf-8")


def begin(client, plan="visual", serial="SN-1", **job):
    reply = client.post("/api/runs", json={"serial": serial, "plan": plan, **job})
    assert reply.status_code == 201, reply.text
    return f"/api/runs/{reply.json()['run_id']}"


def prompt_of(client, run):
    return until(lambda: client.get(run).json()["prompt"])


def ended(client, run):
    until(lambda: client.get(run).json()["outcome"] != "RUNNING")
    return client.get(run).json()


def answer_all(client, run, *answers):
    for answer in answers:
        body = {"prompt_id": prompt_of(client, run)["prompt_id"], "answer": answer}
        assert client.post(f"{run}/answer", json=body).status_code == 204
    return ended(client, run)
