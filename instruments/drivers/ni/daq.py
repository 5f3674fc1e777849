"""An NI X Series card with one converter per channel, such as the 6366.

Counter 0 follows the encoder for as long as the card is open. In a stream, counter 2 divides the analog
sample clock, and its output samples counter 1 (the encoder again) and the lines of port 0.
"""

import math
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from nidaqmx.constants import AcquisitionType, EncoderType, LineGrouping, TaskMode, TerminalConfiguration
from nidaqmx.stream_readers import CounterReader

from instruments.drivers.ni.errors import OVERFLOWS, DaqFailure
from instruments.drivers.ni.link import DaqLink
from instruments.drivers.ni.stream import AnalogTask, NiStream, SlowTasks
from instruments.errors import RigError
from instruments.phrases import say
from instruments.roles import Acquisition, Identity

_STREAM_JOBS = ("analog", "divider", "encoder", "lines")
_TICKS_MIN = 2  # the shortest delay, low time or high time that a counter can make
_BUFFER_S = 10.0
_BUFFER_BYTES_MAX = 128 << 20
_BUFFER_GRAIN = 4096  # a USB card wants whole transfers


@dataclass(frozen=True)
class _Card:
    device: str
    identity: Identity
    channels: int
    range_max_v: float
    rate_max_hz: float


@dataclass(frozen=True)
class _Encoder:
    step_m: float
    a: str
    b: str


def open_daq(
    link: DaqLink,
    device: str = "Dev1",
    *,
    encoder_step_m: float = 1e-6,
    encoder_a: str = "PFI0",
    encoder_b: str = "PFI1",
) -> "NiDaq":
    """Check the card and start counting the encoder. `encoder_step_m` is the travel from edge to edge."""
    if not 0 < encoder_step_m < math.inf:
        raise RigError(
            say(
                "DAQ {device}: the encoder's step must be above zero, not {encoder_step_m} m.",
                device=device,
                encoder_step_m=encoder_step_m,
            )
        )
    identity = link.identify(device)

    def inspect() -> _Card:
        card = link.device(device)
        channels = len(card.ai_physical_chans)
        if not channels or not card.ai_simultaneous_sampling_supported:
            lack = (
                say("is multiplexed, which would shift phases") if channels else say("has no analog inputs")
            )
            raise RigError(
                say(
                    "DAQ {device}: the {model} {lack}. Use a card that samples simultaneously, such as "
                    "the NI 6356, 6366 or 6376.",
                    device=device,
                    model=identity.model,
                    lack=lack,
                )
            )
        return _Card(device, identity, channels, max(card.ai_voltage_rngs), card.ai_max_multi_chan_rate)

    a, b = (name if name.startswith("/") else f"/{device}/{name}" for name in (encoder_a, encoder_b))
    daq = NiDaq(
        link,
        link.call(say("DAQ {device}, connecting", device=device), inspect),
        _Encoder(encoder_step_m, a, b),
    )
    try:
        daq._begin()
    except BaseException:
        with suppress(RigError):
            daq.close()
        raise
    return daq


