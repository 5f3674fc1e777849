"""The reference decoder's reading of each sweep: its nulls, and from them each crossing's position."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fixtures.physics.field import Coupling, Floats
from fixtures.systems.phase_reversal import Drawing
from fixtures.systems.phase_reversal.drawing import on_plateau
from procedures.acquisition.capture import Capture
from procedures.decoders.errors import NoSignal
from procedures.decoders.null_fit import fit_nulls
from procedures.decoders.reversals import find_reversals, referenced
from procedures.metrology.terms import independent_samples

STEP_REACH_M = 0.010  # the phase step is taken between points this far on either side of a null
_PATCH_M = 0.002  # each point is the mean over this far to either side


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
    leakage_m: float  # how far from the null the signal grows as large as the leakage


@dataclass(frozen=True)
class Plateau:
    """The point between the crossings whose level is furthest from the drawing's."""

    position_m: float
    ratio: float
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
    problem: str = ""  # why no null could be fitted
    plateau: Plateau | None = None
    dof: float = 1.0  # of the noise, which is estimated from the whole sweep

    @property
    def label(self) -> str:
        return f"gap {self.gap_mm:g} mm, {self.direction}"


def decode_pass(
    capture: Capture, per_henry: complex, coupling: Coupling, drawn_m: Floats, delay_s: float = 0.0
) -> DecodedPass:
    """`delay_s` is the antenna's own, as drawn."""
    gap_mm, position_m = capture.notes["gap_mm"], capture.position_at(capture.time_s - delay_s)
    line = capture.phasor("line_current")
    line_v = max(float(np.abs(line).mean()), 1e-9)
    coupling_h = referenced(capture.phasor("antenna"), line) / (line_v * per_henry)
    over_plate_h = coupling.phasor(position_m, gap_mm / 1e3, capture.tones_hz[0])
    if over_plate_h.imag.any():
        # A lossy plate adds a part in quadrature, which is not the unit's doing. It scales with the unit's gain.
        coupling_h -= (
            1j * over_plate_h.imag * np.vdot(over_plate_h, coupling_h) / np.vdot(over_plate_h, over_plate_h)
        )
    seen = (gap_mm, capture.notes["direction"], position_m, coupling_h)
    found_m = np.empty(0)
    try:
        reversals = find_reversals(capture.time_s, coupling_h)
        found_m = capture.position_at(reversals.times_s - delay_s)
        fits = fit_nulls(position_m, coupling_h, lambda x: coupling(x, gap_mm / 1e3), drawn_m, found_m)
    except NoSignal as error:
        return DecodedPass(*seen, found_m, {}, str(error))

    def patch(centre_m: float, reach_m: float = _PATCH_M) -> tuple[complex, float]:
        """The mean coupling within `reach_m` of a place, and the noise in its real or its imaginary part."""
        distance = np.abs(position_m - centre_m)
        near = coupling_h[distance <= max(reach_m, distance.min())]
        return complex(near.mean()), reversals.noise_v / np.sqrt(near.size)

    drawn_h = np.abs(coupling(position_m, gap_mm / 1e3))
    peak_h = float(drawn_h.max())
    nulls = {}
    # Where two reversals lie nearest to one crossing, the closer comes last and is kept.
    for fit in sorted(fits, key=lambda fit: -abs(fit.position_m - fit.drawn_m)):
        # Beyond halfway to a close neighbour the signal falls again, and then reverses.
        apart_m = np.abs(drawn_m - fit.drawn_m)
        reach_m = float(np.min(apart_m[apart_m > 0] / 2, initial=STEP_REACH_M))
        (before, before_noise), (after, after_noise) = (
            patch(fit.position_m + side * reach_m) for side in (-1, 1)
        )
        flank = max(min(abs(before), abs(after)), 1e-30)
        centre, centre_noise = patch(fit.position_m, reach_m)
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
            leakage_m=leakage / flank * reach_m,
        )
    flat = np.flatnonzero(on_plateau(coupling, position_m, gap_mm / 1e3))
    dof = independent_samples(position_m.size, capture) - 1
    if not flat.size:
        return DecodedPass(*seen, found_m, nulls, dof=dof)
    levels_h = np.maximum(np.abs(coupling_h[flat]), 1e-30)
    worst = int(np.argmax(np.abs(np.log(levels_h / drawn_h[flat]))))
    at, level_h = flat[worst], float(levels_h[worst])
    plateau = Plateau(
        float(position_m[at]), level_h / float(drawn_h[at]), min(1.0, reversals.noise_v / level_h)
    )
    return DecodedPass(*seen, found_m, nulls, plateau=plateau, dof=dof)


@dataclass(frozen=True, eq=False)
class Placement:
    """One gap's results for each crossing, in metres. NaN where either direction missed it."""

    gap_mm: float
    error: Floats  # along the track from the drawing, averaged over both directions
    hysteresis: Floats  # forward less back
    noise: Floats  # of the error; the hysteresis has twice as much
    leakage: Floats
    nonlinearity: Floats  # what is left in the error by taking each null's shift as proportional to it


def place(drawing: Drawing, forward: DecodedPass, back: DecodedPass) -> Placement:
    """Combine a gap's two sweeps, which cancels any lag, and turn the nulls' offsets into the crossings'."""
    count = len(drawing.line.crossings_mm)

    def column(field: str) -> Floats:
        return np.array(
            [
                [getattr(p.nulls[i], field) if i in p.nulls else np.nan for i in range(count)]
                for p in (forward, back)
            ]
        )

    offsets = column("offset_m")
    mean = offsets.mean(axis=0)
    # A moved crossing drags its neighbours' nulls along, and its own null falls a little short.
    gap_m, shift = forward.gap_mm / 1e3, np.nan_to_num(mean)
    sensitivity = drawing.sensitivity(gap_m)
    error = np.linalg.solve(sensitivity, shift)
    found = drawing.line.model_copy(update={"crossings_mm": tuple((drawing.line.crossings_m + error) * 1e3)})
    nulls_m = drawing.nulls_m(gap_m) + shift
    missed_m = drawing.antenna.coupling(found).nulls_m(nulls_m, gap_m) - nulls_m
    return Placement(
        gap_mm=forward.gap_mm,
        error=np.where(np.isnan(mean), np.nan, error),
        hysteresis=offsets[0] - offsets[1],
        noise=np.hypot(*column("noise_m")) / 2,
        leakage=column("leakage_m").mean(axis=0),
        nonlinearity=np.linalg.solve(sensitivity, missed_m),
    )
