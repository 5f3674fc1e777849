"""The keys of a beacon's fixture file."""

import math
from collections.abc import Mapping
from typing import ClassVar

import looprig as lr
from pydantic import PositiveFloat, PositiveInt


class Drawing(lr.Fixture):
    """A series-tuned coil, with a pickup loop above it on the analog input `pickup`."""

    turns: PositiveInt
    inductance_uh: PositiveFloat
    resistance_ohm: PositiveFloat
    capacitance_nf: PositiveFloat
    drive_v: PositiveFloat  # peak, across the coil and the capacitor together
    pickup_mutual_uh: PositiveFloat

    required: ClassVar[Mapping[str, tuple[str, ...]]] = {"analog": ("pickup",)}

    @property
    def frequency_hz(self) -> float:
        return 1 / (2 * math.pi * math.sqrt(self.inductance_uh * 1e-6 * self.capacitance_nf * 1e-9))
