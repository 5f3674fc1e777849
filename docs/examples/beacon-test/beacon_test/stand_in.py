"""Stands in for a LAN Scope with a beacon's pickup loop on input 0: `python -m beacon_test.stand_in`.

A command is a line. Its reply is the line `OK SIZE` or `ERROR SIZE`, and then SIZE bytes.

    ID                           maker,model,serial,firmware
    START RATE INPUT:VOLTS ...   the rate that it has chosen, which is 10 MHz over a whole number
    WAITING                      how many samples are unread
    READ COUNT                   that many samples of each input, interleaved, as little-endian int16
    STOP                         nothing
"""

import argparse
import socketserver
import tomllib
from contextlib import suppress
from pathlib import Path

import looprig as lr
import numpy as np

from beacon_test.drawing import Drawing
from beacon_test.model import DEFECTS, Beacon

CLOCK_HZ, CLOCK_ERROR, NOISE_V, FULL_SCALE = 10e6, 20e-6, 0.5e-3, 32767


class Server(socketserver.ThreadingTCPServer):
    allow_reuse_address = daemon_threads = True

    def __init__(self, port: int, input_0: lr.Sine) -> None:
        super().__init__(("127.0.0.1", port), Connection)
        self.input_0 = input_0


class Connection(socketserver.StreamRequestHandler):
    """Time is virtual: it passes as samples are read, so none is ever waiting."""

    server: Server

    def handle(self) -> None:
        self.inputs: list[tuple[int, float]] = []
        self.rng = np.random.default_rng(1)
        with suppress(ConnectionError):
            for line in self.rfile:
                try:
                    status, reply = b"OK", self.obey(line.decode().split())
                except ValueError as error:
                    status, reply = b"ERROR", str(error).encode()
                self.wfile.write(b"%s %d\n%s" % (status, len(reply), reply))

    def obey(self, words: list[str]) -> bytes:
        match words:
            case ["ID"]:
                return b"Example,LAN Scope 2,LS-0001,1.0 stand-in"
            case ["START", rate, *pairs] if pairs and 1e3 <= float(rate) <= 1e6:
                inputs = [(int(number), float(volts)) for number, volts in (p.split(":") for p in pairs)]
                if not all(number in (0, 1) and volts in (1, 2, 5, 10) for number, volts in inputs):
                    raise ValueError("the inputs are 0 and 1, and the ranges 1, 2, 5 and 10 V")
                self.inputs, self.rate_hz, self.taken = inputs, CLOCK_HZ / (CLOCK_HZ // float(rate)), 0
                return repr(self.rate_hz).encode()
            case ["WAITING"] if self.inputs:
                return b"0"
            case ["READ", count] if self.inputs and 0 < int(count) <= 10**7:
                return self.sample(int(count))
            case ["STOP"]:
                self.inputs = []
                return b""
        raise ValueError("unknown, out of range or out of turn")

    def sample(self, count: int) -> bytes:
        sine = self.server.input_0
        time_s = (self.taken + np.arange(count)) / (self.rate_hz * (1 + CLOCK_ERROR))
        self.taken += count
        volts = sine.amplitude_v * np.sin(2 * np.pi * sine.frequency_hz * time_s)
        shares = [(volts * (n == 0) + self.rng.normal(0, NOISE_V, count)) / span for n, span in self.inputs]
        return bytes(np.rint(np.stack(shares, axis=1).clip(-1, 1) * FULL_SCALE).astype("<i2").tobytes())


def main() -> None:
    sizes = {defect.name: defect.size or 1.0 for defect in DEFECTS}
    parser = argparse.ArgumentParser(description="A stand-in LAN Scope, wired to a beacon.")
    parser.add_argument("--port", type=int, default=5599, help="0 takes any that is free")
    parser.add_argument("--defect", choices=sizes, action="append", default=[])
    options = parser.parse_args()
    drawing = Drawing(**tomllib.loads(Path(__file__).with_name("fixture.toml").read_text(encoding="utf-8")))
    beacon = Beacon(drawing, {name: sizes[name] for name in options.defect}, np.random.default_rng(1))
    pickup = lr.Sine(beacon.frequency_hz, beacon.pickup_v)
    with Server(options.port, pickup) as server, suppress(KeyboardInterrupt):
        shown = f"{beacon.henries * 1e6:.1f} uH"
        print(f"Ready on port {server.server_address[1]}. A meter on the coil would show {shown}", flush=True)
        server.serve_forever()


if __name__ == "__main__":
    main()
