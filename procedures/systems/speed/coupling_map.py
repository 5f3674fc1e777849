"""The coupling measured on one slow pass, as a loop that can be played at any speed."""

from dataclasses import dataclass

import numpy as np

from fixtures.physics.field import Floats
from procedures.acquisition.capture import Capture
from procedures.systems.speed.config import Config
from procedures.systems.speed.decoding import is_forward
from procedures.systems.speed.stimulus import Phasors

POINTS = 2048
_BLEND = 0.4  # the share of the margin beyond each crossing over which the loop's two ends are blended
# A ripple of wavelength λ in the field dies away as exp(−2π·gap/λ): shorter ones than this are noise.
_SHORTEST_PER_GAP = 0.5


@dataclass(frozen=True, eq=False)
class CouplingMap:
    """The coupling at evenly spaced positions, scaled to a peak of 1. Looped, it gives section after section."""

    values: Phasors

    def run(self, forward: bool, plain_points: int) -> "CouplingMap":
        """The map in the order that a pass in this direction meets it, followed by plain track."""
        values = self.values if forward else np.roll(self.values[::-1], 1)
        return CouplingMap(np.concatenate([values, np.full(plain_points, values[0])]))

    def at(self, loops: Floats) -> Phasors:
        """The coupling at times given in loops, so that 0.5 is halfway through."""
        knots = np.arange(self.values.size) / self.values.size
        return np.interp(loops, knots, self.values, period=1.0)


def length_m(config: Config) -> float:
    return config.second_m - config.first_m + 2 * config.margin_m


def strongest_m(config: Config, measured: CouplingMap) -> float:
    """Where the coupling peaks before the first crossing. With the antenna there, simulated levels are true."""
    step_m = length_m(config) / POINTS
    before = measured.values[: int(config.margin_m / step_m)]
    return round(config.static_m + step_m * int(np.argmax(np.abs(before))), 3)


def coupling_map(config: Config, capture: Capture) -> CouplingMap:
    """f2 on the crossed line over the antenna current, against the encoder. The leakage is kept."""
    current = capture.phasor("antenna_current", 0)
    ratio = capture.phasor("crossed", 0) * current.conj() / (np.abs(current) ** 2 + 1e-18)
    span_m = length_m(config)
    along_m = np.arange(POINTS) * span_m / POINTS
    onward = slice(None, None, 1 if is_forward(capture) else -1)
    position_m = np.maximum.accumulate(capture.position_m[onward])
    values = np.interp(config.static_m + along_m, position_m, ratio[onward])
    # Well clear of the nulls, both ends are eased to one level, so that the loop has no seam.
    inward = np.minimum(along_m, span_m - along_m) / (_BLEND * config.margin_m)
    seam = (values[0] + values[-1]) / 2
    spectrum = np.fft.fft(seam + (values - seam) * np.sin(np.pi / 2 * np.minimum(inward, 1)) ** 2)
    per_m = np.abs(np.fft.fftfreq(POINTS, span_m / POINTS))
    spectrum[per_m * _SHORTEST_PER_GAP * config.settings.played_gap_mm / 1e3 > 1] = 0
    # The antenna at rest adds the coupling's phase again, so it is taken out here.
    smooth = np.fft.ifft(spectrum) * np.exp(-1j * np.angle(values[0]))
    peak = np.abs(smooth).max()
    return CouplingMap(smooth / peak if peak else np.ones_like(smooth))
