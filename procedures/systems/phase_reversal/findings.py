"""Every reading that one pose's sweeps give, each with its uncertainty budget."""

import math
from collections.abc import Callable, Iterator, Mapping
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from fixtures.physics.field import Floats
from fixtures.physics.pose import Pose
from fixtures.systems.phase_reversal import Drawing
from fixtures.systems.phase_reversal.stretch import midways_m
from procedures.decoders.null_fit import NOISE_DOF
from procedures.framework.envelope import misset, setting_terms
from procedures.framework.step import StepData
from procedures.metrology import terms
from procedures.metrology.accuracy import DB_PER_NEPER, rectangular
from procedures.metrology.budget import Budget, scaled, type_a, type_b
from procedures.metrology.discrepancies import reversal_errors, reversals_per_crossing
from procedures.metrology.measurement import MeasuredValue, MeasurementSpec, no_value
from procedures.systems.phase_reversal import measures
from procedures.systems.phase_reversal.decoding import STEP_REACH_M, DecodedPass
from procedures.systems.phase_reversal.settings import Settings, line_volts, transfer_per_henry
from procedures.systems.phase_reversal.whole_line import read_line
from reports.phrases import say

# Phasors lie 0.2 mm apart, so the two points of a phase step are each up to 0.1 mm off their 10 mm.
_SAMPLING = rectangular(0.01) / math.sqrt(2)
_SPACING = say("half the distance between phasors, rectangular")
_NONLINEAR = say("the exact field of the line as found, against the linear solution")
_WORST = say("the largest disturbance in quadrature with the signal, in full")
_TONE = say("the scatter in quadrature with the signal, beyond that of noise")
_LEAKAGE = say("the measured leakage, and the drawn coil's resistance over its reactance")


class Finding(NamedTuple):
    spec: MeasurementSpec
    value: MeasuredValue
    gap_mm: float
    crossing: int | None = None  # if it is about where one crossing lies


