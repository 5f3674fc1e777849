"""The emulated NI cards, and tasks as NI-DAQmx lets a client configure them."""

import math
import re
from dataclasses import dataclass, field
from enum import IntEnum

from nidaqmx.constants import AcquisitionType, ChannelType, EncoderType
from nidaqmx.error_codes import DAQmxErrors
from nidaqmx.utils import unflatten_channel_string

RANGES_V = (1.0, 2.0, 5.0, 10.0)
ANALOG_CLOCK = "/dev1/ai/sampleclock"
_TIMEBASE_HZ = 100e6
_STEP_PER_RANGE = 32e-6  # 320 µV on ±10 V, which leaves 5 % of over-range


class DriverError(Exception):
    """A status that NI-DAQmx would return. The name is one of nidaqmx's `DAQmxErrors`."""

    def __init__(self, name: str, text: str) -> None:
        super().__init__(text)
        self.code = int(DAQmxErrors[name])


def not_emulated(what: str) -> DriverError:
    return DriverError("ATTRIBUTE_NOT_SUPPORTED_IN_TASK_CONTEXT", f"The emulator does not support {what}.")


class Kind(IntEnum):
    AI = ChannelType.ANALOG_INPUT.value
    CI = ChannelType.COUNTER_INPUT.value
    CO = ChannelType.COUNTER_OUTPUT.value
    DI = ChannelType.DIGITAL_INPUT.value
    DO = ChannelType.DIGITAL_OUTPUT.value


@dataclass(frozen=True)
class Card:
    name: str
    model: str
    serial: int
    ports: int
    analog_inputs: int = 0
    counters: int = 0
    rate_max_hz: float = 0.0
    simultaneous: bool = False


ANALOG_CARDS = {
    "USB-6366": Card("Dev1", "USB-6366", 0x0E006366, 3, 8, 4, 2e6, simultaneous=True),
    "USB-6363": Card("Dev1", "USB-6363", 0x0E006363, 3, 32, 4, 1e6),
}
STATIC_CARD = Card("Dev2", "USB-6509", 0x0E006509, 12)


@dataclass
class Channel:
    name: str
    card: Card
    numbers: tuple[int, ...]  # one input or counter, or digital lines as 8·port + line
    range_v: float = 0.0
    pulse_m: float = 0.0
    initial_m: float = 0.0
    decoding: int = EncoderType.X_4.value
    terminal_a: str = ""
    terminal_b: str = ""
    ticks: tuple[int, int] = (0, 1)  # a divider's first pulse and its period, in analog samples

    @property
    def scaling(self) -> tuple[float, float, float, float]:
        """Volts from codes. As on a calibrated card, no two converters have quite the same line."""
        step_v = _STEP_PER_RANGE * self.range_v
        spread = self.numbers[0] - 3.5
        return (0.3 * spread * step_v, step_v * (1 + 2e-4 * spread), 0.0, 0.0)


