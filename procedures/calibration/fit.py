"""The rig's geometry from sweeps of the standard, by least squares on the field that the standard's sizes predict.

A shifted home moves every null alike. A pitched mount moves them in proportion to the gap. A wrong gap and a metal
bed each change, in their own way, how the level falls with the gap and how steeply it passes through a null.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fixtures.physics.field import Complexes, Floats
from fixtures.physics.mounting import Mounting
from fixtures.physics.plate import Plate
from fixtures.systems.standard import Standard
from procedures.calibration.acquire import BESIDE_M, Profile
from procedures.metrology.accuracy import rectangular

_RAIL_DEGREE = 4
_NEARNESS_MAX = 1 / 0.006**2
_FAR = 1 / 3.0**2  # a bed at 3 m is none
# The step for each derivative, which is also small enough to end the search.
_STEPS = {"home_m": 1e-6, "gap_m": 1e-6, "pitch_deg": 1e-3, "nearness": 0.5}
_REACH = {"home_m": 0.004, "gap_m": 0.002, "pitch_deg": 3.0, "nearness": 1500.0}  # of one iteration


@dataclass(frozen=True)
class Geometry:
    """How far the antenna really is from where the bench says. Also used for standard uncertainties."""

    home_m: float = 0.0
    gap_m: float = 0.0
    pitch_deg: float = 0.0
    nearness: float = 0.0  # of a bed: 1 / depth², in which its effect starts from zero


@dataclass(frozen=True, eq=False)
class Fit:
    found: Geometry
    uncertainty: Geometry  # from the noise and from the standard's spacing and coil
    bed: Plate | None
    gain: complex  # measured over predicted
    gain_uncertainty: float  # relative
    crossings_m: Floats
    rail: dict[str, Floats]  # by Geometry's names: the departure from the mean at each crossing
    misfit: float  # the RMS of what is not explained, over the RMS signal
    worst_m: float  # where that is largest

    def mounting(self, cable_pf: float = 0.0) -> Mounting:
        return _mounting(self.found, self.bed, cable_pf)


def _mounting(at: Geometry, metal: Plate | None, cable_pf: float) -> Mounting:
    plate = metal and metal.model_copy(update={"depth_mm": 1e3 / np.sqrt(max(at.nearness, _FAR)).item()})
    return Mounting.model_construct(plate=plate, pitch_deg=at.pitch_deg, cable_pf=cable_pf)


def predicted(
    standard: Standard, mounting: Mounting, position_m: Floats, gap_m: Floats, hz: float
) -> Complexes:
    """The antenna's volts over the termination's, with a perfect amplifier."""
    held = standard.mounted(mounting)
    coil, shape = held.antenna, np.broadcast_shapes(position_m.shape, gap_m.shape)
    per_henry = 2j * np.pi * hz * coil.turns * coil.response(hz) / held.line.termination_ohm
    return np.reshape(per_henry * coil.coupling(held.line).exact_phasor(position_m, gap_m, hz), shape)


def best_fit(standard: Standard, profile: Profile, metals: Sequence[Plate]) -> Fit:
    """Over whichever of these beds explains the sweeps best, or over none if none shows."""
    best = min((fit(standard, profile, metal) for metal in metals), key=lambda each: each.misfit)
    bare = fit(standard, profile, None)
    # A far bed is much like a change of gain, and small errors of any kind can pass for one. So it must explain
    # more than is left unexplained. Its trace goes as its nearness squared, which makes six deviations three.
    if bare.misfit > math.sqrt(2) * best.misfit and best.found.nearness > 6 * best.uncertainty.nearness:
        return best
    # One that is too faint to be sure of is not corrected for, and goes into the uncertainty whole.
    doubt = math.hypot(best.uncertainty.nearness, rectangular(best.found.nearness))
    return replace(bare, uncertainty=replace(bare.uncertainty, nearness=doubt))


def fit(standard: Standard, profile: Profile, metal: Plate | None, held: Mounting | None = None) -> Fit:
    """The depth of `metal` is found. With `held`, its bed and cable are taken as known instead."""
    x, gaps = (profile.crossings_m[:, None] + BESIDE_M)[None], profile.gaps_m[:, None, None]
    names = [name for name in _STEPS if metal or name != "nearness"]
    weight = 1 / np.maximum(np.abs(profile.ratios).max(axis=(1, 2), keepdims=True), 1e-12)

    def model(at: Geometry, of: Standard = standard) -> Complexes:
        mounting = held.model_copy(update={"pitch_deg": at.pitch_deg}) if held else _mounting(at, metal, 0.0)
        return np.asarray(
            weight * predicted(of, mounting, x + at.home_m, gaps + at.gap_m, profile.frequency_hz)
        )

    def solved(at: Geometry) -> tuple[Complexes, complex, Floats, Floats]:
        here = model(at)
        gain = complex(np.vdot(here, weight * profile.ratios) / np.vdot(here, here)) or 1e-12
        slopes = {
            n: (model(replace(at, **{n: getattr(at, n) + _STEPS[n]})) - here) / _STEPS[n] for n in names
        }
        leak = weight * np.ones_like(here)
        columns = [*slopes.values(), here, 1j * here, leak, 1j * leak]
        columns += [slopes[name] * shape[:, None] for name, shapes in bases.items() for shape in shapes.T]
        return (
            here,
            gain,
            np.column_stack([_real(each) for each in columns]),
            _real(weight * profile.ratios / gain - here),
        )

    bases = _rail_shapes(profile.crossings_m)
    at = Geometry(nearness=1 / 0.06**2 * bool(metal))
    for _ in range(15):
        here, gain, design, left = solved(at)
        scale = np.maximum(np.linalg.norm(design, axis=0), 1e-30)
        inverse = np.linalg.pinv(design / scale) / scale[:, None]
        change = inverse @ left
        moved = {
            n: getattr(at, n) + float(np.clip(c, -_REACH[n], _REACH[n]))
            for n, c in zip(names, change, strict=False)
        }
        moved["gap_m"] = float(np.clip(moved["gap_m"], -0.008, 0.008))
        moved["pitch_deg"] = float(np.clip(moved["pitch_deg"], -20, 20))
        moved["nearness"] = float(np.clip(moved.get("nearness", 0.0), 0, _NEARNESS_MAX))
        before, at = at, Geometry(**moved)
        # A bed of the wrong metal ends at no bed, where there is no more to find.
        if all(abs(moved[n] - getattr(before, n)) < 3 * _STEPS[n] for n in names) or (
            metal and not (at.nearness or before.nearness)
        ):
            break
    pinned = bool(metal) and not at.nearness
    residual = left if pinned else left - design @ change
    variance = (inverse**2).sum(axis=1) * (residual @ residual) / (left.size - change.size)
    for other in _within_uncertainty(standard):
        variance += (inverse @ _real(model(before, other) - here)) ** 2
    count, rail = len(names), {}
    first = count + 4
    for name, shapes in bases.items():
        rail[name], first = shapes @ change[first : first + shapes.shape[1]], first + shapes.shape[1]
    by_crossing = (residual.reshape(2, *here.shape) ** 2).sum(axis=(0, 1, 3))
    return Fit(
        found=at,
        uncertainty=Geometry(**dict(zip(names, np.sqrt(variance).tolist(), strict=False))),
        bed=held.plate if held else _mounting(at, metal, 0.0).plate,
        gain=gain * complex(1 + change[count], change[count + 1]),
        gain_uncertainty=float(np.sqrt(variance[count])),
        crossings_m=profile.crossings_m,
        rail=rail,
        misfit=float(np.linalg.norm(residual) / np.linalg.norm(here)),
        worst_m=float(profile.crossings_m[by_crossing.argmax()]),
    )


def _real(values: Complexes) -> Floats:
    return np.concatenate([values.real.ravel(), values.imag.ravel()])


def _rail_shapes(crossings_m: Floats) -> dict[str, Floats]:
    """[crossing, shape], each with a mean of zero. Every crossing may be out of place; the rail bends smoothly."""
    along = (crossings_m - crossings_m.mean()) / np.ptp(crossings_m)
    smooth = np.linalg.qr(np.vander(along, _RAIL_DEGREE + 1, increasing=True))[0][:, 1:]
    each = np.eye(along.size)[:, 1:] - 1 / along.size
    return {"home_m": each, "gap_m": smooth, "pitch_deg": smooth[:, :2]}


def _within_uncertainty(standard: Standard) -> list[Standard]:
    """The standard with its spacing, its coil's length and its coil's width each one standard uncertainty out."""
    line, coil, within = standard.line, standard.antenna, standard.uncertainty
    wider = line.model_copy(update={"spacing_mm": line.spacing_mm + rectangular(within.spacing_mm)})
    coils = [
        coil.model_copy(update={key: getattr(coil, key) + rectangular(within.coil_mm)})
        for key in ("length_mm", "width_mm")
    ]
    return [standard.model_copy(update={"line": wider})] + [
        standard.model_copy(update={"antenna": c}) for c in coils
    ]
