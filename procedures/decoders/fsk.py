"""Block numbers from continuous-phase FSK, in which each bit turns the phase by ±180°."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fixtures.physics.field import Floats
from fixtures.systems.block.drawing import CRC_POLYNOMIAL, FRAME_BITS, SYNC

_STEPS = 5  # trial timings in a bit
_SYNC_BITS = 8


@dataclass(frozen=True, eq=False)
class Frames:
    """The frames whose checksum holds, in time order."""

    ends_s: Floats
    numbers: NDArray[np.int64]

    def of(self, number: int) -> Floats:
        return np.asarray(self.ends_s[self.numbers == number])


def read_frames(time_s: Floats, phasors: NDArray[np.complex128], baud: float, squelch_v: float) -> Frames:
    """Find every frame by its sync word, at any timing. The phasors must come at least 4 to a bit.

    A bit counts only if the signal is above the squelch and turns through 90° to 270°. So noise, a plain
    carrier, or two transmitters of like strength give no frames.
    """
    grid_s = np.arange(time_s[0], time_s[-1], 1 / (baud * _STEPS))
    steps_rad = np.angle(phasors[1:] * phasors[:-1].conj())
    half_turns = np.interp(grid_s, time_s, np.concatenate([[0.0], np.cumsum(steps_rad)])) / np.pi
    turned = half_turns[_STEPS:] - half_turns[:-_STEPS]
    loud = np.interp(grid_s[:-_STEPS] + 0.5 / baud, time_s, np.abs(phasors)) > squelch_v
    error = np.where(loud, np.abs(np.abs(turned) - 1), np.inf)

    starts = np.arange(turned.size - (FRAME_BITS - 1) * _STEPS)
    for place in range(_SYNC_BITS):
        at = starts + place * _STEPS
        starts = starts[(error[at] < 0.5) & ((turned[at] > 0) == SYNC >> (_SYNC_BITS - 1 - place) & 1)]
    bits = starts[:, None] + _STEPS * np.arange(FRAME_BITS)
    words = (turned[bits] > 0) @ (1 << np.arange(FRAME_BITS - 1, -1, -1))
    good = (error[bits] < 0.5).all(axis=1) & (_remainder(words & 0xFF) == 0)
    starts, words, misfit = starts[good], words[good], error[bits[good]].sum(axis=1)

    # Neighbouring timings read the same frame: keep the one that fits best.
    frame = np.cumsum(np.diff(starts, prepend=-2 * _STEPS) > _STEPS)
    order = np.lexsort((misfit, frame))
    best = order[np.diff(frame[order], prepend=0) > 0]
    return Frames(grid_s[starts[best]] + FRAME_BITS / baud, words[best] >> 4 & 0xF)


def _remainder(payloads: NDArray[np.int64]) -> NDArray[np.int64]:
    """Long division by the polynomial. Presetting the register is the same as inverting the number."""
    rest = payloads ^ 0xF0
    for shift in (3, 2, 1, 0):
        rest ^= (rest >> (shift + 4) & 1) * (CRC_POLYNOMIAL << shift)
    return rest
