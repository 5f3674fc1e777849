"""One capture in progress: read the stream, demodulate as it arrives, and keep up with the carriage."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from fixtures.files.fixture import Fixture
from fixtures.physics.field import Floats
from instruments.dsp import Downconverter
from instruments.errors import RigError
from instruments.roles import FULL_SCALE, Acquisition, Block, Move
from procedures.acquisition.bench import Bench
from procedures.acquisition.capture import Capture
from procedures.acquisition.events import RunObserver, Trace
from procedures.acquisition.resolution import rounded
from procedures.acquisition.tdms_writer import RawWriter
from reports.phrases import say

RANGES_V = (1.0, 2.0, 5.0, 10.0)
_BLOCK_S, _LIVE_BLOCK_S, _TAIL_S = 0.3, 0.06, 0.02
_UNPACED_SAMPLES = 1e6  # in one read from an emulator that does not keep real time, up to a second's worth
_BACKLOG_MIN_S = 0.002  # less is not worth a read


def range_for(peak_v: float) -> float:
    """The smallest input range with 50 % to spare, or the largest there is."""
    return next((volts for volts in RANGES_V if volts >= 1.5 * peak_v), RANGES_V[-1])


def rate_for(carrier_hz: float) -> float:
    """At 10/3 of a carrier, neither its second harmonic nor its third aliases onto it."""
    return carrier_hz * 10 / 3


@dataclass(frozen=True)
class Listen:
    """What to capture. The encoder, if the step has one, is sampled at about `slow_rate_hz`, as are any lines."""

    signals: Mapping[str, float]  # the input range in volts, by the signal's name in the fixture
    tones_hz: tuple[float, ...]
    bandwidth_hz: float
    rate_hz: float
    lines: bool = False
    slow_rate_hz: float = 5e3
    reference: str | None = None  # for live displays: the signal that phase is measured against


class _Session(Protocol):
    """The part of a `Session` that a recorder uses."""

    bench: Bench
    observer: RunObserver
    fixture: Fixture
    raw_folder: Path | None
    gap_m: float
    zero_m: float
    motion_s: float

    def check_abort(self) -> None: ...

    def start(self, moves: Sequence[Move]) -> float: ...

    def arrived(self, move: Move, encoder_m: float) -> None: ...

    def switch(self, relays: Mapping[str, bool]) -> None: ...

    def inputs(self) -> dict[str, bool]: ...


def _undoing_amplifiers(session: _Session, listen: Listen) -> NDArray[np.complex64] | float:
    """[signal, tone, 1]: what takes the calibrated response of the rig's amplifiers out of the phasors."""
    if not session.bench.amplifiers:
        return 1.0
    loss = np.ones((len(listen.signals), len(listen.tones_hz), 1), dtype=np.complex64)
    for index, signal in enumerate(listen.signals):
        if signal in session.fixture.amplified:
            hz, real, imaginary = np.transpose(
                session.bench.amplifiers[session.fixture.wiring.analog[signal]]
            )
            # For an amplifier with one pole, the inverse of the gain is a straight line.
            loss[index, :, 0] = np.interp(listen.tones_hz, hz, 1 / (real + 1j * imaginary))
    return loss


