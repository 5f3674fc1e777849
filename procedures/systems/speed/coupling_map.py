"""The coupling measured on one slow pass, as a loop that can be played at any speed."""

from dataclasses import dataclass

import numpy as np

from fixtures.physics.field import Floats
from procedures.acquisition.capture import Capture
from procedures.systems.speed.exciter import Phasors
from procedures.systems.speed.section import Section

POINTS = 2048
_BLEND = 0.4  # of the margin beyond each crossing
# A ripple of wavelength λ in the field dies away as exp(−2π·gap/λ): shorter ones than this are noise.
_SHORTEST_PER_GAP = 0.5


@dataclass(frozen=True, eq=False)
class CouplingMap:
    """Evenly spaced values, the largest of size 1. Played in a loop they are one section after another."""

    values: Phasors

    def run(self, forward: bool, plain_points: int) -> "CouplingMap":
        """As met in this direction, and followed by so much plain track."""
        values = self.values if forward else np.roll(self.values[::-1], 1)
        return CouplingMap(np.concatenate([values, np.full(plain_points, values[0])]))

    def at(self, loops: Floats) -> Phasors:
        knots = np.arange(self.values.size) / self.values.size
        return np.interp(loops, knots, self.values, period=1.0)


def length_m(section: Section) -> float:
    return section.second_m - section.first_m + 2 * section.margin_m


def strongest_m(section: Section, measured: CouplingMap) -> float:
    """Where the coupling is greatest before the first crossing. At rest there, played levels are true."""
    step_m = length_m(section) / POINTS
    before = measured.values[: int(section.margin_m / step_m)]
    return round(section.rest_m + step_m * int(np.argmax(np.abs(before))), 3)


def coupling_map(section: Section, capture: Capture) -> CouplingMap:
    """f2 on the crossed line over the antenna current, against the encoder. The leakage is kept."""
    current = capture.phasor("antenna_current", 0)
    ratio = capture.phasor("crossed", 0) * current.conj() / (np.abs(current) ** 2 + 1e-18)
    span_m = length_m(section)
    along_m = np.arange(POINTS) * span_m / POINTS
    values = np.interp(section.rest_m + along_m, np.maximum.accumulate(capture.position_m), ratio)
    # Well clear of the nulls, both ends are eased to one level, so that the loop has no seam.
    inward = np.minimum(along_m, span_m - along_m) / (_BLEND * section.margin_m)
    seam = (values[0] + values[-1]) / 2
    spectrum = np.fft.fft(seam + (values - seam) * np.sin(np.pi / 2 * np.minimum(inward, 1)) ** 2)
    per_m = np.abs(np.fft.fftfreq(POINTS, span_m / POINTS))
    spectrum[per_m * _SHORTEST_PER_GAP * section.settings.played_gap_mm / 1e3 > 1] = 0
    # The antenna at rest adds the coupling's phase again, so it is taken out here.
    smooth = np.fft.ifft(spectrum) * np.exp(-1j * np.angle(values[0]))
    peak = np.abs(smooth).max()
    return CouplingMap(smooth / peak if peak else np.ones_like(smooth))
