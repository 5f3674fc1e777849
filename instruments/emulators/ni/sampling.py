"""One run of the emulated card's sample clock: converters, and the buffers of the tasks that follow it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from instruments.emulators.ni.tasks import DriverError, Kind, Task
from instruments.emulators.world import Terminals

_UNUSED_SLOW_CLOCK = (0, 1000)


@dataclass
class _Buffer:
    """Samples taken from the world but not yet read. Sample j goes with analog sample first + j·every."""

    first: int
    every: int
    read: int = 0
    overflowed: bool = False
    held: list[NDArray[Any]] = field(default_factory=list)

    def among(self, analog_samples: int) -> int:
        return max(0, math.ceil((analog_samples - self.first) / self.every))

    def pop(self, count: int) -> NDArray[Any]:
        whole = self.held[0] if len(self.held) == 1 else np.concatenate(self.held)
        self.held = [whole[count:]] if count < len(whole) else []
        self.read += count
        return whole[:count]


class Sampling:
    """Starts the terminals. `followers` gives each armed task's first analog sample and its period."""

    def __init__(self, terminals: Terminals, analog: Task, followers: Mapping[Task, tuple[int, int]]) -> None:
        self.analog = analog
        self._terminals = terminals
        self._buffers = {analog: _Buffer(0, 1)} | {task: _Buffer(*at) for task, at in followers.items()}
        self._taken = 0
        self._end = analog.samples if analog.finite and analog.asked_hz else None
        clocks = set(followers.values()) or {_UNUSED_SLOW_CLOCK}
        self._slow = clocks.pop() if len(clocks) == 1 else (0, 1)
        terminals.start(
            tuple(channel.numbers[0] for channel in analog.channels),
            tuple(channel.range_v for channel in analog.channels),
            analog.rate_hz,
            *self._slow,
        )

    def feeds(self, task: Task) -> bool:
        return task in self._buffers

    def drop(self, task: Task) -> None:
        self._buffers.pop(task, None)

    def overflow(self, task: Task) -> None:
        self._buffers[task].overflowed = True

    def available(self, task: Task) -> int:
        produced = self._taken + self._terminals.pending()
        buffer = self._buffers[task]
        count = buffer.among(produced if self._end is None else min(produced, self._end))
        return (min(count, task.samples) if task.finite else count) - buffer.read

    def unread(self, task: Task) -> int:
        """What is left of a finite task."""
        return task.samples - self._buffers[task].read

    def finish(self, task: Task) -> None:
        """Let time pass until a finite task has all its samples."""
        self._reach(self._buffers[task], task.samples)

    def read(self, task: Task, count: int) -> NDArray[Any]:
        """The next codes [samples, channels], positions on the scale, or port bytes."""
        buffer = self._buffers[task]
        if buffer.overflowed or (task.asked_hz and self.available(task) > task.buffer_samples):
            buffer.overflowed = True
            raise DriverError("SAMPLES_NO_LONGER_AVAILABLE", "Unread samples have been overwritten.")
        if task.finite and count > self.unread(task):
            raise DriverError("SAMPLES_WILL_NEVER_BE_AVAILABLE", "The read goes past the task's last sample.")
        if not count:
            return (
                np.empty((0, len(task.channels)), np.int16) if task.kind is Kind.AI else np.empty(0, np.uint8)
            )
        self._reach(buffer, buffer.read + count)
        return buffer.pop(count)

    def _reach(self, buffer: _Buffer, samples: int) -> None:
        needed = buffer.first + (samples - 1) * buffer.every + 1
        if self._end is not None and needed > self._end:
            raise DriverError("SAMPLES_NOT_YET_AVAILABLE", "The sample clock stopped before this sample.")
        if needed <= self._taken:
            return
        taken = self._terminals.take(needed - self._taken)
        for task, into in self._buffers.items():
            due = into.among(needed) - into.among(self._taken)
            values: NDArray[Any]
            if task.kind is Kind.AI:
                values = self._convert(taken.volts)
            else:
                values = (taken.scale_m if task.kind is Kind.CI else taken.lines).copy()
                if (into.first, into.every) != self._slow:
                    values = values[
                        into.first + into.among(self._taken) * into.every - self._taken :: into.every
                    ]
            if len(values) != due:
                raise ValueError(f"the terminals gave {len(values)} samples where {due} were due")
            if (
                not task.finite
                and into.among(needed) - into.read > task.buffer_samples
                and into is not buffer
            ):
                into.overflowed, into.held = True, []
            if not into.overflowed:
                into.held.append(values)
        self._taken = needed

    def _convert(self, volts: NDArray[np.float32]) -> NDArray[np.int16]:
        """Step and clip, interleaving the channels as the card's FIFO does."""
        codes = np.empty(volts.shape[::-1], np.int16)
        row = np.empty(volts.shape[1], np.float32)
        for index, channel in enumerate(self.analog.channels):
            offset_v, step_v, *_ = channel.scaling
            np.subtract(volts[index], offset_v, out=row)
            row *= 1 / step_v
            np.clip(row, -32768, 32767, out=row)
            np.rint(row, out=row)
            with np.errstate(invalid="raise"):
                codes[:, index] = row
        return codes
