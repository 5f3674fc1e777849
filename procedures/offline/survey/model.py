"""The signal that a drawing predicts on a pass, with the crossings wherever they have been found."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fixtures.files.datafile import InputError
from fixtures.physics.field import Floats
from fixtures.systems.phase_reversal import Drawing

Phasors = NDArray[np.complex128]

BINS_IN_A_WIDTH = 12
_WIDER_GAP = 1.15


@dataclass(frozen=True, eq=False)
class Trace:
    """A pass, by bins in rising order of the antenna's position along the line."""

    position_m: Floats
    signal: Phasors  # the antenna's over the reference's
    speed_m_s: Floats

    def covers(self, at_m: Floats, margin_m: float) -> NDArray[np.bool_]:
        return np.asarray((at_m - margin_m >= self.position_m[0]) & (at_m + margin_m <= self.position_m[-1]))

    def around(self, at_m: float, margin_m: float) -> slice:
        return slice(*np.searchsorted(self.position_m, [at_m - margin_m, at_m + margin_m]))


class LineModel:
    """Positions are the antenna's own. Signals are scaled to a slope of one at a lone crossing, so are in metres.

    `width_m` is the distance in which that slope would reach the level over a straight pair. Every window of a
    survey is a multiple of it, so that one method serves a 1:10 model and a quay.
    """

    def __init__(self, drawing: Drawing, gap_m: float) -> None:
        self._line, self._gap_m = drawing.line, gap_m
        self._antenna = drawing.antenna.model_copy(update={"ahead_mm": 0.0})
        if gap_m + self._antenna.path()[:, 2].min() < 1e-3:
            raise InputError("--gap: the antenna, pitched as drawn, would touch the wires. Check both.")
        if self._antenna.tuning_nf:
            raise InputError(
                "--fixture: antenna.tuning_nf: a tuned antenna's delay would read as misplaced crossings, and a "
                "survey does not allow for it. Record with an untuned antenna."
            )
        self._stated = self._antenna.long_line(self._line, gap_m)
        self._wider = self._antenna.long_line(self._line, gap_m * _WIDER_GAP)
        self._slope, self._wider_slope = (
            float(f.crossing_slope_h_m(0.0)) for f in (self._stated, self._wider)
        )
        self.width_m = abs(self._stated.plateau_h / self._slope)

    def signal(self, position_m: Floats, ends_m: tuple[float, float], crossings_m: Floats) -> Floats:
        return self._stated.coupling_h(position_m, *ends_m, crossings_m) / self._slope

    def at_wider_gap(self, position_m: Floats, ends_m: tuple[float, float], crossings_m: Floats) -> Floats:
        return self._wider.coupling_h(position_m, *ends_m, crossings_m) / self._wider_slope

    def shift(self, beyond_m: Floats, index: int) -> Floats:
        """The change of `signal` at these distances past crossing `index`, for each metre that it moves."""
        return np.asarray(-((-1) ** index) * self._stated.crossing_slope_h_m(beyond_m) / self._slope)

    def null_shift_m(self, pitch_deg: float) -> float:
        """How far a null moves if the antenna is pitched by this much more than is drawn."""
        pitched = self._antenna.model_copy(update={"pitch_deg": self._antenna.pitch_deg + pitch_deg})
        lone = np.zeros(1), -1e4, 1e4, np.zeros(1)
        change_h = pitched.long_line(self._line, self._gap_m).coupling_h(*lone) - self._stated.coupling_h(
            *lone
        )
        return abs(float(change_h[0]) / self._slope)
