"""Reading a running X Series acquisition."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from nidaqmx.stream_readers import CounterReader, DigitalSingleChannelReader
from numpy.typing import NDArray

from instruments.drivers.ni.link import DaqLink
from instruments.errors import RigError
from instruments.phrases import say
from instruments.roles import Block


@dataclass(frozen=True, eq=False)
class AnalogTask:
    """A committed nidaqmx task and what the card said about it."""

    task: Any
    rate_hz: float
    scaling: NDArray[np.float64]
    buffer_samples: int


@dataclass(frozen=True)
class SlowTasks:
    """The nidaqmx tasks on the divided clock, each None unless asked for."""

    divisor: int
    first: int
    encoder: Any
    lines: Any
    travel_at_start_m: float


class NiStream:
    """Fills `Stream`. After one failed read it refuses the rest, since what follows would have a gap."""

    def __init__(self, link: DaqLink, name: str, analog: AnalogTask, slow: SlowTasks) -> None:
        self._link = link
        self._name = name
        self._analog = analog
        self._slow = slow
        self._encoder = _reader(CounterReader, slow.encoder)
        self._lines = _reader(DigitalSingleChannelReader, slow.lines)
        self._refusal: str | None = None

    @property
    def rate_hz(self) -> float:
        return self._analog.rate_hz

    @property
    def scaling(self) -> NDArray[np.float64]:
        return self._analog.scaling.copy()

    @property
    def slow_first(self) -> int:
        return self._slow.first

    def backlog(self) -> int:
        self._require_running()
        in_stream = self._analog.task.in_stream
        return int(
            self._link.call(say("{name}, reading", name=self._name), lambda: in_stream.avail_samp_per_chan)
        )

    def read(self, samples: int) -> Block:
        self._require_running()
        if not 0 <= samples <= self._analog.buffer_samples or samples % self._slow.divisor:
            raise RigError(
                say(
                    "{name}: cannot read {samples} samples at once. Ask for a multiple of {divisor}, up "
                    "to {buffer_samples}.",
                    name=self._name,
                    samples=samples,
                    divisor=self._slow.divisor,
                    buffer_samples=self._analog.buffer_samples,
                )
            )
        self._refusal = say("an earlier read failed, so the stream has a gap")
        duration_s = samples / self.rate_hz
        # The driver's own timeout ends first, because its error says more than a missed deadline does.
        timeout_s = duration_s + 0.8 * self._link.timeout_s
        block = self._link.call(
            say("{name}, reading", name=self._name), lambda: self._fetch(samples, timeout_s), duration_s
        )
        self._refusal = None
        return block

    def end(self) -> None:
        self._refusal = say("the stream has ended")

    def _require_running(self) -> None:
        if self._refusal:
            raise RigError(
                say("{name}: {refusal}. Start a new stream.", name=self._name, refusal=self._refusal)
            )

    def _fetch(self, samples: int, timeout_s: float) -> Block:
        count = samples // self._slow.divisor
        raw = np.empty((samples, len(self._analog.scaling)), np.int16)
        travel_m = np.empty(count if self._encoder else 0, np.float64)
        lines = np.empty(count if self._lines else 0, np.uint8)
        if samples:
            in_stream = self._analog.task.in_stream
            in_stream.timeout = timeout_s
            words = raw.reshape(-1)
            if self._link.server is not None:
                # Over gRPC nidaqmx copies element by element, so it is given few and wide ones.
                # Not so locally, where the first read fixes the element type for the whole process.
                words = words.view(f"V{math.gcd(raw.nbytes, 256)}")
            self._expect(samples, in_stream.read_into(words))
            if self._encoder:
                self._expect(count, self._encoder.read_many_sample_double(travel_m, count, timeout_s))
                travel_m += self._slow.travel_at_start_m
            if self._lines:
                self._expect(count, self._lines.read_many_sample_port_byte(lines, count, timeout_s))
        return Block(np.ascontiguousarray(raw.T), travel_m, lines)

    def _expect(self, wanted: int, got: int) -> None:
        if got != wanted:
            raise RigError(
                say(
                    "{name}: a read gave {got} of {wanted} samples, so the capture was discarded. Check "
                    "the card's cable, then run again.",
                    name=self._name,
                    got=got,
                    wanted=wanted,
                )
            )


def _reader(kind: Any, task: Any) -> Any:
    if task is None:
        return None
    reader = kind(task.in_stream)
    reader.verify_array_shape = False
    return reader
