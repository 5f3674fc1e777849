"""The emulated Grbl's `$` settings, which describe the built-in carriage."""

import re

import numpy as np

from instruments.emulators.grbl.gcode import GrblError
from instruments.emulators.grbl.planner import Dynamics, Vector

_WHOLE = {0: 10, 1: 255, 2: 0, 3: 0, 4: 0, 5: 1, 6: 0, 10: 1, 13: 0, 20: 1, 21: 1, 22: 1, 23: 0, 26: 25}
_WHOLE |= {30: 1000, 31: 0, 32: 0}
_DECIMAL = {11: 0.01, 12: 0.002, 24: 120.0, 25: 1400.0, 27: 1.0}
_BY_AXIS = {
    100: (25.0, 400.0, 400.0),  # steps/mm
    110: (72000.0, 3600.0, 3600.0),  # mm/min
    120: (6000.0, 600.0, 600.0),  # mm/s²
    130: (2200.0, 51.0, 56.0),  # mm
}


class Settings:
    def __init__(self) -> None:
        self._values: dict[int, float] = {**_WHOLE, **_DECIMAL}
        for first, values in _BY_AXIS.items():
            self._values.update(enumerate(values, start=first))

    def __getitem__(self, number: int) -> float:
        return self._values[number]

    @property
    def steps_per_mm(self) -> Vector:
        return self._by_axis(100)

    @property
    def travel_mm(self) -> Vector:
        return self._by_axis(130)

    @property
    def dynamics(self) -> Dynamics:
        return Dynamics(self._by_axis(110) / 60, self._by_axis(120), self[11], self.steps_per_mm)

    def listing(self) -> list[str]:
        return [f"${n}={value:.{0 if n in _WHOLE else 3}f}" for n, value in sorted(self._values.items())]

    def store(self, line: str) -> None:
        match = re.fullmatch(r"\$(\d+)=(-?(?:\d+\.?\d*|\.\d+))", line)
        if not match or int(match[1]) not in self._values:
            raise GrblError(3)
        number, value = int(match[1]), float(match[2])
        if value < 0 or (value == 0 and (number >= 100 or number in (24, 25))):
            raise GrblError(4)
        if number == 20 and value and not self[22]:
            raise GrblError(10)
        if number == 22 and not value:
            self._values[20] = 0
        self._values[number] = int(value) if number in _WHOLE else value

    def _by_axis(self, first: int) -> Vector:
        return np.array([self[first + axis] for axis in range(3)])
