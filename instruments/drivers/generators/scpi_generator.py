"""What the generator drivers share: refusing what cannot be played, reading back, and ending safely."""

import contextlib
import math
import threading
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from instruments.drivers.visa.link import LinkSilent
from instruments.drivers.visa.scpi import ScpiSession
from instruments.errors import RigError
from instruments.phrases import joined, say
from instruments.roles import Arbitrary, GeneratorCapabilities, Identity, Sine, Waveform

_AMPLITUDE_MIN_V = 1e-3
_FREQUENCY_MIN_HZ = 1e-6


@dataclass(frozen=True)
class Near:
    """A number that must read back within the instrument's resolution."""

    value: float
    tolerance: float

    @classmethod
    def volts(cls, value: float) -> "Near":
        return cls(value, max(abs(value) * 1e-3, 1e-4))

    def accepts(self, reply: str) -> bool:
        try:
            return abs(float(reply) - self.value) <= self.tolerance
        except ValueError:
            return False

    def __str__(self) -> str:
        return f"{self.value:.12g}"


@dataclass(frozen=True)
class OneOf:
    """A setting that instruments report in more than one way."""

    replies: tuple[str, ...]

    def accepts(self, reply: str) -> bool:
        return reply.strip('"').upper() in self.replies

    def __str__(self) -> str:
        return self.replies[0]


Expected = Mapping[str, str | Near | OneOf]  # by query
OFF, NORMAL = OneOf(("OFF", "0")), OneOf(("NORM", "NORMAL"))
OPEN_CIRCUIT = Near(9.9e37, 1e36)


def plain_output(channel: int, span_v: float, offset_v: float, modes: Sequence[str]) -> Expected:
    """The read-back of a channel at this level, neither inverted nor gated, with each of `modes` off."""
    source = f":SOUR{channel}"
    return {
        f"{source}:VOLT:UNIT?": "VPP",
        f"{source}:VOLT?": Near.volts(span_v),
        f"{source}:VOLT:OFFS?": Near(offset_v, Near.volts(span_v).tolerance),
        f":OUTP{channel}:POL?": NORMAL,
        f":OUTP{channel}:MODE?": NORMAL,
        **{f"{source}:{mode}:STAT?": OFF for mode in modes},
    }


def phase_deg(sine: Sine) -> float:
    """The phase within 0 to 360°, in the instruments' steps of 0.001°."""
    return round(math.degrees(sine.phase_rad) % 360, 3) % 360


def full_scale(arbitrary: Arbitrary) -> tuple[NDArray[np.float64], float, float]:
    """The points spread from -1 to 1, and the peak-to-peak volts and offset that restore them.

    Filling the converter's range makes it immaterial whether an instrument's amplitude refers to that
    range or to the data.
    """
    low, high = float(arbitrary.volts.min()), float(arbitrary.volts.max())
    offset_v = (high + low) / 2
    return (arbitrary.volts - offset_v) * (2 / (high - low)), high - low, offset_v


