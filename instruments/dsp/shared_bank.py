"""A bank of decimating band-pass filters for tones that lie near each other.

Over one row of samples, all their filters are combinations of a few shapes. So one product projects the samples on
those shapes for every tone at once. An output depends on the projections of its last few rows, which lie end to end
in memory: reading them as overlapping rows lets a second product give the outputs directly.
"""

from bisect import bisect_left

import numpy as np
from numpy.lib.stride_tricks import as_strided
from numpy.typing import NDArray

from instruments.dsp.matrix_bank import STAGING_ERROR

_TONES = range(4, 16)  # with fewer it gains nothing, and with more the FFT is as quick
_MOST_DECIMATION = 400  # beyond this the shapes take longer to find than they are worth
# About this many shapes are needed beyond those that the tones' spread accounts for.
_SPARE_SHAPES = 12
# It measures faster only if it needs at most this share of the other bank's multiplications.
_WORTH = 0.82
_CHUNK_FLOATS = 250_000


def if_cheaper(
    lowpass: NDArray[np.float64], cycles_per_sample: NDArray[np.float64], other_cost: float
) -> "SharedBank | None":
    """None unless it beats a bank that takes `other_cost` multiplications for each sample."""
    (phases, decimation), tones = lowpass.shape, len(cycles_per_sample)
    most_shapes = _WORTH * other_cost / (1 + 2 * tones * phases / decimation)
    likely = min(2 * np.ptp(cycles_per_sample) * decimation + _SPARE_SHAPES, decimation)
    if decimation > _MOST_DECIMATION or tones not in _TONES or likely > most_shapes + 2:
        return None
    bank = SharedBank(lowpass, cycles_per_sample)
    return bank if bank.rank <= most_shapes else None


class SharedBank:
    """The filters for `lowpass` [phases, decimation], moved up to each of `cycles_per_sample`."""

    def __init__(self, lowpass: NDArray[np.float64], cycles_per_sample: NDArray[np.float64]) -> None:
        self._phases, decimation = lowpass.shape
        # Time counts from the start of the newest row, where the oscillator's phase is taken.
        samples = np.arange(lowpass.size) - (lowpass.size - decimation)
        filters = np.exp(-2j * np.pi * np.outer(cycles_per_sample, samples)) * lowpass.ravel()
        cut = np.stack([filters.real, filters.imag], axis=1).reshape(-1, decimation)
        shapes = np.linalg.svd(cut, full_matrices=False).Vh
        amounts = cut @ shapes.T

        def is_enough(rank: int) -> bool:
            left = (cut - amounts[:, :rank] @ shapes[:rank]).reshape(len(filters), 2, -1)
            response = np.fft.fft(left[:, 0] + 1j * left[:, 1], 4 * lowpass.size)
            return bool(np.abs(response).max() <= STAGING_ERROR * lowpass.sum())

        self.rank = bisect_left(range(len(shapes)), True, key=is_enough)
        self._shapes = np.ascontiguousarray(shapes[: self.rank].T, np.float32)
        weights = amounts[:, : self.rank].reshape(2 * len(filters), -1)
        self._weights = np.ascontiguousarray(weights.T, np.float32)
        self.chunk_rows = _CHUNK_FLOATS // (decimation + self.rank)

    def convolve(self, rows: NDArray[np.float32]) -> NDArray[np.complex64]:
        """All that [count, decimation] samples add to the outputs: [tones, count + phases - 1]."""
        phases, (span, planes) = self._phases, self._weights.shape
        count = len(rows) + phases - 1
        groups = -(-count // phases)
        projections = np.empty(((groups + 1) * phases - 1, self.rank), np.float32)
        projections[: phases - 1] = projections[count:] = 0
        np.matmul(rows, self._shapes, out=projections[phases - 1 : count])
        # BLAS takes no rows that overlap. Every `phases`-th output's do not, so each such set is one product.
        row, item = projections.strides
        windows = as_strided(projections, (phases, groups, span), (row, phases * row, item))
        outputs = np.empty((groups, phases, planes), np.float32)
        np.matmul(windows, self._weights, out=outputs.swapaxes(0, 1))
        return outputs.reshape(-1, planes).view(np.complex64).T[:, :count]
