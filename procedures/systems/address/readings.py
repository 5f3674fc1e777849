"""The positions, margins, spacings and levels of a decoded pass, each with its uncertainty budget."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from fixtures.physics.mounting import Mounting
from fixtures.systems.address import Drawing
from procedures.decoders.errors import NoSignal
from procedures.decoders.null_fit import NOISE_DOF
from procedures.decoders.reversals import find_reversals, referenced
from procedures.metrology import terms
from procedures.metrology.accuracy import BenchAccuracy, rectangular
from procedures.metrology.budget import Budget, type_b
from procedures.metrology.dut_outputs import Comparison, slope_term
from procedures.metrology.measurement import MeasuredValue, no_value
from procedures.metrology.stretch_level import level_error_db
from procedures.systems.address.decoding import DecodedPass, Read, fitted_nulls_m, matched, place
from procedures.systems.address.prediction import Prediction
from reports.phrases import say

SIGNALS = {"reference": say("reference"), "auxiliary": say("auxiliary"), "comparison": say("comparison")}

_GAP_STEP_MM = 0.1  # over which slopes against the gap are taken
_LEVEL_DOF = 7  # a stretch's noise is from the scatter of eight parts

_UNFITTED = say("the difference from a fit of the drawing's curve")
_OUTPUTS = say("the measured change from one phasor to the next, rectangular")


@dataclass(frozen=True)
class Nulls:
    """An antenna's nulls paired with the drawn ones. If they were only timed, a fit would move them by `unfitted_m`."""

    paired: Comparison
    unfitted_m: float


def nulls_of(each: DecodedPass, name: str, *, move: bool) -> Nulls | str:
    """A flat antenna's nulls, or the reason why it has none. `move` is as in `decoding.refined`."""
    capture = each.capture
    try:
        nulls = find_reversals(
            capture.time_s, referenced(capture.phasor(name), capture.phasor("line_current"))
        )
    except NoSignal as error:
        return str(error)
    found_m, unfitted_m = capture.position_at(nulls.times_s), 0.0
    if found_m.size and (fitted := fitted_nulls_m(each, name, found_m)):
        found_m, unfitted_m = (fitted[0], 0.0) if move else (found_m, float(np.mean(fitted[0] - found_m)))
    return Nulls(matched(each.drawing, each.drawn.nulls_m[name], found_m), unfitted_m)


def _ripple(each: DecodedPass) -> float:
    """The comparison antenna's scatter in quadrature, in units of margin. Unlike a noise density, it sees a spur."""
    signal = referenced(each.capture.phasor("comparison"), each.capture.phasor("line_current"))
    signal *= np.exp(-0.5j * np.angle(np.sum(signal**2)))
    return float(signal.imag.std() / np.abs(signal).max()) * (
        1 + (each.drawing.antennas.variant == "level-only")
    )


def _unfitted(by_m: float) -> Budget:
    return {say("null timing"): type_b(by_m * 1e3, _UNFITTED)} if by_m else {}


