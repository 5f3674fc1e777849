"""What NI-DAQmx and the two cards do with tasks: reserve, start, read, write and fail.

Dev1 has the analog inputs, the encoder on PFI0 and PFI1, and the clocked lines on port 0. Dev2 has relay
coils on ports 0 to 2, their contacts on ports 3 to 5, and the static inputs on ports 6 and 7.
"""

from typing import Any

import numpy as np
from nidaqmx.constants import EncoderType
from nidaqmx.utils import unflatten_channel_string
from numpy.typing import NDArray

from instruments.emulators.faults import DAQ_FAULTS, ArmedFaults
from instruments.emulators.ni.sampling import Sampling
from instruments.emulators.ni.tasks import (
    ANALOG_CLOCK,
    STATIC_CARD,
    Card,
    Channel,
    DriverError,
    Kind,
    Task,
    not_emulated,
    physical_numbers,
)
from instruments.emulators.world import Clock, Terminals

_COILS, _CONTACTS, _INPUTS = range(24), range(24, 48), range(48, 64)
_STATIC_CALL_S = 0.001
_SLIP = 0.005
_ENCODER_STEP_M = 1e-6
_ENCODER_SENSE = {("/dev1/pfi0", "/dev1/pfi1"): 1, ("/dev1/pfi1", "/dev1/pfi0"): -1}
_COUNTS_PER_PULSE = {EncoderType.X_1.value: 1, EncoderType.X_2.value: 2, EncoderType.X_4.value: 4}


class Stalled(Exception):
    """This call is never to be answered."""


