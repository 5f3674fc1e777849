"""A calibration and its quick check: from the standard's readings to corrections and their uncertainties.

Uncertainties are kept as half-widths, as in a bench file's [tolerances]. They add as the root of their squares.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fixtures.physics.field import Complexes
from fixtures.physics.mounting import Mounting
from fixtures.physics.plate import METALS, Plate
from fixtures.systems.standard import Standard
from instruments.errors import RigError
from procedures.acquisition.session import Session
from procedures.calibration import acquire
from procedures.calibration.acquire import Ladder
from procedures.calibration.fit import Fit, best_fit, fit, predicted
from procedures.calibration.table import CalibrationTable
from procedures.metrology.accuracy import DB_PER_NEPER, BenchAccuracy, rectangular
from reports.calibrations import Change, is_beyond
from reports.phrases import joined, say
from reports.record import Calibration, Correction

_ROOT3 = math.sqrt(3)  # from a standard uncertainty to a half-width
_MISFIT_MAX = 0.01
_BED_MIN_MM = 12.0
_WARNING, _ACTION = 2, 3  # a check's limits, in standard deviations
# The accuracy that each of a check's results bears on: its own name's, or by its unit the amplifiers'.
_GEOMETRY = ("home_mm", "gap_mm", "pitch_deg")
_AMPLIFIERS = {"db": "amplifier_db", "deg": "amplifier_deg"}


class Uncorrectable(RigError):
    """The rig was measured, and is further out than a calibration can allow for."""


@dataclass(frozen=True)
class _Found:
    """One thing measured about the rig, the half-width of its error, and the most that can be corrected."""

    name: str
    title: str
    value: float
    unit: str
    half_width: float
    most: float = math.inf
    fix: str = ""

    @property
    def correction(self) -> Correction:
        uncertainty = 2 * rectangular(self.half_width)
        return Correction(
            name=self.name, title=self.title, value=self.value, unit=self.unit, uncertainty=uncertainty
        )


def calibrate(
    session: Session,
    standard: Standard,
    table: CalibrationTable,
    bed: Plate | None,
    inputs: Sequence[int],
    frequency_hz: float,
) -> dict[str, Any]:
    """The measured fields of a `Calibration`. Raises RigError if the rig cannot be corrected.

    `bed` is the bench file's, whose metal is taken on trust and whose depth is measured.
    """
    gaps_m, ladder_hz = acquire.gaps_m(session), acquire.ladder_hz(session)
    acquire.mount(session, first := standard.on_input(inputs[0]))
    profile = acquire.sweep(session, first, frequency_hz, gaps_m)
    far = acquire.ladder(session, first, float(gaps_m[-1]), ladder_hz)
    ladders = {inputs[0]: acquire.ladder(session, first, float(gaps_m[0]), ladder_hz)}
    metals = [bed] if bed else [Plate.model_validate({"metal": each, "depth_mm": 100}) for each in METALS]
    found = best_fit(standard, profile, metals)
    _require_explained(found, inputs[0])
    for number in inputs[1:]:
        acquire.mount(session, moved := standard.on_input(number))
        ladders[number] = acquire.ladder(session, moved, float(gaps_m[0]), ladder_hz)

    cables_pf = np.array([_cable_pf(standard, each) for each in ladders.values()])
    cable_pf = max(0.0, float(cables_pf.real.mean()))
    held = found.mounting(cable_pf)
    gains = {number: _gain(standard, found, held, each) for number, each in ladders.items()}
    # A bed that follows the model gives the same gain at both gaps, at every frequency.
    doubts = [np.log(_gain(standard, found, held, far) / gains[inputs[0]])]
    doubts += [_interpolation_error(ladder_hz, gain) for gain in gains.values()]
    stated, within = session.bench.tolerances, standard.uncertainty
    level = math.hypot(
        _ROOT3 * found.gain_uncertainty,
        _ROOT3 * found.misfit,
        within.resistors_pct / 100,
        *_largest(doubts, np.real),
        1e-6 * table.amplifier_ppm_k * table.temperature_k,
    )
    contact_ohm = max(0.0, float(np.mean([each.contact_ohm for each in ladders.values()])))
    resistor_pf = cable_pf * within.resistors_pct / 100
    accuracy = stated.model_copy(
        update=_geometry_accuracy(stated, standard, found)
        | {
            "encoder_ppm": math.hypot(stated.encoder_ppm, table.encoder_ppm_k * table.temperature_k),
            "amplifier_db": math.hypot(math.sqrt(2) * stated.gain_db, DB_PER_NEPER * level),
            "amplifier_deg": math.hypot(
                math.sqrt(2) * stated.phase_deg, *np.degrees(_largest(doubts, np.imag))
            ),
            "cable_pf": math.hypot(np.abs(cables_pf - cable_pf).max(), resistor_pf),
            "relay_ohm": table.contact_ohm,
        }
    )
    results = _geometry(found, accuracy) + _circuits(gains, ladder_hz, frequency_hz, accuracy)
    lead = say("Shorten the antennas' cables.")
    results.append(_Found("cable_pf", say("Antenna cable"), cable_pf, "pF", accuracy.cable_pf, 2000, lead))
    clean = say("Clean or replace the relay.")
    results.append(_Found("relay_ohm", say("Relay contact"), contact_ohm, "Ω", accuracy.relay_ohm, 5, clean))
    _require_correctable(results)
    mounting = Mounting(
        plate=found.bed, pitch_deg=found.found.pitch_deg, cable_pf=cable_pf, relay_ohm=contact_ohm
    )
    return {
        "corrections": [each.correction for each in results],
        "home_mm": found.found.home_m * 1e3,
        "gap_mm": found.found.gap_m * 1e3,
        "mounting": mounting.model_dump(mode="json", exclude_defaults=True),
        "accuracy": accuracy.model_dump(mode="json"),
        "amplifiers": {
            str(number): [
                (hz, each.real, each.imag) for hz, each in zip(ladder_hz, gain.tolist(), strict=True)
            ]
            for number, gain in gains.items()
        },
        "frequency_hz": frequency_hz,
        "span_mm": (profile.crossings_m[0] * 1e3, profile.crossings_m[-1] * 1e3),
    }


def check(
    session: Session, standard: Standard, calibration: Calibration, inputs: Sequence[int]
) -> list[Change]:
    """What is left after the corrections, which `session` already applies.

    The sweeps go through the first input's amplifier. If they pass, each other one is read at rest.
    """
    hz, gaps_m = calibration.frequency_hz, acquire.gaps_m(session)[::2]
    acquire.mount(session, wired := standard.on_input(inputs[0]))
    profile = acquire.sweep(session, wired, hz, gaps_m)
    held = Mounting.model_validate(calibration.mounting)
    found, accuracy = fit(standard, profile, None, held), BenchAccuracy.model_validate(calibration.accuracy)
    left = replace(found, found=replace(found.found, pitch_deg=found.found.pitch_deg - held.pitch_deg))
    from_home_mm = 1e3 * abs(session.zero_m - float(profile.crossings_m.mean()))
    home_mm = math.hypot(accuracy.home_mm, 1e-6 * accuracy.encoder_ppm * from_home_mm)
    accuracy = accuracy.model_copy(update={"home_mm": home_mm})
    titles = {"level_db": say("Level"), "phase_deg": say("Phase")}
    changes = [*map(_charted, _geometry(left, accuracy)[:3]), *_amplifier(titles, left.gain, accuracy)]
    # This is a size, which does not scatter about zero. It must stay within what runs allow a level.
    misfit_db = DB_PER_NEPER * left.misfit
    misfit = _Found("misfit_db", say("Signal not explained"), misfit_db, "dB", accuracy.amplifier_db)
    changes.append(Change(misfit.correction))
    if any(is_beyond(each.result) for each in changes):
        return changes
    today = held.model_copy(update={"pitch_deg": found.found.pitch_deg})
    for number in inputs[1:]:
        acquire.mount(session, moved := standard.on_input(number))
        gain = _gain(standard, found, today, acquire.ladder(session, moved, float(gaps_m[0]), [hz]))[0]
        titles = {
            f"level_{number}_db": say("Level on input {number}", number=number),
            f"phase_{number}_deg": say("Phase on input {number}", number=number),
        }
        changes += _amplifier(titles, complex(gain), accuracy)
    return changes


def _amplifier(titles: Mapping[str, str], gain: complex, accuracy: BenchAccuracy) -> list[Change]:
    """Its level and its phase. Each is a ratio of two of today's channels."""
    level, phase = titles.items()
    level_width = math.hypot(accuracy.amplifier_db, math.sqrt(2) * accuracy.gain_db)
    phase_width = math.hypot(accuracy.amplifier_deg, math.sqrt(2) * accuracy.phase_deg)
    return [
        _charted(_Found(*level, 20 * math.log10(max(abs(gain), 1e-9)), "dB", level_width)),
        _charted(_Found(*phase, float(np.angle(gain, deg=True)), "°", phase_width)),
    ]


