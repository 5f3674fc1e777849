"""The reference decoder's reading of each sweep: its nulls, and from them each crossing's position."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from fixtures.physics.field import Coupling, Floats
from fixtures.systems.phase_reversal import Drawing
from fixtures.systems.phase_reversal.drawing import on_plateau
from procedures.acquisition.capture import Capture
from procedures.decoders.errors import NoSignal
from procedures.decoders.noise import density_without_tones
from procedures.decoders.null_fit import fit_nulls
from procedures.decoders.reversals import find_reversals, referenced
from procedures.metrology.terms import independent_samples
from reports.phrases import say

STEP_REACH_M = 0.010  # the phase step is taken between points this far on either side of a null
_PATCH_M = 0.002  # each point is the mean over this far to either side
_INSIDE_M = 0.001  # a place at the very end of a section is left to the next


@dataclass(frozen=True)
class Null:
    """One crossing's null. `gain` is the measured coupling over the drawn one, so 1 is a perfect match."""

    offset_m: float  # from where the drawing puts it
    noise_m: float
    gain: complex
    gain_noise: float  # relative, and so in radians too
    step_error_rad: float
    step_noise_rad: float
    depth: float  # the level at the null over the sweep's peak
    depth_noise: float
    step_random_rad: float  # those two noises without interference
    depth_random: float
    leakage_m: float  # how far from the null the signal grows as large as the leakage


@dataclass(frozen=True)
class Plateau:
    """The point between the crossings whose level is furthest from the drawing's."""

    position_m: float
    ratio: float
    noise: float  # relative
    disturbance: float  # the most that noise and interference add to any one phasor; relative


@dataclass(frozen=True)
class Midway:
    """The level midway between two crossings."""

    henries: float
    volts: float  # peak, at the amplifier's output
    noise: float  # relative


@dataclass(frozen=True, eq=False)
class DecodedPass:
    """One sweep: the coupling of one turn of the antenna along the track, and the nulls found in it."""

    gap_mm: float
    direction: str
    position_m: Floats
    coupling_h: NDArray[np.complex128]
    found_m: Floats  # every reversal, drawn or not
    nulls: dict[int, Null]  # by the crossing's index; one that was not seen is absent
    midways: dict[int, Midway]  # by the index of the place; empty if there is a `problem`
    problem: str = ""  # why no null could be fitted
    plateau: Plateau | None = None
    noise_h: float = 0.0  # in the real or the imaginary part of one phasor
    dof: float = 1.0  # of the noise, which is estimated from the whole sweep

    @property
    def label(self) -> str:
        direction = say("forward") if self.direction == "forward" else say("back")
        return say("gap {gap_mm:g} mm, {direction}", gap_mm=self.gap_mm, direction=direction)

    def moved(self, by_m: float) -> Self:
        """The same sweep, a little further along the track."""
        nulls = {index: replace(null, offset_m=null.offset_m + by_m) for index, null in self.nulls.items()}
        return replace(self, position_m=self.position_m + by_m, found_m=self.found_m + by_m, nulls=nulls)


class _Patch(NamedTuple):
    """The mean coupling around a place, and the deviation of its real or its imaginary part."""

    mean_h: complex
    noise_h: float
    random_h: float  # that deviation without interference, such as a motor's tone


def _line_v(capture: Capture) -> float:
    return max(float(np.abs(capture.phasor("line_current")).mean()), 1e-9)


def measured_h(capture: Capture, per_henry: complex) -> NDArray[np.complex128]:
    """One turn's coupling at each phasor."""
    return referenced(capture.phasor("antenna"), capture.phasor("line_current")) / (
        _line_v(capture) * per_henry
    )


def _in_phase(coupling_h: NDArray[np.complex128], drawn_h: NDArray[np.complex128]) -> NDArray[np.complex128]:
    """A lossy plate adds a part in quadrature, which is not the unit's doing. It scales with the unit's gain."""
    if not drawn_h.imag.any():
        return coupling_h
    return np.asarray(
        coupling_h - 1j * drawn_h.imag * np.vdot(drawn_h, coupling_h) / np.vdot(drawn_h, drawn_h)
    )


