"""Time one zero of the in-phase part, with no drawing and at an unknown speed.

The transition's width is read from the capture and sets the window. The samples there are folded about a
trial zero. Their odd half gives the transition's shape s(u). Their even half holds the zero's offset, mixed
with whatever makes the curve lopsided: unequal neighbours, a fade, a pitched coil, acceleration. The even
half is fitted by ever more cautious models, until one explains it. Everything is counted in outputs, and
output k spans k to k + 1.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from enum import Enum, auto
from functools import cache

import numpy as np
from numpy.typing import NDArray

_BINS_A_SIDE = 20
_NARROWEST = 6
_WIDE_PER_WIDTH = 1.8
_WIDE_PER_SPACING = 0.55
_NARROW_PER_WIDTH = 0.8
_NARROWING = 0.7
# Misfits too small to matter, as shares of the swing across the window. An odd one hardly moves the zero.
_EVEN_FLOOR = 1e-3
_ODD_FLOOR = 1e-2
_ZERO_FLOOR = 4e-4
# Chi-squared with one degree of freedom exceeds this once in 2000 fits.
_MISFIT_CHI2 = 12.0


class _Even(Enum):
    """The terms that are fitted, beside a constant, to the even half."""

    NEIGHBOURS_AND_FADE = auto()  # s' and u·s
    PITCH_AND_FADE = auto()  # s² and u·s
    CURVATURE = auto()  # about u²; for a narrow window


@dataclass(frozen=True)
class Zero:
    at: float
    uncertainty: float


def time_zero(sums: NDArray[np.complex128], guess: int, spacing: int, density: float) -> Zero | None:
    """The zero near output ``guess``, or None if the signal does not pass cleanly through one.

    ``sums[k]`` is the sum of the first k phasors. The next zero is ``spacing`` outputs away.
    """
    room = min(guess, len(sums) - 1 - guess)
    reach = min(spacing, room)
    if reach < _NARROWEST:
        return None
    zero = None
    widest = min(_WIDE_PER_SPACING * spacing, 0.95 * room)
    for window, even in _attempts(_width(sums, guess, reach, density), widest):
        zero, fits = _fit(sums, guess, window, even, density)
        if zero is not None and abs(zero.at - guess) > max(0.75, window / 100):
            zero, fits = _fit(sums, round(zero.at), window, even, density)
        if fits:
            break
    return zero


def _width(sums: NDArray[np.complex128], centre: int, reach: int, density: float) -> float:
    """The half-width h at which the contrast between the two sides, over √h, is greatest.

    The contrast grows as h on the slope and stops growing on the plateau, whatever their levels.
    """
    halves = np.rint(np.geomspace(_NARROWEST, reach, 2 + int(24 * np.log(reach / _NARROWEST)))).astype(int)
    contrast = np.abs(sums[centre + halves] + sums[centre - halves] - 2 * sums[centre]) / (2 * halves)
    merit = (contrast - 4 * np.sqrt(density / (2 * halves))) / np.sqrt(halves)
    return float(halves[np.argmax(merit)])


def _attempts(width: float, widest: float) -> Iterator[tuple[float, _Even]]:
    window = min(_WIDE_PER_WIDTH * width, widest)
    if window >= max(1.2 * width, 1.5 * _NARROWEST):
        yield window, _Even.NEIGHBOURS_AND_FADE
        yield window, _Even.PITCH_AND_FADE
    window = _NARROW_PER_WIDTH * width
    while window > _NARROWEST:
        yield window, _Even.CURVATURE
        window *= _NARROWING
    yield _NARROWEST, _Even.CURVATURE


@dataclass(frozen=True)
class _OddBasis:
    """Odd curves on one side's bins at ``offsets``, which end at 1: orthonormal, with their slopes."""

    offsets: NDArray[np.float64]
    bent: NDArray[np.float64]
    curves: NDArray[np.float64]
    slopes: NDArray[np.float64]
    slopes_at_zero: NDArray[np.float64]


