"""Start-stop frames: a start bit of 0, eight data bits with the lowest first, and a stop bit of 1."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

FRAME_BITS = 10


def framed(payload: bytes, idle_bits: int = 0) -> NDArray[np.uint8]:
    """A frame for each byte, then the line at rest, which is 1."""
    data = np.unpackbits(np.frombuffer(payload, np.uint8)[:, None], axis=1, bitorder="little")
    frames = np.pad(data, ((0, 0), (1, 1)), constant_values=((0, 0), (0, 1)))
    return np.concatenate([frames.ravel(), np.ones(idle_bits, np.uint8)])


def unframed(bits: ArrayLike) -> dict[int, int | None]:
    """Each whole frame's byte by the index of its start bit; None where the stop bit is missing.

    The bits must begin between frames. After a framing error the next start bit is the first 0 to follow a 1.
    """
    line = np.asarray(bits, dtype=np.uint8).tobytes()
    frames: dict[int, int | None] = {}
    start = line.find(0)
    while 0 <= start <= len(line) - FRAME_BITS:
        *data, stop = line[start + 1 : start + FRAME_BITS]
        frames[start] = sum(bit << place for place, bit in enumerate(data)) if stop else None
        fall = line.find(b"\1\0", start + FRAME_BITS - 1)
        start = fall + 1 if fall >= 0 else -1
    return frames


def first_rest(bits: ArrayLike) -> int | None:
    """Where the line first rests for longer than any frame could make it: a place between frames."""
    index = np.asarray(bits, dtype=np.uint8).tobytes().find(b"\1" * FRAME_BITS)
    return None if index < 0 else index
