"""What the emulated generators share: two channels, the common SCPI commands, and the faults."""

import math
import time
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from itertools import takewhile
from operator import methodcaller
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from instruments.emulators.faults import ArmedFaults
from instruments.emulators.loopback import HOST, Client, LoopbackServer
from instruments.emulators.scpi import Command, CommandTree, ErrorQueue, Handler, MessageReader, ScpiError
from instruments.emulators.world import Clock, Playing, Reconstruction
from instruments.roles import Arbitrary, Sine

PEAK_MAX_V = 10.0
_SPAN_MIN_V = 2e-3
_SOURCE_OHM = 50.0
_UNALIGNED_S = {1: 3.7e-6, 2: 11.3e-6}  # a changed channel runs at some phase of its own until it is aligned
_PLAY_FAULTS = ("generator-timeout", "generator-late-reply", "generator-unplugged", "generator-knob")
_KNOB_AFTER_S = 0.01  # from the output going on, so that the signal has been set and confirmed


@dataclass(frozen=True)
class Habits:
    """Awkward ways that some real generators are reported to have."""

    deaf_s: float = 0.0  # a message that follows another within this much real time is dropped
    after_reply: bytes = b""  # such as a second newline, or a telnet port's prompt


@dataclass(frozen=True, eq=False)
class Table:
    """An arbitrary waveform in memory, from -1 to 1."""

    points: NDArray[np.float64]


@dataclass(frozen=True)
class Channel:
    """Voltages are EMF. The load setting only changes the numbers on the wire."""

    span_v: float
    load_ohm: float
    table: Table
    since_s: float
    offset_v: float = 0.0
    arbitrary: bool = False
    frequency_hz: float = 1e3
    phase_deg: float = 0.0
    rate_hz: float = 40e3
    reconstruction: Reconstruction = field(default_factory=Reconstruction)

    @property
    def shown_per_volt(self) -> float:
        return 1 / (1 + _SOURCE_OHM / self.load_ohm)

    @property
    def peak_v(self) -> float:
        return abs(self.offset_v) + self.span_v / 2

    def playing(self) -> Playing:
        if self.arbitrary:
            volts = self.offset_v + self.table.points * (self.span_v / 2)
            return Playing(Arbitrary(volts, self.rate_hz), self.since_s, self.reconstruction)
        return Playing(Sine(self.frequency_hz, self.span_v / 2, math.radians(self.phase_deg)), self.since_s)


