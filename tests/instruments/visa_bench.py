"""A virtual clock, a scripted instrument and a plain client, for the generator and Grbl tests."""

import contextlib
import socket
import threading
import time

from instruments.emulators.loopback import LoopbackServer


class VirtualClock:
    def __init__(self):
        self.lock = threading.RLock()
        self.now_s = 0.0
        self.paced = False
        self.ticking = threading.Event()

    def advance(self, seconds):
        self.ticking.set()
        if self.paced:
            time.sleep(seconds)
        self.now_s += seconds


@contextlib.contextmanager
def running(emulator):
    emulator.start()
    try:
        yield emulator
    finally:
        emulator.close()


def socket_address(port):
    """Grbl's tests mostly use this form too, as pyserial takes 0.3 s to close a socket."""
    return f"TCPIP0::127.0.0.1::{port}::SOCKET"


@contextlib.contextmanager
def transcript(*exchanges):
    """Serve (expected, reply) pairs. Fails unless exactly the expected bytes arrive, all of them."""
    script = [tuple(part.encode() if isinstance(part, str) else part for part in pair) for pair in exchanges]
    expected = b"".join(sent for sent, _ in script)
    received = bytearray()

    class Scripted(LoopbackServer):
        def _serve(self, client):
            while True:
                received.extend(client.receive())
                while script and received.startswith(
                    expected[: len(expected) - sum(len(s) for s, _ in script[1:])]
                ):
                    client.send(script.pop(0)[1])

    with running(Scripted()) as server:
        yield socket_address(server.port)
    assert bytes(received) == expected


class Terminal:
    """Some other program's connection to an emulator."""

    def __init__(self, emulator):
        self._socket = socket.create_connection(("127.0.0.1", emulator.port), timeout=10)
        self._lines = self._socket.makefile("rb")

    def send(self, data):
        self._socket.sendall(data.encode("latin-1") if isinstance(data, str) else data)

    def line(self):
        line = self._lines.readline()
        assert line, "the emulator closed the connection"
        return line.decode().strip()

    def ask(self, text):
        self.send(text + "\n")
        return self.line()

    def until(self, beginning):
        lines = [self.line()]
        while not lines[-1].startswith(beginning):
            lines.append(self.line())
        return lines

    def close(self):
        self._lines.close()
        self._socket.close()