def _charted(found: _Found) -> Change:
    """With a Shewhart chart's limits, from the standard deviation that the budget gives an unchanged rig."""
    deviation = rectangular(found.half_width)
    return Change(
        found.correction.model_copy(update={"uncertainty": _ACTION * deviation}), _WARNING * deviation
    )


def widened(accuracy: Mapping[str, float], changes: Sequence[Change]) -> dict[str, float]:
    """A calibration's accuracy, with the drift that its checks have shown and passed.

    A change's square estimates the drift's, plus the variance of an unchanged rig. The drift is not corrected for,
    so it counts whole, as a standard uncertainty.
    """
    wider = dict(accuracy)
    for result, warning in changes:
        if warning and (drift2 := result.value**2 - (warning / _WARNING) ** 2) > 0:
            key = result.name if result.name in _GEOMETRY else _AMPLIFIERS[result.name.rpartition("_")[2]]
            wider[key] = max(wider[key], math.hypot(accuracy[key], _ROOT3 * math.sqrt(drift2)))
    return wider


def _geometry_accuracy(stated: BenchAccuracy, standard: Standard, found: Fit) -> dict[str, float]:
    """The bench's own tolerances count twice: once on the day of the calibration, and once on that of the run."""
    within, fitted, rail = standard.uncertainty, found.uncertainty, found.rail
    return {
        "home_mm": math.hypot(
            math.sqrt(2) * stated.home_mm,
            within.datum_mm,
            within.crossing_mm / math.sqrt(found.crossings_m.size),
            _ROOT3 * 1e3 * math.hypot(fitted.home_m, np.std(rail["home_m"])),
        ),
        "gap_mm": math.hypot(
            math.sqrt(2) * stated.gap_mm,
            within.height_mm,
            _ROOT3 * 1e3 * fitted.gap_m,
            1e3 * np.abs(rail["gap_m"]).max(),
        ),
        "pitch_deg": math.hypot(within.pitch_deg, _ROOT3 * fitted.pitch_deg, np.abs(rail["pitch_deg"]).max()),
        "bed_per_m2": _ROOT3 * fitted.nearness,
    }


