"""The DAQ's side of the twin: tones become voltages on its clock, with its errors, noise and hum."""

import cmath
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fixtures.dut_models.model import Phasors, Tone
from fixtures.physics.field import Floats
from instruments.emulators.world import Samples
from rig.simulation.twin.noise import Noise

_PICKUP_V_RTHZ = 1.5e-6  # amplifiers, cables and the stepper drivers
_CONVERTER_NOISE = 3e-5  # rms, as a fraction of the range
_HUM = ((50.0, 2e-3), (150.0, 5e-4))  # Hz, peak volts


@dataclass(frozen=True, eq=False)
class FrontEnd:
    clock_ratio: float  # the true rate over the nominal one
    gains: Phasors  # of each channel
    noise: Noise
    noise_scale: float = 1.0


class Sampler:
    """One acquisition. Time passes in whole steps, each a whole number of samples long."""

    def __init__(
        self,
        front: FrontEnd,
        channels: tuple[int, ...],
        ranges_v: tuple[float, ...],
        rate_hz: float,
        slow: tuple[int, int],
        longest_step_s: float,
    ) -> None:
        self._front, self._channels = front, channels
        self._first, self._every = slow
        self._rate_hz = rate_hz * front.clock_ratio
        self.step_samples = max(1, int(longest_step_s * rate_hz + 1e-6))
        self.step_s = self.step_samples / self._rate_hz
        noise_v = np.hypot(_PICKUP_V_RTHZ * np.sqrt(rate_hz / 2), _CONVERTER_NOISE * np.array(ranges_v))
        self._noise_v = (front.noise_scale * noise_v).astype(np.float32)[:, None]
        self._turns: dict[float, NDArray[np.complex64]] = {}
        self._bases: dict[tuple[int, tuple[float, ...]], NDArray[np.float32]] = {}
        self._made = self._taken = 0
        self._volts: list[NDArray[np.float32]] = [np.empty((len(channels), 0), dtype=np.float32)]
        self._scale_m: Floats = np.empty(0)
        self._lines = np.empty(0, dtype=np.uint8)

    @property
    def pending(self) -> int:
        return self._made - self._taken

    def add(
        self,
        time_s: Floats,
        analog: Mapping[int, Sequence[Tone]],
        digital: Mapping[int, Floats],
        scale_m: Floats,
    ) -> None:
        """Sample a stretch of time, up to but not including its last instant."""
        steps = time_s.size - 1
        count = steps * self.step_samples
        volts = self._front.noise.take(len(self._channels), count)
        volts *= self._noise_v
        start_s = float(time_s[0])
        hum = sum(peak * self._carrier(hz, start_s, steps + 1).imag for hz, peak in _HUM)
        carriers: dict[float, NDArray[np.complex64]] = {}
        for row, channel in enumerate(self._channels):
            tones = analog.get(channel, ())
            # Within a step each tone is a straight line times a carrier, so all are one matrix product.
            turning = np.empty((len(tones) + 1, steps + 1), dtype=np.complex64)
            turning[0] = hum
            for values, tone in zip(turning[1:], tones, strict=True):
                hz = tone.frequency_hz
                if hz not in carriers:
                    carriers[hz] = self._carrier(hz, start_s, steps + 1)
                values[:] = tone.phasor
                values *= carriers[hz]
            ends = np.concatenate(
                [turning.real[:, :-1], turning.imag[:, :-1], turning.real[:, 1:], turning.imag[:, 1:]]
            )
            basis = self._basis(channel, (0.0, *(tone.frequency_hz for tone in tones)))
            volts[row] += (ends.T @ basis).ravel()
        self._volts.append(volts)

        slow = np.arange(self._slow_before(self._made), self._slow_before(self._made + count))
        slow_s = time_s[0] + (self._first + slow * self._every - self._made) / self._rate_hz
        lines = np.zeros(slow.size, dtype=np.uint8)
        for number, level in digital.items():
            lines |= (np.interp(slow_s, time_s, level) > 0).astype(np.uint8) << number
        self._lines = np.concatenate([self._lines, lines])
        self._scale_m = np.concatenate([self._scale_m, np.interp(slow_s, time_s, scale_m)])
        self._made += count

    def take(self, count: int) -> Samples:
        parts = [part for part in self._volts if part.size] or self._volts[:1]
        volts = parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)
        slow = self._slow_before(self._taken + count) - self._slow_before(self._taken)
        samples = Samples(volts[:, :count], self._scale_m[:slow], self._lines[:slow])
        self._volts, self._scale_m, self._lines = [volts[:, count:]], self._scale_m[slow:], self._lines[slow:]
        self._taken += count
        return samples

    def _slow_before(self, sample: int) -> int:
        return max(0, -((self._first - sample) // self._every))

    def _carrier(self, hz: float, start_s: float, count: int) -> NDArray[np.complex64]:
        """e^(j2πft) at `count` steps from `start_s`."""
        if hz not in self._turns or self._turns[hz].size < count:
            # As a product of two short tables, with room for a slightly longer stretch.
            fine = np.exp(2j * np.pi * hz * self.step_s * np.arange(64))
            coarse = np.exp(2j * np.pi * hz * self.step_s * np.arange(0, count + 64, 64))
            self._turns[hz] = np.outer(coarse, fine).ravel().astype(np.complex64)
        return self._turns[hz][:count] * np.complex64(cmath.exp(2j * np.pi * hz * start_s))

    def _basis(self, channel: int, tones_hz: tuple[float, ...]) -> NDArray[np.float32]:
        """What the real and imaginary parts of each tone, at a step's start and then its end, add to its samples."""
        if (channel, tones_hz) not in self._bases:
            ramp = np.arange(self.step_samples) / self.step_samples
            turn = 2j * np.pi * self.step_s * np.array(tones_hz)[:, None]
            onward = self._front.gains[channel] * np.exp(turn * ramp)
            start, end = (1 - ramp) * onward, ramp * onward * np.exp(-turn)
            rows = start.real, -start.imag, end.real, -end.imag
            self._bases[channel, tones_hz] = np.concatenate(rows, dtype=np.float32)
        return self._bases[channel, tones_hz]
