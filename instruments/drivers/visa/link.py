"""A pyvisa session in which nothing can block for ever, and which can be dropped and opened again."""

import contextlib
import threading
import time
from collections.abc import Iterator

import pyvisa
from pyvisa.constants import StatusCode
from pyvisa.resources import MessageBasedResource, SerialInstrument

from instruments.errors import RigError
from instruments.phrases import say

_POLL_S = 0.05
_SERIAL_LOOK_S = 0.002
_SHORT_WRITE_BYTES = 4096
_SLOWEST_BYTES_S = 200e3


class LinkLost(Exception):
    """The connection failed. The message says how, as a predicate."""


class LinkSilent(LinkLost):
    """The deadline passed."""


class VisaLink:
    """Lines of text to and from one address. A failure drops the session, and with it any late reply."""

    def __init__(self, address: str, timeout_s: float, visa_library: str, baud: int | None = None) -> None:
        self.address = address
        self.timeout_s = timeout_s
        self._library = visa_library
        self._baud = baud
        self._resource: MessageBasedResource | None = None

    @property
    def connected(self) -> bool:
        return self._resource is not None

    def connect(self) -> None:
        self.drop()
        try:
            manager = pyvisa.ResourceManager(self._library)
        except (OSError, ValueError) as error:
            raise RigError(
                say(
                    'The VISA library {library} cannot be loaded ({error}). Install it, or use "@py", '
                    "which comes with looprig.",
                    library=repr(self._library),
                    error=error,
                )
            ) from error
        try:
            resource = manager.open_resource(self.address, open_timeout=round(self.timeout_s * 1e3))
            if not isinstance(resource, MessageBasedResource):
                resource.close()
                raise ValueError("it is not an address such as TCPIP0::host::5025::SOCKET or ASRL3::INSTR")
            self._resource = resource
            resource.read_termination = "\n"
            if isinstance(resource, SerialInstrument):
                # Set once only: on Windows each change reprograms the port, and corrupts bytes in flight.
                resource.timeout = max(1, round(self.timeout_s * 1e3))
                if self._baud:
                    resource.baud_rate = self._baud
        except Exception as error:  # pyvisa-py raises bare Exception when it cannot connect
            self.drop()
            raise LinkLost(say("cannot be opened ({error})", error=error)) from error

    def drop(self) -> None:
        resource, self._resource = self._resource, None
        if resource is not None:
            if "socket://127.0.0.1:" in self.address:
                _hang_up(resource)
            with contextlib.suppress(pyvisa.Error, OSError):
                resource.close()

    def write(self, data: bytes) -> None:
        allowed_s = self.allowance_s(data)
        with self._session(allowed_s) as resource:
            if len(data) <= _SHORT_WRITE_BYTES:
                resource.write_raw(data)
            else:
                _write_within(resource, data, allowed_s)

    def allowance_s(self, data: bytes) -> float:
        """How long the instrument may take over a message of this size."""
        return self.timeout_s + len(data) / _SLOWEST_BYTES_S

    def read_line(self, timeout_s: float) -> str:
        with self._session(timeout_s) as resource:
            if isinstance(resource, SerialInstrument) and not _byte_arrives(resource, timeout_s):
                raise TimeoutError
            return _text(resource.read_raw())

    def poll_line(self) -> str | None:
        """The next line, or None if none begins within a moment.

        pyvisa discards what it has read when it times out, so only the first byte gets the short deadline.
        """
        with self._session(_POLL_S) as resource:
            if isinstance(resource, SerialInstrument) and not _byte_arrives(resource, _POLL_S):
                return None
            try:
                first = resource.read_bytes(1)
            except pyvisa.VisaIOError as error:
                if error.error_code != StatusCode.error_timeout:
                    raise
                return None
        if first == b"\n":
            return ""
        with self._session(self.timeout_s) as resource:
            return _text(first + resource.read_raw())

    @contextlib.contextmanager
    def _session(self, timeout_s: float) -> Iterator[MessageBasedResource]:
        if self._resource is None:
            raise LinkLost(say("is not connected"))
        began = time.monotonic()
        try:
            if not isinstance(self._resource, SerialInstrument):
                self._resource.timeout = max(1, round(timeout_s * 1e3))
            yield self._resource
        except (pyvisa.Error, OSError) as error:
            waited_s = time.monotonic() - began
            self.drop()
            if isinstance(error, TimeoutError) or getattr(error, "error_code", 0) == StatusCode.error_timeout:
                raise LinkSilent(say("gave no reply within {waited_s:.2g} s", waited_s=waited_s)) from error
            raise LinkLost(say("cannot be reached ({error})", error=error)) from error


def _hang_up(resource: MessageBasedResource) -> None:
    """pyserial sleeps for 0.3 s after closing a socket, to let a serial bridge recover. An emulator needs no time."""
    with contextlib.suppress(AttributeError, KeyError, pyvisa.Error, OSError):
        port = resource.visalib.sessions[resource.session].interface  # type: ignore[attr-defined]
        port._socket.close()
        port.is_open = False


def _byte_arrives(port: SerialInstrument, timeout_s: float) -> bool:
    """Wait for input on a serial port without touching the port's own timeout."""
    began = time.monotonic()
    while not port.bytes_in_buffer:
        if (waited_s := time.monotonic() - began) >= timeout_s:
            return False
        time.sleep(min(_SERIAL_LOOK_S, max(1e-4, waited_s / 4)))  # most replies come at once
    return True


def _text(line: bytes) -> str:
    return line.decode("ascii", errors="replace").strip()


def _write_within(resource: MessageBasedResource, data: bytes, timeout_s: float) -> None:
    """pyvisa-py's socket write has no deadline, and blocks once a stalled instrument's buffers are full."""
    failures: list[Exception] = []

    def write() -> None:
        try:
            resource.write_raw(data)
        except Exception as error:
            failures.append(error)

    writer = threading.Thread(target=write, name="visa-write", daemon=True)
    writer.start()
    writer.join(timeout_s)
    if writer.is_alive():
        raise TimeoutError
    if failures:
        raise failures[0]
