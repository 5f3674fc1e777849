"""The reference decoder's reading of one pass, matched with the drawn crossings."""

from dataclasses import dataclass

import numpy as np

from fixtures.physics.field import Floats
from fixtures.systems.address import Drawing
from procedures.acquisition.capture import Capture
from procedures.decoders.address import Crossing, read_crossings, registers
from procedures.decoders.errors import NoSignal
from procedures.framework.track import speed_at
from procedures.metrology.discrepancies import Discrepancy
from procedures.metrology.dut_outputs import Comparison, compare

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

    def margin(self, drawn_bit: str) -> float:
        """The decoder's margin for this bit, made negative if the bit is not the one drawn."""
        return self.crossing.margin if self.crossing.bit == int(drawn_bit) else -abs(self.crossing.margin)


@dataclass(frozen=True, eq=False)
class DecodedPass:
    drawing: Drawing
    capture: Capture
    reads: list[Read]
    problem: str = ""  # why nothing could be read

    @property
    def gap_mm(self) -> float:
        return float(self.capture.notes["gap_mm"])

    @property
    def label(self) -> str:
        return f"gap {self.gap_mm:g} mm, {self.capture.notes['speed_m_s']:g} m/s"

    @property
    def placed(self) -> dict[int, Read]:
        """The reads at drawn crossings, by the crossing's index."""
        return {read.index: read for read in self.reads if read.index is not None}

    def discrepancy(self, text: str, position_m: float) -> Discrepancy:
        return Discrepancy(f"{place(self.drawing, position_m)}, {text}: {self.label}", position_m)


def matched(drawing: Drawing, expected_m: Floats, found_m: Floats) -> Comparison:
    """Pair expected positions with found ones. A pass only goes forward, so they pair up as times would."""
    reach_m = _REACH * drawing.code.short_mm / 1e3
    return compare(expected_m, found_m, early_s=reach_m, late_s=reach_m)


def decode_pass(drawing: Drawing, capture: Capture, drawn_m: Floats) -> DecodedPass:
    antennas = drawing.antennas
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
        return DecodedPass(drawing, capture, [], str(error))
    if not crossings:
        return DecodedPass(drawing, capture, [], "no crossing was read")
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
        reads.append(Read(crossing, float(found_m[number]), noise_m, speed, held[number], index, error_m))
    return DecodedPass(drawing, capture, reads)


def place(drawing: Drawing, position_m: float) -> str:
    """A position in words: the crossing that it belongs to, if any."""
    apart_mm = np.abs(np.array(drawing.line.crossings_mm) - position_m * 1e3)
    index = int(apart_mm.argmin())
    if apart_mm[index] > _REACH * drawing.code.short_mm:
        return f"{position_m * 1e3:.0f} mm"
    return f"crossing {drawing.labels()[index]} at {drawing.line.crossings_mm[index]:g} mm"
