"""A generator's waveforms as the narrow-band tones that unit models take."""

import cmath
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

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


@dataclass(frozen=True)
class _Band:
    """A tone's envelope, and where the generator's reconstruction leaves images of it."""

    frequency_hz: float
    envelope: Callable[[Floats], Phasors]
    images: Sequence[tuple[float, complex, bool]] = ()  # frequency, gain, and whether it is mirrored


class Source:
    def __init__(self, playing: Playing, distortion: Distortion) -> None:
        self._since_s, self._distortion = playing.since_s, distortion
        waveform = playing.waveform
        if isinstance(waveform, Sine):
            self._peak_v, self._bands = waveform.amplitude_v, [_sine(waveform)]
        else:
            self._peak_v = float(max(waveform.volts.max(), -waveform.volts.min()))
            self._bands = _split(waveform, self._peak_v, playing.reconstruction)

    def tones(self, time_s: Floats) -> list[Tone]:
        """The bands, strongest first, then their images, then the strongest one's harmonics."""
        stage = self._distortion

        def tone(hz: float, envelope: Phasors, gain: complex = 1.0) -> Tone:
            return Tone(hz, envelope * (gain * stage.gain * cmath.exp(-2j * np.pi * hz * self._since_s)))

        envelopes = [(band, band.envelope(time_s - self._since_s)) for band in self._bands]
        tones = [tone(band.frequency_hz, envelope) for band, envelope in envelopes]
        for band, envelope in envelopes:
            tones += [
                tone(hz, envelope.conj() if mirrored else envelope, gain)
                for hz, gain, mirrored in band.images
            ]
        if tones and self._peak_v:
            hz, strongest = tones[0].frequency_hz, tones[0].phasor
            squared = strongest * strongest * (1 / self._peak_v)
            tones.append(Tone(2 * hz, stage.second * squared))
            tones.append(Tone(3 * hz, stage.third / self._peak_v * squared * strongest))
        return tones


def _sine(sine: Sine) -> _Band:
    phasor = sine.amplitude_v * np.exp(1j * (sine.phase_rad - np.pi / 2))
    return _Band(sine.frequency_hz, lambda time_s: np.full(time_s.size, phasor))


def _split(waveform: Arbitrary, peak_v: float, reconstruction: Reconstruction) -> list[_Band]:
    """Cut the spectrum of a looped waveform into bands, strongest first, each through the reconstruction filter."""
    period_s = waveform.volts.size / waveform.rate_hz
    spectrum = np.fft.rfft(waveform.volts)
    spectrum[0] /= 2
    power = spectrum.real**2 + spectrum.imag**2
    left = power.sum()
    floor = _NEGLIGIBLE * left
    reach = int(_HALF_WIDTH_HZ * period_s)
    bands: list[_Band] = []
    while left > floor and len(bands) < _TONES_MAX:
        bins = _around(int(np.argmax(power)), reach, power.size)
        centre = round(float(np.average(bins, weights=power[bins])))
        bins = _around(centre, reach, power.size)
        points = 2 ** int(
            np.ceil(np.log2(max(4 * bins.size, min(period_s * _TABLE_RATE_HZ, _TABLE_POINTS_MAX))))
        )
        lines = (
            spectrum[bins] * (2 / waveform.volts.size) * reconstruction.response(bins / waveform.volts.size)
        )
        left -= power[bins].sum()
        spectrum[bins] = power[bins] = 0
        if centre:  # a steady voltage induces nothing
            table = np.zeros(points, dtype=np.complex128)
            table[bins - centre] = lines
            np.fft.ifft(table, norm="forward", out=table)
            share = float(np.abs(table[:: max(1, points // (4 * bins.size))]).max()) / peak_v
            images = _images(centre / period_s, share, waveform.rate_hz, reconstruction)
            bands.append(_Band(centre / period_s, _looped(table.astype(np.complex64), period_s), images))
    return bands


def _images(
    band_hz: float, share: float, rate_hz: float, reconstruction: Reconstruction
) -> list[tuple[float, complex, bool]]:
    """A band's copies on each side of each multiple of the sample rate. Those on the lower side are mirrored.

    `share` is the band's peak over the waveform's. The filter is taken as flat across each copy.
    """
    sides_hz = np.tile([-band_hz, band_hz], _IMAGES_MAX)
    images_hz = np.repeat(np.arange(1, _IMAGES_MAX + 1), 2) * rate_hz + sides_hz
    gains = reconstruction.response(images_hz / rate_hz) / reconstruction.response(sides_hz / rate_hz)
    heard = (images_hz <= _IMAGE_MAX_HZ) & (share * np.abs(gains) >= _IMAGE_MIN)
    return list(zip(*(each[heard].tolist() for each in (images_hz, gains, sides_hz < 0)), strict=True))


def _around(centre: int, reach: int, size: int) -> NDArray[np.intp]:
    return np.arange(max(0, centre - reach), min(size, centre + reach + 1))


def _looped(table: NDArray[np.complex64], period_s: float) -> Callable[[Floats], Phasors]:
    last = table.size - 1  # a mask, since the size is a power of two

    def envelope(time_s: Floats) -> Phasors:
        place = time_s * (table.size / period_s)
        whole = np.floor(place)
        index = whole.astype(np.intp)
        before = table[index & last]
        return np.asarray(before + (table[(index + 1) & last] - before) * (place - whole))

    return envelope
