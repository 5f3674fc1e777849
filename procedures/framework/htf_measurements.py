"""looprig's measurements and verdicts as OpenHTF's measurements, validators and diagnoses."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from procedures.framework.htf import htf
from procedures.metrology.measurement import Limit, MeasurementSpec
from procedures.metrology.verdicts import accepts, decide, expectation
from reports.record import DecisionRule, Diagnosis, Measurement
from reports.rounding import sentence


class Uncertain(float):
    """A number that carries its expanded uncertainty to `GuardBand`."""

    uncertainty = 0.0


@dataclass(frozen=True)
class GuardBand:
    """An OpenHTF validator that passes a value only if it is inside its limit by its uncertainty.

    `uncertainty` is for values that do not carry their own.
    """

    limit: Limit
    rule: DecisionRule
    uncertainty: float = 0.0

    def __call__(self, value: Any) -> bool:
        if not self.limit.is_numeric:
            return accepts(self.limit, value)
        uncertainty = getattr(value, "uncertainty", self.uncertainty)
        if value is None or not (math.isfinite(value) and math.isfinite(uncertainty)):
            return False
        return decide(value, uncertainty, self.limit, self.rule) == "PASS"

    def __str__(self) -> str:
        """As OpenHTF's own `in_range` writes it, which is what importers parse."""
        if not self.limit.is_numeric:
            return f"x {expectation(self.limit)}"
        return " <= ".join(str(each) for each in (self.limit.low, "x", self.limit.high) if each is not None)


def declared(spec: MeasurementSpec, limit: Limit, rule: DecisionRule) -> Any:
    measurement = htf.Measurement(spec.name).doc(spec.title).with_validator(GuardBand(limit, rule))
    return measurement.with_units(spec.unit) if spec.unit else measurement


def htf_value(result: Measurement) -> object:
    if result.number is None:
        return result.value
    value = Uncertain(result.number)
    value.uncertainty = math.inf if result.uncertainty is None else result.uncertainty
    return value


def cause_diagnoser(key: str, found: Sequence[Diagnosis]) -> Any:
    """Gives OpenHTF the causes that are in `found` when its phase ends. They fail nothing themselves."""
    results = htf.DiagResultEnum("Cause", {"CAUSE": f"{key}: cause", "NOT_KNOWN": f"{key}: not known"})

    def diagnose(phase: Any) -> list[Any]:
        return [
            htf.Diagnosis(
                results.CAUSE if each.cause else results.NOT_KNOWN, each.description, each.part or None
            )
            for each in found
        ]

    return htf.PhaseDiagnoser(results, name=key)(diagnose)


class StepDiagnoser:
    """Diagnoses each measurement that surely failed, and each cause that the step gives for that.

    A result in its guard band fails OpenHTF's validator too, but gets no diagnosis, and so stops nothing.
    """

    def __init__(
        self, key: str, names: Sequence[str], findings: Callable[[], tuple[list[Measurement], Sequence[str]]]
    ) -> None:
        members = {f"FAILED_{index}": f"{name} failed" for index, name in enumerate(names)}
        results = htf.DiagResultEnum("StepDiagnosis", members | {"CAUSE": f"{key}: cause"})
        failed = dict(zip(names, results, strict=False))
        self.any_failed = htf.DiagnosisCondition.on_any(*failed.values())

        def diagnose(phase: Any) -> list[Any]:
            measurements, causes = findings() if not phase.result.is_terminal else ([], [])
            found = [
                htf.Diagnosis(failed[m.name], f"{m.title}: {sentence(m)} {m.where}".strip(), is_failure=True)
                for m in measurements
                if m.verdict == "FAIL"
            ]
            return found + [htf.Diagnosis(results.CAUSE, cause) for cause in causes]

        self.diagnoser = htf.PhaseDiagnoser(results, name=key)(diagnose)
