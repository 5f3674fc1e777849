"""A generator's waveforms as the narrow-band tones that unit models take."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fixtures.dut_models.model import Phasors, Tone
from fixtures.physics.field import Floats
from instruments.emulators.world import Playing, Reconstruction
from instruments.roles import Arbitrary, Sine

_HALF_WIDTH_HZ = 4e3
_TABLE_RATE_HZ = 200e3
_TABLE_POINTS_MAX = 2**22
_NEGLIGIBLE = 1e-7  # of the waveform's power
_TONES_MAX = 24
_IMAGE_MAX_HZ = 1e6  # about the DAQ's bandwidth
_IMAGE_MIN = 1e-3  # of the waveform's peak
_IMAGES_MAX = 8  # multiples of the sample rate


@dataclass(frozen=True)
class Distortion:
    """An output stage's gain, and its second and third harmonics as fractions of the peak."""

    gain: float
    second: complex
    third: complex


class Source:
    def __init__(self, playing: Playing, distortion: Distortion) -> None:
        self._since_s, self._distortion = playing.since_s, distortion
        waveform = playing.waveform
        self._parts = (
            _sine(waveform) if isinstance(waveform, Sine) else _split(waveform, playing.reconstruction)
        )
        self._peak_v = (
            waveform.amplitude_v if isinstance(waveform, Sine) else float(np.abs(waveform.volts).max())
        )

    def tones(self, time_s: Floats) -> list[Tone]:
        stage = self._distortion
        tones = [
            Tone(
                hz, envelope(time_s - self._since_s) * (stage.gain * np.exp(-2j * np.pi * hz * self._since_s))
            )
            for hz, envelope in self._parts
        ]
        if tones and self._peak_v:
            hz, strongest = tones[0].frequency_hz, tones[0].phasor
            squared = strongest * strongest / self._peak_v
            tones.append(Tone(2 * hz, stage.second * squared))
            tones.append(Tone(3 * hz, stage.third / self._peak_v * squared * strongest))
        return tones


_Part = tuple[float, Callable[[Floats], Phasors]]


def _sine(sine: Sine) -> list[_Part]:
    phasor = sine.amplitude_v * np.exp(1j * (sine.phase_rad - np.pi / 2))
    return [(sine.frequency_hz, lambda time_s: np.full(time_s.size, phasor))]


def _split(waveform: Arbitrary, reconstruction: Reconstruction) -> list[_Part]:
    """Cut the spectrum of a looped waveform into bands, strongest first, each with its own envelope.

    Each band passes through the generator's reconstruction filter, and the images of all come last.
    """
    period_s = waveform.volts.size / waveform.rate_hz
    spectrum = np.fft.rfft(waveform.volts) * (2 / waveform.volts.size)
    spectrum[0] /= 2
    power = np.abs(spectrum) ** 2
    floor = _NEGLIGIBLE * power.sum()
    reach = int(_HALF_WIDTH_HZ * period_s)
    parts: list[_Part] = []
    images: list[_Part] = []
    while power.sum() > floor and len(parts) < _TONES_MAX:
        bins = _around(int(np.argmax(power)), reach, power.size)
        centre = round(float(np.average(bins, weights=power[bins])))
        bins = _around(centre, reach, power.size)
        points = 2 ** int(
            np.ceil(np.log2(max(4 * bins.size, min(period_s * _TABLE_RATE_HZ, _TABLE_POINTS_MAX))))
        )
        shifted = np.zeros(points, dtype=np.complex128)
        shifted[bins - centre] = spectrum[bins] * reconstruction.response(bins / waveform.volts.size)
        spectrum[bins] = power[bins] = 0
        if centre:  # a steady voltage induces nothing
            table = np.fft.ifft(shifted, norm="forward")
            parts.append((centre / period_s, _looped(table, period_s)))
            share = float(np.abs(table).max() / np.abs(waveform.volts).max())
            images += _images(parts[-1], share, waveform.rate_hz, reconstruction)
    return parts + images


def _images(band: _Part, share: float, rate_hz: float, reconstruction: Reconstruction) -> list[_Part]:
    """A band's copies on each side of each multiple of the sample rate. Those on the lower side are mirrored.

    `share` is the band's peak over the waveform's. The filter is taken as flat across each copy.
    """
    band_hz, envelope = band

    def image(gain: complex, mirrored: bool) -> Callable[[Floats], Phasors]:
        return lambda time_s: gain * (envelope(time_s).conj() if mirrored else envelope(time_s))

    images: list[_Part] = []
    for multiple in range(1, _IMAGES_MAX + 1):
        for side in (-1, 1):
            hz = multiple * rate_hz + side * band_hz
            there, here = reconstruction.response(np.array([hz, side * band_hz]) / rate_hz)
            if hz <= _IMAGE_MAX_HZ and share * abs(there / here) >= _IMAGE_MIN:
                images.append((hz, image(there / here, side < 0)))
    return images


def _around(centre: int, reach: int, size: int) -> np.typing.NDArray[np.intp]:
    return np.arange(max(0, centre - reach), min(size, centre + reach + 1))


def _looped(table: Phasors, period_s: float) -> Callable[[Floats], Phasors]:
    def envelope(time_s: Floats) -> Phasors:
        place = time_s * (table.size / period_s)
        index = np.floor(place).astype(np.intp)
        before = table[index % table.size]
        return np.asarray(before + (table[(index + 1) % table.size] - before) * (place - index))

    return envelope
