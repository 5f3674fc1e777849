"""Asking an emulated bench to do what an operator's hands do on a real one.

The client sends a line of JSON, and the server answers `ok` or says what was wrong.
"""

import json
import socket
from dataclasses import dataclass

from fixtures.files.fixture import Fixture
from fixtures.physics.pose import Pose
from instruments.errors import RigError

TIMEOUT_S = 30.0


@dataclass(frozen=True)
class Changer:
    address: str
    paced: bool = True

    def mount(self, fixture: Fixture) -> None:
        self._ask(fixture.model_dump_json(), "take the fixture")

    def connect_meter(self, across: str) -> None:
        self._ask(json.dumps({"meter_across": across}), "connect the meter")

    def set_pose(self, pose: Pose) -> None:
        self._ask(json.dumps({"pose": [pose.offset_mm, pose.tilt_deg]}), "set the antennas")

    def slide(self, to_m: float, within_m: float) -> None:
        self._ask(json.dumps({"slide_m": [to_m, within_m]}), "slide the line")

    def wait(self, seconds: float) -> None:
        self._ask(json.dumps({"wait_s": seconds}), "wait", seconds)

    def _ask(self, request: str, to: str, busy_s: float = 0.0) -> None:
        host, _, port = self.address.rpartition(":")
        try:
            link = socket.create_connection((host, int(port)), TIMEOUT_S + busy_s)
            with link, link.makefile("rb") as replies:
                link.sendall(request.encode() + b"\n")
                reply = replies.readline(10_000).decode(errors="replace").strip()
        except OSError as error:
            reply = f"{error}. Start `looprig emulate` again and use the bench file that it writes"
        if reply != "ok":
            raise RigError(f"The emulated bench at {self.address} did not {to}: {reply or 'no reply'}.")
