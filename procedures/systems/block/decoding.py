"""One capture seen three ways: by the reference decoder, by the DUT's outputs and by the encoder."""

import numpy as np
from numpy.typing import NDArray

from fixtures.physics.field import Floats
from fixtures.systems.block import Drawing
from fixtures.systems.block.drawing import per_block
from procedures.acquisition.capture import Capture
from procedures.decoders.block import Cable, follow, read_cable
from procedures.framework.track import position_at
from procedures.metrology import terms
from procedures.metrology.accuracy import rectangular
from procedures.metrology.budget import type_b
from procedures.metrology.discrepancies import Discrepancy
from procedures.metrology.dut_outputs import OutputTally, compare
from procedures.metrology.measurement import MeasuredValue
from procedures.systems.block.reach import Reach
from reports.phrases import say

CLEAR, OCCUPIED = say("clear"), say("occupied")

# How many frames before or after the reference decoder's change an output's edge still counts as answering it.
# Going occupied early is safe; going clear early is not.
_EARLY_OCCUPIED, _EARLY_CLEAR, _LATE = 8.0, 0.5, 8.0


def cable_emf_v(capture: Capture, drawing: Drawing, block: int, tone: int = 0) -> NDArray[np.complex128]:
    """The EMF induced in a block's cable at one tone: the tap's signal over the tap's drawn gain."""
    name = per_block("cable", drawing.count)[block]
    return capture.phasor(name, tone) / drawing.tap_gain(block, capture.tones_hz[tone])


def decode_cable(time_s: Floats, emf_v: NDArray[np.complex128], drawing: Drawing) -> Cable:
    ground = drawing.ground
    return read_cable(time_s, emf_v, drawing.radio.baud, ground.check_mv / 1e3, ground.sensitivity_mv / 1e3)


class DecodedPass:
    """A capture, the reference decoder's occupancy, and the DUT's outputs compared with that.

    `deaf` is a block and the time from which its receiver is dead. A dead receiver leaves no trace on its cable,
    so the decoder has to be told.
    """

    def __init__(
        self, capture: Capture, drawing: Drawing, label: str, deaf: tuple[int, float] | None = None
    ) -> None:
        self.capture, self.drawing, self.label = capture, drawing, label
        self.lines = per_block("clear", drawing.count)
        time_s = capture.time_s
        self.emf_v = [cable_emf_v(capture, drawing, block) for block in range(drawing.count)]
        if deaf:
            self.emf_v[deaf[0]][time_s >= deaf[1]] = 0
        cables = [decode_cable(time_s, emf_v, drawing) for emf_v in self.emf_v]
        self.reference = follow(time_s, cables, drawing.track.numbers, drawing.radio.baud)
        self.intrusion_m = drawing.intrusion_m(capture.carriage_m)
        self.outputs = OutputTally()
        for block in range(drawing.count):
            self._compare(block)

    def discrepancy(self, text: str, time_s: float) -> Discrepancy:
        position_m = position_at(self.capture, time_s)
        return Discrepancy(
            say("{what} at {x_mm:.0f} mm ({journey})", what=text, x_mm=position_m * 1e3, journey=self.label),
            position_m,
        )

    @property
    def output_errors(self) -> list[Discrepancy]:
        return self.outputs.missed + self.outputs.extra

    def false_clears(self, reach: Reach) -> list[Discrepancy]:
        """Each spell in which the DUT showed a block clear while the encoder put the body in it.

        A metal bed weakens the echo, so the nose is allowed the distance by which the bench delays its being heard.
        """
        discrepancies = []
        for block, line in enumerate(self.lines):
            wrong = self.capture.line(line) & (self.intrusion_m[block] > 0)
            if block and wrong.any():
                nose_mm = 1e3 * self.capture.carriage_m + self.drawing.vehicle.nose_mm
                late_mm, _ = reach.bench_effect(block, self.capture.notes["gap_mm"], rear=False)
                wrong &= nose_mm > self.drawing.track.boundaries_mm[block] + late_mm
            for index in np.flatnonzero(np.diff(wrong.astype(np.int8), prepend=0) == 1):
                text = say("block {block} shown clear with the vehicle in it", block=block + 1)
                discrepancies.append(self.discrepancy(text, self.capture.slow_time_s[index]))
        return discrepancies

    def alarms_s(self) -> Floats:
        raised = np.diff(self.capture.line("alarm").astype(np.int8), prepend=0) == 1
        return np.asarray(self.capture.slow_time_s[raised])

    def _compare(self, block: int) -> None:
        capture, line, radio = self.capture, self.lines[block], self.drawing.radio
        clear = self.reference.clear[block]
        if capture.line(line)[0] != clear[0]:
            text = say(
                "block {block} did not start {state}", block=block + 1, state=CLEAR if clear[0] else OCCUPIED
            )
            self.outputs.missed.append(self.discrepancy(text, 0.0))
        for state, step, early in ((OCCUPIED, -1, _EARLY_OCCUPIED), (CLEAR, 1, _EARLY_CLEAR)):
            events_s = capture.time_s[1:][np.diff(clear.astype(np.int8)) == step]
            edges_s = capture.edges_s(line, rising=step > 0)
            found = compare(events_s, edges_s, early_s=early * radio.frame_s, late_s=_LATE * radio.frame_s)
            name = say("change of block {block} to {state}", block=block + 1, state=state)
            self.outputs.add(name, found, self.discrepancy, self._delay)

    def _delay(self, name: str, time_s: float, delay_s: float) -> MeasuredValue:
        budget = terms.line_sampling(self.capture.slow_rate_hz, 1e3)
        source = say("half of the reference decoder's three-bit window, rectangular")
        budget[say("decoder's window")] = type_b(rectangular(1.5e3 / self.drawing.radio.baud), source)
        at = self.discrepancy(name, time_s)
        return MeasuredValue(delay_s * 1e3, budget, at.where, at.position_m)
