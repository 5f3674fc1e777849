"""The demodulator's low-pass filter, as one pulse shape that is sampled at any rate.

The pulse is h(t) = Σ a_k·cos(2πkt/T) for |t| < T/2, with T = 1.59 / bandwidth. The a_k are the minimax
solution, by linear programming, for a gain within ±0.022 dB up to the bandwidth and the least gain from four
times the bandwidth, both for the continuous pulse and for the pulse sampled coarsely. So no filter has to be
designed at run time, and the response is the same at every rate.
"""

import math

import numpy as np
from numpy.typing import NDArray

# Just under eight output periods at the lowest output rate, five times the bandwidth.
_DURATION_X_BANDWIDTH = 1.59
_COSINE_TERMS = (
    1.0,
    2.00367851,
    1.934952803,
    1.381473763,
    0.52171264,
    0.072632519,
    0.001231174,
    5.42e-06,
    1.2069e-05,
    -7.138e-06,
)


def lowpass_taps(rate_hz: float, bandwidth_hz: float) -> NDArray[np.float64]:
    """Symmetric taps with a gain of exactly one at 0 Hz."""
    span = _DURATION_X_BANDWIDTH * rate_hz / bandwidth_hz
    count = math.ceil(span)
    angle = (np.arange(count) - (count - 1) / 2) * (2 * np.pi / span)
    # cos(kθ) is the k-th Chebyshev polynomial of cos θ.
    taps = np.asarray(np.polynomial.chebyshev.chebval(np.cos(angle), _COSINE_TERMS), np.float64)
    taps /= taps.sum()
    return taps


def polyphase_rows(taps: NDArray[np.float64], decimation: int) -> NDArray[np.float64]:
    """The taps as [phases, decimation], oldest sample first, with zeros in front to fill the first row."""
    return np.pad(taps, (-len(taps) % decimation, 0)).reshape(-1, decimation)
