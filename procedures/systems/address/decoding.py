"""The reference decoder's reading of one pass, matched with the drawn crossings."""

from dataclasses import dataclass, replace

import numpy as np

from fixtures.physics.field import Floats
from fixtures.systems.address import Drawing
from procedures.acquisition.capture import Capture
from procedures.decoders.address import Crossing, read_crossings, registers
from procedures.decoders.errors import NoSignal
from procedures.decoders.null_fit import fit_nulls
from procedures.decoders.reversals import referenced
from procedures.framework.track import position_at, speed_at
from procedures.metrology.discrepancies import Discrepancy
from procedures.metrology.dut_outputs import Comparison, compare
from procedures.systems.address.prediction import Prediction
from reports.phrases import joined, say

_REACH = 0.4  # of a short interval: anything further from a crossing does not belong to it


@dataclass(frozen=True)
class Read:
    """One crossing as the decoder read it, with the shift register's contents after its bit."""

    crossing: Crossing
    position_m: float
    noise_m: float
    speed_m_s: float
    register: str
    index: int | None  # of the drawn crossing; None if there is none here
    error_m: float  # from where the drawing predicts it
    shift_m: float  # where a perfect receiver shifts: as two antennas come into opposite phase, or on a peak
    unfitted_m: float = 0.0  # how far a fit of the drawing's curve would move it, if it has only been timed

    def margin(self, drawn_bit: str) -> float:
        """The decoder's margin for this bit, made negative if the bit is not the one drawn."""
        return self.crossing.margin if self.crossing.bit == int(drawn_bit) else -abs(self.crossing.margin)


@dataclass(frozen=True, eq=False)
class DecodedPass:
    drawn: Prediction
    capture: Capture
    reads: list[Read]
    problem: str = ""  # why nothing could be read

    @property
    def drawing(self) -> Drawing:
        return self.drawn.drawing

    @property
    def gap_mm(self) -> float:
        return float(self.capture.notes["gap_mm"])

    @property
    def label(self) -> str:
        return say(
            "gap {gap_mm:g} mm, {speed:g} m/s", gap_mm=self.gap_mm, speed=self.capture.notes["speed_m_s"]
        )

    def about(self, *texts: str) -> str:
        return joined([joined(texts), self.label], ": ")

    @property
    def placed(self) -> dict[int, Read]:
        """The reads at drawn crossings, by the crossing's index."""
        return {read.index: read for read in self.reads if read.index is not None}

    def discrepancy(self, text: str, position_m: float) -> Discrepancy:
        return Discrepancy(self.about(place(self.drawing, position_m), text), position_m)


def matched(drawing: Drawing, expected_m: Floats, found_m: Floats) -> Comparison:
    """Pair expected positions with found ones. A pass only goes forward, so they pair up as times would."""
    reach_m = _REACH * drawing.code.short_mm / 1e3
    return compare(expected_m, found_m, early_s=reach_m, late_s=reach_m)


def decode_pass(drawn: Prediction, capture: Capture) -> DecodedPass:
    """The pass as the decoder times it, with no help from the drawing's curve."""
    drawing, antennas, drawn_m = drawn.drawing, drawn.drawing.antennas, drawn.readings_m
    try:
        crossings = read_crossings(
            capture.time_s,
            capture.phasor("reference"),
            capture.phasor("auxiliary"),
            capture.phasor("comparison"),
            upright=antennas.upright,
            level_only=antennas.variant == "level-only",
        )
    except NoSignal as error:
        return DecodedPass(drawn, capture, [], str(error))
    if not crossings:
        return DecodedPass(drawn, capture, [], say("no crossing was read"))
    # While the speed changes, the middle of a stretch of track is not passed at the middle of its time.
    times_s = [(one.opens_s, one.closes_s) if antennas.upright else (one.time_s,) for one in crossings]
    found_m = capture.position_at(np.array(times_s)).mean(axis=1)
    errors_m = matched(drawing, drawn_m, found_m).delays_s
    indices = {
        int(np.abs(found_m - drawn_m[index] - errors_m[index]).argmin()): int(index)
        for index in np.flatnonzero(~np.isnan(errors_m))
    }
    held = registers((one.bit for one in crossings), drawing.code.stages)
    reads = []
    for number, crossing in enumerate(crossings):
        index, speed = indices.get(number), speed_at(capture, crossing.time_s)
        error_m = np.nan if index is None else float(errors_m[index])
        noise_m = crossing.uncertainty_s * speed
        at_m = float(found_m[number])
        shift_m = at_m if antennas.upright else position_at(capture, crossing.opens_s)
        reads.append(Read(crossing, at_m, noise_m, speed, held[number], index, error_m, shift_m))
    return DecodedPass(drawn, capture, reads)


