"""The NI-DAQmx attributes that the emulator knows, by the numbers that travel on the wire."""

from collections.abc import Callable, Mapping
from typing import Any

from nidaqmx.constants import UsageTypeAI, UsageTypeCI

from instruments.emulators.ni.cards import Cards
from instruments.emulators.ni.tasks import RANGES_V, Card, Channel, Task, not_emulated, terminal

_BUFFER_SIZE, _ENCODER_A, _ENCODER_B = 0x186C, 0x219D, 0x219E


def _listing(card: Card, prefix: str, count: int) -> str:
    return ", ".join(f"{card.name}/{prefix}{n}" for n in range(count))


def _lines(card: Card) -> str:
    return ", ".join(_listing(card, f"port{port}/line", 8) for port in range(card.ports))


def _names(task: Task) -> str:
    return ", ".join(channel.name for channel in task.channels)


def lines_per_channel(task: Task) -> int:
    return max((len(channel.numbers) for channel in task.channels), default=0)


_SYSTEM = {0x1272: 24, 0x1923: 0, 0x2F22: 0, 0x193B: "Dev1, Dev2"}  # the version's three parts; devices
_DEVICE: dict[int, Callable[[Card], Any]] = {
    0x0631: lambda card: card.model,
    0x0632: lambda card: card.serial,
    0x22CA: lambda card: True,  # is simulated
    0x231E: lambda card: _listing(card, "ai", card.analog_inputs),
    0x2320: _lines,
    0x2322: _lines,
    0x2324: lambda card: _listing(card, "ctr", card.counters),
    0x298C: lambda card: card.rate_max_hz,
    0x298D: lambda card: card.rate_max_hz,
    0x298F: lambda card: card.simultaneous,
    0x2990: lambda card: [sign * volts for volts in RANGES_V for sign in (-1, 1) if card.analog_inputs],
}
_TASK: dict[int, Callable[[Task], Any]] = {
    0x1273: _names,
    0x1276: lambda task: task.name,
    0x1300: lambda task: task.mode,
    0x1310: lambda task: task.samples,
    0x1344: lambda task: task.rate_hz,
    0x1215: lambda task: False,  # read all available samples
    0x1823: _names,  # channels to read
    _BUFFER_SIZE: lambda task: task.buffer_samples,
    0x217B: lambda task: len(task.channels),  # for reading
    0x217C: lines_per_channel,
    0x217E: lambda task: len(task.channels),  # for writing
    0x217F: lines_per_channel,
    0x2181: lambda task: len(task.channels),
}
_CHANNEL: dict[int, Callable[[Channel], Any]] = {
    0x0695: lambda channel: UsageTypeAI.VOLTAGE.value,
    0x1765: lambda channel: 16.0,  # resolution
    0x17DD: lambda channel: channel.range_v,  # maximum
    0x17DE: lambda channel: -channel.range_v,
    0x1815: lambda channel: channel.range_v,  # range
    0x1816: lambda channel: -channel.range_v,
    0x18A0: lambda channel: UsageTypeCI.POSITION_LINEAR_ENCODER.value,
    0x1930: lambda channel: channel.scaling,
    _ENCODER_A: lambda channel: channel.terminal_a,
    _ENCODER_B: lambda channel: channel.terminal_b,
    0x22DA: lambda channel: 16,  # bits in a raw sample
}
_AVAILABLE, _CHANNEL_TYPE = 0x1223, 0x187F


def get_attribute(cards: Cards, group: str, request: Any) -> Any:
    """`group` is the word in the call's name: SystemInfo, Device, Chan, Task, Timing, Read and so on."""
    number = request.attribute_raw
    if group == "SystemInfo":
        return _look_up(_SYSTEM, number)
    if group == "Device":
        return _look_up(_DEVICE, number)(cards.card(request.device_name))
    task = cards.task(request.task.name)
    if group == "Chan":
        channel = task.channel(request.channel)
        return task.kind if number == _CHANNEL_TYPE else _look_up(_CHANNEL, number)(channel)
    return cards.available(task) if number == _AVAILABLE else _look_up(_TASK, number)(task)


def set_attribute(cards: Cards, request: Any) -> None:
    task = cards.task(request.task.name)
    task.require_stopped()
    if request.attribute_raw == _BUFFER_SIZE:
        task.buffer_set = request.value
    else:
        field = _look_up({_ENCODER_A: "terminal_a", _ENCODER_B: "terminal_b"}, request.attribute_raw)
        setattr(task.channel(request.channel), field, terminal(request.value))


def _look_up(table: Mapping[int, Any], number: int) -> Any:
    if number not in table:
        raise not_emulated(f"attribute 0x{number:04X}")
    return table[number]