def _disturbance(coupling_h: NDArray[np.complex128]) -> Floats:
    """The part in quadrature with the signal, less the steady leakage. Only noise and interference are left there."""
    centred = coupling_h - coupling_h.mean()
    return np.asarray((centred * np.exp(-0.5j * np.angle(np.sum(centred**2)))).imag)


def decode_pass(
    capture: Capture,
    per_henry: complex,
    coupling: Coupling,
    drawn_m: Floats,
    midways_m: Floats,
    delay_s: float,
    slip_m: float = 0.0,
    window_m: tuple[float, float] | None = None,
    peak_h: float | None = None,
) -> DecodedPass:
    """`slip_m` is added to the capture's positions, and then only those within `window_m` are read.

    `delay_s` is the antenna's own, and `peak_h` the greatest coupling if not this sweep's, both as drawn.
    """
    gap_mm, kept = capture.notes["gap_mm"], slice(None)
    position_m = capture.position_at(capture.time_s - delay_s) + slip_m
    if window_m is not None:
        inside = np.flatnonzero((window_m[0] <= position_m) & (position_m <= window_m[1]))
        kept = slice(inside[0], inside[-1] + 1)
    position_m = position_m[kept]
    drawn_phasors_h = coupling.phasor(position_m, gap_mm / 1e3, capture.tones_hz[0])
    coupling_h = _in_phase(measured_h(capture, per_henry)[kept], drawn_phasors_h)
    seen = (gap_mm, capture.notes["direction"], position_m, coupling_h)
    found_m = np.empty(0)
    try:
        reversals = find_reversals(capture.time_s[kept], coupling_h)
        found_m = capture.position_at(reversals.times_s - delay_s) + slip_m
        density = density_without_tones(coupling_h)
        fits = fit_nulls(
            position_m, coupling_h, lambda x: coupling(x, gap_mm / 1e3), drawn_m, found_m, density=density
        )
    except NoSignal as error:
        return DecodedPass(*seen, found_m, {}, {}, str(error))

    disturbance_h = _disturbance(coupling_h)

    @cache
    def scatter(count: int) -> float:
        """Of the means of this many phasors in a row. A tone averages away more slowly than noise."""
        sums = np.cumsum(disturbance_h)
        return float(np.std(sums[count:] - sums[:-count])) / count if count < sums.size else 0.0

    def patch(centre_m: float, reach_m: float = _PATCH_M) -> _Patch:
        distance = np.abs(position_m - centre_m)
        near = coupling_h[distance <= max(reach_m, distance.min())]
        random_h = math.sqrt(density / near.size)
        return _Patch(complex(near.mean()), max(random_h, scatter(near.size)), random_h)

    peak_h = peak_h or float(np.abs(drawn_phasors_h.real).max())
    nulls = {}
    # Where two reversals lie nearest to one crossing, the closer comes last and is kept.
    for fit in sorted(fits, key=lambda fit: -abs(fit.position_m - fit.drawn_m)):
        # Beyond halfway to a close neighbour the signal falls again, and then reverses.
        apart_m = np.abs(drawn_m - fit.drawn_m)
        reach_m = float(np.min(apart_m[apart_m > 0] / 2, initial=STEP_REACH_M))
        (before, before_noise, before_random), (after, after_noise, after_random) = (
            patch(fit.position_m + side * reach_m) for side in (-1, 1)
        )
        flank = max(min(abs(before), abs(after)), 1e-30)
        centre, centre_noise, centre_random = patch(fit.position_m, reach_m)
        leakage = abs((centre * np.conj(fit.gain)).imag) / abs(fit.gain)
        nulls[int(np.abs(drawn_m - fit.drawn_m).argmin())] = Null(
            offset_m=fit.position_m - fit.drawn_m,
            noise_m=fit.uncertainty_m,
            gain=fit.gain,
            gain_noise=centre_noise / flank,
            step_error_rad=abs(float(np.angle(-after * np.conj(before)))),
            step_noise_rad=float(np.hypot(before_noise, after_noise)) / flank,
            depth=leakage / (peak_h * abs(fit.gain)),
            depth_noise=centre_noise / (peak_h * abs(fit.gain)),
            step_random_rad=math.hypot(before_random, after_random) / flank,
            depth_random=centre_random / (peak_h * abs(fit.gain)),
            leakage_m=leakage / flank * reach_m,
        )
    midways = {}
    for index in np.flatnonzero(
        (midways_m > position_m.min() + _INSIDE_M) & (midways_m < position_m.max() - _INSIDE_M)
    ):
        mean_h, noise_h, _ = patch(midways_m[index])
        level_h = max(abs(mean_h), 1e-30)
        midways[int(index)] = Midway(level_h, level_h * abs(per_henry) * _line_v(capture), noise_h / level_h)
    dof = independent_samples(position_m.size, capture) - 1
    return DecodedPass(*seen, found_m, nulls, midways, noise_h=math.sqrt(density), dof=dof)