class ScpiGenerator(ABC):
    """The `Generator` role. A subclass supplies one maker's commands."""

    _RESET_S = 0.0  # for which the instrument must be left alone after *RST

    def __init__(
        self, session: ScpiSession, identity: Identity, capabilities: GeneratorCapabilities, points_min: int
    ) -> None:
        self._session = session
        self._identity = identity
        self._capabilities = capabilities
        self._points_min = points_min
        self._lock = threading.RLock()
        self._closed = False
        self._settings: list[Expected] = []  # all that has been confirmed and must stay as it is

    @property
    def identity(self) -> Identity:
        return self._identity

    @property
    def capabilities(self) -> GeneratorCapabilities:
        return self._capabilities

    def reset(self) -> None:
        """Clear whatever was left set, such as modulation or a sweep, and confirm the outputs off."""
        with self._lock:
            self._session.order("*CLS")
            self._session.order("*RST", busy_s=self._RESET_S)
            self.off()

    def play(self, first: Waveform | None, second: Waveform | None = None, *, summed: bool = False) -> None:
        with self._lock:
            self._require_open()
            if summed and (first is None or second is None):
                first, second, summed = first or second, None, False
            channels = {number: wave for number, wave in ((1, first), (2, second)) if wave is not None}
            self._check(list(channels.values()), summed)
            try:
                self._switch_off()
                for number, waveform in channels.items():
                    if isinstance(waveform, Sine):
                        self._set_sine(number, waveform)
                    else:
                        self._set_arbitrary(number, waveform)
                if channels:
                    self._switch_on(channels, summed)
            except RigError:
                with contextlib.suppress(RigError):
                    self._switch_off()
                raise

    def confirm_outputs(self) -> None:
        with self._lock:
            self._require_open()
            for expected in self._settings:
                self._confirm(expected)

    def off(self) -> None:
        """A generator that hangs is switched off over a new connection, and is still reported."""
        with self._lock:
            self._require_open()
            try:
                self._switch_off()
            except RigError as first:
                try:
                    self._switch_off()
                except RigError as second:
                    raise RigError(
                        say("{second} Its outputs may still be on: switch them off by hand.", second=second)
                    ) from first
                if isinstance(first.__cause__, LinkSilent):
                    raise RigError(
                        say("{first} Its outputs were switched off over a new connection.", first=first)
                    ) from first

    def close(self) -> None:
        with self._lock:
            if self._closed:
                return
            try:
                self.off()
            finally:
                self._closed = True
                self._session.drop()

    @abstractmethod
    def _switch_off(self) -> None: ...

    @abstractmethod
    def _set_sine(self, channel: int, sine: Sine) -> None: ...

    @abstractmethod
    def _set_arbitrary(self, channel: int, arbitrary: Arbitrary) -> None: ...

    @abstractmethod
    def _switch_on(self, channels: Mapping[int, Waveform], summed: bool) -> None: ...

    @abstractmethod
    def _ask_all(self, queries: Sequence[str]) -> list[str]: ...

    def _expect_off(self, expected: Expected) -> None:
        """Confirm the outputs off. No other setting matters until the next signal."""
        self._settings = [expected]
        self._confirm(expected)

    def _expect_on(self, expected: Expected) -> None:
        """Confirm the outputs' new state, which replaces the one given to `_expect_off`."""
        self._settings[0] = expected
        self._confirm(expected)

    def _expect(self, expected: Expected) -> None:
        """Confirm a channel's settings, now and at every `confirm_outputs` while this signal plays."""
        self._settings.append(expected)
        self._confirm(expected)

    def _confirm(self, expected: Expected) -> None:
        replies = self._ask_all(list(expected))
        if len(replies) != len(expected):
            self._session.drop()
            raise self._session.failure(
                say(
                    "answered {expected} with {replies}. Restart it; then run again.",
                    expected=repr(";".join(expected)),
                    replies=repr(";".join(replies)),
                )
            )
        wrong = [
            say("{query} with {reply} instead of {wanted}", query=query, reply=repr(reply), wanted=wanted)
            for (query, wanted), reply in zip(expected.items(), replies, strict=True)
            if not (reply == wanted if isinstance(wanted, str) else wanted.accepts(reply))
        ]
        if wrong:
            raise self._session.failure(
                say(
                    "answered {wrong}. Check that nobody is using its front panel or controlling it, and "
                    "that its outputs are not overloaded; then run again.",
                    wrong=joined(wrong),
                )
            )

    def _require_open(self) -> None:
        if self._closed:
            raise self._session.failure(say("has been closed. Open it again to use it."))

    def _check(self, waveforms: Sequence[Waveform], summed: bool) -> None:
        if summed and not self._capabilities.sums_channels:
            raise self._refusal(say("cannot sum its channels"))
        peaks_v = [self._checked_peak_v(waveform) for waveform in waveforms]
        peak_v = sum(peaks_v) if summed else max(peaks_v, default=0.0)
        if peak_v > self._capabilities.amplitude_max_v:
            raise self._refusal(
                say(
                    "gives at most {amplitude_max_v:g} V peak, not {peak_v:g} V",
                    amplitude_max_v=self._capabilities.amplitude_max_v,
                    peak_v=peak_v,
                )
            )

    def _checked_peak_v(self, waveform: Waveform) -> float:
        able = self._capabilities
        if isinstance(waveform, Sine):
            self._within("frequency", waveform.frequency_hz, _FREQUENCY_MIN_HZ, able.frequency_max_hz, "Hz")
            self._within("amplitude", waveform.amplitude_v, _AMPLITUDE_MIN_V, able.amplitude_max_v, "V")
            if not math.isfinite(waveform.phase_rad):
                raise self._refusal(say("cannot play a phase of {phase_rad}", phase_rad=waveform.phase_rad))
            return waveform.amplitude_v
        if not able.arbitrary_points_max:
            raise self._refusal(say("has no arbitrary waveforms"))
        volts = waveform.volts
        if volts.ndim != 1 or not np.isfinite(volts).all():
            raise self._refusal(say("needs an arbitrary waveform to be one row of finite numbers"))
        self._within(
            say("waveform length"), volts.size, self._points_min, able.arbitrary_points_max, "points"
        )
        self._within(
            say("sample rate"), waveform.rate_hz, _FREQUENCY_MIN_HZ, able.arbitrary_rate_max_hz, "S/s"
        )
        self._within("amplitude", float(np.ptp(volts)) / 2, _AMPLITUDE_MIN_V, able.amplitude_max_v, "V")
        return float(np.abs(volts).max())

    def _within(self, name: str, value: float, low: float, high: float, unit: str) -> None:
        if not low <= value <= high:
            raise self._refusal(
                say(
                    "needs the {name} to be {low:g} to {high:g} {unit}, not {value:g} {unit}",
                    name=name,
                    low=low,
                    high=high,
                    unit=unit,
                    value=value,
                )
            )

    def _refusal(self, what: str) -> RigError:
        return self._session.failure(
            say(
                "({model}) {what}. Change the plan or the fixture, or use another generator.",
                model=self._identity.model,
                what=what,
            )
        )
