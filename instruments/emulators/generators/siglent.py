"""An emulated Siglent SDG2042X on its socket port.

It reports no errors: a bad number is clamped, and anything else that is wrong is ignored. An unknown query
gets no reply. A message ends at its first newline byte, even inside a waveform's data.
"""

import math
from typing import ClassVar

import numpy as np

from instruments.emulators.generators.generator import GeneratorEmulator, Table
from instruments.emulators.scpi import Command, Handler, MessageReader, ScpiError

_POINTS = range(2, 8_000_000 + 1)
_DATA = b"WAVEDATA,"
_MODES = {"MDWV": "STATE,", "SWWV": "STATE,", "BTWV": "STATE,", "HARM": "HARMSTATE,", "CMBN": ""}


class _LineReader(MessageReader):
    def _take(self) -> list[list[str | bytes]]:
        line, _, self._buffer = self._buffer.partition(b"\n")
        text, has_data, data = bytes(line).partition(_DATA)
        words: list[str | bytes] = [*(text + has_data).decode("latin-1").split(",")]
        return [[*words, data + b"\n" * (len(data) % 2)] if has_data else words]


def _pairs(command: Command, start: int = 0) -> list[tuple[str, Command]]:
    """Each key, with its value as a command's only argument."""
    count = len(command.arguments)
    return [
        (command.text(at), Command("", command.arguments[at + 1 : at + 2])) for at in range(start, count, 2)
    ]


class SiglentEmulator(GeneratorEmulator):
    IDENTITY = "Siglent Technologies,SDG2042X,EMU0000003,2.01.01.35-emulated"
    FREQUENCY_MAX_HZ = 40e6
    RATE_MAX_HZ = 75e6
    RESET_SPAN_V = 4.0
    RESET_LOAD_OHM = math.inf
    MODES = ()
    CHOICES: ClassVar = {}
    READER = _LineReader

    def _common_commands(self) -> dict[str, Handler]:
        return {"*IDN?": lambda n, c: self.IDENTITY, "*RST": self._reset_slowly, "*OPC?": lambda n, c: "1"}

    def _own_commands(self) -> dict[str, Handler]:
        self._files: dict[str, Table] = {}  # kept through a reset
        commands: dict[str, Handler] = {
            "MODE": lambda n, c: None,
            "EQPHASE": lambda n, c: self._align((1, 2)),
            "C#:OUTPut": self._output,
            "C#:OUTPut?": self._show_output,
            "C#:BSWV": self._wave,
            "C#:BSWV?": self._show_wave,
            "C#:SRATE": self._sample_rate,
            "C#:SRATE?": self._show_sample_rate,
            "C#:WVDT": self._store,
            "C#:ARWV": self._select,
            "C#:ARWV?": lambda n, c: f"C{n}:ARWV {self._stored.get((n, 'ARWV'), 'INDEX,0,NAME,StairUp')}",
        }
        for mode in _MODES:
            commands |= self._mode(mode)
        return commands

    def _mode(self, mode: str) -> dict[str, Handler]:
        def change(n: int, command: Command) -> None:
            self._stored[n, mode] = command.choice("ON", "OFF", index=bool(_MODES[mode]))

        def show(n: int, _: Command) -> str | None:
            if mode == "HARM" and self._channels[n].arbitrary:
                return None
            return f"C{n}:{mode} {_MODES[mode]}{self._stored.get((n, mode), 'OFF')}"

        return {f"C#:{mode}": change, f"C#:{mode}?": show}

    def _output(self, n: int, command: Command) -> None:
        switches = command.text() in ("ON", "OFF")
        if switches:
            self._set_output(n, command)
        for key, value in _pairs(command, switches):
            if key == "LOAD":
                self._change(
                    n, load_ohm=math.inf if value.text() == "HZ" else self._clamped(value, 50.0, 1e5)
                )
            elif key == "PLRT":
                self._stored[n, key] = value.choice("NOR", "INVT")

    def _show_output(self, n: int, _: Command) -> str:
        state, load_ohm = "ON" if n in self._on else "OFF", self._channels[n].load_ohm
        load = "HZ" if math.isinf(load_ohm) else f"{load_ohm:g}"
        return f"C{n}:OUTP {state},LOAD,{load},PLRT,{self._stored.get((n, 'PLRT'), 'NOR')}"

    def _true_arb(self, n: int) -> bool:
        return self._stored.get((n, "SRATE")) == "TARB"

    def _follow_frequency(self, n: int) -> None:
        """Outside TrueArb, the frequency sets how fast an arbitrary waveform goes round."""
        if not self._true_arb(n):
            channel = self._channels[n]
            self._change(n, rate_hz=channel.frequency_hz * channel.table.points.size)

    def _wave(self, n: int, command: Command) -> None:
        setters = {"FRQ": self._set_frequency, "AMP": self._set_span, "OFST": self._set_offset}
        for key, value in _pairs(command):
            if key == "WVTP":
                self._restart(n, arbitrary=value.choice("SINE", "ARB") == "ARB")
            elif key == "PHSE":
                self._change(n, phase_deg=round(self._clamped(value, 0.0, 360.0), 2))
            elif key in setters:
                setters[key](n, value)
        self._follow_frequency(n)

    def _show_wave(self, n: int, _: Command) -> str:
        channel = self._channels[n]
        hz = channel.rate_hz / channel.table.points.size if channel.arbitrary else channel.frequency_hz
        span, offset = channel.span_v * channel.shown_per_volt, channel.offset_v * channel.shown_per_volt
        rms = "" if channel.arbitrary else f"AMPVRMS,{span / 8**0.5:g}Vrms,"
        return (
            f"C{n}:BSWV WVTP,{'ARB' if channel.arbitrary else 'SINE'},FRQ,{hz:.10g}HZ,PERI,{1 / hz:g}S,AMP,{span:g}V,"
            f"{rms}OFST,{offset:g}V,HLEV,{offset + span / 2:g}V,LLEV,{offset - span / 2:g}V,PHSE,{channel.phase_deg:g}"
        )

    def _sample_rate(self, n: int, command: Command) -> None:
        for key, value in _pairs(command):
            if key == "MODE":
                self._stored[n, "SRATE"] = value.choice("DDS", "TARB")
                self._restart(n, arbitrary=self._true_arb(n) or self._channels[n].arbitrary)
            elif key == "VALUE" and self._true_arb(n):
                self._set_rate(n, value)
        self._follow_frequency(n)

    def _show_sample_rate(self, n: int, _: Command) -> str:
        rate = f"TARB,VALUE,{self._channels[n].rate_hz:.10g}Sa/s"
        return f"C{n}:SRATE MODE,{rate if self._true_arb(n) else 'DDS'}"

    def _store(self, _: int, command: Command) -> None:
        fields = dict(_pairs(command))
        if (
            not {"WVNM", "WAVEDATA"} <= fields.keys()
            or len(data := fields["WAVEDATA"].data(0)) // 2 not in _POINTS
        ):
            raise ScpiError(-224)
        self._files[_name(fields["WVNM"])] = Table(np.frombuffer(data, "<i2") / 32767)

    def _select(self, n: int, command: Command) -> None:
        for key, value in _pairs(command):
            if key == "NAME" and (name := _name(value)) in self._files:
                self._stored[n, "ARWV"] = f"NAME,{name}.bin"
                self._restart(n, arbitrary=True, table=self._files[name])
                self._follow_frequency(n)


def _name(value: Command) -> str:
    """Names keep their case."""
    return "".join(map(str, value.arguments)).removesuffix(".bin")