def fitted_nulls_m(each: DecodedPass, name: str, timed_m: Floats) -> tuple[Floats, Floats] | None:
    """A flat antenna's nulls as a fit of the drawing's curve places them, and their noise. None if it cannot.

    A null at the very end of the pass has only one flank, so it stays where it was timed.
    """
    capture, drawn, (start_m, end_m) = each.capture, each.drawn, each.drawing.pass_m
    signal = referenced(capture.phasor(name), capture.phasor("line_current"))
    reach_m = (end_m - start_m) / 2 - _REACH * each.drawing.code.short_mm / 1e3
    inner, drawn_inner = (np.abs(x - (start_m + end_m) / 2) < reach_m for x in (timed_m, drawn.nulls_m[name]))
    if not drawn_inner.any():
        return None
    drawn_m = drawn.nulls_m[name][drawn_inner]
    try:
        fits = fit_nulls(
            capture.position_m, signal, lambda x: drawn.signal_v(name, x).real, drawn_m, timed_m[inner]
        )
    except NoSignal:
        return None
    nulls_m, noise_m = timed_m.copy(), np.zeros(timed_m.size)
    nulls_m[inner], noise_m[inner] = [fit.position_m for fit in fits], [fit.uncertainty_m for fit in fits]
    return nulls_m, noise_m


def refined(each: DecodedPass, *, move: bool) -> DecodedPass:
    """The pass with its nulls fitted. Timing alone is biased where a null is lopsided or the speed changes.

    Unless `move`, the readings stay where they were timed, and only note the difference.
    """
    antennas = each.drawing.antennas
    if antennas.upright or not each.reads:  # an upright coil's reading is no null
        return each
    at_m, shifts_m = np.array([(read.position_m, read.shift_m) for read in each.reads]).T
    nulls = fitted_nulls_m(each, "reference", at_m)
    shifts = fitted_nulls_m(each, "auxiliary", shifts_m) if antennas.variant == "swapped" else nulls
    if nulls is None or shifts is None:
        return each
    reads = []
    for read, null_m, noise_m, shift_m in zip(each.reads, *nulls, shifts[0], strict=True):
        by_m = float(null_m) - read.position_m
        # With an antenna reversed, the other antenna's null opens the crossing.
        shift_m = (
            float(shift_m) if abs(shift_m - read.shift_m) < antennas.auxiliary_mm / 2e3 else read.shift_m
        )
        moved = replace(
            read,
            position_m=float(null_m),
            noise_m=float(noise_m),
            error_m=read.error_m + by_m,
            shift_m=shift_m,
        )
        reads.append(moved if move else replace(read, unfitted_m=by_m))
    return replace(each, reads=reads)


def place(drawing: Drawing, position_m: float) -> str:
    """A position in words: the crossing that it belongs to, if any."""
    apart_mm = np.abs(np.array(drawing.line.crossings_mm) - position_m * 1e3)
    index = int(apart_mm.argmin())
    if apart_mm[index] > _REACH * drawing.code.short_mm:
        return f"{position_m * 1e3:.0f} mm"
    label, x_mm = drawing.labels()[index], drawing.line.crossings_mm[index]
    return say("crossing {label} at {x_mm:g} mm", label=label, x_mm=x_mm)
