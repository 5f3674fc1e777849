"""As much of gRPC as NI's server needs: unary calls over HTTP/2 without TLS (RFC 9113), on loopback.

grpcio's own server passes each call between four threads, which costs more than simulating what most calls ask
for, and a run makes thousands. Here one thread for each connection reads a call, answers it and writes the reply.
"""

import select
import socket
import struct
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from urllib.parse import quote

import hpack

from instruments.emulators.loopback import HOST, Disconnected

UNKNOWN, UNIMPLEMENTED = 2, 12  # gRPC's status codes

_PREFACE = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"
_DATA, _HEADERS, _RST_STREAM, _SETTINGS, _PING, _WINDOW_UPDATE, _CONTINUATION = 0, 1, 3, 4, 6, 8, 9
_END_STREAM = _ACK = 1
_END_HEADERS, _PADDED, _PRIORITY = 4, 8, 32
_HEADER_TABLE_SIZE, _INITIAL_WINDOW_SIZE, _MAX_FRAME_SIZE = 1, 4, 5  # settings
_FIRST_WINDOW, _FIRST_FRAME_SIZE = 65535, 16384
_PATHS_MAX, _REMEMBERED_BYTES = 1000, 1000  # how many header blocks are remembered, and the longest
_REQUEST_MAX = 4 << 20  # bytes, as in grpcio
_FRAME_HEAD = struct.Struct(">BHBBI")  # the length's high byte and the rest of it, type, flags, stream

Message = Sequence[bytes | memoryview]  # in parts, so that an array need not be copied to join them
# From a method's path and the request to the response, or to None if the call is never to be answered.
Answer = Callable[[str, bytes], Message | None]


class CallFailed(Exception):
    """Ends a call with this status, text and trailing metadata."""

    def __init__(self, status: int, text: str, metadata: Sequence[tuple[str, str]] = ()) -> None:
        super().__init__(text)
        self.trailers = [("grpc-status", str(status)), ("grpc-message", quote(text[:1000], " ")), *metadata]


def _head(kind: int, flags: int, stream: int, length: int) -> bytes:
    return _FRAME_HEAD.pack(length >> 16, length & 0xFFFF, kind, flags, stream)


def _frame(kind: int, flags: int, stream: int, payload: bytes = b"") -> bytes:
    return _head(kind, flags, stream, len(payload)) + payload


def _block(headers: Sequence[tuple[str, str]]) -> bytes:
    """Nothing is indexed, so a block means the same whatever was sent before it."""
    return hpack.Encoder().encode([hpack.NeverIndexedHeaderTuple(*each) for each in headers], huffman=False)


_OPENING = _block([(":status", "200"), ("content-type", "application/grpc")])
_SUCCESS = _block([("grpc-status", "0")])


@dataclass
class _Call:
    window: int  # how many more bytes the client will take for this call
    path: str = ""
    request: bytearray = field(default_factory=bytearray)
    complete: bool = False  # the client has no more to send
    unsent: list[memoryview] = field(default_factory=list)


