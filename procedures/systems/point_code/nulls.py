"""Where the drawing puts the code line's nulls, on the bench and off it."""

from collections.abc import Callable

import numpy as np

from fixtures.physics.field import Floats
from fixtures.systems.point_code import Drawing
from procedures.metrology import terms
from procedures.metrology.accuracy import BenchAccuracy
from procedures.systems.point_code import motion


def nulls_m(drawing: Drawing, gap_mm: float, moved_m: Floats | float = 0.0) -> Floats:
    """The carriage's position at each null along the track, with the crossings moved by `moved_m`."""
    crossings_mm = tuple(((drawing.line.crossings_m + moved_m) * 1e3).tolist())
    coupling = drawing.antenna.coupling(drawing.line.model_copy(update={"crossings_mm": crossings_mm}))
    return coupling.nulls_m(motion.crossings_m(drawing, "forward") + moved_m, gap_mm / 1e3)


def off_the_bench_m(drawing: Drawing, found_m: Floats, gap_mm: float) -> Floats:
    """Where one pass's nulls would lie without the bench's bed and pitch, in the order given.

    The bench's effect is worked out for the line as found, since it depends on where the crossings really are.
    """
    if drawing.mounting == drawing.as_drawn.mounting:
        return found_m
    moved_m = np.sort(found_m) - nulls_m(drawing, gap_mm)
    effect_m = nulls_m(drawing, gap_mm, moved_m) - nulls_m(drawing.as_drawn, gap_mm, moved_m)
    return found_m - effect_m[np.argsort(np.argsort(found_m))]


class NullTerms:
    """What the doubt about the bench's geometry does to a value that is made from the nulls."""

    def __init__(self, drawing: Drawing, accuracy: BenchAccuracy) -> None:
        self._drawing, self._accuracy = drawing, accuracy
        self._varied = terms.variations(accuracy, drawing)
        self._known: dict[tuple[object, float], Floats] = {}

    def __call__(self, gap_mm: float, value: Callable[[Floats], float]) -> terms.Budget:
        def predict(drawing: Drawing, wider_mm: float = 0.0) -> float:
            key = drawing.mounting, gap_mm + wider_mm
            if key not in self._known:
                self._known[key] = nulls_m(drawing, key[1])
            return value(self._known[key])

        nominal = predict(self._drawing)
        budget = terms.from_variations({name: predict(each) - nominal for name, each in self._varied.items()})
        return budget | terms.gap(self._accuracy, (predict(self._drawing, 0.1) - nominal) / 0.1)
