"""Passes over a crossed line, sampled as a logger would, from the field model and no decoder."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.io import wavfile

from fixtures.physics.field import crossed_pair, mutual_h, rectangle


@cache
def _coupling(crossings_m, gap_m):
    x_m = np.arange(crossings_m[0] - 0.2, crossings_m[-1] + 0.2, 0.0005)
    wire = crossed_pair(crossings_m[0] - 0.3, crossings_m[-1] + 0.3, 0.03, crossings_m, 0.01)
    coupling = mutual_h(wire, rectangle(0.02, 0.02), x_m, gap_m)
    return x_m, coupling / np.abs(coupling).max()


@dataclass
class Pass:
    """A negative speed runs from the last crossing to the first."""

    crossings_m: tuple = (0.2, 0.3, 0.5)
    speed_m_s: float = 1.0
    rate_hz: int = 96_000
    gap_m: float = 0.015
    fade: float = 0.0
    noise: float = 0.002
    seed: int = 0

    def __post_init__(self):
        self.rng = np.random.default_rng(self.seed)
        ends_m = self.crossings_m[0] - 0.07, self.crossings_m[-1] + 0.07
        self._from_m = ends_m[int(self.speed_m_s < 0)]
        self.time_s = (
            np.arange(int((ends_m[1] - ends_m[0]) / abs(self.speed_m_s) * self.rate_hz)) / self.rate_hz
        )
        self.position_m = self._from_m + self.speed_m_s * self.time_s
        self._clock = 1 + self.rng.uniform(-50e-6, 50e-6)
        self._fade_rad = self.rng.uniform(0, 7)

    def nulls_s(self):
        x_m, coupling = _coupling(self.crossings_m, self.gap_m)
        at = np.flatnonzero(coupling[:-1] * coupling[1:] < 0)
        nulls_m = x_m[at] + 0.0005 * coupling[at] / (coupling[at] - coupling[at + 1])
        return np.sort((nulls_m - self._from_m) / self.speed_m_s)

    def faded(self):
        return 1 - self.fade * np.sin(2 * np.pi * self.position_m / 0.74 + self._fade_rad) ** 2

    def carrier(self, hz, phase_rad=0.0):
        return np.cos(2 * np.pi * hz * self._clock * self.time_s + phase_rad)

    def crossed(self, hz, ahead_m=0.0, phase_rad=0.7):
        """What a flat coil hears, with 3 % of leakage in quadrature."""
        level = np.interp(self.position_m + ahead_m, *_coupling(self.crossings_m, self.gap_m))
        return self.faded() * (
            level * self.carrier(hz, phase_rad) + 0.03 * self.carrier(hz, phase_rad + np.pi / 2)
        )

    def keyed(self, hz, phases, baud=600):
        symbols = self.rng.integers(phases, size=int(self.time_s[-1] * baud) + 1)
        return self.carrier(hz, 2 * np.pi / phases * symbols[(self.time_s * baud).astype(int)])

    def sampled(self, *channels):
        """[sample, channel], with noise, hum and an offset."""
        clean = np.column_stack(channels) + 0.01 + 0.02 * np.sin(2 * np.pi * 50 * self.time_s)[:, None]
        return clean + self.noise * self.rng.standard_normal(clean.shape, np.float32)

    def wav(self, path, *channels):
        codes = np.clip(np.rint(self.sampled(*channels) * 32768), -32768, 32767)
        wavfile.write(path, self.rate_hz, codes.astype(np.int16))
        return path
