"""Rigol's DG1000Z generators. They cannot sum their channels, and their converters have 14 bits."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from instruments.drivers.generators.scpi_generator import (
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

# Without options. Sines stop at the 10 MHz up to which these give their full amplitude.
MODELS = {
    "DG1022Z": GeneratorCapabilities(10e6, 10.0, False, 2_000_000, 20e6),
    "DG1032Z": GeneratorCapabilities(10e6, 10.0, False, 8_000_000, 60e6),
    "DG1062Z": GeneratorCapabilities(10e6, 10.0, False, 8_000_000, 60e6),
}
_PACKET_POINTS = 16384
_REPLY_RESOLUTION = 1e-6  # replies have seven digits
_MODES = ("MOD", "SWE", "BURS", "SUM", "HARM")  # each alters the signal


class Rigol(ScpiGenerator):
    """Sends one command to a message, as the programming guide's examples do."""

    _RESET_S = 0.5

    def __init__(self, session: ScpiSession, identity: Identity) -> None:
        capabilities = MODELS[identity.model]
        if session.address.upper().startswith("USB"):  # uploads over USB are reported to hang the firmware
            capabilities = replace(capabilities, arbitrary_points_max=0)
        super().__init__(session, identity, capabilities, points_min=8)

    def _ask_all(self, queries: Sequence[str]) -> list[str]:
        return [self._session.ask(query) for query in queries]

    def _switch_off(self) -> None:
        self._session.order_each([":OUTP1 OFF", ":OUTP2 OFF"])
        self._expect_off({":OUTP1?": "OFF", ":OUTP2?": "OFF"})

    def _set_sine(self, channel: int, sine: Sine) -> None:
        source = f":SOUR{channel}"
        span_v = 2 * sine.amplitude_v
        self._apply(channel, f"SIN {sine.frequency_hz:.15g},{span_v:.9g},0,{phase_deg(sine):.3f}")
        self._expect(
            {
                **_level(channel, span_v, 0.0),
                f"{source}:FUNC?": "SIN",
                f"{source}:FREQ?": Near(sine.frequency_hz, sine.frequency_hz * _REPLY_RESOLUTION),
                f"{source}:PHAS?": Near(phase_deg(sine), 2e-3),
            }
        )

    def _set_arbitrary(self, channel: int, arbitrary: Arbitrary) -> None:
        source = f":SOUR{channel}"
        points, span_v, offset_v = full_scale(arbitrary)
        self._apply(channel, f"ARB {arbitrary.rate_hz:.15g},{span_v:.9g},{offset_v:.9g}")
        self._session.order(f"{source}:PHAS 0")
        codes = np.rint((points + 1) * (16383 / 2)).astype("<u2")
        # Even packets, since a last one of under eight points would be refused.
        packets = np.array_split(codes, math.ceil(codes.size / _PACKET_POINTS))
        for number, packet in enumerate(packets, start=1):
            flag = "END" if number == len(packets) else "CON"
            self._session.order(f"{source}:DATA:DAC16 VOLATILE,{flag},", block(packet.tobytes()))
        self._expect(
            {
                **_level(channel, span_v, offset_v),
                f"{source}:FUNC?": "USER",
                f"{source}:FUNC:ARB:MODE?": OneOf(("SRATE", "SRAT")),
                f"{source}:PHAS?": Near(0, 2e-3),
                # Nothing confirms that the instrument counts beyond one packet.
                f"{source}:DATA:POIN? VOLATILE": OneOf(
                    (str(codes.size), str(min(codes.size, _PACKET_POINTS)))
                ),
                f"{source}:FUNC:ARB:SRAT?": Near(arbitrary.rate_hz, arbitrary.rate_hz * _REPLY_RESOLUTION),
            }
        )

    def _apply(self, channel: int, settings: str) -> None:
        source = f":SOUR{channel}"
        self._session.order_each(
            [f":OUTP{channel}:IMP INF", f"{source}:VOLT:UNIT VPP", f"{source}:APPL:{settings}"]
        )

    def _switch_on(self, channels: Mapping[int, Waveform], summed: bool) -> None:
        self._session.order_each([*(f":OUTP{channel} ON" for channel in channels), ":SOUR1:PHAS:SYNC"])
        self._expect_on({f":OUTP{output}?": "ON" if output in channels else "OFF" for output in (1, 2)})


def _level(channel: int, span_v: float, offset_v: float) -> Expected:
    return {
        f":OUTP{channel}:IMP?": OPEN_CIRCUIT,
        **plain_output(channel, span_v, offset_v, _MODES),
    }
