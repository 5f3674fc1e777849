"""A bank of decimating band-pass filters, computed by overlap-add FFT: nearly free for each further tone.

One real FFT of a frame serves every tone. Each takes the bins within one output rate of itself, weights
them by its filter and folds them in half, which decimates; a short inverse FFT gives its outputs. The bins
left out lie in the stop band, 94 dB down or more.
"""

import numpy as np
from numpy.typing import NDArray

_FRAME_ROWS = 64
# SciPy transforms several frames at once in vector registers; fewer than this are slow.
_FEWEST_FRAMES = 4
_CHUNK_FLOATS = 640_000


def suits(decimation: int, tones: int) -> bool:
    """Whether the FFT measures faster than matrix products, given a long block."""
    smooth = 30**9 % decimation == 0
    return tones >= 16 and 20 <= decimation <= 400 and smooth


class SpectralBank:
    """The filters for `lowpass` [phases, decimation], moved up to each of `cycles_per_sample`."""

    def __init__(self, lowpass: NDArray[np.float64], cycles_per_sample: NDArray[np.float64]) -> None:
        phases, decimation = lowpass.shape
        self._overlap = phases - 1
        self._hop = _FRAME_ROWS - self._overlap
        size = _FRAME_ROWS * decimation
        floats_per_frame = size + 2 * _FRAME_ROWS * len(cycles_per_sample)
        batches = max(_CHUNK_FLOATS // floats_per_frame // _FEWEST_FRAMES, 1)
        self.fewest_rows = self._hop * _FEWEST_FRAMES
        self.chunk_rows = self.fewest_rows * batches

        # The window of bins is centred on the tone, then rolled so that each bin sits where it aliases to.
        lowest = np.rint(cycles_per_sample * size).astype(np.intp)[:, None] - _FRAME_ROWS
        bins = (lowest + (np.arange(2 * _FRAME_ROWS) - lowest) % (2 * _FRAME_ROWS)) % size
        # A real signal's upper bins are the conjugates of its lower ones.
        self._mirrored = np.nonzero(bins > size // 2)
        self._bins = np.minimum(bins, size - bins)
        samples = np.arange(lowpass.size) - (lowpass.size - decimation)
        self._gains = np.empty(bins.shape, np.complex64)
        for tone, cycles in enumerate(cycles_per_sample):
            impulse = np.zeros(size, np.complex128)
            impulse[-samples] = lowpass.ravel() * np.exp(-2j * np.pi * cycles * samples)
            self._gains[tone] = np.fft.fft(impulse)[bins[tone]] / decimation

    def convolve(self, rows: NDArray[np.float32]) -> NDArray[np.complex64]:
        """All that [count, decimation] samples add to the outputs: [tones, count + phases - 1]."""
        import scipy.fft  # numpy's float32 FFT is several times slower, but this import is slow too

        (count, decimation), hop, tones = rows.shape, self._hop, len(self._bins)
        whole, rest = divmod(count, hop)
        frames = np.empty((whole + (rest > 0), _FRAME_ROWS, decimation), np.float32)
        frames[:whole, :hop] = rows[: whole * hop].reshape(whole, hop, decimation)
        frames[:whole, hop:] = 0
        frames[whole:, :rest] = rows[whole * hop :]
        frames[whole:, rest:] = 0
        near = np.take(scipy.fft.rfft(frames.reshape(len(frames), -1)), self._bins, axis=1)
        near.imag[:, *self._mirrored] *= -1
        near *= self._gains
        folded = near[..., :_FRAME_ROWS] + near[..., _FRAME_ROWS:]
        parts = scipy.fft.ifft(folded, overwrite_x=True).transpose(1, 0, 2)
        outputs = np.zeros((tones, len(frames) + 1, hop), np.complex64)
        outputs[:, :-1] = parts[..., :hop]
        outputs[:, 1:, : self._overlap] += parts[..., hop:]
        return outputs.reshape(tones, -1)[:, : count + self._overlap]
