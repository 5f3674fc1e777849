"""Streaming conversion of sampled channels to the phasors of chosen tones."""

import math
from collections.abc import Iterable
from fractions import Fraction

import numpy as np
from numpy.typing import ArrayLike, NDArray

from instruments.dsp.lowpass import lowpass_taps


class Downconverter:
    """Turns A·cos(2πft + φ) into A·e^{jφ} for each tone f, with t = 0 at the first sample.

    Output k describes input time `first_output_s + k / output_rate_hz`. The first `settling_outputs`
    still see the zeros before the start. `noise_bandwidth_hz` is two-sided.
    """

    def __init__(self, rate_hz: float, tones_hz: Iterable[float], bandwidth_hz: float) -> None:
        self.rate_hz = float(rate_hz)
        self.tones_hz = tuple(float(tone) for tone in tones_hz)
        self.bandwidth_hz = float(bandwidth_hz)
        for name, value in (("rate_hz", self.rate_hz), ("bandwidth_hz", self.bandwidth_hz)):
            if not 0 < value < math.inf:
                raise ValueError(f"{name} must be a finite number above zero, not {value}")
        if not self.tones_hz or not all(0 < tone < self.rate_hz / 2 for tone in self.tones_hz):
            raise ValueError(f"tones_hz must lie above 0 and below half the rate, not {self.tones_hz}")
        self.decimation = int(self.rate_hz // (5 * self.bandwidth_hz))
        if self.decimation < 1:
            raise ValueError(f"bandwidth_hz is too wide: use at most a fifth of {self.rate_hz:g} S/s")
        self.output_rate_hz = self.rate_hz / self.decimation
        taps = lowpass_taps(self.rate_hz, self.bandwidth_hz)
        self.noise_bandwidth_hz = self.rate_hz * float(taps @ taps)
        self.first_output_s = (self.decimation - 1 - (len(taps) - 1) / 2) / self.rate_hz
        self.settling_outputs = (len(taps) - 1) // self.decimation
        length = (self.settling_outputs + 1) * self.decimation
        times_s = (np.arange(length) - (length - self.decimation)) / self.rate_hz
        padded = np.pad(2 * taps, (length - len(taps), 0))
        mixed = padded[:, None] * np.exp(-2j * np.pi * np.outer(times_s, self.tones_hz))
        phases = mixed.reshape(-1, self.decimation, len(self.tones_hz)).transpose(1, 0, 2)
        self._matrix = phases.astype(np.complex64, order="C").view(np.float32).reshape(self.decimation, -1)
        self._turns = [
            Fraction(tone) * self.decimation / Fraction(self.rate_hz) % 1 for tone in self.tones_hz
        ]
        self.reset()

    def reset(self) -> None:
        """Forget the stream: the next sample is at time 0."""
        self._held: NDArray[np.float32] | None = None
        self._outputs = 0

    def process(self, block: ArrayLike) -> NDArray[np.complex64]:
        """Real [channels, samples] or [samples] to complex64 [channels, tones, outputs]."""
        samples = np.atleast_2d(block)
        if samples.ndim != 2 or samples.dtype.kind not in "iuf":
            raise ValueError("a block must hold real numbers shaped [channels, samples]")
        channels, lag = len(samples), self.settling_outputs
        if self._held is None:
            self._held = np.zeros((channels, lag * self.decimation), np.float32)
        if channels != len(self._held):
            raise ValueError(f"this block has {channels} channels, but earlier ones had {len(self._held)}")
        joined = np.concatenate([self._held, samples], axis=1, dtype=np.float32)
        rows = joined.shape[1] // self.decimation
        count = rows - lag
        parts = joined[:, : rows * self.decimation].reshape(channels, rows, self.decimation) @ self._matrix
        phases = parts.view(np.complex64).reshape(channels, rows, lag + 1, len(self.tones_hz))
        total = phases[:, :count, 0].copy()
        for phase in range(1, lag + 1):
            total += phases[:, phase : phase + count, phase]
        turns = np.array([float(t * self._outputs % 1) + float(t) * np.arange(count) for t in self._turns])
        self._held = joined[:, count * self.decimation :].copy()
        self._outputs += count
        phasors: NDArray[np.complex64] = total.transpose(0, 2, 1) * np.exp(-2j * np.pi * turns)
        return phasors.astype(np.complex64, order="C")
