"""Each crossing's position, by fitting the drawing's curve to the signal around it.

Gap, sway and line loss multiply the signal, so they do not move its zero: the fit gives them a polynomial in level
and a change of width. Leakage adds to the signal, and does move the zero. A wide fit finds it from the step in
level across each crossing, and it is then averaged over the neighbours. A narrow fit, with that leakage taken
out, gives the position. Whatever the fits cannot explain goes into the uncertainty.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import stdtrit

from fixtures.physics.field import Floats
from procedures.offline.survey.model import LineModel, Phasors, Trace
from reports.phrases import say

# Half-lengths, in the model's widths.
_WIDE, _NARROW = 5.0, 2.5
LEAST_COVER = 2.0  # a crossing is measured only if the pass ran this far on both sides of it
_NEIGHBOURS = 7  # on each side
_ROUNDS_MAX = 8
_FEWEST_TO_TRIM, _OUTLIER = 5, 6.0  # in median deviations: four standard deviations


@dataclass(frozen=True, eq=False)
class Fitted:
    """Each array has an entry for each crossing that was fitted."""

    crossings_m: Floats  # all the crossings, with the fitted ones moved
    budget_m: dict[str, Floats]  # standard uncertainties, by source
    noise_dof: Floats
    leakage: Phasors
    leakage_spread: Floats  # its standard uncertainty
    widening: Floats  # the reversal's width over the predicted one


@dataclass(frozen=True, eq=False)
class _Round:
    """One linear fit around each crossing. Uncertainties are standard ones, of a real or an imaginary part."""

    shift_m: Phasors  # the real part moves the crossing; the imaginary part is zero but for disturbances
    shift_noise_m: Floats
    slope: Phasors  # of the signal at the null, for each metre
    offset: Phasors  # the constant term, if the fit has one
    offset_noise: Floats
    pull: Floats  # metres of shift for each metre of (offset / slope) that is left in the signal
    widening: Floats
    noise_dof: Floats


def fit(
    trace: Trace, model: LineModel, ends_m: tuple[float, float], crossings_m: Floats, chosen: NDArray[np.intp]
) -> Fitted:
    """`crossings_m` is a first guess at every crossing of the line, of which those `chosen` are fitted."""
    guess_m, crossings_m, width_m = crossings_m, crossings_m.copy(), model.width_m
    leakage, spread = np.zeros(chosen.size, complex), np.zeros(chosen.size)
    for _ in range(_ROUNDS_MAX):
        signal = model.signal(trace.position_m, ends_m, crossings_m)
        curves = signal, model.at_wider_gap(trace.position_m, ends_m, crossings_m) - signal
        wide = _round(trace, model, curves, crossings_m, chosen, None)
        leakage, spread = _pooled(wide)
        narrow = _round(trace, model, curves, crossings_m, chosen, leakage)
        moved_m = crossings_m[chosen] + narrow.shift_m.real
        crossings_m[chosen] = np.clip(moved_m, guess_m[chosen] - width_m, guess_m[chosen] + width_m)
        if np.percentile(np.abs(narrow.shift_m.real), 98) < width_m / 500:
            break

    def beyond(size: Floats, noise: Floats) -> Floats:
        return np.asarray(np.sqrt(np.maximum(size**2 - noise**2, 0)))

    # Interference has no favourite phase, so its share in quadrature shows how far it moves the nulls.
    quadrature_m = np.abs(narrow.shift_m.imag)
    nearby_m = np.array([np.sqrt(np.mean(quadrature_m[near] ** 2)) for near in _neighbourhoods(chosen.size)])
    # A step in level that the neighbours lack may be steel, whose field adds to the line's as leakage does, or
    # sway, which moves nothing. So the null is out by anything up to that step, taken as a rectangular half-width.
    per_offset_m = narrow.pull / np.abs(narrow.slope)
    own = np.abs(((wide.offset - leakage) * np.exp(-1j * np.angle(narrow.slope))).real)
    budget_m: dict[str, Floats] = {
        say("noise"): np.hypot(narrow.shift_noise_m, narrow.shift_m.real),
        say("interference"): beyond(np.maximum(quadrature_m, nearby_m), narrow.shift_noise_m),
        say("leakage"): spread * per_offset_m,
        say("steel and sway"): beyond(own, wide.offset_noise) * per_offset_m / np.sqrt(3),
    }
    # The fit's own figure is blind to reversals much wider than its window.
    wider = np.array(
        [_widening(trace, signal, *each, width_m) for each in zip(crossings_m[chosen], leakage, strict=True)]
    )
    widening = wider if np.median(wider) > 1 else narrow.widening
    return Fitted(crossings_m, budget_m, narrow.noise_dof, leakage, spread, widening)


def _widening(trace: Trace, predicted: Floats, at_m: float, leakage: complex, width_m: float) -> float:
    """The level around a null over the slope through it, each as a share of the predicted one."""

    def gain(half_m: float) -> float:
        window = trace.around(at_m, half_m)
        curve = predicted[window]
        return float(abs(curve @ (trace.signal[window] - leakage)) / (curve @ curve + 1e-60))

    return gain(2 * _WIDE * width_m) / (gain(width_m / 2) + 1e-60)


def _round(
    trace: Trace,
    model: LineModel,
    curves: tuple[Floats, Floats],
    crossings_m: Floats,
    chosen: NDArray[np.intp],
    leakage: Phasors | None,
) -> _Round:
    """The wide fit if `leakage` is None, and otherwise the narrow one."""
    half_m = model.width_m * (_WIDE if leakage is None else _NARROW)
    rows = []
    for number, index in enumerate(chosen):
        window = trace.around(crossings_m[index], half_m)
        x, signal, broader = trace.position_m[window], curves[0][window], curves[1][window]
        measured = trace.signal[window] - (0 if leakage is None else leakage[number])
        along = (x - crossings_m[index]) / half_m
        near = range(*np.searchsorted(crossings_m, crossings_m[index] + np.array([-1, 1]) * half_m))
        columns = [signal, model.shift(x - crossings_m[index], index)]
        columns += [np.ones(x.size)] * (leakage is None)
        columns += [signal * along, signal * along**2, broader, broader * along]
        columns += [model.shift(x - crossings_m[other], other) for other in near if other != index]
        taper = np.cos(np.pi / 2 * along) ** (0.5 if leakage is None else 1)
        design = np.column_stack(columns)
        influence = np.linalg.pinv(design * taper[:, None]) * taper
        terms = influence @ measured
        noise, dof = _noise((measured - design @ terms) * taper, taper, len(columns))
        slope, spreads = terms[0] or 1e-30, noise * np.linalg.norm(influence[1:3], axis=1)
        widening = abs(signal @ measured / (signal @ signal) / slope)
        shift = terms[1] / slope, spreads[0] / abs(slope)
        rows.append((*shift, slope, terms[2], spreads[1], abs(influence[1].sum()), widening, dof))
    return _Round(*(np.array(column) for column in zip(*rows, strict=True)))


def _noise(residual: Phasors, taper: Floats, terms: int) -> tuple[float, float]:
    """The white noise in each bin that would be as harmful as this residual, and its degrees of freedom.

    The residual's bins may be correlated, which makes the first larger and the second fewer.
    """
    power = np.vdot(residual, residual).real + 1e-60
    correlation = np.clip(np.vdot(residual[:-1], residual[1:]).real / power, 0, 0.9)
    freedom = max(taper @ taper - terms * np.mean(taper**2), 1.0)
    noise = np.sqrt(power / (2 * freedom) * (1 + correlation) / (1 - correlation))
    return float(noise), float(2 * freedom * (1 - correlation**2) / (1 + correlation**2))


def _neighbourhoods(count: int) -> list[slice]:
    firsts = np.clip(np.arange(count) - _NEIGHBOURS, 0, max(count - 2 * _NEIGHBOURS - 1, 0))
    return [slice(first, first + 2 * _NEIGHBOURS + 1) for first in firsts]


def _pooled(wide: _Round) -> tuple[Phasors, Floats]:
    """The leakage at each crossing, as a weighted mean over its neighbours, and its standard uncertainty."""
    means, spreads = [], []
    for near in _neighbourhoods(wide.offset.size):
        offsets, noise, slopes = wide.offset[near], wide.offset_noise[near], wide.slope[near]
        if (
            offsets.size >= _FEWEST_TO_TRIM
        ):  # steel beside one crossing says nothing of the leakage at the others
            apart = np.abs(offsets - np.median(offsets.real) - 1j * np.median(offsets.imag))
            usual = apart <= _OUTLIER * max(np.median(apart), np.median(noise))
            offsets, noise, slopes = offsets[usual], noise[usual], slopes[usual]
        # The floor keeps a crossing whose fit happened to be smooth from outvoting the rest.
        weights = 1 / np.maximum(noise, np.median(noise)) ** 2
        mean, freedom = weights @ offsets / weights.sum(), offsets.size - 1
        if freedom:
            in_phase = ((offsets - mean) * np.exp(-1j * np.angle(slopes))).real
            scatter = np.sqrt(weights @ in_phase**2 / weights.sum() / freedom) * stdtrit(freedom, 0.97725) / 2
        else:  # one crossing cannot tell leakage from a change of level
            scatter = abs(mean) / np.sqrt(3)
        means.append(mean)
        spreads.append(max(scatter, weights.sum() ** -0.5))
    return np.array(means), np.array(spreads)
