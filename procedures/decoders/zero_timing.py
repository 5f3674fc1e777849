"""Time one zero of the in-phase part, with no drawing and at an unknown speed.

The transition's width is read from the capture and sets the window. The curve fitted there has even terms
as well as odd ones, because unequal neighbours, a fade or acceleration make it lopsided. The window narrows
until the fit explains the samples. Everything is counted in outputs; output k spans k to k + 1.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import NDArray

_BINS_A_SIDE = 16
_NARROWEST = 5
_NARROWING = 0.75
_WINDOW_PER_WIDTH = 1.0
_BEND = 1.2
# Powers of tanh(_BEND * offset / window): those fitted, then one that shows whether they were enough.
_POWERS = (0, 1, 2, 3, 5, 4)
# Misfits too small to matter, as shares of the swing across the window. An odd one hardly moves the zero.
_EVEN_FLOOR = 5e-5
_ODD_FLOOR = 5e-3


@dataclass(frozen=True)
class Zero:
    at: float
    uncertainty: float


def time_zero(sums: NDArray[np.complex128], guess: int, reach: int, density: float) -> Zero | None:
    """The zero near output ``guess``, or None if the signal does not pass cleanly through one.

    ``sums[k]`` is the sum of the first k phasors. No more than ``reach`` outputs on each side are used.
    """
    reach = min(reach, guess, len(sums) - 1 - guess)
    if reach < _NARROWEST:
        return None
    window = max(_NARROWEST, _WINDOW_PER_WIDTH * _width(sums, guess, reach, density))
    while True:
        narrowest = window * _NARROWING < _NARROWEST
        zero, fits = _fit(sums, guess, window, density)
        if zero is not None and abs(zero.at - guess) > max(1, window / 40):
            zero, fits = _fit(sums, round(zero.at), window, density)
        if zero is not None:
            if fits or narrowest:
                return zero
            guess = round(zero.at)
        if narrowest:
            return None
        window *= _NARROWING


def _width(sums: NDArray[np.complex128], centre: int, reach: int, density: float) -> float:
    """The half-width h at which the contrast between the two sides, over √h, is greatest.

    The contrast grows as h on the slope and stops growing on the plateau, whatever their levels.
    """
    halves = np.rint(np.geomspace(_NARROWEST, reach, 2 + int(12 * np.log(reach / _NARROWEST)))).astype(int)
    contrast = np.abs(sums[centre + halves] + sums[centre - halves] - 2 * sums[centre]) / (2 * halves)
    merit = (contrast - 4 * np.sqrt(density / (2 * halves))) / np.sqrt(halves)
    return float(halves[np.argmax(merit)])


@cache
def _design(side: int) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """An orthonormal basis over 2 × ``side`` bins, and the map from its weights to the fitted powers'."""
    bent = np.tanh(_BEND * (np.arange(-side, side) + 0.5) / side)
    basis, triangle = np.linalg.qr(bent[:, None] ** np.array(_POWERS))
    return basis, np.linalg.inv(triangle[:-1, :-1])


def _fit(
    sums: NDArray[np.complex128], centre: int, window: float, density: float
) -> tuple[Zero | None, bool]:
    """The fitted curve's zero, if it has a clear one, and whether the curve explains the samples."""
    window = min(window, centre, len(sums) - 1 - centre)
    if window < _NARROWEST:
        return None, False
    size = max(1, int(window / _BINS_A_SIDE))
    side = int(window / size)
    bins = np.diff(sums[centre - side * size : centre + side * size + 1 : size]) / size
    chord = bins[side:].mean() - bins[:side].mean()
    if chord == 0:
        return None, False
    swing = abs(chord)
    in_phase = (bins * np.conj(chord)).real / swing
    basis, to_powers = _design(side)
    weights = basis.T @ in_phase
    c0, c1, c2, c3, c5 = to_powers @ weights[:-1]

    variance = density / size + (_EVEN_FLOOR * swing) ** 2
    if c1 < 5 * np.sqrt(variance) * np.linalg.norm(to_powers[1]) or abs(c0) > 0.3 * c1:
        return None, False
    root = -c0 / c1
    for _ in range(3):
        slope = c1 + root * (2 * c2 + root * (3 * c3 + 5 * c5 * root**2))
        if slope < c1 / 4 or abs(root) > 0.5:
            return None, False
        root -= (c0 + root * (c1 + root * (c2 + root * (c3 + c5 * root**2)))) / slope
    if abs(root) > 0.5:
        return None, False

    left = in_phase - basis @ weights
    spare = side - 3
    even = np.sum((left + left[::-1]) ** 2) / 4 / spare
    odd = np.sum((left - left[::-1]) ** 2) / 4 / spare
    chance = 1 + 5 * np.sqrt(2 / spare)
    fits = (
        weights[-1] ** 2 < 12 * variance
        and even < chance * variance
        and odd < chance * variance + (_ODD_FLOOR * swing) ** 2
    )
    if not fits:
        variance = max(variance, even, weights[-1] ** 2)
    outputs_per_unit = side * size / _BEND
    spread = np.sqrt(variance) * np.linalg.norm(to_powers[0]) / slope
    return Zero(float(centre + np.arctanh(root) * outputs_per_unit), float(spread * outputs_per_unit)), fits
