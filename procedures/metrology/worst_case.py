"""The worst of many readings, which is what most measurements report."""

import math
from collections.abc import Iterable
from dataclasses import replace
from statistics import NormalDist

from procedures.metrology.budget import COVERAGE, Term
from procedures.metrology.measurement import MeasuredValue
from reports.phrases import say

_SOURCE = say("Šidák's correction, for the readings that noise could have made the worst")


def largest(
    readings: Iterable[MeasuredValue], otherwise: str = say("nothing could be measured")
) -> MeasuredValue:
    """The highest of readings that must stay low. A reading without a value is worse than any.

    With no readings at all, the result has no value, and `otherwise` says why.
    """
    return _worst(list(readings), 1) or MeasuredValue(None, where=otherwise)


def smallest(
    readings: Iterable[MeasuredValue], otherwise: str = say("nothing could be measured")
) -> MeasuredValue:
    """The lowest of readings that must stay high, in the same way as `largest`."""
    return _worst(list(readings), -1) or MeasuredValue(None, where=otherwise)


def _worst(readings: list[MeasuredValue], sign: int) -> MeasuredValue | None:
    """The reading furthest in the direction of `sign`, with the two that could have a worse verdict."""

    def rank(reading: MeasuredValue) -> float:
        return math.inf if reading.value is None or math.isnan(reading.value) else sign * reading.value

    def reach(reading: MeasuredValue) -> float:
        return rank(reading) + reading.uncertainty if math.isfinite(reading.uncertainty) else math.inf

    def proven(reading: MeasuredValue) -> float:
        return rank(reading) - reading.uncertainty if math.isfinite(reading.uncertainty) else -math.inf

    worst = max(readings, key=rank, default=None)
    if worst is None or not math.isfinite(rank(worst)):
        return worst
    k = _joint_coverage(worst, [(rank(worst) - rank(reading), reading) for reading in readings])
    every = [*readings, *(rival for reading in readings for rival in reading.rivals)]
    rivals = max((_widened(reading, k) for reading in every), key=proven), max(every, key=reach)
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
    close = sum(by <= 2.5 * math.hypot(noise, reading.budget.get("noise", 0.0)) for by, reading in behind)
    return NormalDist().inv_cdf((1 + COVERAGE ** (1 / close)) / 2) if noise > 0 and close > 1 else 2.0


def _widened(reading: MeasuredValue, k: float) -> MeasuredValue:
    """Add the budget term that takes the "noise" term from a coverage factor of 2 to `k`."""
    widening = reading.budget.get("noise", 0.0) * math.sqrt(k**2 / 4 - 1)
    if not widening > reading.budget.get("worst of many", 0.0):
        return reading
    return replace(reading, budget={**reading.budget, say("worst of many"): Term(widening, "A", _SOURCE)})
