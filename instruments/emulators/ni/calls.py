"""The calls of NI's gRPC Device Server, from a request to the fields of its response."""

import itertools
from typing import Any

import numpy as np
from nidaqmx import SessionInitializationBehavior
from nidaqmx.constants import EncoderType, FillMode, LengthUnits, Level, LineGrouping, TaskMode, VoltageUnits
from numpy.typing import NDArray

from instruments.emulators.ni.attributes import lines_per_channel
from instruments.emulators.ni.cards import Cards
from instruments.emulators.ni.tasks import (
    ANALOG_CLOCK,
    DriverError,
    Kind,
    Task,
    coerced_range_v,
    not_emulated,
    terminal,
)

Fields = dict[str, Any]


class Calls:
    """Each public method is the call of that name. None stands for a response that holds only success."""

    def __init__(self, cards: Cards) -> None:
        self._cards = cards
        self._unnamed = itertools.count()

    def CreateTask(self, request: Any) -> Fields:
        name = request.session_name or f"_unnamedTask<{next(self._unnamed):X}>"
        new = name not in self._cards.tasks
        if new:
            if request.initialization_behavior == SessionInitializationBehavior.ATTACH_TO_SERVER_SESSION:
                raise DriverError("INVALID_TASK", f"There is no task {name} to attach to.")
            self._cards.tasks[name] = Task(name)
        elif request.initialization_behavior == SessionInitializationBehavior.INITIALIZE_SERVER_SESSION:
            raise DriverError("DUPLICATE_TASK", f"Task {name} exists already.")
        return {"task": {"name": name}, "new_session_initialized": new}

    def ClearTask(self, request: Any) -> None:
        self._cards.clear(self._task(request))

    def StartTask(self, request: Any) -> None:
        self._cards.start(self._task(request))

    def StopTask(self, request: Any) -> None:
        self._cards.stop(self._task(request))

    def TaskControl(self, request: Any) -> None:
        task, action = self._task(request), TaskMode(request.action_raw)
        if action in (TaskMode.TASK_RESERVE, TaskMode.TASK_COMMIT):
            self._cards.reserve(task)
            task.committed = True
        elif action is TaskMode.TASK_START:
            self._cards.start(task)
        elif action is not TaskMode.TASK_VERIFY:
            self._cards.stop(task)
            task.committed &= action is TaskMode.TASK_STOP

    def IsTaskDone(self, request: Any) -> Fields:
        return {"is_task_done": self._cards.done(self._task(request))}

    def WaitUntilTaskDone(self, request: Any) -> None:
        self._cards.wait_until_done(self._task(request))

    def ResetDevice(self, request: Any) -> None:
        self._cards.reset(self._cards.card(request.device_name))

    def CreateAIVoltageChan(self, request: Any) -> None:
        if request.units_raw != VoltageUnits.VOLTS.value:
            raise not_emulated("custom scales")
        channels = self._cards.channels(Kind.AI, request.physical_channel, request.name_to_assign_to_channel)
        for channel in channels:
            channel.range_v = coerced_range_v(request.min_val, request.max_val)
        self._task(request).add(Kind.AI, channels)

    def CreateCILinEncoderChan(self, request: Any) -> None:
        two_pulse = request.decoding_type_raw == EncoderType.TWO_PULSE_COUNTING.value
        if two_pulse or request.zidx_enable or request.units_raw != LengthUnits.METERS.value:
            raise not_emulated("encoders other than quadrature, in metres and without an index")
        channels = self._cards.channels(Kind.CI, request.counter, request.name_to_assign_to_channel)
        channels[0].decoding = request.decoding_type_raw
        channels[0].pulse_m, channels[0].initial_m = request.dist_per_pulse, request.initial_pos
        self._task(request).add(Kind.CI, channels)

    def CreateCOPulseChanTicks(self, request: Any) -> None:
        if terminal(request.source_terminal) != ANALOG_CLOCK or request.idle_state_raw != Level.LOW.value:
            raise not_emulated("pulses other than from the analog sample clock, idling low")
        if min(request.low_ticks, request.high_ticks) < 2:
            raise DriverError("INVALID_ATTRIBUTE_VALUE", "A pulse is low and high for at least 2 ticks each.")
        channels = self._cards.channels(Kind.CO, request.counter, request.name_to_assign_to_channel)
        channels[0].ticks = (max(request.initial_delay, 2) - 1, request.low_ticks + request.high_ticks)
        self._task(request).add(Kind.CO, channels)

    def CreateDIChan(self, request: Any) -> None:
        self._add_lines(Kind.DI, request)

    def CreateDOChan(self, request: Any) -> None:
        self._add_lines(Kind.DO, request)

    def CfgSampClkTiming(self, request: Any) -> None:
        task = self._task(request)
        task.set_clock(request.rate, request.source, request.sample_mode_raw, request.samps_per_chan)

    def CfgImplicitTiming(self, request: Any) -> None:
        task = self._task(request)
        task.require_stopped()
        task.mode = request.sample_mode_raw

    def ReadRaw(self, request: Any) -> Fields:
        task = self._task(request)
        count = self._count(request, request.array_size_in_bytes // 2)
        return {
            "read_array": self._cards.read_codes(task, count),
            "samps_read": count,
            "num_bytes_per_samp": 2,
        }

    def ReadBinaryI16(self, request: Any) -> Fields:
        codes = self._cards.read_codes(self._task(request), self._count(request, request.array_size_in_samps))
        return {"read_array": _filled(request, codes).tolist(), "samps_per_chan_read": len(codes)}

    def ReadAnalogF64(self, request: Any) -> Fields:
        volts = self._volts(self._task(request), self._count(request, request.array_size_in_samps))
        return {"read_array": _filled(request, volts), "samps_per_chan_read": len(volts)}

    def ReadAnalogScalarF64(self, request: Any) -> Fields:
        return {"value": self._volts(self._task(request), 1)[0, 0]}

    def ReadCounterF64Ex(self, request: Any) -> Fields:
        count = self._count(request, request.array_size_in_samps)
        return {
            "read_array": self._cards.read_travel(self._task(request), count),
            "samps_per_chan_read": count,
        }

    def ReadCounterScalarF64(self, request: Any) -> Fields:
        return {"value": self._cards.read_travel(self._task(request), 1)[0]}

    def ReadDigitalLines(self, request: Any) -> Fields:
        task = self._task(request)
        width = lines_per_channel(task) or 1
        if any(len(channel.numbers) != width for channel in task.channels):
            raise not_emulated("channels of different widths in one task")
        count = self._count(request, request.array_size_in_bytes // width)
        levels = self._cards.read_lines(task, count).reshape(count, len(task.channels), width)
        return {
            "read_array": _filled(request, levels),
            "samps_per_chan_read": count,
            "num_bytes_per_samp": width,
        }

    def ReadDigitalU8(self, request: Any) -> Fields:
        words = self._words(self._task(request), self._count(request, request.array_size_in_samps))
        return {"read_array": _filled(request, words.astype(np.uint8)), "samps_per_chan_read": len(words)}

    def ReadDigitalU32(self, request: Any) -> Fields:
        words = self._words(self._task(request), self._count(request, request.array_size_in_samps))
        return {"read_array": _filled(request, words).tolist(), "samps_per_chan_read": len(words)}

    def WriteDigitalLines(self, request: Any) -> Fields:
        return self._write(request, [bool(level) for level in request.write_array])

    def WriteDigitalU32(self, request: Any) -> Fields:
        pairs = zip(self._task(request).channels, request.write_array, strict=False)
        return self._write(
            request, [bool(word >> bit & 1) for channel, word in pairs for bit in _bits(channel.numbers)]
        )

    def _task(self, request: Any) -> Task:
        return self._cards.task(request.task.name)

    def _add_lines(self, kind: Kind, request: Any) -> None:
        merged = request.line_grouping_raw == LineGrouping.CHAN_FOR_ALL_LINES.value
        channels = self._cards.channels(kind, request.lines, request.name_to_assign_to_lines, merged=merged)
        self._task(request).add(kind, channels)

    def _count(self, request: Any, room: int) -> int:
        task = self._task(request)
        count: int = request.num_samps_per_chan
        if count < 0:
            count = self._cards.default_count(task)
        if count * len(task.channels) > room:
            raise DriverError("READ_BUFFER_TOO_SMALL", f"The array cannot hold {count} samples a channel.")
        return count

    def _volts(self, task: Task, count: int) -> NDArray[np.float64]:
        codes = self._cards.read_codes(task, count)
        scaling = np.array([channel.scaling for channel in task.channels], np.float64)
        volts: NDArray[np.float64] = scaling[:, 0] + scaling[:, 1] * codes
        return volts

    def _words(self, task: Task, count: int) -> NDArray[np.uint32]:
        """[samples, channels], each line at its place in its port."""
        if task.asked_hz and [channel.numbers for channel in task.channels] == [tuple(range(8))]:
            return self._cards.read_port(task, count)[:, None].astype(np.uint32)
        levels = iter(self._cards.read_lines(task, count).T.astype(np.uint32))
        words = np.zeros((count, len(task.channels)), np.uint32)
        for index, channel in enumerate(task.channels):
            for bit in _bits(channel.numbers):
                words[:, index] |= next(levels) << bit
        return words

    def _write(self, request: Any, levels: list[bool]) -> Fields:
        if request.num_samps_per_chan != 1:
            raise not_emulated("writing several samples at once")
        self._cards.write_lines(self._task(request), levels)
        return {"samps_per_chan_written": 1}


def _bits(numbers: tuple[int, ...]) -> list[int]:
    return [number - min(numbers) // 8 * 8 for number in numbers]


def _filled(request: Any, by_sample: NDArray[Any]) -> NDArray[Any]:
    by_channel = request.fill_mode_raw == FillMode.GROUP_BY_CHANNEL.value
    return (by_sample.swapaxes(0, 1) if by_channel else by_sample).ravel()