class GeneratorEmulator(LoopbackServer):
    """A SCPI socket in front of `Outputs`. Set `closing` to give generator-hang-at-close its chance."""

    IDENTITY: ClassVar[str]
    FREQUENCY_MAX_HZ: ClassVar[float]
    RATE_MAX_HZ: ClassVar[float]
    RESET_SPAN_V: ClassVar[float]
    RESET_LOAD_OHM: ClassVar[float]
    NUMBER_FORMAT: ClassVar[str]
    SWITCH_WORDS: ClassVar[tuple[str, str]]
    ARBITRARY_WORD: ClassVar[str]
    # Settings that are stored and read back but do not shape the twin's signal, by header.
    MODES: ClassVar[tuple[str, ...]]  # on or off
    CHOICES: ClassVar[dict[str, tuple[str, ...]]] = {  # the first is the one after a reset
        "OUTPut#:POLarity": ("NORMal", "INVerted"),
        "OUTPut#:MODE": ("NORMal", "GATed"),
    }
    READER: ClassVar[type[MessageReader]] = MessageReader
    RESET_S: ClassVar[float] = 0.0  # of real time after *RST, in which messages are dropped

    def __init__(self, clock: Clock, port: int = 0) -> None:
        super().__init__(port)
        self.closing = False
        self.habits = Habits()
        self._deaf_until = 0.0
        self._knob_at_s = math.inf
        self._stored: dict[tuple[int, str], str] = {}
        self._clock = clock
        self._faults = ArmedFaults("generator-")
        self._errors = ErrorQueue()
        self._built_in = Table(np.linspace(-1.0, 1.0, 250))
        self._channels: dict[int, Channel] = {}
        self._on: set[int] = set()
        self._summed = False
        self._shown: dict[int, tuple[Channel, Playing]] = {}
        self._hung = False
        self._tree = CommandTree(
            {**self._common_commands(), **self._stored_commands(), **self._own_commands()}
        )
        self._reset()

    @property
    def address(self) -> str:
        return f"TCPIP0::{HOST}::{self.port}::SOCKET"

    def inject(self, name: str, after: int = 0) -> None:
        """Arm a fault. It lets `after` signals be switched on, and strikes at the next."""
        with self._clock.lock:
            self._faults.arm(name, 0 if name == "generator-hang-at-close" else after)

    def playing(self, output: int) -> tuple[Playing, ...]:
        with self._clock.lock:
            self._turn_knob()
            if output not in self._on:
                return ()
            numbers = (1, 2) if output == 1 and self._summed else (output,)
            for number in numbers:
                channel = self._channels[number]
                if number not in self._shown or self._shown[number][0] != channel:
                    self._shown[number] = channel, channel.playing()
            return tuple(self._shown[number][1] for number in numbers)

    def front_panel(self, commands: str) -> None:
        """Change settings as a hand would, behind the back of whichever client is connected."""
        with self._clock.lock:
            for command in self.READER().feed(commands.encode("ascii") + b"\n")[0]:
                self._tree.run(command)

    @abstractmethod
    def _own_commands(self) -> dict[str, Handler]: ...

    def _serve(self, client: Client) -> None:
        reader = self.READER()
        self._hung = late = False
        held = b""
        while True:
            try:
                messages = reader.feed(client.receive())
            except ScpiError as error:
                self._errors.add(error.code)
                return
            for message in messages:
                if time.monotonic() < self._deaf_until:
                    continue
                self._deaf_until = time.monotonic() + self.habits.deaf_s
                with self._clock.lock:
                    self._turn_knob()
                    was_silent = not self._on
                    reply = self._execute(message)
                    fault = self._faults.strike(_PLAY_FAULTS) if was_silent and self._on else None
                    if fault == "generator-knob":
                        self._knob_at_s = self._clock.now_s + _KNOB_AFTER_S
                if fault == "generator-unplugged":
                    client.cut()
                self._hung |= fault == "generator-timeout"
                late |= fault == "generator-late-reply"
                if (
                    reply and late
                ):  # each reply leaves only when the next is due, whatever the client's deadline
                    reply, held = held, reply
                if reply and not self._hung:
                    client.send(reply + self.habits.after_reply)

    def _turn_knob(self) -> None:
        if self._clock.now_s >= self._knob_at_s and self._on:
            self._knob_at_s = math.inf
            number = min(self._on)
            channel = self._channels[number]
            self._change(number, frequency_hz=1.03 * channel.frequency_hz, rate_hz=1.03 * channel.rate_hz)

    def _execute(self, message: Sequence[Command]) -> bytes:
        return self._tree.run_all(takewhile(lambda _: not self._hung, message), self._errors)

    def _common_commands(self) -> dict[str, Handler]:
        channels, shown = self._channels, self._number
        level = "[SOURce#:]VOLTage[:LEVel][:IMMediate]"
        return {
            "*IDN?": lambda n, c: self.IDENTITY,
            "*RST": self._reset_slowly,
            "*CLS": lambda n, c: self._errors.clear(),
            "*OPC?": lambda n, c: "1",
            "*WAI": lambda n, c: None,
            "SYSTem:ERRor[:NEXT]?": lambda n, c: self._errors.next(self.NUMBER_FORMAT[0]),
            "OUTPut#[:STATe]": self._set_output,
            "OUTPut#[:STATe]?": lambda n, c: self.SWITCH_WORDS[n in self._on],
            "OUTPut#:LOAD": self._set_load,
            "OUTPut#:LOAD?": self._load,
            "[SOURce#:]FUNCtion[:SHAPe]": lambda n, c: self._restart(
                n, arbitrary=c.choice("SINusoid", self.ARBITRARY_WORD) != "SIN"
            ),
            "[SOURce#:]FUNCtion[:SHAPe]?": lambda n, c: (
                self.ARBITRARY_WORD if channels[n].arbitrary else "SIN"
            ),
            "[SOURce#:]FREQuency[:FIXed]": self._set_frequency,
            "[SOURce#:]FREQuency[:FIXed]?": lambda n, c: shown(channels[n].frequency_hz),
            f"{level}[:AMPLitude]": self._set_span,
            f"{level}[:AMPLitude]?": lambda n, c: shown(channels[n].span_v * channels[n].shown_per_volt),
            f"{level}:OFFSet": self._set_offset,
            f"{level}:OFFSet?": lambda n, c: shown(channels[n].offset_v * channels[n].shown_per_volt),
            "[SOURce#:]VOLTage:UNIT": self._set_unit,
            "[SOURce#:]VOLTage:UNIT?": lambda n, c: "VPP",
            "[SOURce#:]PHASe[:ADJust]": self._set_phase,
            "[SOURce#:]PHASe[:ADJust]?": lambda n, c: shown(channels[n].phase_deg),
            "[SOURce#:]PHASe:SYNChronize": lambda n, c: self._align((1, 2)),
            "[SOURce#:]FUNCtion:ARBitrary:SRATe": self._set_rate,
            "[SOURce#:]FUNCtion:ARBitrary:SRATe?": lambda n, c: shown(channels[n].rate_hz),
        }

    def _stored_commands(self) -> dict[str, Handler]:
        def pair(header: str, default: str, parse: Callable[[Command], str]) -> dict[str, Handler]:
            return {
                header: lambda n, c: self._stored.update({(n, header): parse(c)}),
                f"{header}?": lambda n, c: self._stored.get((n, header), default),
            }

        commands: dict[str, Handler] = {}
        for mode in self.MODES:
            commands |= pair(
                f"[SOURce#:]{mode}:STATe", self.SWITCH_WORDS[0], lambda c: self.SWITCH_WORDS[c.switch()]
            )
        for header, options in self.CHOICES.items():
            commands |= pair(header, Command("", options).choice(*options), methodcaller("choice", *options))
        return commands

    def _reset_slowly(self, number: int, command: Command) -> None:
        self._reset()
        self._deaf_until = max(self._deaf_until, time.monotonic() + self.RESET_S)

    def _number(self, value: float) -> str:
        return format(value, self.NUMBER_FORMAT)

    def _reset(self) -> None:
        self._on.clear()
        self._stored.clear()
        self._summed = False
        for number in (1, 2):
            self._channels[number] = Channel(self.RESET_SPAN_V, self.RESET_LOAD_OHM, self._built_in, 0.0)
            self._restart(number)

    def _change(self, number: int, **settings: Any) -> None:
        self._channels[number] = replace(self._channels[number], **settings)

    def _restart(self, number: int, **settings: Any) -> None:
        self._change(number, since_s=self._clock.now_s - _UNALIGNED_S[number], **settings)

    def _align(self, numbers: Sequence[int]) -> None:
        for number in numbers:
            self._change(number, since_s=self._clock.now_s)

    def _clamped(self, command: Command, low: float, high: float, index: int = 0) -> float:
        """A value out of range is brought to the limit, and an error is queued."""
        value = command.number(low, high, index)
        if not low - abs(low) * 1e-8 <= value <= high + abs(high) * 1e-8:
            self._errors.add(-222)
        return min(max(value, low), high)

    def _headroom_v(self, number: int) -> float:
        return PEAK_MAX_V - (self._channels[3 - number].peak_v if self._summed else 0.0)

    def _set_output(self, number: int, command: Command) -> None:
        if command.switch():
            self._on.add(number)
        elif self.closing and self._faults.strike(["generator-hang-at-close"]):
            self._hung = True
        else:
            self._on.discard(number)

    def _set_load(self, number: int, command: Command) -> None:
        infinite = command.text() in ("INF", "INFINITY")
        self._change(number, load_ohm=math.inf if infinite else self._clamped(command, 1.0, 10e3))

    def _load(self, number: int, command: Command) -> str:
        return self._number(min(self._channels[number].load_ohm, 9.9e37))

    def _set_unit(self, number: int, command: Command) -> None:
        command.choice("VPP")

    def _set_frequency(self, number: int, command: Command) -> None:
        self._restart(number, frequency_hz=self._clamped(command, 1e-6, self.FREQUENCY_MAX_HZ))

    def _set_rate(self, number: int, command: Command) -> None:
        self._restart(number, rate_hz=self._clamped(command, 1e-6, self.RATE_MAX_HZ))

    def _set_phase(self, number: int, command: Command, index: int = 0) -> None:
        self._change(number, phase_deg=self._clamped(command, -360.0, 360.0, index))

    def _set_span(self, number: int, command: Command, index: int = 0) -> None:
        channel = self._channels[number]
        scale, most_v = channel.shown_per_volt, 2 * (self._headroom_v(number) - abs(channel.offset_v))
        self._change(
            number, span_v=self._clamped(command, _SPAN_MIN_V * scale, most_v * scale, index) / scale
        )

    def _set_offset(self, number: int, command: Command, index: int = 0) -> None:
        channel = self._channels[number]
        # The microvolt allows for the digits that a client drops from the amplitude.
        scale, most_v = channel.shown_per_volt, self._headroom_v(number) - channel.span_v / 2 + 1e-6
        self._change(number, offset_v=self._clamped(command, -most_v * scale, most_v * scale, index) / scale)

    def _apply(self, number: int, command: Command, *, arbitrary: bool) -> None:
        """APPLy's frequency or rate, amplitude and offset, as far as they are given."""
        self._restart(number, arbitrary=arbitrary, offset_v=0.0)
        if command.arguments:
            (self._set_rate if arbitrary else self._set_frequency)(number, command)
        if len(command.arguments) > 1:
            self._set_span(number, command, 1)
        if len(command.arguments) > 2:
            self._set_offset(number, command, 2)
