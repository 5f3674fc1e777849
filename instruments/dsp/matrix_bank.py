"""A bank of decimating band-pass filters, computed as float32 matrix products.

Samples are laid out in rows of one output period. A row adds to as many outputs as the filter has phases, so
one product gives every phase of every tone, and a sum along diagonals gives the outputs.

Long rows go through two stages. The low-pass pulse is so smooth that its pieces are all combinations of
three to six shapes. The first stage, the only one at the input rate, projects each piece of a row on those
shapes; the second combines the projections into the phases.

Every shape is even or odd about the middle of its piece, and so is its product with a cosine or a sine. With
several tones it pays to fold each piece into its even and odd halves first, which halves the first stage.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

# Below this row length the second stage costs more than the first one saves.
_SHORTEST_PIECE = 80
# More pieces than this would not lower the number of shapes any further.
_MOST_PIECES = 20
# Bound on the change that the two-stage form may make to the response, at any frequency: -94 dB.
STAGING_ERROR = 2e-5
# Folding takes about as long as this many multiplications for each sample.
_FOLDING_COST = 28
# Large enough to hide numpy's cost for each call, small enough to stay in the processor's cache.
_CHUNK_FLOATS = 1_000_000


def convenient_decimation(most: int) -> int:
    """`most`, or under 1 % less where that lets long rows be cut into pieces."""
    return most - most % _MOST_PIECES if most > 100 * _MOST_PIECES else most


class MatrixBank:
    """The filters for `lowpass` [phases, decimation], moved up to each of `cycles_per_sample`."""

    def __init__(self, lowpass: NDArray[np.float64], cycles_per_sample: NDArray[np.float64]) -> None:
        self._phases, decimation = lowpass.shape
        self._tones = len(cycles_per_sample)
        self._first_stage: _FirstStage | None = None
        floats_per_row = decimation + 2 * self._tones * self._phases
        # Time counts from the start of the newest row, where the oscillator's phase is taken.
        samples = np.arange(lowpass.size) - (lowpass.size - decimation)
        if decimation < _SHORTEST_PIECE:
            weights = _mixer(cycles_per_sample, samples).reshape(-1, *lowpass.shape) * lowpass
        else:
            self._first_stage = _FirstStage(lowpass, cycles_per_sample)
            weights = self._first_stage.second_stage(samples, cycles_per_sample)
            floats_per_row += self._first_stage.floats_per_row
        newest_first = weights[:, ::-1]
        planes = np.stack([newest_first.real, newest_first.imag], axis=1, dtype=np.float32)
        self._weights = planes.reshape(self._tones, 2 * self._phases, -1)
        first = self._first_stage.cost if self._first_stage else 0
        self.cost = first + self._weights.size / decimation  # in multiplications for each sample
        # Products of a few rows are slow, so the cache gives way unless the rows are huge.
        self.chunk_rows = max(_CHUNK_FLOATS // floats_per_row, min(64, 2_000_000 // decimation), 1)

    def convolve(self, rows: NDArray[np.float32]) -> NDArray[np.complex64]:
        """All that [count, decimation] samples add to the outputs: [tones, count + phases - 1]."""
        count, tones, phases = len(rows), self._tones, self._phases
        width = count + phases
        store = np.empty((2 * tones * phases, width), np.float32)
        store[:, count:] = 0
        products = store[:, :count]
        if self._first_stage is None:
            np.matmul(self._weights.reshape(len(store), -1), rows.T, out=products)
        else:
            np.matmul(self._weights, self._first_stage.project(rows), out=products.reshape(tones, -1, count))
        # Reading lines one element short delays each phase by one output more than the last.
        diagonals = store.reshape(2 * tones, -1)[:, :-phases].reshape(tones, 2, phases, width - 1)
        planes = np.ones(phases, np.float32) @ diagonals
        outputs = np.empty((tones, width - 1), np.complex64)
        outputs.real, outputs.imag = planes[:, 0], planes[:, 1]
        return outputs


class _FirstStage:
    """Projects each piece of a row on the pulse's shapes, multiplied by each tone's cosine and sine."""

    def __init__(self, lowpass: NDArray[np.float64], cycles_per_sample: NDArray[np.float64]) -> None:
        self._phases, decimation = lowpass.shape
        most = min(_MOST_PIECES, decimation // _SHORTEST_PIECE)
        self._pieces = max(count for count in range(1, most + 1) if decimation % count == 0)
        self._tones, length = len(cycles_per_sample), decimation // self._pieces
        shapes, self._is_even, self._amounts = _shapes(lowpass.reshape(-1, length))

        mixed = (_mixer(cycles_per_sample, np.arange(length) - (length - 1) / 2)[:, None] * shapes).swapaxes(
            0, 1
        )
        is_even = self._is_even[:, None, None]
        even, odd = np.where(is_even, mixed.real, mixed.imag), np.where(is_even, mixed.imag, mixed.real)
        # [tones, shapes, even or odd, samples]
        matrix = np.stack([even, odd], axis=2, dtype=np.float32).swapaxes(0, 1).reshape(-1, 2, length)
        self._folds = len(matrix) > _FOLDING_COST
        self.cost = len(matrix) + min(len(matrix), _FOLDING_COST)
        self.floats_per_row = 2 * len(matrix) * self._pieces + self._folds * decimation
        if self._folds:
            # The middle sample of an odd length lies in both halves.
            matrix[..., length // 2] /= 1 + length % 2
            self._matrix = matrix[..., : (length + 1) // 2].swapaxes(0, 1)[:, None].copy()
        else:
            self._matrix = np.asfortranarray(matrix.reshape(-1, length))

    def second_stage(
        self, samples: NDArray[np.int_], cycles_per_sample: NDArray[np.float64]
    ) -> NDArray[np.complex128]:
        """The weight of each projection in each phase: [tones, phases, projections]."""
        middles = samples.reshape(len(self._amounts), -1).mean(axis=1)
        mixed = _mixer(cycles_per_sample, middles)[:, :, None] * self._amounts
        # An even shape's even projection is the real part; an odd shape's is the imaginary part.
        weights = mixed[..., None] * np.where(self._is_even[:, None], [1, 1j], [1j, 1])
        by_piece = weights.reshape(self._tones, self._phases, self._pieces, -1)
        return by_piece.swapaxes(2, 3).reshape(self._tones, self._phases, -1)

    def project(self, rows: NDArray[np.float32]) -> NDArray[np.float32]:
        """[count, decimation] samples to [tones, projections, count]."""
        count = len(rows)
        if self._pieces == 1 and not self._folds:
            # AVX-512 kernels run a thin product quicker this way round.
            return (rows @ self._matrix.T).T.reshape(self._tones, -1, count)
        pieces = rows.reshape(count, self._pieces, -1).swapaxes(0, 1)
        projections = np.empty((self._tones * len(self._is_even), 2, self._pieces, count), np.float32)
        if self._folds:
            half = self._matrix.shape[-1]
            halves = np.empty((3, self._pieces, count, half), np.float32)
            even, odd, mirrored = halves
            # Copying first is quicker: numpy adds contiguous arrays in vector registers.
            odd[:], mirrored[:] = pieces[..., :half], pieces[..., : -half - 1 : -1]
            np.add(odd, mirrored, out=even)
            odd -= mirrored
            np.matmul(self._matrix, halves[:2].swapaxes(2, 3), out=projections.transpose(1, 2, 0, 3))
        else:
            by_piece = projections.reshape(-1, self._pieces, count).swapaxes(0, 1)
            np.matmul(self._matrix, pieces.swapaxes(1, 2), out=by_piece)
        return projections.reshape(self._tones, -1, count)


def _mixer(cycles_per_sample: NDArray[np.float64], samples: NDArray[Any]) -> NDArray[np.complex128]:
    return np.exp(-2j * np.pi * np.outer(cycles_per_sample, samples))


def _shapes(cut: NDArray[np.float64]) -> tuple[NDArray[np.float64], NDArray[np.bool_], NDArray[np.float64]]:
    """The fewest shapes that make up the rows of `cut`, whether each is even, and its amount in each row."""
    even = np.linalg.svd(cut + cut[:, ::-1], full_matrices=False)
    odd = np.linalg.svd(cut - cut[:, ::-1], full_matrices=False)
    strongest = np.argsort(-np.r_[even.S, odd.S])
    shapes = np.r_[even.Vh, odd.Vh][strongest]
    amounts = cut @ shapes.T
    rank = 1
    while np.abs(cut - amounts[:, :rank] @ shapes[:rank]).sum() > STAGING_ERROR * cut.sum():
        rank += 1
    return shapes[:rank], strongest[:rank] < len(even.S), amounts[:, :rank]
