"""What a drawing predicts for a pass at one gap. Each figure is computed when it is first asked for."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from fixtures.physics.field import Complexes, Floats
from fixtures.physics.parts import SOURCE_OHM
from fixtures.systems.address import Drawing
from fixtures.systems.address.antennas import NAMES
from fixtures.systems.address.ideal import ideal_readings

_LEVEL_STEP_M = 0.005  # between the places at which levels are compared
_KNOTS_A_GAP = 6  # the field is smooth over a gap's length, so a spline through these follows it
_FINE_M = 0.0005


class Prediction:
    """`x` is where the carriage is at each of the `volts`."""

    def __init__(self, drawing: Drawing, drive_v: float, gap_m: float) -> None:
        self.drawing, self.drive_v, self.gap_m = drawing, drive_v, gap_m
        self.x = np.arange(*drawing.pass_m, _LEVEL_STEP_M)
        self._amps = drive_v / abs(SOURCE_OHM + drawing.line.loop_ohm(drawing.carrier_hz))
        self._splines: dict[str, Callable[[Floats], Complexes]] = {}

    def signal_v(self, name: str, position_m: Floats) -> Complexes:
        """An antenna's signal, less the phase that is common to the whole pass."""
        from scipy.interpolate import CubicSpline

        if name not in self._splines:
            coil, hz = self.drawing.antennas.placed()[name], self.drawing.carrier_hz
            finer = math.ceil(_LEVEL_STEP_M * _KNOTS_A_GAP / self.gap_m - 0.1)
            knots_m = self.x[0] + np.arange(self.x.size * finer + 1) * _LEVEL_STEP_M / finer
            turn_h = coil.coupling(self.drawing.line).exact_phasor(knots_m, self.gap_m, hz)
            per_henry = 2 * np.pi * hz * self._amps * coil.turns * abs(coil.response(hz))
            self._splines[name] = CubicSpline(knots_m, per_henry * turn_h)
        return np.asarray(self._splines[name](np.clip(position_m, *self.drawing.pass_m)))

    @cached_property
    def volts(self) -> dict[str, Floats]:
        """Each signal's level along the pass."""
        line_v = np.full(self.x.size, self._amps * self.drawing.line.termination_ohm)
        return {name: np.abs(self.signal_v(name, self.x)) for name in NAMES} | {"line_current": line_v}

    @cached_property
    def readings_m(self) -> Floats:
        return (
            self.nulls_m["reference"] if "reference" in self.nulls_m else self.drawing.readings_m(self.gap_m)
        )

    @cached_property
    def nulls_m(self) -> dict[str, Floats]:
        """Of each flat antenna."""
        return {
            name: self.drawing.nulls_m(name, self.gap_m) for name in NAMES[self.drawing.antennas.upright :]
        }

    @cached_property
    def margins(self) -> Floats:
        """The bit's margin at each crossing."""
        x = np.arange(*self.drawing.pass_m, _FINE_M)
        read = ideal_readings(self.drawing.antennas, x, {name: self.signal_v(name, x) for name in NAMES})
        return np.interp(
            self.drawing.line.crossings_m, [r.position_m for r in read], [r.margin for r in read]
        )

    @cached_property
    def slope_v_m(self) -> float:
        """How steeply a flat antenna's signal passes through its nulls, on average."""
        before, after = (
            self.signal_v("auxiliary", self.nulls_m["auxiliary"] + x) for x in (-_FINE_M, _FINE_M)
        )
        return float(np.abs(after - before).mean()) / (2 * _FINE_M)