class Readings:
    """Makes the readings of one evaluation, and keeps the predictions that they share."""

    def __init__(self, drawing: Drawing, drive_v: float, accuracy: BenchAccuracy) -> None:
        self._drawing, self._drive_v, self._accuracy = drawing, drive_v, accuracy
        self._predictions: dict[tuple[Mounting, float], Prediction] = {}

    def drawn(self, gap_mm: float, drawing: Drawing | None = None) -> Prediction:
        """The prediction at a gap, for the drawing as this bench holds it unless it is given in another mounting."""
        drawing = drawing or self._drawing
        key = drawing.mounting, gap_mm
        if key not in self._predictions:
            self._predictions[key] = Prediction(drawing, self._drive_v, gap_mm / 1e3)
        return self._predictions[key]

    def _bench(self, gap_mm: float, predict: Callable[[Prediction], float]) -> Budget:
        """The terms for how well the gap and the mounting are known."""
        per_mm = (predict(self.drawn(gap_mm + _GAP_STEP_MM)) - predict(self.drawn(gap_mm))) / _GAP_STEP_MM
        mounting = terms.mounting(
            self._accuracy, self._drawing, lambda each: predict(self.drawn(gap_mm, each))
        )
        return terms.gap(self._accuracy, per_mm) | mounting

    def crossings(self, each: DecodedPass) -> Iterator[tuple[MeasuredValue, MeasuredValue]]:
        """The position error and the bit's margin at each drawn crossing that was read."""
        ripple = _ripple(each) if each.reads else 0.0
        for index, read in each.placed.items():
            yield self._position(each, index, read), self._margin(each, index, read, ripple)

    def _position(self, each: DecodedPass, index: int, read: Read) -> MeasuredValue:
        x, error_mm = float(each.drawing.line.crossings_m[index]), read.error_m * 1e3
        budget = terms.noise(read.noise_m * 1e3, NOISE_DOF) | _unfitted(read.unfitted_m)
        budget |= terms.position_mm(self._accuracy, x - each.capture.zero_m)
        budget |= self._bench(each.gap_mm, lambda drawn: 1e3 * drawn.readings_m[index])
        return MeasuredValue(abs(error_mm), budget, each.discrepancy(f"{error_mm:+.2f} mm", x).where, x)

    def _margin(self, each: DecodedPass, index: int, read: Read, ripple: float) -> MeasuredValue:
        """It is held to an absolute limit, so whatever the bench's mounting adds to it is taken off."""
        drawing, crossing = each.drawing, read.crossing
        x, margin = float(drawing.line.crossings_m[index]), read.margin(drawing.bits()[index])
        margin -= each.drawn.margins[index] - self.drawn(each.gap_mm, drawing.as_drawn).margins[index]
        # The margin is one noisy level over another.
        budget = terms.noise(max(crossing.margin_uncertainty, ripple) * math.hypot(1, margin), NOISE_DOF)
        budget[say("phasor spacing")] = type_b(rectangular(crossing.margin_step), _OUTPUTS)
        budget |= self._bench(each.gap_mm, lambda drawn: drawn.margins[index])
        return MeasuredValue(float(margin), budget, each.about(place(drawing, x)), x)

    def delay_terms(self, gap_mm: float) -> Budget:
        """Relative terms of an output's offset, which grows as the signal's slope at a null falls."""
        slope_v_m = self.drawn(gap_mm).slope_v_m
        budget = terms.generator(self._accuracy, 1.0) | self._bench(
            gap_mm, lambda drawn: drawn.slope_v_m / slope_v_m
        )
        return budget | slope_term(slope_v_m / self.drawn(gap_mm, self._drawing.as_drawn).slope_v_m)

    def spacing(self, each: DecodedPass, name: str, nulls: Nulls | str) -> MeasuredValue:
        """An antenna's distance from its drawn place, by the offset of its nulls from the decoder's readings.

        A misplaced crossing moves both alike, so its error cancels.
        """
        antenna = say("{name} antenna", name=SIGNALS[name])
        if isinstance(nulls, str):
            return no_value(each.about(antenna, nulls))
        late_m = nulls.paired.delays_s
        ahead_mm = np.array([read.error_m - late_m[index] for index, read in each.placed.items()]) * 1e3
        ahead_mm = ahead_mm[~np.isnan(ahead_mm)]
        if not ahead_mm.size:
            return no_value(
                each.about(say("the {name} antenna has no null near where it is drawn", name=SIGNALS[name]))
            )
        error_mm, dof = float(ahead_mm.mean()), max(ahead_mm.size - 1, 1)
        budget = terms.noise(float(ahead_mm.std()) / math.sqrt(dof), dof)
        budget |= _unfitted(float(np.mean([read.unfitted_m for read in each.reads])) - nulls.unfitted_m)
        budget |= terms.encoder(self._accuracy, each.drawing.antennas.comparison_mm)
        budget |= self._bench(
            each.gap_mm, lambda drawn: 1e3 * np.mean(drawn.readings_m - drawn.nulls_m[name])
        )
        ahead, behind = (
            say("{mm:.2f} mm ahead of its place", mm=error_mm),
            say("{mm:.2f} mm behind its place", mm=abs(error_mm)),
        )
        return MeasuredValue(abs(error_mm), budget, each.about(antenna, ahead if error_mm > 0 else behind))

    def levels(self, each: DecodedPass) -> Iterator[MeasuredValue]:
        """Each antenna's rms level from one of its nulls to the next, and the line current's along the pass."""
        x, along_m = each.drawn.x, np.maximum.accumulate(each.capture.position_m)
        coils = each.drawing.antennas.placed()
        for name, drawn_v in each.drawn.volts.items():
            volts = np.interp(x, along_m, np.abs(each.capture.phasor(name)))
            for inside in each.drawing.stretches(name, x):
                error_db, noise_db = level_error_db(volts[inside], drawn_v[inside])
                budget = terms.noise(noise_db, _LEVEL_DOF) | terms.absolute_level_db(
                    self._accuracy, amplified=name in coils
                )
                budget |= self._bench(each.gap_mm, partial(_level_db, name, inside))
                if name not in coils:
                    yield MeasuredValue(
                        abs(error_db), budget, each.about(say("line current, {db:+.2f} dB", db=error_db))
                    )
                    continue
                over_m = float(x[inside].mean()) + coils[name].ahead_mm / 1e3
                where = say(
                    "{name} antenna, {db:+.2f} dB around {x_mm:.0f} mm",
                    name=SIGNALS[name],
                    db=error_db,
                    x_mm=over_m * 1e3,
                )
                yield MeasuredValue(abs(error_db), budget, each.about(where), over_m)


def _level_db(name: str, inside: NDArray[np.bool_], drawn: Prediction) -> float:
    return 10 * math.log10(np.sum(drawn.volts[name][inside] ** 2))
