"""A beacon as built, for looprig's emulated bench and for the stand-in digitizer. No step imports this."""

import math
from collections.abc import Mapping

import looprig as lr
import numpy as np

from beacon_test.drawing import Drawing

DEFECTS = (
    lr.Defect("missing-turns", "The coil is wound short", ("coil_inductance_uh",), 2, "turns", (0, 20)),
    lr.Defect("dry-joint", "A joint adds resistance", ("beacon_level_v",), 1, "Ω", (0, 1000)),
)


class Beacon:
    """A series RLC circuit, driven at its resonance. There the current is V/R, and the pickup sees ωMI."""

    step_s, idle_step_s = 0.01, None  # nothing in it changes with time

    def __init__(self, drawing: Drawing, defects: Mapping[str, float], rng: np.random.Generator) -> None:
        wound = 1 - defects.get("missing-turns", 0) / drawing.turns
        self.henries = drawing.inductance_uh * 1e-6 * wound**2 * rng.uniform(0.995, 1.005)
        self.ohms = drawing.resistance_ohm * wound + defects.get("dry-joint", 0)
        farads = drawing.capacitance_nf * 1e-9 * rng.uniform(0.995, 1.005)
        rad_s = 1 / math.sqrt(self.henries * farads)
        self.frequency_hz = rad_s / (2 * math.pi)
        self.pickup_v = rad_s * drawing.pickup_mutual_uh * 1e-6 * wound * drawing.drive_v / self.ohms
        self.meter_points = {"coil": lambda hz: self.ohms + 2j * math.pi * hz * self.henries}

    def respond(self, stimulus: lr.Stimulus) -> lr.Response:
        phasor = np.full(stimulus.time_s.size, self.pickup_v, dtype=np.complex128)
        return lr.Response({"pickup": [lr.Tone(self.frequency_hz, phasor)]})


def build(drawing: Drawing, defects: Mapping[str, float], rng: np.random.Generator) -> lr.DutModel:
    return Beacon(drawing, defects, rng)