def _geometry(found: Fit, accuracy: BenchAccuracy) -> list[_Found]:
    at, rail = found.found, found.rail
    home = say("Correct `home_position_mm` in the bench file, or seat the standard against its stop.")
    gap = say("Correct `home_gap_mm` in the bench file.")
    straighten, encoder = (
        say("Shim the rail straight."),
        say("Check the encoder's tape and `encoder_step_um`."),
    )
    bow_mm, spread_mm = (1e3 * float(np.ptp(rail[name])) for name in ("gap_m", "home_m"))
    results = [
        _Found("home_mm", say("Position"), at.home_m * 1e3, "mm", accuracy.home_mm, 10, home),
        _Found("gap_mm", say("Gap"), at.gap_m * 1e3, "mm", accuracy.gap_mm, 3, gap),
        _Found(
            "pitch_deg",
            say("Pitch of the mount"),
            at.pitch_deg,
            "°",
            accuracy.pitch_deg,
            3,
            say("Level the mount."),
        ),
        _Found("rail_mm", say("Rail's height, peak to peak (not corrected)"), bow_mm, "mm", 0, 1, straighten),
        _Found(
            "scale_mm", say("Position error, peak to peak (not corrected)"), spread_mm, "mm", 0, 0.3, encoder
        ),
    ]
    if bed := found.bed:
        titles = {"aluminium": say("Depth of an aluminium bed"), "steel": say("Depth of a steel bed")}
        title = titles.get(bed.metal or "", say("Depth of a metal bed"))
        half_width = bed.depth_mm * accuracy.bed_per_m2 / at.nearness / 2 if at.nearness else 0
        results.append(_Found("bed_depth_mm", title, bed.depth_mm, "mm", half_width))
    return results