class Findings:
    """`level` is the drawing as the bench holds it when centred, and `data` has this pose's captures only."""

    def __init__(self, settings: Settings, level: Drawing, pose: Pose, data: StepData) -> None:
        self._settings, self._accuracy = settings, data.accuracy
        self.drawing = pose.applied(level)
        self._as_drawn = pose.applied(level.as_drawn)
        self._misset = {name: near.applied(level) for name, near in misset(pose, data.accuracy).items()}
        self._varied = terms.variations(data.accuracy, self.drawing)
        captures = data.named("sweep")
        self._zero_m = captures[0].zero_m
        self.line = read_line(settings, self.drawing, captures)
        self._null_shifts_mm = cache(self._doubtful_nulls_mm)

    def __iter__(self) -> Iterator[Finding]:
        for index in self.line.crossings:
            yield from self._position(index)
        for sweep in self.line.sweeps:
            yield from (Finding(spec, value, sweep.gap_mm) for spec, value in self._shape(sweep))
            yield from (Finding(measures.LEAST, value, sweep.gap_mm) for value in self._levels(sweep))

    def _at(self, index: int, value: float | None, budget: Budget, detail: str) -> MeasuredValue:
        x = float(self.drawing.line.crossings_m[index])
        where = say(
            "crossing {number} at {x_mm:g} mm, {detail}", number=index + 1, x_mm=x * 1e3, detail=detail
        )
        return MeasuredValue(value, budget, where, x)

    def _doubtful_nulls_mm(self, gap_mm: float) -> dict[str, Floats]:
        """How far the nulls would move in each misset pose, and with each correction at its worst."""
        here_m, doubts = self.drawing.nulls_m(gap_mm / 1e3), self._misset | self._varied
        return {name: (near.nulls_m(gap_mm / 1e3) - here_m) * 1e3 for name, near in doubts.items()}

    def _terms(self, changes: Mapping[str, float]) -> Budget:
        """For a value that changes by this much in each misset pose and each variation of the mounting."""
        posing = {name: change for name, change in changes.items() if name in self._misset}
        mounting = {name: change for name, change in changes.items() if name not in posing}
        return setting_terms(posing) | terms.from_variations(mounting)

    def _position(self, index: int) -> Iterator[Finding]:
        """One crossing's error and hysteresis at each gap, and its drift between the gaps."""
        placements, at = self.line.placements, partial(self._at, index)
        seen = [p for p in placements if not np.isnan(p.error[index])]
        for p in (p for p in placements if p not in seen):
            lost = at(None, {}, say("no reversal at a gap of {gap_mm:g} mm", gap_mm=p.gap_mm))
            yield Finding(measures.ERROR, lost, p.gap_mm, index)
        position = terms.position_mm(self._accuracy, self.drawing.line.crossings_m[index] - self._zero_m)
        for number, tie in enumerate(self.line.ties_before(index), 2):
            position[say("tie of section {number}", number=number)] = tie.term_mm
        for p in seen:
            error_mm, noise_mm = p.error[index] * 1e3, p.noise[index] * 1e3
            budget = terms.noise(noise_mm, NOISE_DOF) | self._leakage(p.leakage[index])
            budget[say("nonlinearity")] = type_b(p.nonlinearity[index] * 1e3, _NONLINEAR)
            budget |= self._terms({name: mm[index] for name, mm in self._null_shifts_mm(p.gap_mm).items()})
            detail = say("{error_mm:+.2f} mm at a gap of {gap_mm:g} mm", error_mm=error_mm, gap_mm=p.gap_mm)
            yield Finding(measures.ERROR, at(abs(error_mm), budget | position, detail), p.gap_mm, index)
            if not np.isnan(p.hysteresis[index]):
                detail = say("gap {gap_mm:g} mm", gap_mm=p.gap_mm)
                lag = at(abs(p.hysteresis[index]) * 1e3, terms.noise(2 * noise_mm, NOISE_DOF), detail)
                yield Finding(measures.HYSTERESIS, lag, p.gap_mm, index)
        if seen:
            low, high = (pick(seen, key=lambda p: p.error[index]) for pick in (min, max))
            budget = terms.noise(math.hypot(low.noise[index], high.noise[index]) * 1e3, NOISE_DOF)
            budget |= self._leakage(high.leakage[index] - low.leakage[index])
            below, above = self._null_shifts_mm(low.gap_mm), self._null_shifts_mm(high.gap_mm)
            budget |= self._terms({name: above[name][index] - below[name][index] for name in above})
            detail = say("from gap {low_mm:g} to {high_mm:g} mm", low_mm=low.gap_mm, high_mm=high.gap_mm)
            drift = at((high.error[index] - low.error[index]) * 1e3, budget, detail)
            yield Finding(measures.DRIFT, drift, max(low.gap_mm, high.gap_mm), index)

    def _leakage(self, leakage_m: float) -> Budget:
        """The shift of a null, in mm, by the part of the capacitive leakage that the coil's resistance puts in phase.

        Alternate nulls shift opposite ways, so the worst crossing tends to bear the whole shift.
        """
        coil_ohm = self.drawing.antenna.impedance_ohm(self._settings.carrier_hz)
        return {say("leakage"): type_b(coil_ohm.real / coil_ohm.imag * leakage_m * 1e3, _LEAKAGE)}

    def _shape(self, sweep: DecodedPass) -> Iterator[tuple[MeasurementSpec, MeasuredValue]]:
        """One sweep's count of reversals, its level between the crossings, and the shape of each null."""
        accuracy, judged = self._accuracy, self.line.crossings
        crossings_m = self.drawing.line.crossings_m[judged]
        tally = reversals_per_crossing(sweep.found_m, crossings_m - self.drawing.antenna.ahead_mm / 1e3)
        yield measures.COUNT, reversal_errors(tally, crossings_m, sweep.label, judged.start + 1)
        noise = partial(terms.noise, dof=sweep.dof)
        nulls_m = self.drawing.nulls_m(sweep.gap_mm / 1e3)
        beside_m = nulls_m[0] + np.min(np.diff(nulls_m[:2]) / 2, initial=0.015)  # and never on the next null
        level = terms.gain_ratio_db(accuracy) | self._placing(
            partial(self._signal_db, beside_m), sweep.gap_mm
        )
        # Leakage does not feel a bed, as the signal does. So its share of the signal is referred off the bench.
        flank_m = nulls_m[0] + np.min(np.diff(nulls_m[:2]) / 2, initial=STEP_REACH_M)
        (flank_db, flank), (peak_db, peak) = (
            (
                at(self.drawing, sweep.gap_mm) - at(self._as_drawn, sweep.gap_mm),
                self._placing(at, sweep.gap_mm),
            )
            for at in (partial(_coupling_db, flank_m), _peak_db)
        )
        referred = 10 ** (flank_db / 20)
        if (plateau := sweep.plateau) is not None:
            error_db, x = 20 * math.log10(plateau.ratio), plateau.position_m
            where = say(
                "{error_db:+.1f} dB at {x_mm:.0f} mm, {sweep}",
                error_db=error_db,
                x_mm=x * 1e3,
                sweep=sweep.label,
            )
            budget = noise(DB_PER_NEPER * plateau.noise) | level
            # The worst of thousands of samples always bears nearly all of it, so it is a bias and not a scatter.
            budget[say("worst sample")] = type_a(DB_PER_NEPER * plateau.disturbance, sweep.dof, _WORST)
            yield measures.PLATEAU, MeasuredValue(abs(error_db), budget, where, x)
        for index, null in sweep.nulls.items():
            at = partial(self._at, index, detail=sweep.label)
            step_deg = 2 * math.degrees(math.atan(referred * math.tan(null.step_error_rad / 2)))
            budget = _disturbed(null.step_noise_rad, null.step_random_rad, math.degrees(referred), sweep.dof)
            budget |= scaled(flank, step_deg / DB_PER_NEPER)
            budget[say("phasor spacing")] = type_b(_SAMPLING * step_deg, _SPACING)
            yield measures.STEP, at(step_deg, budget)
            # A null too deep to see is given the depth of the noise.
            depth = max(null.depth, null.depth_noise)
            budget = _disturbed(null.depth_noise, null.depth_random, DB_PER_NEPER / depth, sweep.dof) | peak
            yield measures.DEPTH, at(-20 * math.log10(depth) - peak_db, budget)
            budget = noise(DB_PER_NEPER * null.gain_noise) | level
            yield measures.LEVEL, at(abs(20 * math.log10(abs(null.gain))), budget)
            budget = noise(math.degrees(null.gain_noise)) | terms.phase_deg(accuracy)
            yield measures.PHASE, at(abs(float(np.angle(null.gain, deg=True))), budget)

    def _placing(self, predict: Callable[[Drawing, float], float], gap_mm: float) -> Budget:
        """The terms for the gap, the pose and the mounting, in a quantity that a drawing predicts at any gap."""
        here = predict(self.drawing, gap_mm)
        changes = {name: predict(near, gap_mm) - here for name, near in (self._misset | self._varied).items()}
        per_mm = (predict(self.drawing, gap_mm + 0.1) - here) / 0.1
        return terms.gap(self._accuracy, per_mm) | self._terms(changes)

    def _signal_db(self, position_m: float, drawing: Drawing, gap_mm: float) -> float:
        loading = abs(drawing.antenna.response(self._settings.carrier_hz))
        return _coupling_db(position_m, drawing, gap_mm) + 20 * math.log10(loading)

    def _levels(self, sweep: DecodedPass) -> Iterator[MeasuredValue]:
        """The antenna's least level midway between crossings, referred to the unit off the bench."""
        if not sweep.midways:
            yield no_value(say("no signal, {sweep}", sweep=sweep.label))
            return
        places_m = midways_m(self.drawing, self.line.crossings)
        drawn_db, held_db = (
            self._volts_db(places_m, each, sweep.gap_mm) for each in (self._as_drawn, self.drawing)
        )
        millivolts = {
            i: 1e3 * m.volts * 10 ** ((drawn_db[i] - held_db[i]) / 20) for i, m in sweep.midways.items()
        }
        x = places_m[min(millivolts, key=millivolts.__getitem__)]
        shared_db = terms.absolute_level_db(self._accuracy) | self._placing(
            partial(self._signal_db, x), sweep.gap_mm
        )
        for index, level_mv in millivolts.items():
            budget = terms.noise(level_mv * sweep.midways[index].noise, sweep.dof)
            budget |= scaled(shared_db, level_mv / DB_PER_NEPER)
            yield _between(places_m[index], level_mv, budget, sweep.label)

    def _volts_db(self, places_m: Floats, drawing: Drawing, gap_mm: float) -> Floats:
        per_henry = line_volts(self._settings, drawing) * abs(transfer_per_henry(self._settings, drawing))
        return 20 * np.log10(
            per_henry * np.abs(drawing.antenna.coupling(drawing.line).exact(places_m, gap_mm / 1e3))
        )

    def sway_losses(self, centred: "Findings") -> Iterator[Finding]:
        """The loss of level against the centred sweep at each gap, referred to the unit off the bench."""
        places_m = midways_m(self.drawing, self.line.crossings)

        def drawn_db(middle: Drawing, aside: Drawing, gap_mm: float) -> Floats:
            return self._volts_db(places_m, middle, gap_mm) - self._volts_db(places_m, aside, gap_mm)

        for gap_mm in self._settings.swept_gaps_mm:
            middle, aside = (next(p for p in f.line.sweeps if p.gap_mm == gap_mm) for f in (centred, self))
            detail = say("gap {gap_mm:g} mm", gap_mm=gap_mm)
            if not len(middle.midways) == len(aside.midways) == places_m.size:
                yield Finding(measures.SWAY, no_value(say("no signal, {sweep}", sweep=detail)), gap_mm)
                continue
            held_db = drawn_db(centred.drawing, self.drawing, gap_mm)
            referred_db = drawn_db(centred._as_drawn, self._as_drawn, gap_mm) - held_db
            per_mm = (drawn_db(centred.drawing, self.drawing, gap_mm + 0.1) - held_db) / 0.1
            changes = {
                name: drawn_db(centred.drawing, near, gap_mm) - held_db for name, near in self._misset.items()
            }
            for index, x in enumerate(places_m):
                full, less = middle.midways[index], aside.midways[index]
                budget = terms.noise(DB_PER_NEPER * math.hypot(full.noise, less.noise), aside.dof)
                budget |= terms.gap(self._accuracy, per_mm[index])
                budget |= setting_terms({name: db[index] for name, db in changes.items()})
                loss_db = 20 * math.log10(full.henries / less.henries) + referred_db[index]
                yield Finding(measures.SWAY, _between(x, loss_db, budget, detail), gap_mm)


def _disturbed(whole: float, random: float, factor: float, dof: float) -> Budget:
    """A tone is bounded, so unlike noise it does not grow with the number of readings that the worst is taken from."""
    tone = factor * math.sqrt(max(0.0, whole**2 - random**2))
    return terms.noise(factor * random, dof) | {say("interference"): type_a(tone, dof, _TONE)}


def _between(position_m: float, value: float, budget: Budget, detail: str) -> MeasuredValue:
    where = say("at {x_mm:g} mm, {detail}", x_mm=position_m * 1e3, detail=detail)
    return MeasuredValue(float(value), budget, where, float(position_m))


def _coupling_db(position_m: float, drawing: Drawing, gap_mm: float) -> float:
    return 20 * math.log10(abs(drawing.antenna.coupling(drawing.line).exact(position_m, gap_mm / 1e3)[0]))


def _peak_db(drawing: Drawing, gap_mm: float) -> float:
    """The strongest coupling around the first crossing."""
    around_m = drawing.line.crossings_m[0] + np.arange(-0.1, 0.1, 0.004)
    return 20 * math.log10(np.abs(drawing.antenna.coupling(drawing.line).exact(around_m, gap_mm / 1e3)).max())
