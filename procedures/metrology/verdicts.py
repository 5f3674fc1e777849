"""From figures and limits to verdicts, and from verdicts to an outcome."""

import math
from collections.abc import Sequence
from typing import Self

from pydantic import model_validator

from fixtures.files.datafile import Spec
from procedures.metrology.measurement import MeasuredValue, MeasurementSpec
from reports.record import DecisionRule, Measurement, Outcome, Verdict

_SEVERITY = ("PASS", "INCONCLUSIVE", "FAIL")


class Limit(Spec):
    """Both ends are inclusive."""

    low: float | None = None
    high: float | None = None

    @model_validator(mode="after")
    def _can_fail_and_pass(self) -> Self:
        if self.low is None and self.high is None:
            raise ValueError("give `low`, `high` or both")
        if self.low is not None and self.high is not None and self.low > self.high:
            raise ValueError(f"`low` ({self.low:g}) is above `high` ({self.high:g}). Swap them")
        return self


def decide(value: float, uncertainty: float, limit: Limit, rule: DecisionRule) -> Verdict:
    """With guard bands (ILAC-G8, w = U), a result within its uncertainty of a limit decides nothing."""
    inside = min(
        math.inf if limit.low is None else value - limit.low,
        math.inf if limit.high is None else limit.high - value,
    )
    guard = uncertainty if rule == "guard-band" else 0.0
    if inside >= guard:
        return "PASS"
    return "FAIL" if inside < -guard else "INCONCLUSIVE"


def apply_limits(
    procedure: str, quantity: MeasurementSpec, figure: MeasuredValue | None, limit: Limit, rule: DecisionRule
) -> Measurement:
    """The record of one quantity. Without a figure it is NOT_MEASURED; only a finite number can pass."""
    blank = Measurement(
        name=quantity.name,
        procedure=procedure,
        title=quantity.title,
        unit=quantity.unit,
        low=limit.low,
        high=limit.high,
        value=None,
        uncertainty=None,
        verdict="NOT_MEASURED",
    )
    if figure is None:
        return blank
    found: dict[str, object] = {"where": figure.where, "verdict": "FAIL"}
    if figure.position_m is not None and math.isfinite(figure.position_m):
        found["position_m"] = float(figure.position_m)
    if figure.value is not None and math.isfinite(figure.value):
        value = found["value"] = float(figure.value)
        if math.isfinite(figure.uncertainty):
            found["uncertainty"] = figure.uncertainty
            found["budget"] = {source: abs(float(part)) for source, part in figure.budget.items()}
            found["verdict"] = decide(value, figure.uncertainty, limit, rule)
        elif decide(value, 0.0, limit, "simple") == "PASS":
            found["verdict"] = "INCONCLUSIVE"
    result = blank.model_copy(update=found)
    if (end := getattr(limit, figure.side)) is not None:
        for rival in figure.rivals:
            other = apply_limits(procedure, quantity, rival, Limit(**{figure.side: end}), rule)
            if _SEVERITY.index(other.verdict) > _SEVERITY.index(result.verdict):
                result = other.model_copy(update={"low": limit.low, "high": limit.high})
    return result


def outcome_of(measurements: Sequence[Measurement]) -> Outcome:
    """The outcome of a run that the rig completed. It is PASS only if every required result passed."""
    verdicts = {measurement.verdict for measurement in measurements}
    if "FAIL" in verdicts:
        return "FAIL"
    if not verdicts or "NOT_MEASURED" in verdicts:
        return "ERROR"
    return "INCONCLUSIVE" if "INCONCLUSIVE" in verdicts else "PASS"
