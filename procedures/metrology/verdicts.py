"""From measured values and limits to verdicts, and from verdicts to a run's outcome."""

import math
import numbers
import re
from collections.abc import Mapping, Sequence

import numpy as np

from procedures.metrology.budget import Budget, Term, coverage_factor
from procedures.metrology.measurement import Limit, MeasuredValue, MeasurementSpec
from reports.phrases import say
from reports.record import DecisionRule, Measurement, Outcome, TermBasis, Verdict

Value = MeasuredValue | float | bool | str  # a bare number has no uncertainty

_SEVERITY = ("PASS", "INCONCLUSIVE", "FAIL")
_TEXT_MAX = 2000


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


def accepts(limit: Limit, value: bool | str) -> bool:
    """Whether text or a boolean meets its limit."""
    if limit.matches is not None:
        return isinstance(value, str) and re.fullmatch(limit.matches, value) is not None
    return value == limit.equals


def expectation(limit: Limit | None) -> str:
    """A limit on text or on a boolean, in words. It is empty for any other limit."""
    if limit is None or limit.is_numeric:
        return ""
    if limit.matches is not None:
        return say("matches {matches}", matches=limit.matches)
    return f"= {('yes' if limit.equals else 'no') if isinstance(limit.equals, bool) else limit.equals}"


def apply_limits(
    procedure: str, spec: MeasurementSpec, value: Value | None, limit: Limit | None, rule: DecisionRule
) -> Measurement:
    """The record of one measurement: NOT_MEASURED without a value, and only noted, as PASS, without a limit.

    Raises TypeError if the value is not of the kind that its limit is for.
    """
    blank = Measurement(
        name=spec.name,
        procedure=procedure,
        title=spec.title,
        unit=spec.unit,
        low=limit.low if limit else None,
        high=limit.high if limit else None,
        expected=expectation(limit),
        value=None,
        uncertainty=None,
        verdict="NOT_MEASURED",
    )
    if value is None:
        return blank
    if isinstance(value, str | bool | np.bool_):
        plain = str(value) if isinstance(value, str) else bool(value)
        if limit is None or type(plain) is type(limit.equals if limit.matches is None else ""):
            verdict = "PASS" if limit is None or accepts(limit, plain) else "FAIL"
            kept = plain[:_TEXT_MAX] if isinstance(plain, str) else plain
            return blank.model_copy(update={"value": kept, "verdict": verdict})
    elif isinstance(value, MeasuredValue | numbers.Real):
        measured = value if isinstance(value, MeasuredValue) else MeasuredValue(float(value))
        if limit is None or limit.is_numeric or measured.value is None:
            return _number(blank, measured, limit or Limit.model_construct(), rule)
    wanted = "a number" if limit is None or limit.is_numeric else f"a value that is {expectation(limit)}"
    raise TypeError(f"`{spec.name}` is {value!r:.60}, but its limit is for {wanted}")


def _number(blank: Measurement, measured: MeasuredValue, limit: Limit, rule: DecisionRule) -> Measurement:
    """A number's record, with the worst verdict among it and its rivals. NaN and infinity never pass."""
    found: dict[str, object] = {"where": str(measured.where or ""), "verdict": "FAIL"}
    if measured.position_m is not None and math.isfinite(measured.position_m):
        found["position_m"] = float(measured.position_m)
    if measured.value is not None and math.isfinite(measured.value):
        value = found["value"] = float(measured.value)
        if math.isfinite(measured.uncertainty):
            found["uncertainty"] = measured.uncertainty
            found["budget"] = {str(source): abs(float(part)) for source, part in measured.budget.items()}
            found["basis"] = {
                str(name): TermBasis(type=t.kind, source=t.source, dof=t.dof if t.dof < math.inf else None)
                for name, t in measured.budget.items()
                if isinstance(t, Term)
            }
            found["coverage_factor"] = coverage_factor(measured.budget)
            found["verdict"] = decide(value, measured.uncertainty, limit, rule)
        elif decide(value, 0.0, limit, "simple") == "PASS":
            found["verdict"] = "INCONCLUSIVE"
    results = [blank.model_copy(update=found)]
    if (end := getattr(limit, measured.side)) is not None:
        results += [_number(blank, rival, Limit(**{measured.side: end}), rule) for rival in measured.rivals]
    return max(results, key=lambda result: _SEVERITY.index(result.verdict))


def stored_budget(measurement: Measurement) -> Budget:
    """A record's budget with its terms' degrees of freedom again, so that it gives the same uncertainty."""
    return measurement.budget | {
        name: Term(measurement.budget[name], basis.type, basis.source, basis.dof or math.inf)
        for name, basis in measurement.basis.items()
    }


def is_flagged(
    values: Mapping[MeasurementSpec, MeasuredValue],
    limits: Mapping[str, tuple[float | None, float | None]],
    rule: DecisionRule,
) -> bool:
    """Whether to flag a table's row: true if any of its values, as a measurement, would not be PASS."""
    for spec, value in values.items():
        low, high = limits.get(spec.name, (None, None))
        limit = None if low is None and high is None else Limit(low=low, high=high)
        if apply_limits("", spec, value, limit, rule).verdict != "PASS":
            return True
    return False


def outcome_of(measurements: Sequence[Measurement]) -> Outcome:
    """The outcome of a run that the rig completed. It is PASS only if every required result passed.

    A run in which no limit was applied shows nothing about the DUT, so it cannot pass.
    """
    verdicts = {measurement.verdict for measurement in measurements}
    if "FAIL" in verdicts:
        return "FAIL"
    if "NOT_MEASURED" in verdicts or not any(measurement.has_limit for measurement in measurements):
        return "ERROR"
    return "INCONCLUSIVE" if "INCONCLUSIVE" in verdicts else "PASS"
