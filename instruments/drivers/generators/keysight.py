"""Keysight's two-channel Trueform generators, the 33500B and 33600A series."""

from collections.abc import Mapping, Sequence

import numpy as np

from instruments.drivers.generators.scpi_generator import (
    NORMAL,
    OPEN_CIRCUIT,
    Expected,
    Near,
    OneOf,
    ScpiGenerator,
    full_scale,
    phase_deg,
    plain_output,
)
from instruments.drivers.visa.scpi import ScpiSession, block
from instruments.roles import Arbitrary, GeneratorCapabilities, Identity, Sine, Waveform

# Without options. The 33600A's sines stop at the 60 MHz up to which it gives its full amplitude.
MODELS = {
    "33510B": GeneratorCapabilities(20e6, 10.0, True, 0, 0.0),
    "33512B": GeneratorCapabilities(20e6, 10.0, True, 1_000_000, 160e6),
    "33520B": GeneratorCapabilities(30e6, 10.0, True, 0, 0.0),
    "33522B": GeneratorCapabilities(30e6, 10.0, True, 1_000_000, 250e6),
    "33612A": GeneratorCapabilities(60e6, 10.0, True, 4_000_000, 660e6),
    "33622A": GeneratorCapabilities(60e6, 10.0, True, 4_000_000, 1e9),
}
_ARBITRARY_NAME = "LOOPRIG"
_MODES = ("AM", "FM", "PM", "FSK", "BPSK", "SUM", "SWE", "BURS", "VOLT:LIM")  # each alters the signal


class Keysight(ScpiGenerator):
    """`APPLy` is never used, because it switches the output on before the settings are confirmed."""

    def __init__(self, session: ScpiSession, identity: Identity) -> None:
        points_min = 32 if identity.model.startswith("336") else 8
        super().__init__(session, identity, MODELS[identity.model], points_min)

    def _ask_all(self, queries: Sequence[str]) -> list[str]:
        return self._session.ask(";".join(queries)).split(";")

    def _order_all(self, *commands: str) -> None:
        self._session.order(";".join(commands))

    def _switch_off(self) -> None:
        self._order_all(":OUTP1 0", ":OUTP2 0", ":SOUR1:COMB:FEED NONE")
        self._expect_off({":OUTP1?": "0", ":OUTP2?": "0"})

    def _set_sine(self, channel: int, sine: Sine) -> None:
        source = f":SOUR{channel}"
        self._order_all(
            *_plain_sine(channel),
            f"{source}:FREQ {sine.frequency_hz:.15g}",
            f"{source}:VOLT {2 * sine.amplitude_v:.9g}",
            f"{source}:PHAS {phase_deg(sine):.3f}",
        )
        self._expect(
            {
                **_unaltered(channel, 2 * sine.amplitude_v, 0.0),
                f"{source}:FUNC?": "SIN",
                f"{source}:FREQ?": Near(sine.frequency_hz, 1e-6),
                f"{source}:PHAS?": Near(phase_deg(sine), 2e-3),
            }
        )

    def _set_arbitrary(self, channel: int, arbitrary: Arbitrary) -> None:
        source = f":SOUR{channel}"
        points, span_v, offset_v = full_scale(arbitrary)
        self._order_all(
            *_plain_sine(channel), f"{source}:PHAS 0", f"{source}:DATA:VOL:CLE", ":FORM:BORD SWAP"
        )
        codes = np.rint(points * 32767).astype("<i2")
        self._session.order(f"{source}:DATA:ARB:DAC {_ARBITRARY_NAME},", block(codes.tobytes()))
        self._order_all(
            f"{source}:FUNC:ARB {_ARBITRARY_NAME}",
            f"{source}:FUNC ARB",
            f"{source}:FUNC:ARB:FILT NORM",
            f"{source}:FUNC:ARB:SRAT {arbitrary.rate_hz:.15g}",
            f"{source}:VOLT {span_v:.9g}",
            f"{source}:VOLT:OFFS {offset_v:.9g}",
        )
        self._expect(
            {
                **_unaltered(channel, span_v, offset_v),
                f"{source}:FUNC?": "ARB",
                f"{source}:DATA:ATTR:POIN?": Near(codes.size, 0),
                f"{source}:FUNC:ARB:SRAT?": Near(arbitrary.rate_hz, 1e-5),
                f"{source}:FUNC:ARB?": OneOf((_ARBITRARY_NAME,)),
                f"{source}:FUNC:ARB:FILT?": NORMAL,
                f"{source}:PHAS?": Near(0, 2e-3),
            }
        )

    def _switch_on(self, channels: Mapping[int, Waveform], summed: bool) -> None:
        outputs = [1] if summed else list(channels)
        commands = [":SOUR1:COMB:FEED CH2"] if summed else []
        commands.append(":SOUR1:PHAS:SYNC")
        if sum(isinstance(waveform, Arbitrary) for waveform in channels.values()) == 2:
            commands.append(":SOUR1:FUNC:ARB:SYNC")
        self._order_all(*commands, *(f":OUTP{output} 1" for output in outputs))
        self._expect_on(
            {
                ":SOUR1:COMB:FEED?": "CH2" if summed else "NONE",
                ":SOUR2:COMB:FEED?": "NONE",
                **{f":OUTP{output}?": str(int(output in outputs)) for output in (1, 2)},
            }
        )


def _unaltered(channel: int, span_v: float, offset_v: float) -> Expected:
    """The read-back of a channel at this level, with nothing switched on that would alter its waveform."""
    return {
        f":OUTP{channel}:LOAD?": OPEN_CIRCUIT,
        **plain_output(channel, span_v, offset_v, _MODES),
        f":SOUR{channel}:FREQ:MODE?": OneOf(("CW", "FIX")),
    }


def _plain_sine(channel: int) -> list[str]:
    """The load comes first, because it rescales every voltage."""
    source = f":SOUR{channel}"
    return [
        f":OUTP{channel}:LOAD INF",
        f"{source}:FUNC SIN",
        f"{source}:VOLT:UNIT VPP",
        f"{source}:VOLT:OFFS 0",
    ]
