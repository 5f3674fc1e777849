"""An emulated Keysight 33522B: sines and arbitrary waveforms on two channels, which it can sum."""

import re
from typing import ClassVar

import numpy as np

from instruments.emulators.generators.generator import PEAK_MAX_V, GeneratorEmulator, Table
from instruments.emulators.scpi import Command, Handler, ScpiError
from instruments.emulators.world import Clock, Reconstruction

_POINTS_MIN = 8
_MEMORY_POINTS = 1_000_000
_CODE_MAX = 32767


class KeysightEmulator(GeneratorEmulator):
    IDENTITY = "Keysight Technologies,33522B,EMU0000001,5.03-emulated"
    FREQUENCY_MAX_HZ = 30e6
    RATE_MAX_HZ = 250e6
    RESET_SPAN_V = 0.2
    RESET_LOAD_OHM = 50.0
    NUMBER_FORMAT = "+.15E"
    SWITCH_WORDS = ("0", "1")
    ARBITRARY_WORD = "ARB"
    MODES = ("AM", "FM", "PM", "FSKey", "BPSK", "SUM", "SWEep", "BURSt", "VOLTage:LIMit")
    CHOICES: ClassVar = {**GeneratorEmulator.CHOICES, "[SOURce#:]FREQuency:MODE": ("CW", "LIST", "SWEep")}
    # The corners are the maker's. The shapes are not published, so the orders are assumed.
    FILTERS: ClassVar = {
        "NORM": Reconstruction(4, 0.27),
        "STEP": Reconstruction(2, 0.13),
        "OFF": Reconstruction(),
    }

    def __init__(self, clock: Clock, port: int = 0) -> None:
        self._memory: dict[int, dict[str, Table]] = {1: {}, 2: {}}  # outlives *RST
        super().__init__(clock, port)

    def _own_commands(self) -> dict[str, Handler]:
        arbitrary = "[SOURce#:]FUNCtion:ARBitrary"
        return {
            "*OPT?": lambda n, c: '"0"',
            "FORMat:BORDer": self._set_byte_order,
            "FORMat:BORDer?": lambda n, c: self._byte_order,
            "[SOURce#:]APPLy:SINusoid": self._apply_sine,
            "[SOURce#:]COMBine:FEED": self._set_feed,
            "[SOURce#:]COMBine:FEED?": lambda n, c: "CH2" if n == 1 and self._summed else "NONE",
            "[SOURce#:]DATA:ARBitrary": lambda n, c: self._store(n, c, "f4", 1),
            "[SOURce#:]DATA:ARBitrary:DAC": lambda n, c: self._store(n, c, "i2", _CODE_MAX),
            "[SOURce#:]DATA:ATTRibute:POINts?": self._points,
            "[SOURce#:]DATA:VOLatile:CLEar": self._clear_memory,
            arbitrary: lambda n, c: self._restart(n, table=self._named(n, c)),
            f"{arbitrary}?": self._selected,
            f"{arbitrary}:FILTer": self._set_filter,
            f"{arbitrary}:FILTer?": lambda n, c: self._filters[n],
            f"{arbitrary}:SYNChronize": lambda n, c: self._align(
                [number for number, channel in self._channels.items() if channel.arbitrary]
            ),
        }

    def _reset(self) -> None:
        super()._reset()
        self._byte_order = "NORM"
        self._filters = {1: "STEP", 2: "STEP"}
        for number in self._filters:
            self._change(number, reconstruction=self.FILTERS["STEP"])

    def _set_byte_order(self, number: int, command: Command) -> None:
        self._byte_order = command.choice("NORMal", "SWAPped")

    def _set_filter(self, number: int, command: Command) -> None:
        self._filters[number] = command.choice("NORMal", "STEP", "OFF")
        self._change(number, reconstruction=self.FILTERS[self._filters[number]])

    def _apply_sine(self, number: int, command: Command) -> None:
        self._apply(number, command, arbitrary=False)
        self._on.add(number)

    def _set_feed(self, number: int, command: Command) -> None:
        summed = command.choice("CH2", "NONE") == "CH2"
        peak_v = sum(channel.peak_v for channel in self._channels.values())
        if summed and (number != 1 or peak_v > PEAK_MAX_V + 1e-6):
            raise ScpiError(-221)
        if number == 1:
            self._summed = summed

    def _store(self, number: int, command: Command, kind: str, full_scale: int) -> None:
        name, memory = command.text(), self._memory[number]
        if not re.fullmatch(r"[A-Z]\w{0,11}", name):
            raise ScpiError(-224)
        if name in memory:
            raise ScpiError(786)
        if len(command.arguments) == 2:
            dtype = np.dtype(("<" if self._byte_order == "SWAP" else ">") + kind)
            if len(command.data(1)) % dtype.itemsize:
                raise ScpiError(-161)
            values = np.frombuffer(command.data(1), dtype).astype(np.float64)
        else:
            values = np.array(
                [command.number(-full_scale, full_scale, i) for i in range(1, len(command.arguments))]
            )
        if values.size < _POINTS_MIN or not np.all(np.abs(values) <= full_scale):
            raise ScpiError(-222)
        if values.size + sum(table.points.size for table in memory.values()) > _MEMORY_POINTS:
            raise ScpiError(-223)
        memory[name] = Table(np.rint(values * (_CODE_MAX / full_scale)) / _CODE_MAX)

    def _named(self, number: int, command: Command) -> Table:
        if command.text() not in self._memory[number]:
            raise ScpiError(785)
        return self._memory[number][command.text()]

    def _selected(self, number: int, command: Command) -> str:
        names = [
            name for name, table in self._memory[number].items() if table is self._channels[number].table
        ]
        return f'"{names[0] if names else "RAMP"}"'

    def _points(self, number: int, command: Command) -> str:
        table = self._named(number, command) if command.arguments else self._channels[number].table
        return f"{table.points.size:+d}"

    def _clear_memory(self, number: int, command: Command) -> None:
        self._memory[number].clear()
        self._change(number, table=self._built_in)
