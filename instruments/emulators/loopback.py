"""A TCP server on 127.0.0.1 that serves one client after another, as an instrument's port does."""

import contextlib
import select
import socket
import struct
import sys
import threading
from abc import ABC, abstractmethod

HOST = "127.0.0.1"
_QUICKACK: int | None = getattr(socket, "TCP_QUICKACK", None)


class Disconnected(Exception):
    """The client has gone, or the server is closing."""


class Client:
    def __init__(self, connection: socket.socket, closing: socket.socket) -> None:
        self._connection = connection
        self._closing = closing
        connection.settimeout(5.0)  # for sending to a client that has stopped reading
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def receive(self, timeout_s: float | None = None) -> bytes:
        """Whatever has arrived, or nothing once the time is up."""
        ready, _, _ = select.select([self._connection, self._closing], [], [], timeout_s)
        if not ready:
            return b""
        if self._closing in ready or not (data := self._connection.recv(1 << 18)):
            raise Disconnected
        if _QUICKACK is not None:  # or the client's next write waits 40 ms for a delayed acknowledgement
            self._connection.setsockopt(socket.IPPROTO_TCP, _QUICKACK, 1)
        return data

    def send(self, data: bytes) -> None:
        self._connection.sendall(data)

    def cut(self) -> None:
        """End the connection with a reset instead of a goodbye."""
        linger = struct.pack("HH" if sys.platform == "win32" else "ii", 1, 0)
        self._connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, linger)
        raise Disconnected


class LoopbackServer(ABC):
    def __init__(self, port: int = 0) -> None:
        self.port = port
        self._running: tuple[threading.Thread, socket.socket] | None = None

    def start(self) -> None:
        listener = socket.create_server((HOST, self.port))
        self.port = listener.getsockname()[1]
        closing, closer = socket.socketpair()
        thread = threading.Thread(
            target=self._run, args=(listener, closing), name=type(self).__name__, daemon=True
        )
        self._running = thread, closer
        thread.start()

    def close(self) -> None:
        if self._running is not None:
            (thread, closer), self._running = self._running, None
            closer.close()
            thread.join(5.0)

    @abstractmethod
    def _serve(self, client: Client) -> None:
        """Talk to one client until it goes."""

    def _run(self, listener: socket.socket, closing: socket.socket) -> None:
        with listener, closing:
            while closing not in select.select([listener, closing], [], [])[0]:
                with contextlib.suppress(Disconnected, OSError), listener.accept()[0] as connection:
                    self._serve(Client(connection, closing))
