"""Gaussian noise for the twin's converters, drawn ahead of need on another core."""

import math
from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np
from numpy.typing import NDArray

_BATCH = 2**20


class Noise:
    """Unit-variance samples, in the very order in which the generator would give them if asked directly."""

    def __init__(self, generator: np.random.Generator) -> None:
        self._generator = generator
        self._thread = ThreadPoolExecutor(1, "twin noise")
        self._left = np.empty(0, dtype=np.float32)
        self._next = self._draw()

    def take(self, *shape: int) -> NDArray[np.float32]:
        """The caller may overwrite the array: no sample is given out twice."""
        count = math.prod(shape)
        parts = [self._left[:count]]
        self._left = self._left[count:]
        while (missing := count - sum(part.size for part in parts)) > 0:
            batch, self._next = self._next.result(), self._draw()
            parts.append(batch[:missing])
            self._left = batch[missing:]
        return (parts[0] if len(parts) == 1 else np.concatenate(parts)).reshape(shape)

    def _draw(self) -> Future[NDArray[np.float32]]:
        return self._thread.submit(lambda: self._generator.standard_normal(_BATCH, dtype=np.float32))
