"""The noise in a demodulated capture, measured from the capture itself."""

from functools import cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike, NDArray

from procedures.decoders.errors import NoSignal
from reports.phrases import say

_PROBE_TAPS = 49
_PROBE_CYCLES_PER_OUTPUT = 0.08
_MOST_PROBES = 20_000
_MEDIAN_OF_SQUARED_NORMAL = 0.4549
_CLIP_SIGMAS = 3.0
_VARIANCE_LEFT_BY_CLIP = 0.9733
FEWEST_OUTPUTS = 64


def as_phasors(phasors: ArrayLike, count: int | None = None) -> NDArray[np.complex128]:
    """One finite channel of phasors, ``count`` long if that is given, and long enough to show its noise."""
    checked = np.asarray(phasors, dtype=np.complex128)
    if checked.ndim != 1:
        raise ValueError(f"expected one channel of phasors, not an array of shape {checked.shape}")
    if count is not None and len(checked) != count:
        raise ValueError(f"expected {count} phasors, one for each instant, not {len(checked)}")
    if not np.isfinite(checked).all():
        raise ValueError("the phasors hold NaN or infinite values")
    if len(checked) < FEWEST_OUTPUTS:
        raise NoSignal(
            say(
                "the capture is too short: {count} demodulated outputs, where {fewest_outputs} are needed",
                count=len(checked),
                fewest_outputs=FEWEST_OUTPUTS,
            )
        )
    return checked


def noise_density(phasors: NDArray[np.complex128]) -> float:
    """The noise D, in V², such that one component of the mean of n outputs has the variance D / n.

    Neighbouring outputs are correlated, so D is the spectral density and not their variance. It is read
    above the signal's own band and inside the demodulator's flat one. A reversal's edges, amplitude
    modulation and a reference's phase noise each disturb one direction of the complex plane only: where
    two directions disagree, the quieter one is the noise.
    """
    probed, _ = _probe(phasors)
    probed = probed * np.exp(-0.5j * np.angle(np.sum(probed**2)))
    quiet, loud = sorted((_robust_variance(probed.real), _robust_variance(probed.imag)))
    return (quiet + loud) / 2 if loud < _chance(len(probed)) * quiet else quiet


def density_without_tones(phasors: NDArray[np.complex128]) -> float:
    """As :func:`noise_density`, for a budget that counts a stray tone, such as a motor's, as a term of its own.

    A tone lies on one side of the carrier only: where the two sides plainly disagree, the quieter one is the noise.
    """
    cosine, sine = _probe(phasors)
    sides = (cosine + 1j * sine, cosine - 1j * sine)
    quiet, loud = sorted(_robust_variance(side.view(np.float64)) / 2 for side in sides)
    density = noise_density(phasors)
    return density if loud < _chance(len(cosine)) ** 2 * quiet else min(density, quiet)


def _chance(count: int) -> float:
    """The greatest ratio that chance gives between two variances, each from this many probes."""
    return float(1 + 15 / np.sqrt(max(count, 1)))


def level_noise_density(levels: NDArray[np.float64]) -> float:
    """As :func:`noise_density`, for a real series."""
    return _robust_variance(_probe(levels.astype(np.complex128))[0].real)


def _probe(series: NDArray[np.complex128]) -> NDArray[np.complex128]:
    """The series through each of the two probes, as two rows."""
    stride = max(3, len(series) // _MOST_PROBES)
    probed: NDArray[np.complex128] = (
        np.ascontiguousarray(sliding_window_view(series, _PROBE_TAPS)[::stride]) @ _probe_taps()
    )
    # Digital silence says nothing about the noise that comes with a signal.
    return probed[np.flatnonzero(probed[:, 0])].T


@cache
def _probe_taps() -> NDArray[np.float64]:
    """Two band-passes of unit energy, a cosine and a sine, that are blind to polynomials up to the fifth degree."""
    offsets = np.arange(_PROBE_TAPS) - _PROBE_TAPS // 2
    window = np.hanning(_PROBE_TAPS + 2)[1:-1]
    turns = 2 * np.pi * _PROBE_CYCLES_PER_OUTPUT * offsets
    columns = []
    for wave in (np.cos(turns), np.sin(turns)):
        trend = np.polynomial.Polynomial.fit(offsets, wave, 5, w=np.sqrt(window))
        taps = window * (wave - trend(offsets))
        columns.append(taps / np.linalg.norm(taps))
    return np.stack(columns, axis=1)


def _robust_variance(values: NDArray[np.float64]) -> float:
    if not len(values):
        return 0.0
    squares = values**2
    variance = float(np.median(squares)) / _MEDIAN_OF_SQUARED_NORMAL
    for _ in range(2):
        variance = float(np.mean(squares[squares <= _CLIP_SIGMAS**2 * variance])) / _VARIANCE_LEFT_BY_CLIP
    return variance