class _Connection:
    def __init__(self, client: socket.socket, answer: Answer) -> None:
        self._client, self._answer = client, answer
        self._decoder, self._header_block = hpack.Decoder(), b""
        self._paths: dict[bytes, str] = {}
        self._calls: dict[int, _Call] = {}
        self._window = self._call_window = _FIRST_WINDOW
        self._frame_size = _FIRST_FRAME_SIZE
        self._received = 0  # bytes of requests for which the client's window has not been given back
        self._out: list[bytes | memoryview] = []

    def serve(self) -> None:
        settings = struct.pack(">HIHI", _HEADER_TABLE_SIZE, 0, _INITIAL_WINDOW_SIZE, 2 * _REQUEST_MAX)
        self._client.sendall(_frame(_SETTINGS, 0, 0, settings))
        data = b""
        while len(data) < len(_PREFACE) and _PREFACE.startswith(data):
            data += self._receive()
        if not data.startswith(_PREFACE):
            return
        data = data[len(_PREFACE) :]
        while True:
            at = 0
            while (start := at + _FRAME_HEAD.size) <= len(data):
                high, low, kind, flags, stream = _FRAME_HEAD.unpack_from(data, at)
                if (end := start + (high << 16 | low)) > len(data):
                    break
                self._take(kind, flags, stream & 0x7FFFFFFF, data[start:end])
                at = end
            self._flush()
            data = data[at:] + self._receive()

    def _receive(self) -> bytes:
        if not (data := self._client.recv(_FIRST_FRAME_SIZE)):
            raise Disconnected
        return data

    def _take(self, kind: int, flags: int, stream: int, payload: bytes) -> None:
        if kind in (_DATA, _HEADERS, _CONTINUATION):
            self._take_request(kind, flags, stream, payload)
        elif kind == _WINDOW_UPDATE:
            more = int.from_bytes(payload) & 0x7FFFFFFF
            if not stream:
                self._window += more
            elif stream in self._calls:
                self._calls[stream].window += more
        elif kind == _RST_STREAM:
            self._calls.pop(stream, None)
        elif kind == _PING and not flags & _ACK:
            self._out.append(_frame(_PING, _ACK, 0, payload))
        elif kind == _SETTINGS and not flags & _ACK:
            for setting, value in struct.iter_unpack(">HI", payload):
                if setting == _MAX_FRAME_SIZE:
                    self._frame_size = max(value, _FIRST_FRAME_SIZE)
                elif setting == _INITIAL_WINDOW_SIZE:
                    for call in self._calls.values():
                        call.window += value - self._call_window
                    self._call_window = value
            self._out.append(_frame(_SETTINGS, _ACK, 0))

    def _take_request(self, kind: int, flags: int, stream: int, payload: bytes) -> None:
        if kind == _DATA:
            self._received += len(payload)
            if self._received > _FIRST_WINDOW // 2:
                self._out.append(_frame(_WINDOW_UPDATE, 0, 0, self._received.to_bytes(4)))
                self._received = 0
        if flags & _PADDED:
            payload = payload[1 : len(payload) - payload[0]]
        if kind == _HEADERS:
            self._calls[stream], self._header_block = _Call(self._call_window), b""
            payload = payload[5:] if flags & _PRIORITY else payload
        if (call := self._calls.get(stream)) is None:
            return
        if kind == _DATA:
            call.request += payload
        else:
            self._header_block += payload
        if len(call.request) + len(self._header_block) > _REQUEST_MAX:
            raise Disconnected
        if flags & _END_HEADERS:
            call.path = self._path(self._header_block)
        call.complete |= bool(flags & _END_STREAM)
        if call.complete and call.path:
            self._respond(stream, call)

    def _path(self, block: bytes) -> str:
        """The client is asked to keep no table of headers. Once it has none, a block always means the same."""
        if block in self._paths:
            return self._paths[block]
        path = dict(self._decoder.decode(block, raw=True))[b":path"].decode()
        if self._decoder.header_table_size or len(self._paths) >= _PATHS_MAX:
            self._paths.clear()
        elif len(block) <= _REMEMBERED_BYTES:
            self._paths[block] = path
        return path

    def _respond(self, stream: int, call: _Call) -> None:
        try:
            if call.request[:1] != b"\0":
                raise CallFailed(UNIMPLEMENTED, "The emulator takes one uncompressed message in each call.")
            message = self._answer(call.path, bytes(call.request[5:]))
        except CallFailed as failure:
            del self._calls[stream]
            block = _OPENING + _block(failure.trailers)
            self._out.append(_frame(_HEADERS, _END_HEADERS | _END_STREAM, stream, block))
            return
        if message is not None:
            self._out.append(_frame(_HEADERS, _END_HEADERS, stream, _OPENING))
            prefix = struct.pack(">BI", 0, sum(map(len, message)))
            call.unsent = [memoryview(part) for part in (prefix, *message) if len(part)]

    def _flush(self) -> None:
        """Send as much of each response as the client has room for."""
        for stream, call in list(self._calls.items()):
            while call.unsent and (room := min(self._window, call.window, self._frame_size)) > 0:
                part = call.unsent.pop(0)
                if len(part) > room:
                    call.unsent.insert(0, part[room:])
                    part = part[:room]
                self._out += _head(_DATA, 0, stream, len(part)), part
                self._window -= len(part)
                call.window -= len(part)
                if not call.unsent:
                    self._out.append(_frame(_HEADERS, _END_HEADERS | _END_STREAM, stream, _SUCCESS))
                    del self._calls[stream]
        if self._out:
            data, self._out = b"".join(self._out), []
            self._client.sendall(data)


class UnaryGrpcServer:
    """Serves any number of clients at once. `connected` is called for each, and gives what answers its calls."""

    def __init__(self, port: int, connected: Callable[[], Answer]) -> None:
        self.port, self._connected = port, connected
        self._accepting: tuple[threading.Thread, socket.socket] | None = None
        self._clients: dict[socket.socket, threading.Thread] = {}

    def start(self) -> None:
        listener = socket.create_server((HOST, self.port))
        self.port = listener.getsockname()[1]
        closing, closer = socket.socketpair()
        thread = threading.Thread(target=self._accept, args=(listener, closing), name="daq port", daemon=True)
        self._accepting = thread, closer
        thread.start()

    def close(self) -> None:
        if self._accepting is not None:
            (accepting, closer), self._accepting = self._accepting, None
            closer.close()
            accepting.join(5.0)
        for client, thread in self._clients.copy().items():
            with suppress(OSError):
                client.shutdown(socket.SHUT_RDWR)
            thread.join(5.0)

    def _accept(self, listener: socket.socket, closing: socket.socket) -> None:
        with listener, closing:
            while closing not in select.select([listener, closing], [], [])[0]:
                with suppress(OSError):
                    client = listener.accept()[0]
                    thread = threading.Thread(
                        target=self._serve, args=(client,), name="daq emulator", daemon=True
                    )
                    self._clients[client] = thread
                    thread.start()

    def _serve(self, client: socket.socket) -> None:
        not_grpc = hpack.HPACKError, struct.error, LookupError, UnicodeError
        with suppress(Disconnected, OSError, *not_grpc), client:
            client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            _Connection(client, self._connected()).serve()
        del self._clients[client]
