"""The demodulator's bandwidth, chosen from the capture, and whether what it lets through is a carrier."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fixtures.physics.field import Floats
from instruments.recordings.model import Channel
from procedures.decoders.errors import NoSignal

# The demodulator is 80 dB down from this many bandwidths away.
_REJECTION = 4.0
_SURVEY_RESOLUTION_HZ = 50.0
_SURVEY_PIECES = 24
_MOST_SURVEY_POINTS = 1 << 18
_NEAREST_NEIGHBOUR_BINS = 8
# A neighbour is a line this far above the spectrum round it, with this share of the carrier's power.
_PROMINENCE = 100.0
_NEIGHBOUR_SHARE = 2.5e-3


@dataclass(frozen=True)
class Survey:
    """A channel's power spectrum, from pieces spread along it."""

    power: Floats
    bin_hz: float

    def strongest_hz(self) -> float | None:
        """The strongest line above mains hum, if one stands clear of the noise."""
        lowest = max(3, int(1e3 / self.bin_hz))
        power = self.power[lowest:]
        if not len(power) or not power.max() > _PROMINENCE * np.median(power):
            return None
        around = np.arange(len(power))[max(0, power.argmax() - 2) : power.argmax() + 3]
        return float(lowest + np.average(around, weights=power[around])) * self.bin_hz

    def nearest_neighbour_hz(self, tone_hz: float, reach_hz: float) -> float:
        """How far off, up to `reach_hz`, the nearest foreign line is. Sidebands come in pairs; it does not."""
        centre, near = round(tone_hz / self.bin_hz), _NEAREST_NEIGHBOUR_BINS
        offsets = np.arange(min(int(reach_hz / self.bin_hz) + 1, len(self.power)))
        if len(offsets) <= near:
            return reach_hz
        sides = self.power[np.clip(centre + np.outer([-1, 1], offsets), 0, len(self.power) - 1)]
        for side, mirror in (sides, sides[::-1]):
            # The greatest of each three bins allows for the tone lying between two.
            mirrored = np.max([np.roll(mirror, shift) for shift in (-1, 0, 1)], axis=0)
            foreign = (side > _NEIGHBOUR_SHARE * sides[:, :near].max()) & (side > 10 * mirrored)
            foreign &= (side > _PROMINENCE * np.median(sides)) & (offsets >= near)
            if foreign.any():
                reach_hz = min(reach_hz, float(foreign.argmax()) * self.bin_hz)
        return reach_hz


def survey(channel: Channel, rate_hz: float, first: int, stop: int) -> Survey:
    points = int(min(max(rate_hz / _SURVEY_RESOLUTION_HZ, 64), _MOST_SURVEY_POINTS))
    points = min(1 << (points - 1).bit_length(), stop - first)
    window, power = np.blackman(points), np.zeros(points // 2 + 1)
    for start in np.linspace(first, stop - points, min(_SURVEY_PIECES, 2 * (stop - first) // points - 1)):
        piece = np.nan_to_num(channel.read(int(start), int(start) + points), posinf=0, neginf=0)
        piece = np.clip(piece.astype(np.float64), -1e30, 1e30)
        power += np.abs(np.fft.rfft((piece - piece.mean()) * window)) ** 2
    return Survey(power, rate_hz / points)


def choose_bandwidth(
    rate_hz: float, tones_hz: Sequence[float], surveys: Sequence[Survey], wanted_hz: float
) -> float:
    """As wide as `wanted_hz`, unless that lets in 0 Hz, a tone's image, another tone or a foreign line.

    Wide is safe: the decoders narrow it for themselves wherever the signal is slow or weak.
    """
    tones = np.sort(tones_hz)
    clear_hz = min(_REJECTION * wanted_hz, tones[0], rate_hz - 2 * tones[-1], *np.diff(tones))
    for each in surveys:
        for tone_hz in tones:
            clear_hz = each.nearest_neighbour_hz(tone_hz, clear_hz)
    return float(f"{clear_hz / _REJECTION:.3g}")


def has_carrier(phasors: NDArray[np.complex64]) -> bool:
    """Whether outputs at five times the bandwidth hold a line within it, or a modulated but level carrier."""
    points = min(256, len(phasors) // 4)
    pieces = phasors[: len(phasors) // points * points].reshape(-1, points)
    pieces = pieces[:: max(1, len(pieces) // 256)].astype(np.complex128)
    power = np.mean(np.abs(np.fft.fft(pieces * np.hanning(points))) ** 2, axis=0)
    in_band = np.abs(np.fft.fftfreq(points)) <= 0.2
    if not power[in_band].max() > power.max() / 4:
        return False
    squares = np.abs(pieces) ** 2
    # For noise the ratio on the left is 2.
    is_level = np.mean(squares**2) / np.mean(squares) ** 2 < 1.5
    return bool(is_level or power[in_band].max() > (3 + 20 / len(pieces)) * np.median(power[in_band]))


def require_carrier(phasors: NDArray[np.complex64], channel: Channel, tone_hz: float) -> None:
    if not has_carrier(phasors):
        raise NoSignal(f"channel {channel.name!r} has no carrier at {tone_hz:g} Hz")
