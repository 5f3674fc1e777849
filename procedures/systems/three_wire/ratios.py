"""Driven measurements: a signal's complex ratio to the generator's drive, with its uncertainty."""

import cmath
import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fixtures.physics.parts import SOURCE_OHM
from instruments.errors import RigError
from procedures.acquisition.capture import Capture
from procedures.acquisition.recorder import Listen, range_for
from procedures.metrology.accuracy import BenchAccuracy, rectangular
from procedures.metrology.measurement import MeasuredValue
from procedures.systems.three_wire.settings import Setup

DWELL_S = 0.08
_BANDWIDTH_HZ = 200.0
_FLOOR = 1e-12


@dataclass(frozen=True)
class Ratio:
    """A complex value, the standard deviation of each of its parts, and how many measured ratios made it."""

    value: complex
    noise: float = 0.0
    ratios: int = 0

    def __mul__(self, other: "Ratio") -> "Ratio":
        noise = math.hypot(abs(self.value) * other.noise, abs(other.value) * self.noise)
        return Ratio(self.value * other.value, noise, self.ratios + other.ratios)

    def __add__(self, other: "Ratio") -> "Ratio":
        return Ratio(
            self.value + other.value, math.hypot(self.noise, other.noise), max(self.ratios, other.ratios)
        )

    def __sub__(self, other: "Ratio") -> "Ratio":
        return self + other * Ratio(-1)

    def __truediv__(self, other: "Ratio") -> "Ratio":
        inverse = 1 / (other.value or _FLOOR)
        return self * Ratio(inverse, other.noise * abs(inverse) ** 2, other.ratios)

    @property
    def size(self) -> "Ratio":
        return Ratio(abs(self.value), self.noise, self.ratios)

    @property
    def real(self) -> "Ratio":
        return Ratio(self.value.real, self.noise, self.ratios)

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
        tolerances: BenchAccuracy,
        where: str,
        *,
        sign: int = 1,
        position_m: float | None = None,
        more: Mapping[str, float] | None = None,
    ) -> MeasuredValue:
        # Twice the noise term is how much larger the true value may be, even when it is lost in the noise.
        # Each ratio has two channels in it, and the same channel may serve in all.
        budget = {
            "noise": 10 * math.log10(1 + 2 * self.relative_noise),
            "channel gain": self.ratios * math.sqrt(2) * rectangular(tolerances.gain_db),
        }
        return MeasuredValue(sign * self.db, {**budget, **(more or {})}, where, position_m)

    def phase_error(
        self, tolerances: BenchAccuracy, where: str, position_m: float | None = None
    ) -> MeasuredValue:
        if self.relative_noise > 0.3:
            return MeasuredValue(
                None, where=f"{where}: no signal to take a phase from", position_m=position_m
            )
        budget = {
            "noise": math.degrees(self.relative_noise),
            "channel phase": self.ratios * math.sqrt(2) * rectangular(tolerances.phase_deg),
        }
        return MeasuredValue(abs(self.degrees), budget, where, position_m)


def listen(setup: Setup, signals: Mapping[str, float], frequency_hz: float) -> Listen:
    """`signals` gives the highest level that each can reach."""
    peaks_v = {"source": setup.settings.drive_v, **signals}
    ranges = {name: range_for(peak_v) for name, peak_v in peaks_v.items()}
    return Listen(ranges, (frequency_hz,), _BANDWIDTH_HZ, setup.rate_hz, reference="source")


def ratio(
    setup: Setup, capture: Capture, signal: str, chosen: NDArray[np.bool_] | slice = slice(None)
) -> Ratio:
    """The mean of a signal over `source`, in all of a capture or a part."""
    source, port_ohm = capture.phasor("source")[chosen], setup.drawing.section.port_ohm
    least_v = setup.settings.drive_v * port_ohm / (port_ohm + SOURCE_OHM)  # with the port shorted
    if np.abs(source).min() < least_v / 2:
        raise RigError(
            f"The generator's drive did not reach `source` in capture `{capture.name}`. Check the cable from "
            "output 1 to the fixture, and the one from `source` to the DAQ."
        )
    each = capture.phasor(signal)[chosen] / source
    independent = max(1.0, each.size * capture.noise_bandwidth_hz / capture.rate_hz)
    return Ratio(complex(each.mean()), float(each.std() / math.sqrt(2 * independent)), 1)
