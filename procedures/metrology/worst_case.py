"""The worst of many readings, which is what most measurements report."""

import math
from collections.abc import Iterable
from dataclasses import replace
from statistics import NormalDist

from procedures.metrology.measurement import MeasuredValue

_COVERAGE = 0.9545  # of k = 2


def largest(figures: Iterable[MeasuredValue], otherwise: str = "nothing could be measured") -> MeasuredValue:
    """The worst of figures that must stay low. One without a value is worse than any."""
    return _worst(list(figures), 1) or MeasuredValue(None, where=otherwise)


def smallest(figures: Iterable[MeasuredValue], otherwise: str = "nothing could be measured") -> MeasuredValue:
    """The worst of figures that must stay high."""
    return _worst(list(figures), -1) or MeasuredValue(None, where=otherwise)


def _worst(figures: list[MeasuredValue], sign: int) -> MeasuredValue | None:
    def rank(figure: MeasuredValue) -> float:
        return math.inf if figure.value is None or math.isnan(figure.value) else sign * figure.value

    def reach(figure: MeasuredValue) -> float:
        return rank(figure) + figure.uncertainty if math.isfinite(figure.uncertainty) else math.inf

    def proven(figure: MeasuredValue) -> float:
        return rank(figure) - figure.uncertainty if math.isfinite(figure.uncertainty) else -math.inf

    worst = max(figures, key=rank, default=None)
    if worst is None or not math.isfinite(rank(worst)):
        return worst
    k = _joint_coverage(worst, [(rank(worst) - rank(figure), figure) for figure in figures])
    readings = [*figures, *(rival for figure in figures for rival in figure.rivals)]
    rivals = max((_widened(figure, k) for figure in readings), key=proven), max(readings, key=reach)
    return replace(
        _widened(worst, k),
        rivals=tuple(replace(rival, rivals=()) for rival in rivals),
        side="high" if sign > 0 else "low",
    )


def _joint_coverage(worst: MeasuredValue, behind: list[tuple[float, MeasuredValue]]) -> float:
    """The coverage factor at which n noisy intervals all hold together (Šidák's correction).

    The worst of n readings that differ only by noise is worse than the truth. The n are the readings that
    noise could have put first; `behind` gives how far each reading is from the worst.
    """
    noise = worst.budget.get("noise", 0.0)
    close = sum(by <= 2.5 * math.hypot(noise, figure.budget.get("noise", 0.0)) for by, figure in behind)
    return NormalDist().inv_cdf((1 + _COVERAGE ** (1 / close)) / 2) if noise > 0 and close > 1 else 2.0


def _widened(figure: MeasuredValue, k: float) -> MeasuredValue:
    """Add the budget term that takes the "noise" term from a coverage factor of 2 to `k`."""
    widening = figure.budget.get("noise", 0.0) * math.sqrt(k**2 / 4 - 1)
    if not widening > figure.budget.get("worst of many", 0.0):
        return figure
    return replace(figure, budget={**figure.budget, "worst of many": widening})
