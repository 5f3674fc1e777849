"""Putting a fixture on an emulated bench: the one job that an operator's hands do on a real one.

The client sends the drawing as a line of JSON, and the server answers `ok` or says what was wrong.
"""

import json
import socket
import socketserver
import threading
from collections.abc import Callable

from fixtures.files.datafile import FILE_BYTES_MAX, InputError
from fixtures.files.fixture import Fixture
from instruments.errors import RigError
from procedures.framework.catalog import Systems, fixture_from

_TIMEOUT_S = 30.0


class ChangerServer:
    def __init__(self, mount: Callable[[Fixture], None], own: Systems) -> None:
        class Handler(socketserver.StreamRequestHandler):
            timeout = _TIMEOUT_S

            def handle(self) -> None:
                try:
                    data = dict(json.loads(self.rfile.readline(FILE_BYTES_MAX)))
                    mount(fixture_from(data, "the fixture", own=own))
                    reply = "ok"
                except (InputError, ValueError, TypeError, OSError) as error:
                    reply = " ".join(str(error).split())
                self.wfile.write(reply.encode() + b"\n")

        self._server = socketserver.ThreadingTCPServer(("127.0.0.1", 0), Handler)
        self._server.daemon_threads = True
        self.address = f"127.0.0.1:{self._server.server_address[1]}"

    def start(self) -> None:
        threading.Thread(target=self._server.serve_forever, args=(0.05,), daemon=True).start()

    def close(self) -> None:
        self._server.shutdown()
        self._server.server_close()


def mount_at(address: str, fixture: Fixture) -> None:
    host, _, port = address.rpartition(":")
    try:
        with socket.create_connection((host, int(port)), _TIMEOUT_S) as link, link.makefile("rb") as replies:
            link.sendall(fixture.model_dump_json().encode() + b"\n")
            reply = replies.readline(10_000).decode(errors="replace").strip()
    except OSError as error:
        reply = f"{error}. Start `looprig emulate` again and use the bench file that it writes"
    if reply != "ok":
        raise RigError(f"The emulated bench at {address} did not take the fixture: {reply or 'no reply'}.")