@cache
def _odd_basis(side: int, wide: bool) -> _OddBasis:
    bend = 2.0 if wide else 1.0
    offsets = (np.arange(side) + 0.5) / side
    bent = np.tanh(bend * offsets)
    powers = np.array([1, 3, 5, 7] if wide else [1, 3])
    columns = bent[:, None] ** powers
    slopes = bend * (1 - bent[:, None] ** 2) * powers * bent[:, None] ** (powers - 1)
    if wide:
        # The plateau is not flat: it overshoots, or already falls towards the next null.
        columns = np.column_stack((columns, offsets**5))
        slopes = np.column_stack((slopes, 5 * offsets**4))
    curves, triangle = np.linalg.qr(columns)
    inverse = np.linalg.inv(triangle)
    return _OddBasis(offsets, bent, curves, slopes @ inverse, bend * inverse[0])


@cache
def _smooth_curves(count: int) -> NDArray[np.float64]:
    return np.linalg.qr(np.polynomial.legendre.legvander(np.linspace(-1, 1, count), 7))[0]


def _roughness(bins: NDArray[np.float64]) -> float:
    """What a smooth curve leaves unexplained, as the variance of one bin in a folded half."""
    curves = _smooth_curves(len(bins))
    left = bins - curves @ (bins @ curves)
    return float(left @ left / (len(bins) - curves.shape[1]) / 2)


def _fit(
    sums: NDArray[np.complex128], centre: int, window: float, model: _Even, density: float
) -> tuple[Zero | None, bool]:
    """The fitted curve's zero, if it has a clear one, and whether the curve explains the samples."""
    if min(centre, len(sums) - 1 - centre) < int(window):
        return None, False
    size = max(1, int(window / _BINS_A_SIDE))
    side = int(window / size)
    bins = np.diff(sums[centre - side * size : centre + side * size + 1 : size]) / size
    # Leakage is the same on both sides, so the chord between them lies along the in-phase axis.
    chord = bins[side:].mean() - bins[:side].mean()
    if chord == 0:
        return None, False
    in_phase, quadrature = (bins / chord).real, (bins / chord).imag
    # The density misses an interfering tone. Unlike a misfit, that shows in quadrature too.
    variance = density / (2 * size * abs(chord) ** 2)
    rough = min(_roughness(in_phase), _roughness(quadrature))
    if rough > variance * (1 + 4 / np.sqrt(side - 4)):
        variance = rough
    after, before = in_phase[side:], in_phase[side - 1 :: -1]
    odd, even = (after - before) / 2, (after + before) / 2

    basis = _odd_basis(side, model is not _Even.CURVATURE)
    weights = odd @ basis.curves
    shape, slopes, slope = basis.curves @ weights, basis.slopes @ weights, basis.slopes_at_zero @ weights
    if slope < max(0.3, 4 * np.sqrt(variance) * np.linalg.norm(basis.slopes_at_zero)):
        return None, False

    # The last term is not fitted: it shows whether the others were enough.
    faded, squared, bowed = basis.offsets * shape, shape * shape, slope - slopes
    terms = {
        _Even.NEIGHBOURS_AND_FADE: (bowed, faded, squared),
        _Even.PITCH_AND_FADE: (squared, faded, bowed),
        _Even.CURVATURE: (basis.bent**2, basis.bent**4),
    }[model]
    curves, triangle = np.linalg.qr(np.column_stack((np.ones(side), *terms)))
    to_value = np.linalg.inv(triangle)[0]
    estimator = curves[:, :-1] @ to_value[:-1]
    sensitivity = estimator @ slopes
    shift = -(estimator @ even) / sensitivity
    if sensitivity < slope / 2 or abs(shift) > 0.3:
        return None, False

    even = even + shift * slopes
    even_weights = even @ curves
    even_left = np.sum((even - curves @ even_weights) ** 2) / (side - len(even_weights))
    odd_left = np.sum((odd - shape) ** 2) / (side - len(weights))
    chance = 1 + 6 * np.sqrt(2 / (side - len(even_weights)))
    doubt = abs(even_weights[-1] * to_value[-1]) if even_weights[-1] ** 2 > _MISFIT_CHI2 * variance else 0.0
    fits = (
        doubt < _ZERO_FLOOR
        and even_left < chance * variance + _EVEN_FLOOR**2
        and odd_left < chance * variance + _ODD_FLOOR**2
    )
    if not fits:
        variance = max(variance, even_left)
    spread = np.sqrt(variance * (estimator @ estimator) + doubt**2) / sensitivity
    return Zero(float(centre + shift * side * size), float(spread * side * size)), bool(fits)