@dataclass(eq=False)
class Task:
    name: str
    kind: Kind | None = None
    channels: list[Channel] = field(default_factory=list)
    asked_hz: float | None = None  # None: each sample is taken on demand
    source: str = ""
    mode: int = AcquisitionType.FINITE.value
    samples: int = 1000
    buffer_set: int | None = None
    committed: bool = False
    running: bool = False
    started_by_read: bool = False
    aborted: bool = False
    origin_m: float = 0.0  # where the encoder stood when its counter was armed

    @property
    def finite(self) -> bool:
        return bool(self.mode == AcquisitionType.FINITE.value)

    @property
    def rate_hz(self) -> float:
        """The timebase over a whole number, which is truncated, so that the rate goes up."""
        if self.asked_hz is None or self.kind is not Kind.AI:
            return self.asked_hz or 1000.0
        if self.asked_hz > (limit_hz := self.channels[0].card.rate_max_hz):
            raise DriverError("SAMP_RATE_TOO_HIGH", f"The sample rate is above {limit_hz:.0f} S/s.")
        return _TIMEBASE_HZ / math.floor(_TIMEBASE_HZ / self.asked_hz + 1e-9)

    @property
    def buffer_samples(self) -> int:
        if self.buffer_set is not None:
            return self.buffer_set
        if self.finite:
            return self.samples
        sizes = ((100, 1000), (10_000, 10_000), (1_000_000, 100_000), (math.inf, 1_000_000))
        return max(self.samples, next(size for up_to_hz, size in sizes if self.rate_hz <= up_to_hz))

    @property
    def resources(self) -> set[tuple[str, str, int]]:
        """What no other task can use while this one is committed or running."""
        if self.kind is Kind.AI:
            return {(self.channels[0].card.name, "analog", 0)}
        if self.kind is Kind.DI:
            return set() if self.asked_hz is None else {(self.channels[0].card.name, "clocked lines", 0)}
        part = "line" if self.kind is Kind.DO else "counter"
        return {(channel.card.name, part, n) for channel in self.channels for n in channel.numbers}

    def require_stopped(self) -> None:
        if self.running:
            raise DriverError("CANNOT_SET_PROPERTY_WHEN_TASK_RUNNING", f"Task {self.name} is running.")

    def add(self, kind: Kind, channels: list[Channel]) -> None:
        self.require_stopped()
        if self.kind not in (None, kind):
            raise DriverError("MULTI_CHAN_TYPES_IN_TASK", "A task holds channels of one type.")
        together = self.channels + channels
        if len({channel.card for channel in together}) > 1:
            raise not_emulated("a task on two devices")
        numbers = [n for channel in together for n in channel.numbers]
        if len(set(numbers)) < len(numbers):
            raise DriverError("CHAN_ALREADY_IN_TASK", "A channel is in the task already.")
        if kind in (Kind.CI, Kind.CO) and len(together) > 1:
            raise not_emulated("two counters in one task")
        self.kind, self.channels, self.committed = kind, together, False

    def channel(self, names: str) -> Channel:
        """The first of the channels named; no name means all of them."""
        wanted = unflatten_channel_string(names)[0].lower() if names else None
        for channel in self.channels:
            if wanted in (None, channel.name.lower()):
                return channel
        raise DriverError("CHAN_NOT_IN_TASK", f"Channel {names} is not in task {self.name}.")

    def set_clock(self, rate_hz: float, source: str, mode: int, samples: int) -> None:
        self.require_stopped()
        if not self.channels:
            raise DriverError("CAN_NOT_PERFORM_OP_WHEN_NO_CHANS_IN_TASK", "The task has no channels.")
        if not 0 < rate_hz < math.inf or samples < 1:
            raise DriverError("INVALID_ATTRIBUTE_VALUE", "The rate and the sample count must be above zero.")
        source = "" if source.lower() == "onboardclock" else terminal(source)
        first = self.channels[0]
        if self.kind is Kind.AI:
            possible = not source
        else:
            on_port0 = all(n < 8 for channel in self.channels for n in channel.numbers)
            follows = re.fullmatch(rf"{ANALOG_CLOCK}|/dev1/ctr[0-3]internaloutput", source)
            possible = bool(self.kind in (Kind.CI, Kind.DI) and first.card.counters and on_port0 and follows)
        if not possible:
            raise not_emulated(f"clocking {first.name} from {source or 'a clock of its own'}")
        self.asked_hz, self.source, self.mode, self.samples = rate_hz, source, mode, samples


def terminal(name: str) -> str:
    """A terminal of Dev1 in one spelling, whether or not the client named the device."""
    full = name.lower() if name.startswith("/") or not name else f"/dev1/{name.lower()}"
    if name and not re.fullmatch(rf"{ANALOG_CLOCK}|/dev1/(pfi([0-9]|1[0-5])|ctr[0-3]internaloutput)", full):
        raise DriverError("INVALID_ROUTING_SOURCE_TERMINAL_NAME_ROUTING", f"There is no terminal {name}.")
    return full


def physical_numbers(card: Card, kind: Kind, path: str) -> tuple[int, ...]:
    """The numbers behind a name such as "ai3", "ctr1", "port2" or "port2/line5"."""
    if kind in (Kind.DI, Kind.DO):
        found = re.fullmatch(r"port([0-9]+)(?:/line([0-7]))?", path.lower())
        if found and int(found[1]) < card.ports:
            return tuple(8 * int(found[1]) + n for n in ([int(found[2])] if found[2] else range(8)))
    else:
        prefix, count = ("ai", card.analog_inputs) if kind is Kind.AI else ("ctr", card.counters)
        found = re.fullmatch(prefix + "([0-9]+)", path.lower())
        if found and int(found[1]) < count:
            return (int(found[1]),)
    raise DriverError("PHYSICAL_CHAN_DOES_NOT_EXIST", f"{card.name} has no channel {path}.")


def coerced_range_v(low_v: float, high_v: float) -> float:
    """The narrowest range that holds both limits."""
    for range_v in RANGES_V:
        if -range_v <= low_v < high_v <= range_v:
            return range_v
    raise DriverError("INVALID_ATTRIBUTE_VALUE", f"No input range holds {low_v:g} V to {high_v:g} V.")
