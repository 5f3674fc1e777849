"""Local oscillators whose phase is exact however long the stream runs."""

from collections.abc import Sequence
from fractions import Fraction

import numpy as np
from numpy.typing import NDArray

_TABLE_OUTPUTS = 2048


class Oscillators:
    """e^{-j2πft} for each tone, at the output rate.

    A float is a ratio of integers, so the turns made by output k are one too. They are reduced to under one
    turn in integers before anything is rounded, and no error is carried from one output to the next.
    """

    def __init__(self, tones_hz: Sequence[float], rate_hz: float, decimation: int) -> None:
        steps = [Fraction(tone) * decimation / Fraction(rate_hz) % 1 for tone in tones_hz]
        self._steps = [step.as_integer_ratio() for step in steps]
        turns = np.outer([float(step) for step in steps], np.arange(_TABLE_OUTPUTS))
        self._table = np.exp(-2j * np.pi * (turns % 1)).astype(np.complex64)

    def mix(self, outputs: NDArray[np.complex64], first: int) -> None:
        """Turn [channels, tones, outputs] in place; `first` is the first output's index in the stream."""
        for start in range(0, outputs.shape[-1], _TABLE_OUTPUTS):
            part = outputs[..., start : start + _TABLE_OUTPUTS]
            turns = np.array([(first + start) * top % bottom / bottom for top, bottom in self._steps])
            origin = np.exp(-2j * np.pi * turns).astype(np.complex64)
            part *= origin[:, None] * self._table[:, : part.shape[-1]]
