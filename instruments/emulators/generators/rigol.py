"""An emulated Rigol DG1062Z: sines and 14-bit arbitrary waveforms on two separate channels.

Each point of an arbitrary waveform is held until the next, with no smoothing.
"""

from typing import ClassVar

import numpy as np

from instruments.emulators.generators.generator import GeneratorEmulator, Table
from instruments.emulators.scpi import Command, Handler, ScpiError

_PACKET_POINTS = range(8, 16384 + 1)
_MEMORY_POINTS = 8_000_000
_CODE_MAX = 16383


class RigolEmulator(GeneratorEmulator):
    IDENTITY = "Rigol Technologies,DG1062Z,EMU0000002,03.01.12-emulated"
    FREQUENCY_MAX_HZ = 60e6
    RATE_MAX_HZ = 60e6
    RESET_SPAN_V = 5.0
    RESET_LOAD_OHM = float("inf")
    NUMBER_FORMAT = "-.6E"
    SWITCH_WORDS = ("OFF", "ON")
    ARBITRARY_WORD = "USER"
    MODES = ("MOD", "SWEep", "BURSt", "SUM", "HARMonic")
    CHOICES: ClassVar = {
        **GeneratorEmulator.CHOICES,
        "[SOURce#:]FUNCtion:ARBitrary:MODE": ("SRATe", "FREQuency"),
    }
    RESET_S = 0.1

    def _own_commands(self) -> dict[str, Handler]:
        return {
            "OUTPut#:IMPedance": self._set_load,
            "OUTPut#:IMPedance?": self._load,
            "[SOURce#:]APPLy:SINusoid": self._apply_sine,
            "[SOURce#:]APPLy:ARBitrary": lambda n, c: self._apply(n, c, arbitrary=True),
            "[SOURce#:]PHASe:INITiate": lambda n, c: self._align((1, 2)),
            "[SOURce#:][TRACe:]DATA:DAC16": self._take_packet,
            "[SOURce#:][TRACe:]DATA:POINts?": lambda n, c: str(
                min(self._channels[n].table.points.size, _PACKET_POINTS[-1])
            ),
        }

    def _reset(self) -> None:
        super()._reset()
        self._uploads = {1: bytearray(), 2: bytearray()}

    def _apply(self, number: int, command: Command, *, arbitrary: bool) -> None:
        self._uploads[number].clear()
        super()._apply(number, command, arbitrary=arbitrary)

    def _apply_sine(self, number: int, command: Command) -> None:
        self._apply(number, command, arbitrary=False)
        if len(command.arguments) > 3:
            self._set_phase(number, command, 3)

    def _take_packet(self, number: int, command: Command) -> None:
        """The last packet also selects the waveform."""
        command.choice("VOLATILE")
        last = command.choice("CON", "END", index=1) == "END"
        packet, upload = command.data(2), self._uploads[number]
        if len(packet) % 2:
            raise ScpiError(-161)
        if len(packet) // 2 not in _PACKET_POINTS or np.frombuffer(packet, "<u2").max() > _CODE_MAX:
            raise ScpiError(-222)
        if (len(upload) + len(packet)) // 2 > _MEMORY_POINTS:
            raise ScpiError(-223)
        upload += packet
        if last:
            points = np.frombuffer(bytes(upload), "<u2") * (2 / _CODE_MAX) - 1
            upload.clear()
            self._restart(number, arbitrary=True, table=Table(points))
