"""Exact compression of sampled traces that lie on a grid: rounded phasors, an encoder's positions, logic lines.

Each trace becomes whole numbers, then differences of the order that makes them smallest, then planes of bytes,
which are deflated.
"""

import math
import zlib
from typing import Any

import numpy as np
from numpy.typing import NDArray

_ORDER_MAX = 5
_BITS = 40  # of a trace's largest value, which leaves room for its differences
_PER_UNIT = 1e9  # the grid of double-precision values: nanometres, for positions
_SIZE_MAX = 2**27  # values; a larger array is stored as it is
_DAMAGED = "it is not a whole capture file"
_TYPES = ("complex64", "float64", "uint8")

Recipe = dict[str, Any]  # JSON: `dtype`, `shape`, and for each trace [scale, first, step, order, planes]


def encode(array: NDArray[Any]) -> tuple[Recipe, bytes] | None:
    """None unless `decode` would give back every bit."""
    if (
        array.dtype not in _TYPES
        or array.ndim == 0
        or not 2 <= array.size <= _SIZE_MAX
        or not np.isfinite(array).all()
    ):
        return None
    deflater = zlib.compressobj(strategy=zlib.Z_RLE)
    traces: list[list[float]] = []
    parts: list[bytes] = []
    for trace in _traces(array):
        peak = float(np.abs(trace).max())
        scale = {4: 2.0 ** (_BITS - math.frexp(max(peak, 1e-50))[1]), 8: _PER_UNIT, 1: 1.0}[trace.itemsize]
        if peak * scale > 2.0**52:
            return None
        whole = np.rint(trace * np.float64(scale)).astype(np.int64)
        if (whole / scale).astype(trace.dtype).tobytes() != trace.tobytes():
            return None
        rises = np.diff(whole)
        step = int(np.gcd.reduce(rises)) or 1
        order, residue = _smallest(rises // step)
        folded = ((residue << 1) ^ (residue >> 63)).astype("<u8")  # 0, -1, 1, -2 become 0, 1, 2, 3
        planes = (int(folded.max(initial=0)).bit_length() + 7) // 8
        for plane in folded.view(np.uint8).reshape(-1, 8).T[:planes]:
            parts += deflater.compress(plane.tobytes()), deflater.flush(zlib.Z_BLOCK)
        traces.append([scale, int(whole[0]), step, order, planes])
    recipe = {"dtype": array.dtype.name, "shape": array.shape, "traces": traces}
    return recipe, b"".join([*parts, deflater.flush()])


def decode(recipe: Recipe, data: bytes) -> NDArray[Any]:
    """Raises `ValueError` or `zlib.error` if the two do not belong together."""
    if recipe["dtype"] not in _TYPES or math.prod(recipe["shape"]) > _SIZE_MAX:
        raise ValueError(_DAMAGED)
    array = np.empty(recipe["shape"], recipe["dtype"])
    count = array.shape[-1] - 1
    expected = count * sum(planes for *_, planes in recipe["traces"])
    left = np.frombuffer(zlib.decompressobj().decompress(data, expected + 1), np.uint8)
    if left.size != expected or len(recipe["traces"]) != len(_traces(array)):
        raise ValueError(_DAMAGED)
    for trace, (scale, first, step, order, planes) in zip(_traces(array), recipe["traces"], strict=True):
        octets = np.zeros((count, 8), np.uint8)
        octets[:, :planes], left = left[: planes * count].reshape(planes, count).T, left[planes * count :]
        folded = octets.view("<i8").ravel()
        rises = (folded >> 1) ^ -(folded & 1)
        for _ in range(min(order, _ORDER_MAX) - 1):
            rises = np.cumsum(rises)
        trace[:] = np.cumsum(np.concatenate([[first], rises * step])) / scale
    return array


def _traces(array: NDArray[Any]) -> list[NDArray[Any]]:
    """The real series along the last axis. They are views, if the array is contiguous."""
    rows = array.reshape(-1, array.shape[-1])
    return [part for row in rows for part in ((row.real, row.imag) if array.dtype.kind == "c" else (row,))]


def _smallest(rises: NDArray[np.int64]) -> tuple[int, NDArray[np.int64]]:
    """From first differences, the order of difference that takes fewest bits, and those differences."""

    def bits(values: NDArray[np.int64]) -> float:
        return float(np.log2(1 + np.abs(values[::7]), dtype=np.float32).sum())

    order, cost = 1, bits(rises)
    while order < _ORDER_MAX:
        further = rises.copy()
        further[1:] -= rises[:-1]
        if (less := bits(further)) >= cost:
            break
        order, cost, rises = order + 1, less, further
    return order, rises
