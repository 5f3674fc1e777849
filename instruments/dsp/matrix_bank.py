"""A bank of decimating band-pass filters, computed as float32 matrix products.

Samples are laid out in rows of one output period. A row adds to as many outputs as the filter has phases, so
one product gives every phase of every tone, and a sum along diagonals gives the outputs.

Long rows go through two stages. The low-pass pulse is so smooth that its pieces are all combinations of
three to six shapes. The first stage, the only one at the input rate, projects each piece of a row on those
shapes; the second combines the projections into the phases.
"""

import numpy as np
from numpy.typing import NDArray

# Below this row length the second stage costs more than the first one saves.
_SHORTEST_PIECE = 80
# More pieces than this would not lower the number of shapes any further.
_MOST_PIECES = 20
# Bound on the change that the two-stage form may make to the response, at any frequency: -94 dB.
_STAGING_ERROR = 2e-5
# A chunk and its intermediate results stay in a core's level 2 cache.
_CHUNK_FLOATS = 160_000


class MatrixBank:
    """The filters for `lowpass` [phases, decimation], moved up to each of `cycles_per_sample`."""

    def __init__(self, lowpass: NDArray[np.float64], cycles_per_sample: NDArray[np.float64]) -> None:
        self._phases, decimation = lowpass.shape
        self._tones = len(cycles_per_sample)
        self._shapes: NDArray[np.float32] | None = None
        if decimation < _SHORTEST_PIECE:
            mixer = _mixer(cycles_per_sample, np.arange(lowpass.size) - (lowpass.size - decimation))
            self._weights = _planes(mixer.reshape(-1, *lowpass.shape) * lowpass).reshape(-1, decimation)
            floats_per_row = decimation + len(self._weights)
        else:
            most = min(_MOST_PIECES, decimation // _SHORTEST_PIECE)
            self._pieces = max(count for count in range(1, most + 1) if decimation % count == 0)
            self._shapes, self._weights = _two_stages(lowpass, self._pieces, cycles_per_sample)
            floats_per_row = decimation + len(self._shapes) * self._pieces + 2 * self._tones * self._phases
        # Products of a few rows are slow, so the cache gives way unless the rows are huge.
        self.chunk_rows = max(_CHUNK_FLOATS // floats_per_row, min(64, 2_000_000 // decimation), 1)

    def convolve(self, rows: NDArray[np.float32]) -> NDArray[np.complex64]:
        """All that [count, decimation] samples add to the outputs: [tones, count + phases - 1]."""
        count, tones, phases = len(rows), self._tones, self._phases
        width = count + phases
        store = np.empty((2 * tones * phases, width), np.float32)
        store[:, count:] = 0
        products = store[:, :count]
        if self._shapes is None:
            np.matmul(self._weights, rows.T, out=products)
        else:
            projections = np.empty((len(self._shapes), self._pieces, count), np.float32)
            pieces = rows.reshape(count, self._pieces, -1).transpose(1, 2, 0)
            np.matmul(self._shapes, pieces, out=projections.transpose(1, 0, 2))
            np.matmul(
                self._weights, projections.reshape(tones, -1, count), out=products.reshape(tones, -1, count)
            )
        # Reading lines one element short delays each phase by one output more than the last.
        diagonals = store.reshape(2 * tones, -1)[:, :-phases].reshape(tones, 2, phases, width - 1)
        planes = diagonals.sum(axis=2)
        outputs = np.empty((tones, width - 1), np.complex64)
        outputs.real, outputs.imag = planes[:, 0], planes[:, 1]
        return outputs


def _mixer(cycles_per_sample: NDArray[np.float64], samples: NDArray[np.int_]) -> NDArray[np.complex128]:
    return np.exp(-2j * np.pi * np.outer(cycles_per_sample, samples))


def _planes(weights: NDArray[np.complex128]) -> NDArray[np.float32]:
    """Complex [tones, phases, n] as real [tones, 2, phases, n], newest phase first."""
    return np.stack([weights.real[:, ::-1], weights.imag[:, ::-1]], axis=1, dtype=np.float32)


def _two_stages(
    lowpass: NDArray[np.float64], pieces: int, cycles_per_sample: NDArray[np.float64]
) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
    """The first stage's matrix, shared by all pieces, and the second stage's matrix for each tone."""
    phases, decimation = lowpass.shape
    tones, length = len(cycles_per_sample), decimation // pieces
    cut = lowpass.reshape(-1, length)
    shapes = np.linalg.svd(cut, full_matrices=False).Vh
    amounts = cut @ shapes.T
    rank = 1
    while np.abs(cut - amounts[:, :rank] @ shapes[:rank]).sum() > _STAGING_ERROR * cut.sum():
        rank += 1

    first = _mixer(cycles_per_sample, np.arange(length))[:, None] * shapes[:rank]
    starts = np.arange(len(cut)) * length - (lowpass.size - decimation)
    mixed = _mixer(cycles_per_sample, starts)[:, :, None] * amounts[:, :rank]
    second = mixed.reshape(tones, phases, pieces, rank).swapaxes(2, 3).reshape(tones, phases, -1)
    return (
        np.stack([first.real, first.imag], axis=1, dtype=np.float32).reshape(-1, length),
        _planes(np.concatenate([second, 1j * second], axis=2)).reshape(tones, 2 * phases, -1),
    )
