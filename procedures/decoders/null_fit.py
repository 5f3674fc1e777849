"""Locate nulls by fitting the curve that the drawing predicts.

The answer is the zero of the fitted curve and not the template's shift, so it is the unit's own null even
where the unit departs from its drawing. Small free terms take up a wrong gap, a pitched coil or a misplaced
neighbour, and the window narrows while the samples show that they are not enough.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from procedures.decoders.errors import NoSignal
from procedures.decoders.noise import as_phasors, noise_density
from reports.phrases import say

_LONGEST_REACH_M = 0.25
_REACH_PER_SPACING = 0.55
_TEMPLATE_POINTS = 401
# A null's width is its plateau over its slope.
_WINDOW_PER_WIDTH = 2.3
_NARROWEST_PER_WIDTH = 0.15
_NARROWING = 0.7
_FEWEST_SAMPLES = 16
_RESIDUAL_BINS = 40
# Of the columns in _Shape.terms, these many are fitted; the rest show whether they were enough.
_FITTED = 6
NOISE_DOF = _RESIDUAL_BINS - _FITTED - 2  # the fewest that the noise near a null is estimated with
# Chi-squared with two degrees of freedom exceeds this once in 1000 fits.
_MISFIT_CHI2 = 14.0
# No fit is trusted beyond this share of the null's width.
_FLOOR_PER_WIDTH = 1e-5


@dataclass(frozen=True)
class NullFit:
    """One null as measured, with its standard uncertainty from noise.

    ``gain`` turns the template into the phasors. ``residual`` is the RMS of what the template, shifted and
    scaled, leaves unexplained, noise included, over the RMS signal. ``leakage_v`` is the quadrature that
    fills the null. ``drawn_m`` is the nearest drawn null, whose curve was used.
    """

    position_m: float
    uncertainty_m: float
    gain: complex
    residual: float
    leakage_v: float
    drawn_m: float


class _Shape:
    """The template about one drawn null, scaled to a slope of 1 and to offsets counted in widths."""

    def __init__(self, offsets_m: NDArray[np.float64], curve: NDArray[np.float64]) -> None:
        slopes = np.gradient(curve, offsets_m)
        middle = len(curve) // 2
        plateau = min(np.abs(curve[:middle]).max(), np.abs(curve[middle:]).max())
        if not abs(curve[middle]) < 0.2 * plateau or slopes[middle] == 0:
            raise ValueError("the template does not pass through zero at a drawn null")
        self.reach_m = float(offsets_m[-1])
        self.width_m = float(plateau / abs(slopes[middle]))
        self.scale = float(slopes[middle] * self.width_m)
        self._grid = offsets_m / self.width_m
        self._curve = curve / self.scale
        self._slopes = slopes / slopes[middle]

    def curve(self, offsets: NDArray[np.float64]) -> NDArray[np.float64]:
        return np.interp(offsets, self._grid, self._curve)

    def terms(self, offsets: NDArray[np.float64]) -> NDArray[np.float64]:
        """Gain, shift, pitch, two changes of width and a tilt; then an offset and a bow.

        A pitched coil picks up the field along the track. That peaks at the null much as the slope does, but
        has wider skirts: the pitch term follows the difference, as computed for gaps of 10 to 30 mm.
        """
        curve, slope = self.curve(offsets), np.interp(offsets, self._grid, self._slopes)
        square = offsets * offsets
        pitch = curve * curve / (1 + square / 6)
        fitted = (curve, slope, pitch, offsets * slope, square * offsets * slope, offsets)
        return np.stack((*fitted, np.ones_like(curve), square), axis=1)


def fit_nulls(
    position_m: ArrayLike,
    phasors: ArrayLike,
    template: Callable[[NDArray[np.float64]], ArrayLike],
    drawn_nulls_m: ArrayLike,
    found_nulls_m: ArrayLike,
    *,
    density: float | None = None,
) -> list[NullFit]:
    """Refine each of ``found_nulls_m``, in their order, on one pass of phase-referenced phasors.

    Samples are in time order and weigh the same, so positions may be uneven or run backwards. ``template``
    gives the drawing's signal, in any unit, and is called once; ``drawn_nulls_m`` are its zeros. Raises
    NoSignal if the samples do not pass through zero near a found null. ``density`` is the phasors' noise
    in V², by default as :func:`noise_density` reads it.
    """
    positions = np.asarray(position_m, dtype=np.float64)
    signal = as_phasors(phasors, len(positions))
    drawn = np.asarray(drawn_nulls_m, dtype=np.float64)
    found = np.asarray(found_nulls_m, dtype=np.float64)
    if not all(np.isfinite(values).all() for values in (positions, drawn, found)):
        raise ValueError("the positions hold NaN or infinite values")
    if not len(found):
        return []
    if not len(drawn):
        raise ValueError("the drawing has no null whose curve could be fitted")

    nearest = drawn[np.abs(found[:, None] - drawn).argmin(axis=1)]
    offsets = np.outer([_reach_m(null, drawn) for null in nearest], np.linspace(-1, 1, _TEMPLATE_POINTS))
    curves = np.asarray(template((nearest[:, None] + offsets).ravel()), dtype=np.float64)
    density = noise_density(signal) if density is None else density
    return [
        _fit_null(positions, signal, density, _Shape(grid, curve), guess, _reach_m(guess, found), drawn_m)
        for grid, curve, guess, drawn_m in zip(
            offsets, curves.reshape(offsets.shape), found, nearest, strict=True
        )
    ]


def _reach_m(null_m: float, nulls_m: NDArray[np.float64]) -> float:
    spacings = np.abs(nulls_m - null_m)
    return float(np.min(_REACH_PER_SPACING * spacings[spacings > 0], initial=_LONGEST_REACH_M))


def _fit_null(
    positions: NDArray[np.float64],
    signal: NDArray[np.complex128],
    density: float,
    shape: _Shape,
    guess_m: float,
    reach_m: float,
    drawn_m: float,
) -> NullFit:
    window = min(_WINDOW_PER_WIDTH, min(reach_m, 0.95 * shape.reach_m) / shape.width_m)
    near = np.abs(positions - guess_m) <= window * shape.width_m
    offsets, signal = (positions[near] - guess_m) / shape.width_m, signal[near]
    unseen = NoSignal(
        say("the capture does not show a null near {guess_mm:.1f} mm", guess_mm=guess_m * 1000.0)
    )
    if not _surrounds(offsets):
        raise unseen
    gain = _gain(shape.curve(offsets), signal)
    in_phase = (signal * np.exp(-1j * np.angle(gain))).real

    zero, uncertainty = 0.0, None
    inside = np.ones(len(offsets), dtype=bool)
    while window >= _NARROWEST_PER_WIDTH and _surrounds(offsets[inside] - zero):
        solved = _solve(shape, offsets[inside], in_phase[inside], zero, density)
        if solved is None:
            break
        zero, uncertainty, fits = solved
        if fits:
            break
        window *= _NARROWING
        inside = np.abs(offsets - zero) <= window
    if uncertainty is None:
        raise unseen

    curve = shape.curve(offsets - zero)
    gain = _gain(curve, signal)
    left = signal / gain - curve
    leakage = left.imag.mean()
    return NullFit(
        position_m=float(guess_m + zero * shape.width_m),
        uncertainty_m=float(np.hypot(uncertainty, _FLOOR_PER_WIDTH) * shape.width_m),
        gain=gain / shape.scale,
        residual=float(np.linalg.norm(left - 1j * leakage) / np.linalg.norm(curve)),
        leakage_v=float(abs(leakage * gain)),
        drawn_m=float(drawn_m),
    )


def _surrounds(offsets: NDArray[np.float64]) -> bool:
    return bool(min(np.sum(offsets < 0), np.sum(offsets > 0)) >= _FEWEST_SAMPLES / 2)


def _gain(curve: NDArray[np.float64], signal: NDArray[np.complex128]) -> complex:
    """The slope of the phasors against the curve; their intercept is the leakage."""
    centred = curve - curve.mean()
    return complex(centred @ signal / (centred @ centred))


def _solve(
    shape: _Shape, offsets: NDArray[np.float64], in_phase: NDArray[np.float64], zero: float, density: float
) -> tuple[float, float, bool] | None:
    """Newton's method on the fitted curve: its zero, the zero's uncertainty, and whether it fits."""
    step = 0.01
    below, at_zero, above = shape.terms(np.array([-step, 0, step]))
    for _ in range(8):
        basis, triangle = np.linalg.qr(shape.terms(offsets - zero))
        weights = basis.T @ in_phase
        try:
            to_value, to_slope = np.linalg.solve(triangle.T, np.stack((at_zero, above - below), axis=1)).T
        except np.linalg.LinAlgError:
            return None
        to_slope = to_slope[:_FITTED] / (2 * step)
        slope = to_slope @ weights[:_FITTED]
        if not slope > 4 * np.sqrt(density) * np.linalg.norm(to_slope):
            return None
        move = -(to_value[:_FITTED] @ weights[:_FITTED]) / slope
        zero += float(np.clip(move, -0.5, 0.5))
        if abs(move) < 0.003:
            break
    else:
        return None

    variance = _noise_near_null(in_phase - basis @ weights, density)
    fits = bool(np.sum(weights[_FITTED:] ** 2) <= _MISFIT_CHI2 * variance)
    # The unfitted terms would move the zero by this much: if it is nothing, there is no need to narrow.
    doubt = abs(to_value[_FITTED:] @ weights[_FITTED:]) / slope
    fits = fits or doubt < _FLOOR_PER_WIDTH
    uncertainty = np.sqrt(variance) * np.linalg.norm(to_value[:_FITTED]) / slope
    return zero, float(uncertainty if fits else np.hypot(uncertainty, doubt)), fits


def _noise_near_null(left: NDArray[np.float64], density: float) -> float:
    """The noise density for a null's uncertainty.

    It is the capture's own, unless the fit's residual `left` is larger than chance allows, as with vibration.
    """
    size = max(1, len(left) // _RESIDUAL_BINS)
    bins = left[: len(left) // size * size].reshape(-1, size).sum(axis=1)
    spare = len(bins) - _FITTED - 2
    seen = float(bins @ bins) / size / spare
    return seen if seen > density * (1 + 4 * np.sqrt(2 / spare)) else density
