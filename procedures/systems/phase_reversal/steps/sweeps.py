"""Sweeps both ways at each gap: the place, phase step, depth and level of every crossing's null."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from fixtures.systems.phase_reversal import Drawing
from instruments.roles import Move, Sine
from procedures.acquisition.capture import Capture
from procedures.acquisition.recorder import Listen, range_for, rate_for
from procedures.acquisition.session import Session
from procedures.decoders.null_fit import NOISE_DOF
from procedures.framework.carriage_speed import require_speed
from procedures.framework.step import StepData, StepResult
from procedures.framework.track import SWEEP_ROLES, SystemStep, require_top_speed
from procedures.metrology import terms
from procedures.metrology.accuracy import DB_PER_NEPER, BenchAccuracy, rectangular
from procedures.metrology.budget import type_b
from procedures.metrology.discrepancies import reversal_errors, reversals_per_crossing
from procedures.metrology.measurement import (
    Limit,
    MeasuredValue,
    MeasurementSpec,
    count_spec,
    least_spec,
    no_value,
    size_spec,
)
from procedures.metrology.verdicts import decide
from procedures.metrology.worst_case import largest, smallest
from procedures.systems.phase_reversal import plots
from procedures.systems.phase_reversal.decoding import DecodedPass, Placement, decode_pass, place
from procedures.systems.phase_reversal.settings import Settings, ends_m, line_volts, transfer_per_henry
from procedures.systems.phase_reversal.steps.line_continuity import LINE_CURRENT, LineContinuity
from reports.phrases import say

COUNT = count_spec("crossing_count_error", "Reversals missing or extra")
ERROR = size_spec("crossing_error_max_mm", "Crossing position against the drawing", "mm")
DRIFT = size_spec("null_drift_max_mm", "Drift of a null with the gap", "mm")
HYSTERESIS = size_spec("hysteresis_max_mm", "Hysteresis between directions", "mm")
STEP = size_spec("phase_step_error_max_deg", "Phase step against 180°", "°")
DEPTH = least_spec("null_depth_min_db", "Null depth", "dB")
LEVEL = size_spec("level_error_max_db", "Level beside the crossings against the drawing", "dB")
PLATEAU = size_spec("plateau_error_max_db", "Level between the crossings against the drawing", "dB")
PHASE = size_spec("antenna_phase_error_deg", "Antenna phase against the drawing", "°")
MEASURES = (COUNT, ERROR, DRIFT, HYSTERESIS, STEP, DEPTH, LEVEL, PLATEAU, PHASE)

# Phasors lie 0.2 mm apart, so the two points of a phase step are each up to 0.1 mm off their 10 mm.
_SAMPLING = rectangular(0.01) / math.sqrt(2)
_SPACING = say("half the distance between phasors, rectangular")
_NONLINEAR = say("the exact field of the line as found, against the linear solution")
_LEAKAGE = say("the measured leakage, and the drawn coil's resistance over its reactance")


@dataclass(eq=False)
class Sweeps(SystemStep[Settings, Drawing]):
    measures: tuple[MeasurementSpec, ...] = MEASURES
    requires = SWEEP_ROLES

    def __post_init__(self) -> None:
        self.captures = 2 * len(self.settings.gaps_mm)

    def acquire(self, bench: Session) -> None:
        settings, drawing = self.settings, self.drawing
        start_m, end_m = ends_m(drawing)
        require_top_speed(settings.speed_m_s, bench.limits, end_m - start_m, "speed_m_s")
        coupling = drawing.antenna.coupling(drawing.line)
        peak_h = float(
            np.abs(coupling.exact(np.arange(start_m, end_m, 0.005), min(settings.gaps_mm) / 1e3)).max()
        )
        line_v = line_volts(settings, drawing)
        antenna_v = line_v * abs(transfer_per_henry(settings, drawing)) * peak_h
        listen = Listen(
            {"antenna": range_for(antenna_v), "line_current": range_for(line_v)},
            (settings.carrier_hz,),
            # A phasor every 0.2 mm, whatever the speed.
            bandwidth_hz=min(max(100.0, 1e3 * settings.speed_m_s), settings.carrier_hz / 5),
            rate_hz=rate_for(settings.carrier_hz),
            reference="line_current",
        )
        bench.play(Sine(settings.carrier_hz, settings.drive_v))
        for gap_mm in settings.gaps_mm:
            bench.goto(start_m, gap_mm / 1e3)
            for direction, to_m in (("forward", end_m), ("back", start_m)):
                with bench.capture(
                    f"sweep {gap_mm:g} mm {direction}", listen, gap_mm=gap_mm, direction=direction
                ) as recorder:
                    recorder.travel(Move(to_m, gap_mm / 1e3, settings.speed_m_s))

    def evaluate(self, data: StepData) -> StepResult:
        drawing, captures = self.drawing, data.named("sweep")
        for capture in captures:
            require_speed(capture, [sum(ends_m(drawing)) / 2], self.settings.speed_m_s, "speed_m_s")
        coupling, per_henry = (
            drawing.antenna.coupling(drawing.line),
            transfer_per_henry(self.settings, drawing),
        )
        delay_s = drawing.antenna.delay_s(self.settings.carrier_hz)
        sweeps = [
            decode_pass(c, per_henry, coupling, drawing.nulls_m(c.notes["gap_mm"] / 1e3), delay_s)
            for c in captures
        ]
        placements = [place(drawing, *pair) for pair in zip(sweeps[::2], sweeps[1::2], strict=True)]
        crossings = [
            list(self._position(index, placements, data.accuracy, captures[0].zero_m))
            for index in range(len(drawing.line.crossings_mm))
        ]
        found = [
            each for some in (*crossings, *(self._shape(s, data.accuracy) for s in sweeps)) for each in some
        ]
        found += [(LEVEL, lapse) for capture in captures for lapse in self._current_lapse(capture, data)]
        why = next((sweep.problem for sweep in sweeps if sweep.problem), "no reversal was found")
        values = {
            spec: (smallest if spec is DEPTH else largest)((value for of, value in found if of is spec), why)
            for spec in self.measures
        }
        flagged = [any(data.flags({spec: value}) for spec, value in readings) for readings in crossings]
        charts = plots.charts(drawing, coupling, sweeps, placements, data.limits[ERROR.name][1])
        return StepResult(values, [*charts, plots.crossings(drawing, sweeps, placements, flagged)])

    def _current_lapse(self, capture: Capture, data: StepData) -> Iterator[MeasuredValue]:
        """Levels are ratios to the line current, so they would hide a current that has left its own limits."""
        current = LineContinuity(self.settings, self.drawing).line_current(capture, data.accuracy)
        low, high = data.limits[LINE_CURRENT.name]
        if (
            decide(current.value or 0.0, current.uncertainty, Limit(low=low, high=high), data.decision_rule)
            == "FAIL"
        ):
            yield no_value(f"the line current changed by {capture.name}: {current.where}")

    def _at(self, index: int, value: float | None, budget: terms.Budget, detail: str) -> MeasuredValue:
        x = float(self.drawing.line.crossings_m[index])
        return MeasuredValue(value, budget, f"crossing {index + 1} at {x * 1e3:g} mm, {detail}", x)

    def _position(
        self, index: int, placements: Sequence[Placement], accuracy: BenchAccuracy, zero_m: float
    ) -> Iterator[tuple[MeasurementSpec, MeasuredValue]]:
        """One crossing's error and hysteresis at each gap, and its drift between the gaps."""
        seen = [p for p in placements if not np.isnan(p.error[index])]
        if len(seen) < len(placements):
            gap_mm = next(p.gap_mm for p in placements if p not in seen)
            yield ERROR, self._at(index, None, {}, f"no reversal at a gap of {gap_mm:g} mm")
        position = terms.position_mm(accuracy, self.drawing.line.crossings_m[index] - zero_m)
        for p in seen:
            error_mm, noise_mm = p.error[index] * 1e3, p.noise[index] * 1e3
            budget = terms.noise(noise_mm, NOISE_DOF) | self._leakage(p.leakage[index])
            budget[say("nonlinearity")] = type_b(p.nonlinearity[index] * 1e3, _NONLINEAR)
            detail = f"{error_mm:+.2f} mm at a gap of {p.gap_mm:g} mm"
            yield ERROR, self._at(index, abs(error_mm), budget | position, detail)
            lag_mm = abs(p.hysteresis[index]) * 1e3
            yield (
                HYSTERESIS,
                self._at(index, lag_mm, terms.noise(2 * noise_mm, NOISE_DOF), f"gap {p.gap_mm:g} mm"),
            )
        if seen:
            low, high = (pick(seen, key=lambda p: p.error[index]) for pick in (min, max))
            budget = terms.noise(math.hypot(low.noise[index], high.noise[index]) * 1e3, NOISE_DOF)
            budget |= self._leakage(high.leakage[index] - low.leakage[index])
            drift_mm = (high.error[index] - low.error[index]) * 1e3
            yield DRIFT, self._at(index, drift_mm, budget, f"from gap {low.gap_mm:g} to {high.gap_mm:g} mm")

    def _leakage(self, leakage_m: float) -> terms.Budget:
        """The shift of a null, in mm, by the part of the capacitive leakage that the coil's resistance puts in phase.

        Alternate nulls shift opposite ways, so the worst crossing tends to bear the whole shift.
        """
        coil_ohm = self.drawing.antenna.impedance_ohm(self.settings.carrier_hz)
        return {say("leakage"): type_b(coil_ohm.real / coil_ohm.imag * leakage_m * 1e3, _LEAKAGE)}

    def _shape(
        self, sweep: DecodedPass, accuracy: BenchAccuracy
    ) -> Iterator[tuple[MeasurementSpec, MeasuredValue]]:
        """One sweep's count of reversals, its level between the crossings, and the shape of each null."""
        crossings_m = self.drawing.line.crossings_m
        tally = reversals_per_crossing(sweep.found_m, crossings_m - self.drawing.antenna.ahead_mm / 1e3)
        yield COUNT, reversal_errors(tally, crossings_m, sweep.label)
        noise = partial(terms.noise, dof=sweep.dof)
        level = terms.gain_ratio_db(accuracy) | terms.gap(accuracy, self._db_per_mm(sweep.gap_mm))
        if (plateau := sweep.plateau) is not None:
            error_db, budget = 20 * math.log10(plateau.ratio), noise(DB_PER_NEPER * plateau.noise) | level
            where = f"{error_db:+.1f} dB at {plateau.position_m * 1e3:.0f} mm, {sweep.label}"
            yield PLATEAU, MeasuredValue(abs(error_db), budget, where, plateau.position_m)
        for index, null in sweep.nulls.items():
            at, step_deg = partial(self._at, index, detail=sweep.label), math.degrees(null.step_error_rad)
            budget = noise(math.degrees(null.step_noise_rad))
            budget[say("phasor spacing")] = type_b(_SAMPLING * step_deg, _SPACING)
            yield STEP, at(step_deg, budget)
            # A null too deep to see is given the depth of the noise.
            depth = max(null.depth, null.depth_noise)
            yield DEPTH, at(-20 * math.log10(depth), noise(DB_PER_NEPER * null.depth_noise / depth))
            budget = noise(DB_PER_NEPER * null.gain_noise) | level
            yield LEVEL, at(abs(20 * math.log10(abs(null.gain))), budget)
            budget = noise(math.degrees(null.gain_noise)) | terms.phase_deg(accuracy)
            yield PHASE, at(abs(float(np.angle(null.gain, deg=True))), budget)

    def _db_per_mm(self, gap_mm: float) -> float:
        """How fast the level beside a crossing falls with the gap."""
        nulls_m = self.drawing.nulls_m(gap_mm / 1e3)
        beside_m = nulls_m[0] + np.min(np.diff(nulls_m[:2]) / 2, initial=0.015)  # and never on the next null
        coupling = self.drawing.antenna.coupling(self.drawing.line)
        near, far = coupling.exact(beside_m, np.array([gap_mm, gap_mm + 0.1]) / 1e3)
        return 200 * math.log10(abs(near / far))
