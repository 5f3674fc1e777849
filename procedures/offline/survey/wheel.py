"""How far the position may be out, and its correction by two known marks."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from fixtures.physics.field import Floats
from procedures.offline.survey.setup import NoVerdict, Setup
from reports.phrases import say

SCALE_ERROR_MAX = 0.05  # no wheel wears by more; beyond it, --step or the drawing is the wrong one
_FEWEST_FOR_A_TREND = 4
_UNPROVEN_STEP = 1e-3  # the step's accuracy where it is not stated and too few crossings show it
_MOST_TREND_POINTS = 400
_SIGMA_PER_MAD = 1.4826  # a normal distribution's standard deviation over its median deviation
_ROOT_3 = 3**0.5  # a rectangular distribution's half-width over its standard deviation


@dataclass(frozen=True)
class Correction:
    """The straight line through two marks, from the position that the wheel read to the true one."""

    read_m: tuple[float, float] = (0.0, 1.0)
    true_m: tuple[float, float] = (0.0, 1.0)
    spread_m: tuple[float, float] = (0.0, 0.0)  # each mark's standard uncertainty

    @property
    def scale(self) -> float:
        return (self.true_m[1] - self.true_m[0]) / (self.read_m[1] - self.read_m[0])

    def __call__(self, read_m: Any) -> Any:
        return self.true_m[0] + (read_m - self.read_m[0]) * self.scale

    def uncertainty_m(self, true_m: Floats) -> Floats:
        """It is least between the marks, and grows beyond them."""
        share = (true_m - self.true_m[0]) / (self.true_m[1] - self.true_m[0])
        return np.asarray(np.hypot((1 - share) * self.spread_m[0], share * self.spread_m[1]))


def through_marks(
    setup: Setup,
    readings: list[tuple[float, float] | None],
    ahead_m: float,
    known: Mapping[int, tuple[float, float]],
) -> Correction:
    """The correction of the antenna's position by the set-up's marks.

    `readings` holds, for a mark with a time, the least and the greatest position of the antenna then. `known` holds
    a measured position and its standard uncertainty, by the crossing's index.
    """
    points = []
    for mark, reading in zip(setup.mark, readings, strict=True):
        if reading:
            read_m, spread_m = (reading[0] + reading[1]) / 2, (reading[1] - reading[0]) / 2 / _ROOT_3
        elif mark.crossing is not None and mark.crossing in known:
            read_m, spread_m = known[mark.crossing]
        else:
            raise NoVerdict(
                say("The mark at {when} was not found on this pass. Choose another.", when=mark.when)
            )
        spread_m = float(np.hypot(spread_m, setup.accuracy.mark_mm / 1e3 / _ROOT_3))
        points.append((read_m, mark.at_mm / 1e3 + ahead_m * bool(reading), spread_m))
    correction = Correction(*zip(*points, strict=True)) if points else Correction()
    read_m, true_m = np.diff(correction.read_m)[0], np.diff(correction.true_m)[0]
    if abs(read_m - true_m) > SCALE_ERROR_MAX * abs(true_m):
        raise NoVerdict(
            say(
                "The marks lie {true_mm:.0f} mm apart, but the wheel made it {read_mm:.0f} mm, which is "
                "more than wear can explain. Check --mark, --step and the order of the encoder's "
                "channels.",
                true_mm=true_m * 1000.0,
                read_mm=read_m * 1000.0,
            )
        )
    return correction


@dataclass(frozen=True)
class Trend:
    """The errors' growth for each metre along the line, and its standard uncertainty."""

    growth: float
    spread: float


def trend(drawn_m: Floats, error_m: Floats) -> Trend | None:
    """By Siegel's repeated median, which misplaced crossings cannot sway while they are fewer than half."""
    if drawn_m.size < _FEWEST_FOR_A_TREND:
        return None
    x, y = (each[:: drawn_m.size // _MOST_TREND_POINTS + 1] for each in (drawn_m, error_m))
    others = ~np.eye(x.size, dtype=bool)
    slopes = (y - y[:, None])[others] / (x - x[:, None])[others]
    growth = float(np.median(np.median(slopes.reshape(x.size, -1), axis=1)))
    left_m = y - growth * x
    scatter_m = _SIGMA_PER_MAD * np.median(np.abs(left_m - np.median(left_m)))
    return Trend(growth, float(scatter_m / (x.std() * np.sqrt(x.size - 2))))


def unmarked_budget_m(
    setup: Setup, resolution_m: float, travel_m: Floats, seen: Trend | None
) -> dict[str, Floats]:
    """Standard uncertainties after this travel from the origin, where no marks tie the wheel down.

    A worn wheel and a line laid with a stretched tape look alike. So unless the step's accuracy is stated, the
    wheel may be out by as much as the errors' trend, and such a line neither passes nor fails.
    """
    accuracy = setup.accuracy
    origin_m = resolution_m if accuracy.origin_mm is None else accuracy.origin_mm / 1e3
    if accuracy.step_percent is not None:
        scale = accuracy.step_percent / 100
    else:
        scale = _UNPROVEN_STEP if seen is None else float(np.hypot(seen.growth, _ROOT_3 * seen.spread))
    return {
        say("origin"): np.full(travel_m.size, origin_m / _ROOT_3),
        say("wheel"): scale * np.abs(travel_m) / _ROOT_3,
    }
