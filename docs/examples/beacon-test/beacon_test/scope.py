"""A driver for the LAN Scope, an imaginary two-channel digitizer. `stand_in.py` describes its protocol."""

import socket
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

import looprig as lr
import numpy as np
from numpy.typing import NDArray
from pydantic import Field

RANGES_V = (1.0, 2.0, 5.0, 10.0)


class LanScopeDriver(lr.Driver):
    """The keys of its table in a bench file."""

    roles = ("digitizer",)
    energises = False

    host: str
    port: int = Field(5599, ge=1, le=65535)
    timeout_s: float = Field(2.0, gt=0)

    def open(self) -> "LanScope":
        return LanScope(self.host, self.port, self.timeout_s)


class LanScope:
    rate_max_hz = 1e6

    def __init__(self, host: str, port: int, timeout_s: float) -> None:
        self._name = f"The LAN Scope at {host}:{port}"
        try:
            self._link = socket.create_connection((host, port), timeout_s)
        except OSError as error:
            raise lr.RigError(f"{self._name} cannot be reached ({error}). Check its cable.") from None
        self._replies = self._link.makefile("rb")
        fields = self.ask("ID").decode().split(",")
        if len(fields) != 4:
            self.close()
            raise lr.RigError(f"{self._name} is some other instrument. Check the address.")
        maker, model, serial, firmware = fields
        # The instrument's own word decides whether a run is SIMULATED, so no bench file can hide that.
        self.identity = lr.Identity(maker, model, serial, firmware, emulated="stand-in" in firmware)

    def ask(self, command: str) -> bytes:
        """After a failure the link is closed, since a late reply would answer the next command."""
        try:
            self._link.sendall(command.encode() + b"\n")
            status, size = self._replies.readline(100).split()
            reply = self._replies.read(int(size))
            if len(reply) != int(size):
                raise OSError("the reply was cut short")
        except (OSError, ValueError) as error:
            self.close()
            raise lr.RigError(f"{self._name} did not answer {command} ({error}). Check its cable.") from None
        if status != b"OK":
            raise lr.RigError(f"{self._name} refused {command}: {reply.decode(errors='replace')}.")
        return reply

    @contextmanager
    def stream(self, acquisition: lr.Acquisition) -> Iterator["Stream"]:
        if acquisition.encoder or acquisition.lines:
            raise lr.RigError(f"{self._name} has no encoder and no digital lines.")
        # The smallest range that holds the one asked for. The instrument itself refuses one that is too wide.
        ranges_v = [next((v for v in RANGES_V if v >= asked), asked) for asked in acquisition.ranges_v]
        inputs = (f"{n}:{volts:g}" for n, volts in zip(acquisition.channels, ranges_v, strict=True))
        rate_hz = float(self.ask(f"START {acquisition.rate_hz} {' '.join(inputs)}"))
        try:
            yield Stream(self, rate_hz, lr.Block.scaling(ranges_v))
        finally:
            with suppress(lr.RigError):  # or it would hide the error that ended the capture
                self.ask("STOP")

    def close(self) -> None:
        self._replies.close()
        self._link.close()


@dataclass
class Stream:
    scope: LanScope
    rate_hz: float
    scaling: NDArray[np.float64]

    def backlog(self) -> int:
        return int(self.scope.ask("WAITING"))

    def read(self, samples: int) -> lr.Block:
        codes = np.frombuffer(self.scope.ask(f"READ {samples}"), "<i2")
        return lr.Block(codes.reshape(samples, -1).T.astype(np.int16))
