"""The figures of `phase-reversal`, each with its uncertainty budget."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from fixtures.physics.field import Floats
from fixtures.systems.phase_reversal import Drawing
from procedures.framework.step import StepData, StepResult
from procedures.metrology.accuracy import DB_PER_NEPER, BenchAccuracy, rectangular
from procedures.metrology.measurement import MeasuredValue, MeasurementSpec
from procedures.metrology.worst_case import largest, smallest
from procedures.systems.phase_reversal.crossings import Placement, place
from procedures.systems.phase_reversal.plots import exhibits
from procedures.systems.phase_reversal.profile import Profile, read_profile
from procedures.systems.phase_reversal.sweeps import Settings, line_volts, transfer_per_henry

LINE_CURRENT = MeasurementSpec("line_current_error_db", "Line current against the drawing", "dB")
COUNT = MeasurementSpec("crossing_count_error", "Reversals missing or extra")
ERROR = MeasurementSpec("crossing_error_max_mm", "Crossing position against the drawing", "mm")
DRIFT = MeasurementSpec("null_drift_max_mm", "Drift of a null with the gap", "mm")
HYSTERESIS = MeasurementSpec("hysteresis_max_mm", "Hysteresis between directions", "mm")
STEP = MeasurementSpec("phase_step_error_max_deg", "Phase step against 180°", "°")
DEPTH = MeasurementSpec("null_depth_min_db", "Null depth", "dB")
LEVEL = MeasurementSpec("level_error_max_db", "Level beside the crossings against the drawing", "dB")
PLATEAU = MeasurementSpec("plateau_error_max_db", "Level between the crossings against the drawing", "dB")
PHASE = MeasurementSpec("antenna_phase_error_deg", "Antenna phase against the drawing", "°")
SWEPT = (COUNT, ERROR, DRIFT, HYSTERESIS, STEP, DEPTH, LEVEL, PLATEAU, PHASE)

# A crossing that is out of place bends the curve that is fitted: this much of its error is in doubt.
_MISFIT = 0.003
# Phasors lie 0.2 mm apart, so the two points of a phase step are each up to 0.1 mm off their 10 mm.
_SAMPLING = rectangular(0.01) / math.sqrt(2)


def line(settings: Settings, drawing: Drawing, evidence: StepData) -> StepResult:
    capture, allowed = evidence.captures["line"], evidence.accuracy
    phasors = capture.phasor("line_current")
    # Outputs this far apart share no noise, so their product holds the carrier's power alone, however weak.
    lag = math.ceil(8 * capture.rate_hz / capture.noise_bandwidth_hz)
    power = abs(np.mean(phasors[lag:] * np.conj(phasors[:-lag])))
    volts, drawn_v = max(math.sqrt(power), 1e-9), line_volts(settings, drawing)
    independent = phasors.size * capture.noise_bandwidth_hz / capture.rate_hz
    budget = {
        "noise": DB_PER_NEPER * float(np.abs(phasors).std()) / volts / math.sqrt(independent),
        "generator": rectangular(allowed.generator_db),
        "gain": rectangular(allowed.gain_db),
    }
    where = f"{volts:.3g} V across the termination, {drawn_v:.3g} V expected"
    where += ": the line is open or shorted" if volts < drawn_v / 10 else ""
    return StepResult({LINE_CURRENT.name: MeasuredValue(20 * math.log10(volts / drawn_v), budget, where)})


def sweeps(
    settings: Settings, drawing: Drawing, wanted: Sequence[MeasurementSpec], evidence: StepData
) -> StepResult:
    captures = evidence.named("sweep")
    coupling, per_henry = drawing.antenna.coupling(drawing.line), transfer_per_henry(settings, drawing)
    profiles = [
        read_profile(c, per_henry, coupling, drawing.nulls_m(c.notes["gap_mm"] / 1e3)) for c in captures
    ]
    placements = [place(drawing, *pair) for pair in zip(profiles[::2], profiles[1::2], strict=True)]
    judge = _Judge(settings, drawing, evidence.accuracy, captures[0].zero_m)
    found: dict[MeasurementSpec, list[MeasuredValue]] = {quantity: [] for quantity in SWEPT}
    for quantity, figure in (*judge.placements(placements), *judge.profiles(profiles)):
        found[quantity].append(figure)
    why = next((p.trouble for p in profiles if p.trouble), "no reversal was found")
    figures = {q.name: (smallest if q is DEPTH else largest)(found[q], why) for q in wanted}
    limit_mm = evidence.limits[ERROR.name][1]
    return StepResult(figures, exhibits(drawing, coupling, profiles, placements, limit_mm))


class _Judge:
    def __init__(self, settings: Settings, drawing: Drawing, allowed: BenchAccuracy, zero_m: float) -> None:
        self._drawing, self._allowed, self._zero_m = drawing, allowed, zero_m
        self._crossings_m = drawing.line.crossings_m
        coil_ohm = drawing.antenna.impedance_ohm(settings.carrier_hz)
        # Leakage is in quadrature only as far as the coil is a pure inductance; the rest moves the null.
        self._leakage_in_phase = coil_ohm.real / coil_ohm.imag

    def _at(self, index: int, value: float | None, budget: dict[str, float], detail: str) -> MeasuredValue:
        x = float(self._crossings_m[index])
        return MeasuredValue(value, budget, f"crossing {index + 1} at {x * 1e3:g} mm, {detail}", x)

    def placements(self, placements: Sequence[Placement]) -> Iterator[tuple[MeasurementSpec, MeasuredValue]]:
        for index, crossing_m in enumerate(self._crossings_m):
            seen = [p for p in placements if not np.isnan(p.error[index])]
            if len(seen) < len(placements):
                gap_mm = next(p.gap_mm for p in placements if p not in seen)
                yield ERROR, self._at(index, None, {}, f"no reversal at a gap of {gap_mm:g} mm")
            scale_mm = rectangular(self._allowed.encoder_ppm * 1e-3 * (crossing_m - self._zero_m))
            for p in seen:
                error_mm, noise_mm = p.error[index] * 1e3, p.noise[index] * 1e3
                budget = {
                    "noise": noise_mm,
                    "fit": _MISFIT * abs(error_mm),
                    "home switch": rectangular(self._allowed.home_mm),
                    "encoder": scale_mm,
                    "leakage": self._leakage_mm(p.leakage[index]),
                }
                yield (
                    ERROR,
                    self._at(index, abs(error_mm), budget, f"{error_mm:+.2f} mm at a gap of {p.gap_mm:g} mm"),
                )
                lag_mm = abs(p.hysteresis[index]) * 1e3
                yield HYSTERESIS, self._at(index, lag_mm, {"noise": 2 * noise_mm}, f"gap {p.gap_mm:g} mm")
            if seen:
                low, high = (pick(seen, key=lambda p: p.error[index]) for pick in (min, max))
                budget = {
                    "noise": math.hypot(low.noise[index], high.noise[index]) * 1e3,
                    "leakage": self._leakage_mm(high.leakage[index] - low.leakage[index]),
                }
                drift_mm = (high.error[index] - low.error[index]) * 1e3
                yield (
                    DRIFT,
                    self._at(index, drift_mm, budget, f"from gap {low.gap_mm:g} to {high.gap_mm:g} mm"),
                )

    def _leakage_mm(self, leakage_m: float) -> float:
        """It pushes alternate nulls opposite ways, so the worst crossing tends to bear all of it."""
        return abs(self._leakage_in_phase * leakage_m * 1e3)

    def profiles(self, profiles: Sequence[Profile]) -> Iterator[tuple[MeasurementSpec, MeasuredValue]]:
        allowed = self._allowed
        both_db, both_deg = (math.sqrt(2) * rectangular(x) for x in (allowed.gain_db, allowed.phase_deg))
        for profile in profiles:
            yield COUNT, self._count(profile)
            gap_db = rectangular(allowed.gap_mm * self._db_per_mm(profile.gap_mm))
            if (plateau := profile.plateau) is not None:
                error_db = 20 * math.log10(plateau.ratio)
                where = f"{error_db:+.1f} dB at {plateau.position_m * 1e3:.0f} mm, {profile.label}"
                budget = {"noise": DB_PER_NEPER * plateau.noise, "gain": both_db, "gap": gap_db}
                yield PLATEAU, MeasuredValue(abs(error_db), budget, where, plateau.position_m)
            for index, null in profile.nulls.items():
                # A null too deep to see is reported at the depth of the noise.
                depth = max(null.depth, null.depth_noise)
                step_deg = math.degrees(null.step_error_rad)
                for quantity, value, budget in (
                    (
                        STEP,
                        step_deg,
                        {"noise": math.degrees(null.step_noise_rad), "sampling": _SAMPLING * step_deg},
                    ),
                    (DEPTH, -20 * math.log10(depth), {"noise": DB_PER_NEPER * null.depth_noise / depth}),
                    (
                        LEVEL,
                        abs(20 * math.log10(abs(null.gain))),
                        {"noise": DB_PER_NEPER * null.gain_noise, "gain": both_db, "gap": gap_db},
                    ),
                    (
                        PHASE,
                        abs(float(np.angle(null.gain, deg=True))),
                        {"noise": math.degrees(null.gain_noise), "phase": both_deg},
                    ),
                ):
                    yield quantity, self._at(index, value, budget, profile.label)

    def _db_per_mm(self, gap_mm: float) -> float:
        """How fast the level beside a crossing falls with the gap."""
        nulls_m = self._drawing.nulls_m(gap_mm / 1e3)
        beside_m = nulls_m[0] + np.min(np.diff(nulls_m[:2]) / 2, initial=0.015)  # and never on the next null
        near, far = self._drawing.antenna.coupling(self._drawing.line).exact(
            beside_m, np.array([gap_mm, gap_mm + 0.1]) / 1e3
        )
        return 200 * math.log10(abs(near / far))

    def _count(self, profile: Profile) -> MeasuredValue:
        """A missing reversal and an extra one elsewhere are two errors, not none."""
        drawn_m: Floats = self._crossings_m - self._drawing.antenna.ahead_mm / 1e3
        nearest = [int(np.abs(drawn_m - x).argmin()) for x in profile.found_m]
        tally = np.bincount(nearest, minlength=drawn_m.size)
        counts = f"{len(nearest)} reversals for {drawn_m.size} crossings, {profile.label}"
        if np.all(tally == 1):
            return MeasuredValue(0, where=counts)
        index = int(np.argmax(tally != 1))
        return self._at(index, int(np.abs(tally - 1).sum()), {}, f"{tally[index] or 'none'} there: {counts}")