def _circuits(
    gains: dict[int, Complexes], ladder_hz: list[float], at_hz: float, accuracy: BenchAccuracy
) -> list[_Found]:
    results, fix = [], say("Check that amplifier's power, gain and cables.")
    for number, gain in gains.items():
        here = 1 / complex(np.interp(at_hz, ladder_hz, 1 / gain))
        where = {"number": number, "khz": at_hz / 1e3}
        title = say("Gain of input {number}'s amplifier at {khz:g} kHz", **where)
        db = 20 * math.log10(abs(here))
        results.append(_Found(f"gain_{number}_db", title, db, "dB", accuracy.amplifier_db, 6, fix))
        title = say("Phase of input {number}'s amplifier at {khz:g} kHz", **where)
        deg = float(np.angle(here, deg=True))
        results.append(_Found(f"phase_{number}_deg", title, deg, "°", accuracy.amplifier_deg, 60, fix))
    return results


def _cable_pf(standard: Standard, ladder: Ladder) -> complex:
    """From how much the series resistor lowers the signal. A true capacitance has no imaginary part."""
    hz, coil = float(ladder.frequencies_hz[-1]), standard.antenna
    share, coil_ohm = ladder.with_series / complex(ladder.ratios[-1]), coil.impedance_ohm(hz)
    across_s = (1 - share) / (share * (coil_ohm + standard.series_ohm) - coil_ohm)
    return (across_s - coil.across_s(hz)) / (2j * math.pi * hz) * 1e12


def _gain(standard: Standard, found: Fit, held: Mounting, ladder: Ladder) -> Complexes:
    """An amplifier's gain over its nominal one, at each frequency."""
    at = found.found
    position_m = np.array([ladder.position_m + at.home_m])
    gap_m = ladder.gap_m + at.gap_m + np.interp(position_m, found.crossings_m, found.rail["gap_m"])
    drawn = [predicted(standard, held, position_m, gap_m, hz)[0] for hz in ladder.frequencies_hz]
    return np.asarray(ladder.ratios / drawn)


def _interpolation_error(ladder_hz: Sequence[float], gain: Complexes) -> Complexes:
    """Each point as its neighbours predict it. With the point there, the error of a straight line is a quarter."""
    hz, loss = np.array(ladder_hz), 1 / gain
    between = loss[:-2] + (loss[2:] - loss[:-2]) * (hz[1:-1] - hz[:-2]) / (hz[2:] - hz[:-2])
    return np.asarray(np.log(between / loss[1:-1]) / 4)


def _largest(doubts: Sequence[Complexes], part: Any) -> tuple[float, float]:
    """Of the bed's doubt, and of the interpolation's."""
    return float(np.abs(part(doubts[0])).max()), float(np.abs(part(np.concatenate(doubts[1:]))).max())


def _require_explained(found: Fit, number: int) -> None:
    if abs(found.gain) < 0.05:
        why = say(
            "Input {number} hears no signal from the standard's coil. Check its amplifier and cable.",
            number=number,
        )
    elif found.bed and found.bed.depth_mm < _BED_MIN_MM:
        why = say(
            "A metal bed lies {depth_mm:.1f} mm under the wires. Nearer than {least_mm:g} mm it changes how a unit "
            "works, not only how it reads. Raise the fixture on spacers.",
            depth_mm=found.bed.depth_mm,
            least_mm=_BED_MIN_MM,
        )
    elif not found.misfit <= _MISFIT_MAX:
        why = say(
            "The signal departs by {percent:.1f} % from the standard's over any flat bed, most of all near "
            "{x_mm:.0f} mm. Look for metal or a loose part there, and check that the file is this standard's.",
            percent=100 * found.misfit,
            x_mm=found.worst_m * 1e3,
        )
    else:
        return
    raise _refusal([why])


def _require_correctable(results: Sequence[_Found]) -> None:
    problems = [
        say(
            "{title} is {value:.3g} {unit}, and at most {most:g} {unit} can be allowed for. {fix}",
            **{key: getattr(each, key) for key in ("title", "value", "unit", "most", "fix")},
        )
        for each in results
        if not abs(each.value) <= each.most
    ]
    if problems:
        raise _refusal(problems)


def _refusal(reasons: Sequence[str]) -> RigError:
    return Uncorrectable(
        joined([say("The rig cannot be corrected, so no calibration was stored."), *reasons], "\n")
    )
