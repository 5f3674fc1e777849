"""Complex ratios of two channels, such as transfers and gains, with their noise carried through arithmetic."""

import cmath
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

from procedures.metrology import terms
from procedures.metrology.accuracy import BenchAccuracy
from procedures.metrology.measurement import MeasuredValue
from reports.phrases import say

_FLOOR = 1e-12


@dataclass(frozen=True)
class Ratio:
    """A complex value with `noise`, the standard deviation of its real part and of its imaginary part.

    `ratios` counts the measured ratios that were multiplied to make it. Each brings two channels' errors.
    """

    value: complex
    noise: float = 0.0
    ratios: int = 0
    dof: float = math.inf  # of `noise`: the fewest of any part that went into it

    def __mul__(self, other: "Ratio") -> "Ratio":
        noise = math.hypot(abs(self.value) * other.noise, abs(other.value) * self.noise)
        return Ratio(self.value * other.value, noise, self.ratios + other.ratios, min(self.dof, other.dof))

    def __add__(self, other: "Ratio") -> "Ratio":
        noise, ratios = math.hypot(self.noise, other.noise), max(self.ratios, other.ratios)
        return Ratio(self.value + other.value, noise, ratios, min(self.dof, other.dof))

    def __sub__(self, other: "Ratio") -> "Ratio":
        return self + other * Ratio(-1)

    def __truediv__(self, other: "Ratio") -> "Ratio":
        inverse = 1 / (other.value or _FLOOR)
        return self * Ratio(inverse, other.noise * abs(inverse) ** 2, other.ratios, other.dof)

    @property
    def size(self) -> "Ratio":
        return replace(self, value=abs(self.value))

    @property
    def real(self) -> "Ratio":
        return replace(self, value=self.value.real)

    @property
    def db(self) -> float:
        return 20 * math.log10(max(abs(self.value), _FLOOR))

    @property
    def degrees(self) -> float:
        return math.degrees(cmath.phase(self.value))

    @property
    def relative_noise(self) -> float:
        return self.noise / max(abs(self.value), _FLOOR)

    def decibels(
        self,
        accuracy: BenchAccuracy,
        where: str,
        *,
        sign: int = 1,
        position_m: float | None = None,
        more: Mapping[str, float] | None = None,
    ) -> MeasuredValue:
        """The magnitude in dB, or with `sign` = −1 the loss. `more` adds terms to the budget."""
        # Twice the noise term is how much larger the true value may be, even when it is lost in the noise.
        budget = terms.noise(10 * math.log10(1 + 2 * self.relative_noise), self.dof) | dict(more or {})
        budget |= terms.gain_ratio_db(accuracy, self.ratios)
        return MeasuredValue(sign * self.db, budget, where, position_m)

    def phase_error(
        self,
        accuracy: BenchAccuracy,
        where: str,
        position_m: float | None = None,
        more: Mapping[str, float] | None = None,
    ) -> MeasuredValue:
        """The size of the phase in degrees. It has no value if the signal is lost in the noise."""
        if self.relative_noise > 0.3:
            return MeasuredValue(
                None, where=say("{where}: no signal to take a phase from", where=where), position_m=position_m
            )
        budget = terms.noise(math.degrees(self.relative_noise), self.dof) | terms.phase_deg(
            accuracy, self.ratios
        )
        return MeasuredValue(abs(self.degrees), budget | dict(more or {}), where, position_m)
