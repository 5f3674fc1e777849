"""The results of a plan as they come in, in a run or in a replay."""

from collections.abc import Mapping

from procedures.acquisition.capture import Capture
from procedures.framework.plan import Plan, Planned
from procedures.framework.step import Step, StepData
from procedures.metrology.accuracy import BenchAccuracy
from reports.record import Measurement, ReportItem, Section


class Results:
    """Every required measurement is there from the start, as NOT_MEASURED, and is set at most once."""

    def __init__(self, plan: Plan, tolerances: BenchAccuracy) -> None:
        self._plan, self._tolerances = plan, tolerances
        self.by_name = {name: plan.judge(name, None) for name in plan.required}
        self._exhibits: dict[str, list[ReportItem]] = {}

    def add(self, measurement: Measurement) -> None:
        if self.by_name[measurement.name].verdict != "NOT_MEASURED":
            raise RuntimeError(f"{measurement.name} was measured twice")
        self.by_name[measurement.name] = measurement

    def judge(self, planned: Planned, stage: Step, captures: Mapping[str, Capture]) -> list[Measurement]:
        limits = {name: (limit.low, limit.high) for name, limit in self._plan.limits.items()}
        findings = stage.judge(StepData(captures, self._tolerances, limits))
        names = [quantity.name for quantity in stage.quantities]
        if odd := set(findings.figures) ^ set(names):
            raise RuntimeError(f"stage `{stage.title}` declares and measures different things: {sorted(odd)}")
        measurements = [self._plan.judge(name, findings.figures[name]) for name in names]
        for measurement in measurements:
            self.add(measurement)
        self._exhibits.setdefault(planned.name, []).extend(findings.exhibits)
        return measurements

    def bars(self, stage: Step) -> bool:
        """Whether this stage has shown that it is unsafe or pointless to go on with its procedure."""
        return stage.gate and any(self.by_name[q.name].verdict == "FAIL" for q in stage.quantities)

    def sections(self, times_s: Mapping[str, tuple[float, float]]) -> list[Section]:
        """`times_s` holds each procedure's time on the bench, and the part of it that was motion."""
        return [
            Section(
                procedure=planned.name,
                title=planned.procedure.title,
                method=planned.procedure.method,
                fixture=planned.fixture.name,
                exhibits=self._exhibits.get(planned.name, []),
                bench_s=times_s.get(planned.name, (0.0, 0.0))[0],
                motion_s=times_s.get(planned.name, (0.0, 0.0))[1],
            )
            for planned in self._plan.procedures
        ]