def worst_plateau(sweep: DecodedPass, coupling: Coupling) -> Plateau | None:
    flat = np.flatnonzero(on_plateau(coupling, sweep.position_m, sweep.gap_mm / 1e3))
    if sweep.problem or not flat.size:
        return None
    levels_h = np.maximum(np.abs(sweep.coupling_h[flat]), 1e-30)
    ratios = levels_h / np.abs(coupling(sweep.position_m[flat], sweep.gap_mm / 1e3))
    worst = int(np.argmax(np.abs(np.log(ratios))))
    noise = min(1.0, sweep.noise_h / float(levels_h[worst]))
    disturbance = min(1.0, float(np.abs(_disturbance(sweep.coupling_h)[flat]).max() / levels_h[worst]))
    return Plateau(float(sweep.position_m[flat[worst]]), float(ratios[worst]), noise, disturbance)


@dataclass(frozen=True, eq=False)
class Placement:
    """One gap's results for each crossing, in metres. NaN where a sweep missed it."""

    gap_mm: float
    error: Floats  # along the track from the drawing, free of the lag between directions
    hysteresis: Floats  # forward less back; NaN at a gap that was swept one way
    noise: Floats  # of the error; the hysteresis has twice as much
    leakage: Floats
    nonlinearity: Floats  # what is left in the error by taking each null's shift as proportional to it


def place(drawing: Drawing, sweeps: Sequence[DecodedPass]) -> list[Placement]:
    """Turn the nulls' offsets into the crossings' errors at each gap, the narrowest first.

    The mean of two directions cancels any lag. A gap that was swept one way takes the lag of the narrowest.
    """
    count = len(drawing.line.crossings_mm)

    def column(some: Sequence[DecodedPass], field: str) -> Floats:
        return np.array(
            [[getattr(p.nulls[i], field) if i in p.nulls else np.nan for i in range(count)] for p in some]
        )

    placements: list[Placement] = []
    for gap_mm in sorted({sweep.gap_mm for sweep in sweeps}):
        here = sorted((p for p in sweeps if p.gap_mm == gap_mm), key=lambda p: p.direction != "forward")
        offsets, noises = column(here, "offset_m"), column(here, "noise_m")
        if len(here) == 2:
            mean, hysteresis, noise = offsets.mean(axis=0), offsets[0] - offsets[1], np.hypot(*noises) / 2
        else:
            lag = placements[0].hysteresis * (0.5 if here[0].direction == "forward" else -0.5)
            mean, hysteresis = offsets[0] - lag, np.full(count, np.nan)
            noise = np.hypot(noises[0], placements[0].noise)
        error, nonlinearity = _crossing_errors(drawing, gap_mm / 1e3, np.nan_to_num(mean))
        error[np.isnan(mean)] = np.nan
        leakage = column(here, "leakage_m").mean(axis=0)
        placements.append(Placement(gap_mm, error, hysteresis, noise, leakage, nonlinearity))
    return placements


def _crossing_errors(drawing: Drawing, gap_m: float, shifts_m: Floats) -> tuple[Floats, Floats]:
    """A moved crossing drags its neighbours' nulls along, and its own null falls a little short."""
    sensitivity = drawing.sensitivity(gap_m)
    error = np.linalg.solve(sensitivity, shifts_m)
    found = drawing.line.model_copy(update={"crossings_mm": tuple((drawing.line.crossings_m + error) * 1e3)})
    nulls_m = drawing.nulls_m(gap_m) + shifts_m
    missed_m = drawing.antenna.coupling(found).nulls_m(nulls_m, gap_m) - nulls_m
    return np.asarray(error, float), np.asarray(np.linalg.solve(sensitivity, missed_m), float)
