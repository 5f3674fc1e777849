"""How the bench's bed and pitch move the places at which the ground and the vehicle first hear each other."""

import numpy as np

from fixtures.physics.field import Floats
from fixtures.systems.block import Drawing
from fixtures.systems.block.drawing import ROOM_MM
from procedures.metrology import terms
from procedures.metrology.accuracy import BenchAccuracy


class Reach:
    """Where the drawing says that a block is first heard, by the ground's receiver or by the vehicle's."""

    def __init__(self, drawing: Drawing, accuracy: BenchAccuracy) -> None:
        self._drawing, self._as_drawn, self._accuracy = drawing, drawing.as_drawn, accuracy
        self._varied = terms.variations(accuracy, drawing)
        self._known: dict[tuple[object, ...], float] = {}

    def bench_effect(self, boundary: int, gap_mm: float, *, rear: bool) -> tuple[float, terms.Budget]:
        """How much further on that is because of the bench's bed and pitch, in mm, and the doubt in it."""

        def further_mm(drawing: Drawing, wider_mm: float = 0.0) -> float:
            here_mm = self._beyond_mm(self._drawing, boundary, gap_mm, rear=rear)
            return self._beyond_mm(drawing, boundary, gap_mm + wider_mm, rear=rear) - here_mm

        budget = terms.from_variations({name: further_mm(each) for name, each in self._varied.items()})
        return -further_mm(self._as_drawn), budget | terms.gap(
            self._accuracy, further_mm(self._drawing, 0.1) / 0.1
        )

    def _beyond_mm(self, drawing: Drawing, boundary: int, gap_mm: float, *, rear: bool) -> float:
        """The antenna's distance beyond the boundary. It is 0 if the block is never heard there."""
        key = drawing.mounting, boundary, gap_mm, rear
        if key not in self._known:
            beyond_mm = np.arange(-ROOM_MM, ROOM_MM + 1, 2.0)
            antenna = drawing.vehicle.rear if rear else drawing.vehicle.front
            along_m = drawing.boundaries_m[boundary] + (beyond_mm - antenna.ahead_mm) / 1e3
            spare_v = _spare_v(drawing, boundary, along_m, gap_mm / 1e3, rear=rear)
            at = int(np.argmax(spare_v > 0))
            self._known[key] = (
                float(np.interp(0, spare_v[at - 1 : at + 1], beyond_mm[at - 1 : at + 1])) if at else 0.0
            )
        return self._known[key]


def _spare_v(drawing: Drawing, block: int, along_m: Floats, gap_m: float, *, rear: bool) -> Floats:
    """How far the echo is above the ground's sensitivity, or the number above its rival and the vehicle's squelch."""
    if not rear:
        return drawing.echoes_v(block, along_m, gap_m) - drawing.ground.sensitivity_mv / 1e3
    this_v, before_v = (drawing.numbers_v(each, along_m, gap_m) for each in (block, block - 1))
    return this_v - before_v - drawing.vehicle.squelch_mv / 1e3
