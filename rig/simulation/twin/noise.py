"""Gaussian noise for the twin's converters, of which a run needs several hundred million samples."""

from functools import cache
from statistics import NormalDist

import numpy as np
from numpy.typing import NDArray

_LEVELS = 2**16
_CHUNK = 2**15  # samples, so that the indices stay in the processor's cache


@cache
def _quantiles() -> NDArray[np.float32]:
    """Equally likely values of a normal variable, scaled to a variance of exactly 1."""
    upper = np.array(list(map(NormalDist().inv_cdf, (np.arange(_LEVELS / 2, _LEVELS) + 0.5) / _LEVELS)))
    return np.asarray(np.concatenate([-upper[::-1], upper]) / np.sqrt(np.mean(upper**2)), dtype=np.float32)


class Noise:
    """Independent unit-variance samples: each is the quantile that 16 fresh random bits choose.

    That is seven times as fast as `standard_normal`. One sample never passes 4.3 standard deviations, but a
    phasor is the sum of dozens, so its tails are a normal distribution's.
    """

    def __init__(self, generator: np.random.Generator) -> None:
        self._bits = generator.bit_generator

    def take(self, *shape: int) -> NDArray[np.float32]:
        samples = np.empty(shape, dtype=np.float32)
        flat, quantiles = samples.reshape(-1), _quantiles()
        for first in range(0, flat.size, _CHUNK):
            part = flat[first : first + _CHUNK]
            choices = self._bits.random_raw((part.size + 3) // 4).view(np.uint16)
            quantiles.take(choices[: part.size], out=part, mode="wrap")  # which skips a check and a copy
        return samples