class Cards:
    """The state behind the server. Every method is called with the clock's lock held."""

    def __init__(self, clock: Clock, terminals: Terminals, analog_card: Card) -> None:
        self.cards = (analog_card, STATIC_CARD)
        self.tasks: dict[str, Task] = {}
        self.faults = ArmedFaults(*DAQ_FAULTS)
        self._clock = clock
        self._terminals = terminals
        self._sampling: Sampling | None = None
        self._levels: dict[tuple[str, int], bool] = {}
        self._unplugged = False
        self._slip_from_m: float | None = None

    def plug_in(self) -> None:
        self._unplugged = False

    def card(self, name: str) -> Card:
        for card in self.cards:
            if card.name.lower() == name.lower():
                if self._unplugged:
                    raise DriverError("DEV_CANNOT_BE_ACCESSED", f"{card.name} cannot be accessed.")
                return card
        raise DriverError("INVALID_DEVICE_ID", f"There is no device {name}. The devices are Dev1 and Dev2.")

    def task(self, name: str) -> Task:
        if name not in self.tasks:
            raise DriverError("INVALID_TASK", f"There is no task {name}.")
        return self.tasks[name]

    def channels(self, kind: Kind, physical: str, alias: str, *, merged: bool = False) -> list[Channel]:
        """The channels that a client's list names. Digital lines are `merged` into one, or have one each."""
        found = []
        for name in unflatten_channel_string(physical) or [""]:
            device, _, path = name.lstrip("/").partition("/")
            card = self.card(device)
            numbers = physical_numbers(card, kind, path)
            if merged or len(numbers) == 1:
                found.append(Channel(name, card, numbers))
            else:
                found += [Channel(f"{name}/line{n % 8}", card, (n,)) for n in numbers]
        if merged and len(found) > 1:
            if len({channel.card for channel in found}) > 1:
                raise not_emulated("a channel on two devices")
            numbers = tuple(n for channel in found for n in channel.numbers)
            found = [Channel(f"{found[0].name}...", found[0].card, numbers)]
        if alias:
            for index, channel in enumerate(found):
                channel.name = alias if len(found) == 1 else f"{alias}{index}"
        return found

    def reserve(self, task: Task) -> None:
        self._require_alive(task)
        for other in self.tasks.values():
            if other is not task and (other.running or other.committed) and other.resources & task.resources:
                raise DriverError("PAL_RESOURCE_RESERVED", f"The resource is reserved by task {other.name}.")

    def start(self, task: Task) -> None:
        if task.running:
            raise DriverError("CAN_NOT_PERFORM_OP_WHILE_TASK_RUNNING", f"Task {task.name} is running.")
        self.reserve(task)
        if task.kind is Kind.AI and task.asked_hz:
            self._sampling = Sampling(self._terminals, task, self._followers())
        elif self._sampling and (task.asked_hz or task.kind is Kind.CO):
            raise not_emulated("arming a task after the analog clock has started")
        elif task.kind is Kind.CI:
            if not any(other.running and other.kind is Kind.CI for other in self.tasks.values()):
                self._slip_from_m = None
            task.origin_m = float(self._slipped(np.array([self._terminals.scale_m()]))[0])
        task.running, task.started_by_read = True, False

    def stop(self, task: Task) -> None:
        task.running = False
        if self._sampling and self._sampling.analog is task:
            self._sampling = None
            self._terminals.stop()
        elif self._sampling:
            self._sampling.drop(task)

    def clear(self, task: Task) -> None:
        del self.tasks[task.name]
        self.stop(task)

    def reset(self, card: Card) -> None:
        self._abort(card)
        for name, number in list(self._levels):
            if name == card.name:
                self._drive(card, number, False)

    def available(self, task: Task) -> int:
        return self._sampling.available(task) if self._sampling and self._sampling.feeds(task) else 0

    def default_count(self, task: Task) -> int:
        """How many samples "all available" means."""
        if not task.asked_hz:
            return 1
        if not task.finite:
            return self.available(task)
        return self._sampling.unread(task) if self._sampling and self._sampling.feeds(task) else task.samples

    def wait_until_done(self, task: Task) -> None:
        self._require_alive(task)
        if task.running and task.asked_hz:
            if not task.finite:
                raise DriverError("WAIT_UNTIL_DONE_DOES_NOT_INDICATE_DONE", "A continuous task never ends.")
            self._feeding(task).finish(task)

    def done(self, task: Task) -> bool:
        """A client that polls would wait for ever on virtual time, so asking lets a finite task finish."""
        if task.running and not (task.asked_hz and task.finite):
            return False
        self.wait_until_done(task)
        return True

    def read_codes(self, task: Task, count: int) -> NDArray[np.int16]:
        """[samples, channels]"""
        self._require_alive(task, Kind.AI)
        if self.faults.strike(["daq-stall"]):
            raise Stalled
        if self.faults.strike(["daq-unplugged"]):
            self._unplugged = True
            self._abort(*self.cards)
            raise DriverError("RUNTIME_ABORTED_ROUTING", "The device was removed, which aborted the task.")
        if task.asked_hz:
            return self._read_clocked(task, count)
        self.reserve(task)
        try:
            return Sampling(self._terminals, task, {}).read(task, count)
        finally:
            self._terminals.stop()

    def read_travel(self, task: Task, count: int) -> NDArray[np.float64]:
        self._require_alive(task, Kind.CI)
        if task.asked_hz:
            scale_m = self._read_clocked(task, count)
        else:
            if not task.running:
                self.start(task)
                self.stop(task)
            scale_m = np.full(count, self._terminals.scale_m())
        if count and self.faults.strike(["encoder-slip"]):
            self._slip_from_m = float(scale_m[0])
        channel = task.channels[0]
        per_pulse = _COUNTS_PER_PULSE[channel.decoding]
        count_m = _ENCODER_STEP_M * 4 / per_pulse
        counts = np.floor(self._slipped(scale_m) / count_m + 0.5) - np.floor(task.origin_m / count_m + 0.5)
        sense = _ENCODER_SENSE.get((channel.terminal_a, channel.terminal_b), 0)
        travel_m: NDArray[np.float64] = channel.initial_m + counts * (sense * channel.pulse_m / per_pulse)
        return travel_m

    def read_port(self, task: Task, count: int) -> NDArray[np.uint8]:
        """The clocked port, a byte for each sample."""
        self._require_alive(task, Kind.DI)
        return self._read_clocked(task, count)

    def read_lines(self, task: Task, count: int) -> NDArray[np.uint8]:
        """[samples, lines], with the lines of all the task's channels in turn."""
        self._require_alive(task, Kind.DI, Kind.DO)
        numbers = [n for channel in task.channels for n in channel.numbers]
        if task.asked_hz:
            bits = np.unpackbits(self.read_port(task, count)[:, None], axis=1, bitorder="little")
            return bits[:, numbers]
        card = task.channels[0].card
        levels = np.empty((count, len(numbers)), np.uint8)
        for row in levels:
            self._clock.advance(_STATIC_CALL_S)
            row[:] = [self._level(card, n, driven=task.kind is Kind.DO) for n in numbers]
        return levels

    def write_lines(self, task: Task, levels: list[bool]) -> None:
        self._require_alive(task, Kind.DO)
        if not task.running:
            self.reserve(task)
        numbers = [n for channel in task.channels for n in channel.numbers]
        if len(levels) != len(numbers):
            raise DriverError("WRITE_NUM_CHANS_MISMATCH", f"Write one level to each of {len(numbers)} lines.")
        for number, level in zip(numbers, levels, strict=True):
            self._drive(task.channels[0].card, number, level)
        self._clock.advance(_STATIC_CALL_S)

    def _require_alive(self, task: Task, *kinds: Kind) -> None:
        if not task.channels:
            raise DriverError("CAN_NOT_PERFORM_OP_WHEN_NO_CHANS_IN_TASK", "The task has no channels.")
        if task.aborted:
            raise DriverError(
                "RUNTIME_ABORTED_ROUTING", "The task was aborted: its device was removed or reset."
            )
        if kinds and task.kind not in kinds:
            raise DriverError("READ_CHAN_TYPE_MISMATCH", "The call does not suit the task's channels.")

    def _abort(self, *cards: Card) -> None:
        for task in self.tasks.values():
            if task.channels and task.channels[0].card in cards:
                task.aborted, task.committed = True, False
                self.stop(task)

    def _followers(self) -> dict[Task, tuple[int, int]]:
        running = [task for task in self.tasks.values() if task.running]
        clocks = {ANALOG_CLOCK: (0, 1)}
        for task in running:
            if task.kind is Kind.CO:
                if task.finite:
                    raise not_emulated("a finite train of pulses")
                clocks[f"/dev1/ctr{task.channels[0].numbers[0]}internaloutput"] = task.channels[0].ticks
        return {task: clocks[task.source] for task in running if task.source in clocks}

    def _feeding(self, task: Task) -> Sampling:
        if self._sampling is None or not self._sampling.feeds(task):
            raise DriverError("SAMPLES_NOT_YET_AVAILABLE", f"No clock arrives on {task.source}.")
        return self._sampling

    def _read_clocked(self, task: Task, count: int) -> NDArray[Any]:
        if not task.running:
            self.start(task)
            task.started_by_read = True
        sampling = self._feeding(task)
        if task.kind is Kind.AI and self.faults.strike(["daq-overflow"]):
            sampling.overflow(task)
        values = sampling.read(task, count)
        if task.started_by_read and task.finite and not sampling.unread(task):
            self.stop(task)
        return values

    def _slipped(self, scale_m: NDArray[np.float64]) -> NDArray[np.float64]:
        return scale_m if self._slip_from_m is None else scale_m - _SLIP * (scale_m - self._slip_from_m)

    def _level(self, card: Card, number: int, *, driven: bool) -> bool:
        if not driven:
            if card is STATIC_CARD and number in _CONTACTS:
                return self._terminals.relay_contact(number - _CONTACTS.start)
            if card is STATIC_CARD and number in _INPUTS:
                return self._terminals.static_input(number - _INPUTS.start)
            if card is not STATIC_CARD and number < 8:
                raise not_emulated("reading Dev1/port0 without a sample clock")
        return self._levels.get((card.name, number), False)

    def _drive(self, card: Card, number: int, level: bool) -> None:
        if self._levels.get((card.name, number), False) == level:
            return
        if card is STATIC_CARD and number in _COILS and not (level and self.faults.strike(["relay-stuck"])):
            self._terminals.drive_relay(number, level)
        self._levels[card.name, number] = level
