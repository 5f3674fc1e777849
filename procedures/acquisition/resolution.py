"""Dropping the digits of a phasor that lie far below its noise, so that a capture takes little room.

It is done before anything is judged, and the store loses nothing more, so a replay is exact.
"""

import numpy as np
from numpy.typing import NDArray

STEPS_A_SIGMA = 8  # at least. Rounding then adds at most 1/768 to the noise's power
_BLOCK = 128  # outputs, over which the noise is read
_WINDOW = np.kaiser(_BLOCK, 14).astype(np.float32)  # so that a strong tone does not pass for noise
_FLAT_BINS = np.flatnonzero(np.abs(np.fft.fftfreq(_BLOCK)) < 0.3)  # inside the demodulator's band
_QUARTILE = np.log(4 / 3)  # of the power in a bin of noise, over its mean


def rounded(phasors: NDArray[np.complex64], most_v: NDArray[np.floating]) -> NDArray[np.complex64]:
    """Each trace, along the last axis, on a grid whose step is a power of two.

    The step is at most an eighth of the trace's noise where that is least, and at most `most_v`, which holds
    even if a wide-band signal is mistaken for noise. The grid is set off by half a step, so nothing becomes
    zero. A trace that is too short to show its noise, or is anywhere silent, is left as it is.
    """
    result = np.array(phasors, dtype=np.complex64, order="C")
    if result.shape[-1] < _BLOCK:
        return result
    limits_v = np.broadcast_to(most_v, result.shape[:-1]).ravel()
    for trace, limit_v in zip(result.reshape(-1, result.shape[-1]), limits_v, strict=True):
        coarsest_v = min(_least_noise_v(trace) / STEPS_A_SIGMA, float(limit_v))
        if coarsest_v > 0:
            step_v, parts = 2.0 ** np.floor(np.log2(coarsest_v)), trace.view(np.float32)
            parts[:] = (np.rint(parts / step_v - 0.5) + 0.5) * step_v  # in double precision, and with no bias
    return result


def _least_noise_v(trace: NDArray[np.complex64]) -> float:
    """The rms noise of one component in the quietest block, read from the quietest quarter of its spectrum.

    It errs low: the estimate for one block scatters, and is cut by a third to allow for that.
    """
    whole = trace[: trace.size // _BLOCK * _BLOCK].reshape(-1, _BLOCK)
    spectra = np.abs(np.fft.fft(np.vstack([whole, trace[-_BLOCK:]]) * _WINDOW)[:, _FLAT_BINS])
    quartile_v = float(np.sort(spectra)[:, _FLAT_BINS.size // 4].min())
    return quartile_v / float(np.sqrt(2 * _QUARTILE * (_WINDOW @ _WINDOW))) / 1.5
