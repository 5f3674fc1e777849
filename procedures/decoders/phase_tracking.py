"""Recover a clean carrier from a noisy one that is off frequency, wanders, and comes and goes."""

import numpy as np
from numpy.typing import NDArray

_BLOCKS = 1024
_FEWEST_OUTPUTS_A_BLOCK = 8
_ZOOM = 64
# A longer average is preferred until it predicts the phase this much worse than the best one.
_KEPT_COHERENCE = 0.97


def block_sums(series: NDArray[np.complex128], size: int) -> NDArray[np.complex128]:
    """Sums of ``size`` outputs; the last may be of fewer."""
    return np.add.reduceat(series, np.arange(0, len(series), size))


def derotated(series: NDArray[np.complex128], rad_per_output: float) -> NDArray[np.complex128]:
    """The series with a steady rotation, counted from its first output, taken out."""
    # An outer product of two short ramps is much cheaper than an exponential for every output.
    side = int(np.sqrt(len(series))) + 1
    ramp = -1j * rad_per_output * np.arange(side)
    turn: NDArray[np.complex128] = np.outer(np.exp(ramp * side), np.exp(ramp)).ravel()
    return series * turn[: len(series)]


def strongest_line(series: NDArray[np.complex128]) -> tuple[float, float]:
    """The strongest spectral line, in radians an output, and its power over that of white noise's mean."""
    scale = np.abs(series).max()
    if scale == 0:
        return 0.0, 0.0
    series = series / scale
    length = 1 << (len(series) * 5 // 4).bit_length()
    peak = int(np.argmax(np.abs(np.fft.fft(series.astype(np.complex64), length))))
    coarse = 2 * np.pi * ((peak / length + 0.5) % 1 - 0.5)
    size = max(1, len(series) // 64)
    zoomed = np.abs(np.fft.fft(block_sums(derotated(series, coarse), size), 64 * _ZOOM))
    peak = int(np.argmax(zoomed))
    fine = 2 * np.pi * np.fft.fftfreq(len(zoomed))[peak] / size
    return float(coarse + fine), float(zoomed[peak] ** 2 / np.vdot(series, series).real)


def track_phase(series: NDArray[np.complex128]) -> NDArray[np.complex128] | None:
    """Unit phasors that follow the series' carrier, or None if it has none.

    The frequency offset is taken out first, so averaging need only be short enough for what wander is left.
    Its length is chosen by how well each block's neighbours predict that block.
    """
    rate, prominence = strongest_line(series)
    # The greatest of n noise bins is about ln n, and the demodulator's filter raises it up to threefold.
    if prominence < 3 * (np.log(len(series)) + 8):
        return None
    size = max(_FEWEST_OUTPUTS_A_BLOCK, -(-len(series) // _BLOCKS))
    blocks = block_sums(derotated(series, rate), size)
    count = len(blocks)
    spans = 2.0 ** np.arange(count.bit_length() + 1)
    # Exponential tails reach across any gap; the floor keeps them above the transform's rounding.
    distance = np.minimum(np.arange(2 * count), np.arange(2 * count, 0, -1))
    kernels = np.exp(-distance / spans[:, None]) + 1e-9
    averages = np.fft.ifft(np.fft.fft(kernels) * np.fft.fft(blocks, 2 * count))[:, :count]
    scores = (blocks * np.exp(-1j * np.angle(averages - blocks))).real.sum(axis=1)
    longest = np.flatnonzero(scores >= scores.max() - (1 - _KEPT_COHERENCE) * abs(scores.max()))[-1]

    outputs = np.arange(len(series))
    phase = np.interp(outputs, (np.arange(count) + 0.5) * size, np.unwrap(np.angle(averages[longest])))
    carrier: NDArray[np.complex128] = np.exp(1j * (phase + rate * outputs))
    return carrier
