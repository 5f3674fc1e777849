"""The emulated bench's stand-in for an operator's hands. `rig.bench.changer` is its client."""

import json
import socketserver
import threading

from fixtures.files.datafile import FILE_BYTES_MAX, InputError
from fixtures.physics.pose import Pose
from procedures.framework.catalog import Systems, fixture_from
from rig.bench.changer import TIMEOUT_S
from rig.simulation.twin.world import World

_WAIT_MAX_S = 3600.0


class ChangerServer:
    def __init__(self, world: World, own: Systems) -> None:
        class Handler(socketserver.StreamRequestHandler):
            timeout = TIMEOUT_S

            def handle(self) -> None:
                try:
                    data = dict(json.loads(self.rfile.readline(FILE_BYTES_MAX)))
                    if list(data) == ["meter_across"]:
                        world.connect_meter(str(data["meter_across"]))
                    elif list(data) == ["pose"]:
                        world.handling.by_hand = Pose(*map(float, data["pose"]))
                    elif list(data) == ["slide_m"]:
                        world.handling.slide(*map(float, data["slide_m"]))
                    elif list(data) == ["wait_s"]:
                        world.advance(min(float(data["wait_s"]), _WAIT_MAX_S))
                    else:
                        world.mount(fixture_from(data, "the fixture", own=own))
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
