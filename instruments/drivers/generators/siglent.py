"""Siglent's SDG2000X generators, by the commands of the SDG Series Programming Guide (PG02).

They have no error queue, and silently clamp or ignore a bad setting, so read-back is the only confirmation.
A query is answered by a whole group of settings, as in `C1:BSWV WVTP,SINE,FRQ,1000HZ,AMP,2V`.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from instruments.drivers.generators.scpi_generator import (
    Expected,
    Near,
    OneOf,
    ScpiGenerator,
    full_scale,
    phase_deg,
)
from instruments.drivers.visa.scpi import ScpiSession
from instruments.roles import Arbitrary, GeneratorCapabilities, Identity, Sine, Waveform

# Sines stop at the 20 MHz up to which these give their full amplitude. Their Combine function is not used,
# since the guide does not say whether it keeps a TrueArb waveform's points.
MODELS = dict.fromkeys(
    ("SDG2042X", "SDG2082X", "SDG2122X"), GeneratorCapabilities(20e6, 10.0, False, 8_000_000, 75e6)
)
_REPLY_RESOLUTION = 2e-9  # frequencies are reported to ten digits
_UNIT = re.compile(r"(?<=\d)(HZ|V|Sa/s)$")


def without_newlines(codes: NDArray[np.int16]) -> NDArray[np.int16]:
    """The nearest codes that have no 0x0A byte, which on a socket would end the upload.

    That moves a code by 1, or by up to 128 if it is one of the 256 from 0x0A00 to 0x0AFF.
    """
    codes = np.where(codes >> 8 == 0x0A, np.where(codes < 0x0A80, 0x09FF, 0x0B00), codes)
    return np.asarray(codes + (codes & 0xFF == 0x0A), "<i2")


class Siglent(ScpiGenerator):
    """Here a query to read back is followed by the key wanted from its reply, as in `C1:BSWV? FRQ`."""

    def __init__(self, session: ScpiSession, identity: Identity) -> None:
        capabilities = MODELS[identity.model]
        if session.address.upper().startswith("USB"):  # the SDG1000X is reported to drop uploads over USB
            capabilities = replace(capabilities, arbitrary_points_max=0)
        super().__init__(session, identity, capabilities, points_min=8)

    def reset(self) -> None:
        with self._lock:
            self._send("*RST", "MODE PHASELOCKED")
            self.off()

    def _send(self, *commands: str) -> None:
        for command in commands:
            self._session.send(command)

    def _ask_all(self, queries: Sequence[str]) -> list[str]:
        wanted = [each.partition(" ")[::2] for each in queries]
        replies = {query: self._session.ask(query) for query in dict.fromkeys(query for query, _ in wanted)}
        return [_field(replies[query], query, key) for query, key in wanted]

    def _switch_off(self) -> None:
        self._send("C1:OUTP OFF", "C2:OUTP OFF")
        self._expect_off({"C1:OUTP?": "OFF", "C2:OUTP?": "OFF"})

    def _set_sine(self, channel: int, sine: Sine) -> None:
        c, hz, degrees = f"C{channel}", sine.frequency_hz, round(phase_deg(sine), 2) % 360
        self._send(f"{c}:SRATE MODE,DDS", f"{c}:BSWV WVTP,SINE", f"{c}:BSWV FRQ,{hz:.15g}")
        self._expect(
            {
                **self._set_level(c, 2 * sine.amplitude_v, 0.0, degrees),
                f"{c}:BSWV? WVTP": "SINE",
                f"{c}:BSWV? FRQ": Near(hz, hz * _REPLY_RESOLUTION + 1e-6),
                f"{c}:HARM? HARMSTATE": "OFF",  # answered only while the waveform is a sine
            }
        )

    def _set_arbitrary(self, channel: int, arbitrary: Arbitrary) -> None:
        c, name, rate_hz = (
            f"C{channel}",
            f"looprig{channel}",
            arbitrary.rate_hz,
        )  # the channels share one store
        points, span_v, offset_v = full_scale(arbitrary)
        codes = np.rint(points * 32767).astype("<i2")
        if self._session.address.upper().endswith("SOCKET"):
            codes = without_newlines(codes)
        self._session.send(f"{c}:WVDT WVNM,{name},WAVEDATA,", codes.tobytes())
        self._send(f"{c}:ARWV NAME,{name}", f"{c}:SRATE MODE,TARB", f"{c}:SRATE VALUE,{rate_hz:.15g}")
        loop_hz = rate_hz / codes.size
        self._expect(
            {
                **self._set_level(c, span_v, offset_v, 0.0),
                f"{c}:BSWV? WVTP": "ARB",
                f"{c}:ARWV? NAME": OneOf((f"{name}.bin".upper(), name.upper())),
                f"{c}:SRATE? MODE": "TARB",
                f"{c}:SRATE? VALUE": Near(rate_hz, rate_hz * _REPLY_RESOLUTION + 1e-6),
                # This is the rate over the count of points, so it shows an upload that was cut short.
                f"{c}:BSWV? FRQ": Near(loop_hz, loop_hz * 0.4 / codes.size + loop_hz * _REPLY_RESOLUTION),
            }
        )

    def _set_level(self, c: str, span_v: float, offset_v: float, degrees: float) -> Expected:
        """Returns the read-back. The old offset is cleared first, or it would limit the new amplitude."""
        settings = ("OFST,0", f"AMP,{span_v:.9g}", f"OFST,{offset_v:.9g}", f"PHSE,{degrees:.2f}")
        self._send(f"{c}:OUTP LOAD,HZ", *(f"{c}:BSWV {each}" for each in dict.fromkeys(settings)))
        return {
            f"{c}:OUTP? LOAD": "HZ",
            f"{c}:OUTP? PLRT": "NOR",
            f"{c}:BSWV? AMP": Near.volts(span_v),
            f"{c}:BSWV? OFST": Near(offset_v, Near.volts(span_v).tolerance),
            f"{c}:BSWV? PHSE": Near(degrees, 2e-3),
            **{f"{c}:{mode}? STATE": "OFF" for mode in ("MDWV", "SWWV", "BTWV")},
            f"{c}:CMBN?": "OFF",
        }

    def _switch_on(self, channels: Mapping[int, Waveform], summed: bool) -> None:
        self._send(*(f"C{channel}:OUTP ON" for channel in channels), "EQPHASE")
        self._expect_on({f"C{output}:OUTP?": "ON" if output in channels else "OFF" for output in (1, 2)})


def _field(reply: str, query: str, key: str) -> str:
    """The value after `key`, without its unit, or with no key the first word. Failing that, the whole reply."""
    header = query.removesuffix("?")
    words = [word.strip() for word in reply.removeprefix(header).split(",")]
    if not reply.startswith(header) or (key and key not in words[:-1]):
        return f"({reply[:200]})"
    return _UNIT.sub("", words[words.index(key) + 1] if key else words[0])
