"""One capture seen three ways: by the reference decoder, by the unit's outputs and by the encoder."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fixtures.physics.field import Floats
from fixtures.systems.block import Drawing
from fixtures.systems.block.drawing import per_block
from procedures.acquisition.capture import Capture
from procedures.decoders.block import Cable, follow, read_cable
from procedures.metrology.accuracy import BenchAccuracy, rectangular
from procedures.metrology.dut_outputs import compare
from procedures.metrology.measurement import MeasuredValue

# In frames, how far an output may lie from the reference and still answer it.
# Going occupied early is safe; going clear early is not.
_EARLY_OCCUPIED, _EARLY_CLEAR, _LATE = 8.0, 0.5, 8.0


@dataclass(frozen=True)
class Lapse:
    """Something wrong that is counted."""

    where: str
    position_m: float | None = None


def counted(lapses: Sequence[Lapse], checked: str) -> MeasuredValue:
    """How many there were, and the first. `checked` says what a count of none rests on."""
    if not lapses:
        return MeasuredValue(0, where=f"in {checked}")
    more = f", and {len(lapses) - 1} more" if len(lapses) > 1 else ""
    return MeasuredValue(len(lapses), where=lapses[0].where + more, position_m=lapses[0].position_m)


def cable_emf_v(capture: Capture, drawing: Drawing, block: int, tone: int = 0) -> NDArray[np.complex128]:
    name = per_block("cable", drawing.count)[block]
    return capture.phasor(name, tone) / drawing.tap_gain(block, capture.tones_hz[tone])


def decode_cable(time_s: Floats, emf_v: NDArray[np.complex128], drawing: Drawing) -> Cable:
    ground = drawing.ground
    return read_cable(time_s, emf_v, drawing.radio.baud, ground.check_mv / 1e3, ground.sensitivity_mv / 1e3)


class DecodedPass:
    """`deaf` is a block and a time. A dead receiver leaves no trace on its cable, so the decoder is told."""

    def __init__(self, capture: Capture, drawing: Drawing, deaf: tuple[int, float] | None = None) -> None:
        self.capture, self.drawing = capture, drawing
        self.label = str(capture.notes["label"])
        self.lines = per_block("clear", drawing.count)
        time_s = capture.time_s
        self.emf_v = [cable_emf_v(capture, drawing, block) for block in range(drawing.count)]
        if deaf:
            self.emf_v[deaf[0]][time_s >= deaf[1]] = 0
        cables = [decode_cable(time_s, emf_v, drawing) for emf_v in self.emf_v]
        self.reference = follow(time_s, cables, drawing.track.numbers, drawing.radio.baud)
        self.intrusion_m = drawing.intrusion_m(capture.carriage_m)
        self.missed: list[Lapse] = []
        self.extra: list[Lapse] = []
        self.delays: list[MeasuredValue] = []
        for block in range(drawing.count):
            self._compare(block)

    def position_m(self, time_s: float) -> float:
        return float(np.interp(time_s, self.capture.slow_time_s, self.capture.carriage_m))

    def speed_m_s(self, time_s: float) -> float:
        return abs(self.position_m(time_s + 0.005) - self.position_m(time_s - 0.005)) / 0.01

    def lapse(self, what: str, time_s: float) -> Lapse:
        position_m = self.position_m(time_s)
        return Lapse(f"{what} at {position_m * 1e3:.0f} mm ({self.label})", position_m)

    def position_budget_mm(self, time_s: float, tolerances: BenchAccuracy) -> dict[str, float]:
        travel_mm = (self.position_m(time_s) - self.capture.zero_m) * 1e3
        return {
            "home switch": rectangular(tolerances.home_mm),
            "encoder scale": rectangular(travel_mm * tolerances.encoder_ppm * 1e-6),
            "sampling of the line": rectangular(self.speed_m_s(time_s) * 500 / self.capture.slow_rate_hz),
        }

    def false_clears(self) -> list[Lapse]:
        """Each spell in which the unit showed a block clear while the encoder put the body in it."""
        lapses = []
        for block, line in enumerate(self.lines):
            wrong = self.capture.line(line) & (self.intrusion_m[block] > 0)
            for index in np.flatnonzero(np.diff(wrong.astype(np.int8), prepend=0) == 1):
                what = f"block {block + 1} shown clear with the vehicle in it"
                lapses.append(self.lapse(what, self.capture.slow_time_s[index]))
        return lapses

    def alarms_s(self) -> Floats:
        raised = np.diff(self.capture.line("alarm").astype(np.int8), prepend=0) == 1
        return np.asarray(self.capture.slow_time_s[raised])

    def _compare(self, block: int) -> None:
        capture, line, radio = self.capture, self.lines[block], self.drawing.radio
        clear = self.reference.clear[block]
        if capture.line(line)[0] != clear[0]:
            state = "clear" if clear[0] else "occupied"
            self.missed.append(self.lapse(f"block {block + 1} did not start {state}", 0.0))
        budget = {
            "sampling of the line": rectangular(500 / capture.slow_rate_hz),
            "reference decoder's window": rectangular(1.5e3 / radio.baud),
        }
        for state, step, early in (("occupied", -1, _EARLY_OCCUPIED), ("clear", 1, _EARLY_CLEAR)):
            events_s = capture.time_s[1:][np.diff(clear.astype(np.int8)) == step]
            edges_s = capture.edges_s(line, rising=step > 0)
            found = compare(events_s, edges_s, early_s=early * radio.frame_s, late_s=_LATE * radio.frame_s)
            self.missed += [self.lapse(f"block {block + 1} did not go {state}", t) for t in found.missed_s]
            self.extra += [self.lapse(f"block {block + 1} went {state}", t) for t in found.extra_s]
            for time_s, delay_s in zip(found.events_s, found.delays_s, strict=True):
                if not math.isnan(delay_s):
                    place = self.lapse(f"block {block + 1} going {state}", time_s)
                    self.delays.append(
                        MeasuredValue(float(delay_s) * 1e3, budget, place.where, place.position_m)
                    )