class NiDaq:
    """Fills `Daq`. Made by `open_daq`. Tasks are kept from stream to stream while their settings hold."""

    def __init__(self, link: DaqLink, card: _Card, encoder: _Encoder) -> None:
        self._link = link
        self._card = card
        self._encoder = encoder
        self._name = f"DAQ {card.device}"
        self._tasks: dict[str, Any] = {}
        self._prepared: dict[str, tuple[Hashable, Any]] = {}
        self._zero_m = 0.0
        self._stream: NiStream | None = None
        self._closed = False

    @property
    def identity(self) -> Identity:
        return self._card.identity

    @property
    def rate_max_hz(self) -> float:
        return self._card.rate_max_hz

    @contextmanager
    def stream(self, acquisition: Acquisition) -> Iterator[NiStream]:
        self._check(acquisition)
        started: list[Any] = []
        try:
            self._stream = self._link.call(
                say("{name}, starting", name=self._name), lambda: self._start(acquisition, started)
            )
            yield self._stream
        except BaseException:
            with suppress(RigError):
                self._stop(started)
            raise
        self._stop(started)

    def zero_encoder(self) -> None:
        self._require_idle(say("zero the encoder"))
        self._zero_m += self.travel_m()

    def travel_m(self) -> float:
        self._require_open()
        return self._link.call(say("{name}, reading the encoder", name=self._name), self._travel_m)

    def close(self) -> None:
        self._closed = True
        if self._stream is not None:
            self._stream.end()
        self._clear(*self._tasks)

    def _begin(self) -> None:
        def begin() -> None:
            if self._link.server is not None:
                for job in _STREAM_JOBS:
                    self._link.new_task(self._card.device, job).close()
            self._prepare("travel", None, lambda task: self._add_encoder(task, "ctr0")).start()

        self._link.call(say("{name}, starting the encoder", name=self._name), begin)

    def _travel_m(self) -> float:
        reader = CounterReader(self._tasks["travel"].in_stream)
        return float(reader.read_one_sample_double(self._link.timeout_s)) - self._zero_m

    def _require_open(self) -> None:
        if self._closed:
            raise RigError(say("{name} is closed. Open the bench again.", name=self._name))

    def _require_idle(self, to: str) -> None:
        self._require_open()
        if self._stream is not None:
            raise RigError(
                say("{name}: cannot {to} while a stream is running. End it first.", name=self._name, to=to)
            )

    def _check(self, wanted: Acquisition) -> None:
        self._require_idle(say("start a stream"))
        card, channels = self._card, wanted.channels
        if not channels or len(set(channels)) < len(channels) or set(channels) - set(range(card.channels)):
            problem = say(
                "channels {channels} must be different ones from 0 to {channels2}",
                channels=channels,
                channels2=card.channels - 1,
            )
        elif len(wanted.ranges_v) != len(channels):
            problem = say(
                "{count} channels need as many ranges, not {count2}",
                count=len(channels),
                count2=len(wanted.ranges_v),
            )
        elif not all(0 < volts <= card.range_max_v for volts in wanted.ranges_v):
            problem = say(
                "ranges {ranges_v} must be above 0 and at most {range_max_v:g} V",
                ranges_v=wanted.ranges_v,
                range_max_v=card.range_max_v,
            )
        elif not 0 < wanted.rate_hz <= card.rate_max_hz:
            problem = say(
                "the rate {rate_hz:.0f} S/s must be above 0 and at most {rate_max_hz:.0f}",
                rate_hz=wanted.rate_hz,
                rate_max_hz=card.rate_max_hz,
            )
        elif wanted.divisor < 1 or ((wanted.encoder or wanted.lines) and 1 < wanted.divisor < 2 * _TICKS_MIN):
            problem = say(
                "the divisor {divisor} must be 1, or {ticks_min} or more",
                divisor=wanted.divisor,
                ticks_min=2 * _TICKS_MIN,
            )
        else:
            return
        raise RigError(
            say("{name} ({model}): {problem}.", name=self._name, model=card.identity.model, problem=problem)
        )

    def _start(self, wanted: Acquisition, started: list[Any]) -> NiStream:
        """Arm whatever follows the analog clock, then start that clock."""
        analog: AnalogTask = self._prepare(
            "analog",
            (wanted.channels, wanted.ranges_v, wanted.rate_hz),
            lambda task: self._add_analog(task, wanted),
        )
        device, divisor = self._card.device, wanted.divisor
        source, first = f"/{device}/ai/SampleClock", 0
        divider = encoder = lines = None
        if divisor > 1 and (wanted.encoder or wanted.lines):
            divider = self._prepare("divider", divisor, lambda task: self._add_divider(task, divisor))
            source, first = f"/{device}/Ctr2InternalOutput", _TICKS_MIN - 1
        clock = (source, analog.rate_hz / divisor, _whole_transfers(analog.buffer_samples / divisor))
        if wanted.encoder:
            encoder = self._follower("encoder", lambda task: self._add_encoder(task, "ctr1"), clock)
        if wanted.lines:
            lines = self._follower("lines", self._add_lines, clock)
        for task in (divider, encoder, lines):
            if task is not None:
                started.append(task)
                task.start()
        slow = SlowTasks(divisor, first, encoder, lines, self._travel_m() if wanted.encoder else 0.0)
        started.append(analog.task)
        analog.task.start()
        return NiStream(self._link, self._name, analog, slow)

    def _stop(self, started: list[Any]) -> None:
        if self._stream is not None:
            self._stream.end()
            self._stream = None
        if self._closed:
            return
        try:
            for task in reversed(started):
                self._link.call(say("{name}, stopping", name=self._name), task.stop)
        except DaqFailure as failure:
            with suppress(RigError):
                self._clear(*_STREAM_JOBS)
            # Stopping reports an overflow after the last read too, which lost nothing that was used.
            if failure.code not in OVERFLOWS:
                raise

    def _clear(self, *jobs: str) -> None:
        for job in jobs:
            self._prepared.pop(job, None)
        self._link.clear(
            say("{name}, closing", name=self._name),
            [self._tasks.pop(job) for job in jobs if job in self._tasks],
        )

    def _prepare(self, job: str, settings: Hashable, configure: Callable[[Any], Any]) -> Any:
        """What `configure` makes of this job's task, made afresh only when the settings change."""
        if job not in self._prepared or self._prepared[job][0] != settings:
            self._prepared.pop(job, None)
            if job in self._tasks:
                self._tasks.pop(job).close()
            self._tasks[job] = self._link.new_task(self._card.device, job)
            self._prepared[job] = (settings, configure(self._tasks[job]))
        return self._prepared[job][1]

    def _follower(self, job: str, configure: Callable[[Any], Any], clock: tuple[str, float, int]) -> Any:
        """The task of a job that follows the analog clock. A new rate needs no new task."""
        if job not in self._prepared:
            self._prepare(job, None, configure)
        timed_by, task = self._prepared.pop(job)
        if timed_by != clock:
            _clocked(task, *clock)
        self._prepared[job] = (clock, task)
        return task

    def _add_analog(self, task: Any, wanted: Acquisition) -> AnalogTask:
        channels = [
            task.ai_channels.add_ai_voltage_chan(
                f"{self._card.device}/ai{number}",
                terminal_config=TerminalConfiguration.DIFF,
                min_val=-volts,
                max_val=volts,
            )
            for number, volts in zip(wanted.channels, wanted.ranges_v, strict=True)
        ]
        buffer = _whole_transfers(min(_BUFFER_S * wanted.rate_hz, _BUFFER_BYTES_MAX / (2 * len(channels))))
        _clocked(task, "", wanted.rate_hz, buffer)
        # Committing routes the sample clock now, so that the counters armed later see no stray edge.
        task.control(TaskMode.TASK_COMMIT)
        if (bits := channels[0].ai_raw_samp_size) != 16:
            raise RigError(
                say(
                    "{name} gives {bits}-bit samples. Use a 16-bit card, such as the NI 6366.",
                    name=self._name,
                    bits=bits,
                )
            )
        scaling = np.array([channel.ai_dev_scaling_coeff for channel in channels], np.float64)
        return AnalogTask(task, task.timing.samp_clk_rate, scaling, buffer)

    def _add_divider(self, task: Any, divisor: int) -> Any:
        # With the delay equal to the low time, the first pulse is in one place whichever of them is used.
        task.co_channels.add_co_pulse_chan_ticks(
            f"{self._card.device}/ctr2",
            f"/{self._card.device}/ai/SampleClock",
            initial_delay=_TICKS_MIN,
            low_ticks=_TICKS_MIN,
            high_ticks=divisor - _TICKS_MIN,
        )
        task.timing.cfg_implicit_timing(AcquisitionType.CONTINUOUS)
        return task

    def _add_encoder(self, task: Any, counter: str) -> Any:
        # A pulse is a whole cycle of one signal, which is four edges.
        channel = task.ci_channels.add_ci_lin_encoder_chan(
            f"{self._card.device}/{counter}",
            decoding_type=EncoderType.X_4,
            dist_per_pulse=4 * self._encoder.step_m,
        )
        channel.ci_encoder_a_input_term = self._encoder.a
        channel.ci_encoder_b_input_term = self._encoder.b
        return task

    def _add_lines(self, task: Any) -> Any:
        task.di_channels.add_di_chan(
            f"{self._card.device}/port0/line0:7", line_grouping=LineGrouping.CHAN_FOR_ALL_LINES
        )
        return task


def _clocked(task: Any, source: str, rate_hz: float, buffer_samples: int) -> None:
    task.timing.cfg_samp_clk_timing(
        rate_hz, source, sample_mode=AcquisitionType.CONTINUOUS, samps_per_chan=buffer_samples
    )


def _whole_transfers(samples: float) -> int:
    return math.ceil(samples / _BUFFER_GRAIN) * _BUFFER_GRAIN