class Recorder:
    """A capture in progress.

    The digitizer goes on sampling while the computer is busy, and that backlog would cut the next `wait` short.
    So every method that acts on the bench, or marks a moment, first reads up to the present.
    """

    capture: Capture  # once it has ended

    def __init__(self, session: _Session, name: str, listen: Listen, stack: ExitStack) -> None:
        self._session, self._name, self._listen = session, name, listen
        divisor = round(listen.rate_hz / listen.slow_rate_hz)
        self._divisor = divisor if divisor >= 4 else 1  # a counter cannot divide by 2 or 3
        channels = tuple(session.fixture.wiring.analog[signal] for signal in listen.signals)
        ranges = tuple(listen.signals.values())
        self._encoder = "encoder" in session.bench
        if listen.lines:
            session.bench["digital_inputs"]  # raises unless the step has that role
        acquisition = Acquisition(
            channels, ranges, listen.rate_hz, self._divisor, self._encoder, listen.lines
        )
        self._stream = stack.enter_context(session.bench.digitizer.stream(acquisition))
        self._rate_hz = self._stream.rate_hz
        self._core = Downconverter(self._rate_hz, listen.tones_hz, listen.bandwidth_hz)
        # The converters' departure from a straight line is parts per million, and no offset reaches a tone.
        self._volts_per_code = self._stream.scaling[:, 1, None, None].astype(np.float32)
        self._scale = self._volts_per_code * _undoing_amplifiers(session, listen)
        self._raw = None
        if session.raw_folder is not None:
            writer = RawWriter(session.raw_folder, name, tuple(listen.signals), self._stream, self._divisor)
            self._raw = stack.enter_context(writer)
        self._samples = self._outputs = 0
        self._phasors: list[NDArray[np.complex64]] = []
        self._carriage_m: list[Floats] = []
        self._lines: list[NDArray[np.uint8]] = []
        self._events: list[dict[str, Any]] = []
        self._squares: list[Floats] | None = None  # while `wait_wideband` runs: each block's sums of squares

    @property
    def time_s(self) -> float:
        """How far the capture has been read."""
        return self._samples / self._rate_hz

    def wait(self, seconds: float) -> None:
        slow_samples = math.ceil(seconds * self._rate_hz / self._divisor - 1e-9)
        blocks = math.ceil(seconds / self._block_s())
        for index in range(blocks):
            count = slow_samples * (index + 1) // blocks - slow_samples * index // blocks
            if count:
                self._read(count * self._divisor)

    def wait_wideband(self, label: str, seconds: float) -> None:
        """Wait, and note each signal's mean square meanwhile: all that the digitizer hears except a steady voltage."""
        began, self._squares = self._samples, []
        self.wait(seconds)
        count = self._samples - began
        mean_v2 = np.sum(self._squares, axis=0) / count * self._volts_per_code.ravel() ** 2
        self._squares = None
        heard = dict(zip(self._listen.signals, mean_v2.tolist(), strict=True))
        self.mark(label, from_s=began / self._rate_hz, to_s=self.time_s, mean_square_v2=heard)

    def travel(self, *moves: Move, meanwhile: Callable[[], None] | None = None) -> None:
        """Move through these legs without stopping between them, and return at rest.

        `meanwhile` is called once the carriage has been started, and may wait and take readings.
        """
        session = self._session
        session.check_abort()
        if "carriage" in session.bench and not self._encoder:
            raise RigError(
                say(
                    "Capture `{name}` moves the carriage, but without an encoder its samples would have "
                    'no positions. Require the "encoder" role, or stop at each position with `goto`.',
                    name=self._name,
                )
            )
        self._catch_up()
        expected_s = session.start(moves)
        began_s, give_up_s = self.time_s, self.time_s + 2 * expected_s + 5
        if meanwhile is not None:
            meanwhile()
        self.wait(max(0.0, expected_s - (self.time_s - began_s)))
        self.wait(_TAIL_S)
        while self._is_moving() and self.time_s < give_up_s:
            self.wait(_TAIL_S)
        session.bench.carriage.wait()
        if abs(self._carriage_m[-1][-1] - moves[-1].position_m) > 1e-4:
            self.wait(0.5)  # the samples may have been behind the carriage
        session.arrived(moves[-1], float(self._carriage_m[-1][-1]))

    def _is_moving(self) -> bool:
        """By the later half of the last read, since a move begins and ends a few milliseconds after it is due."""
        recent_m = self._carriage_m[-1]
        return bool(np.ptp(recent_m[(recent_m.size - 1) // 2 :]) > 5e-6)

    def mark(self, label: str, **details: Any) -> None:
        self._catch_up()
        self._events.append({"label": label, "time_s": self.time_s, **details})

    def switch(self, label: str, relays: Mapping[str, bool]) -> None:
        self.mark(label, relays=dict(relays))
        self._session.switch(relays)
        self._catch_up()

    def inputs(self, label: str) -> None:
        """Note the fixture's static inputs in the capture."""
        self.mark(label, inputs=self._session.inputs())

    def _block_s(self) -> float:
        """How much to read at once. An abort is noticed between reads, so they are short if they take real time."""
        if self._session.observer.live:
            return _LIVE_BLOCK_S
        changer = self._session.bench.changer
        if changer is None or changer.paced:
            return _BLOCK_S
        return min(1.0, max(_BLOCK_S, _UNPACED_SAMPLES / self._rate_hz / len(self._listen.signals)))

    def _catch_up(self) -> None:
        behind_s = self._stream.backlog() // self._divisor * self._divisor / self._rate_hz
        if behind_s >= _BACKLOG_MIN_S:
            self.wait(behind_s)

    def _read(self, samples: int) -> None:
        self._session.check_abort()
        block = self._stream.read(samples)
        self._refuse_malformed(block, samples)
        carriage_m = block.travel_m + self._session.zero_m
        if self._raw is not None:
            self._raw.write(block.codes, carriage_m, block.lines)
        self._refuse_clipping(block)
        if self._squares is not None:
            self._squares.append(samples * block.codes.var(axis=1))
        phasors = self._core.process(block.codes) * self._scale
        self._phasors.append(phasors)
        self._carriage_m.append(carriage_m)
        self._lines.append(block.lines)
        self._samples += samples
        self._outputs += phasors.shape[-1]
        if self._session.observer.live:
            self._show(phasors)

    def _refuse_malformed(self, block: Block, samples: int) -> None:
        """A driver that lost samples would shift every later time and position."""
        listen, slow = self._listen, samples // self._divisor
        wanted = "int16", (len(listen.signals), samples), slow * self._encoder, slow * listen.lines
        given = block.codes.dtype.name, block.codes.shape, block.travel_m.size, block.lines.size
        if given != wanted:
            raise RigError(
                say(
                    "The digitizer's driver gave a block of {given} instead of {wanted}: the codes' type "
                    "and shape, and the counts of encoder and line samples. Mend the driver.",
                    given=given,
                    wanted=wanted,
                )
            )

    def _refuse_clipping(self, block: Block) -> None:
        clipped = (block.codes.max(axis=1) >= FULL_SCALE) | (block.codes.min(axis=1) <= -FULL_SCALE)
        if clipped.any():
            signal, volts = list(self._listen.signals.items())[int(np.argmax(clipped))]
            raise RigError(
                say(
                    "The DAQ clipped on `{signal}` (range ±{volts:g} V) in capture `{name}`, so it cannot "
                    "be judged. Check that the fixture's amplifier gains match its file, or lower the "
                    "plan's drive.",
                    signal=signal,
                    volts=volts,
                    name=self._name,
                )
            )

    def _show(self, phasors: NDArray[np.complex64]) -> None:
        core, listen = self._core, self._listen
        first = max(self._outputs - phasors.shape[-1], core.settling_outputs)
        time_s = core.first_output_s + np.arange(first, self._outputs) / core.output_rate_hz
        recent_m = np.concatenate(self._carriage_m[-2:])
        recent_s = self.time_s - np.arange(recent_m.size, 0, -1) * self._divisor / self._rate_hz
        if self._encoder:
            self._session.observer.carriage(float(recent_m[-1]), self._session.gap_m)
        if time_s.size:
            position_m = np.interp(time_s, recent_s, recent_m) if self._encoder else np.zeros(time_s.size)
            newest = phasors[..., -time_s.size :]
            signals = tuple(listen.signals)
            self._session.observer.trace(
                Trace(self._name, signals, listen.tones_hz, time_s, position_m, newest, listen.reference)
            )

    def finish(self, notes: Mapping[str, Any]) -> None:
        self._session.motion_s += self.time_s
        heard = self.so_far(notes)
        # A step of this size adds as much noise to a phasor as the converter's own steps have already.
        code_v = np.abs(self._volts_per_code[..., 0]) * math.sqrt(
            2 * heard.noise_bandwidth_hz / self._rate_hz
        )
        kept = replace(
            heard, phasors=rounded(heard.phasors, code_v), carriage_m=heard.carriage_m.round(9) + 0.0
        )
        # Judging what would be read back from the store makes a replay exact.
        self.capture = Capture.from_stored(*kept.stored())

    def so_far(self, notes: Mapping[str, Any] | None = None) -> Capture:
        """The capture up to now, for a step that waits until the DUT has settled."""
        core = self._core
        has_slow = self._encoder or self._listen.lines
        return Capture(
            name=self._name,
            notes=notes or {},
            signals=tuple(self._listen.signals),
            tones_hz=tuple(self._listen.tones_hz),
            phasors=np.concatenate(self._phasors, axis=-1)[..., core.settling_outputs :],
            start_s=core.first_output_s + core.settling_outputs / core.output_rate_hz,
            rate_hz=core.output_rate_hz,
            noise_bandwidth_hz=core.noise_bandwidth_hz,
            carriage_m=np.concatenate(self._carriage_m),
            line_bits=np.concatenate(self._lines),
            line_numbers=dict(self._session.fixture.wiring.clocked) if self._listen.lines else {},
            slow_start_s=(self._stream.slow_first if has_slow else 0) / self._rate_hz,  # type: ignore[attr-defined]
            slow_rate_hz=self._rate_hz / self._divisor,
            events=tuple(self._events),
            zero_m=self._session.zero_m,
        )
