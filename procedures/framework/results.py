"""The results of a plan as its steps are evaluated, in a run or in a replay."""

import copy
import inspect
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from instruments.errors import Cancelled, RigError
from procedures.acquisition.capture import Capture
from procedures.framework.diagnosis import Evidence, diagnosed, marked
from procedures.framework.envelope import in_failing_pose
from procedures.framework.plan import OWN_STEPS, Plan, PlannedStep, Procedure, omission
from procedures.framework.step import StepData, StepResult
from procedures.framework.step_state import require_unchanged
from procedures.metrology.accuracy import BenchAccuracy
from reports.errors import StoreError
from reports.phrases import say
from reports.record import Chart, Diagnosis, HeatMap, Measurement, ReportItem, Section, Table


@contextmanager
def blaming(planned: PlannedStep) -> Iterator[None]:
    """Turn an exception in a user's step into a RigError that names its file and line, and refuse kept state."""
    try:
        if planned.code:
            require_unchanged(planned)
        yield
        if planned.code:
            require_unchanged(planned)
    except (RigError, Cancelled, StoreError):
        raise
    except (Exception, SystemExit) as error:
        if planned.code is None:
            raise
        raise RigError(
            say(
                "Step `{title}` failed at {locate}.",
                title=planned.step.title,
                locate=planned.code.locate(error),
            )
        ) from None


class Results:
    """Every required measurement is there from the start, as NOT_MEASURED, and is set at most once.

    For a replay, `versions` gives the version of each system at the time of the run.
    """

    def __init__(
        self, plan: Plan, accuracy: BenchAccuracy, versions: Mapping[str, int] | None = None
    ) -> None:
        self._plan, self._accuracy, self._versions = plan, accuracy, versions
        self.by_name = {name: plan.apply_limits(name, None) for name in plan.required}
        self.not_tested = list(plan.not_tested)
        self.diagnoses: list[Diagnosis] = []
        self._items: dict[str, list[ReportItem]] = {}
        self._latest: PlannedStep | None = None  # the last step that belongs to a system
        self._captures: dict[str, Capture] = {}  # of that system's steps so far
        self._readings: dict[str, Any] = {}
        self._seen: StepData | None = None  # by the last of that system's own steps

    def add(self, measurement: Measurement) -> None:
        if (known := self.by_name.get(measurement.name)) and known.verdict != "NOT_MEASURED":
            raise RuntimeError(f"{measurement.name} was measured twice")
        self.by_name[measurement.name] = measurement

    def evaluation(
        self, planned: PlannedStep, captures: Mapping[str, Capture], readings: Mapping[str, Any]
    ) -> Callable[[], StepResult]:
        """Take what a step has acquired. The function returned evaluates it, and may be called on another thread.

        A system's steps see what its earlier steps acquired, but nothing of a step that the plan put among them.
        """
        within = planned.within
        if within and (self._latest is None or self._latest.within is not within):
            self._latest, self._captures, self._readings = planned, {}, {}
        seen = {**self._captures, **captures}, {**self._readings, **readings}
        if not planned.added:
            self._captures, self._readings = seen
        mounted = self._latest and self._latest.within
        data = StepData(
            captures=seen[0],
            readings=copy.deepcopy(seen[1]),  # so that a step cannot change what the record holds
            accuracy=self._accuracy,
            limits={name: (limit.low, limit.high) for name, limit in self._plan.limits.items()},
            fixture=mounted.fixture if mounted else None,
            version=self._version(planned),
            decision_rule=self._plan.decision_rule,
        )
        if within and not planned.added:
            self._seen = data
        return lambda: self._evaluate(planned, data)

    def _measured(self, procedure: Procedure) -> dict[str, Measurement]:
        found = (self.by_name.get(spec.name) for step in procedure.steps for spec in step.measures)
        return {each.name: each for each in found if each and each.verdict != "NOT_MEASURED"}

    def needs_diagnosis(self, procedure: Procedure) -> bool:
        """Whether one of the system's own measurements has failed, and the system can look for the cause."""
        failed = any(each.verdict == "FAIL" for each in self._measured(procedure).values())
        return failed and procedure.system.diagnose is not None

    def diagnose(self, procedure: Procedure) -> list[Diagnosis]:
        """Find the causes of a FAIL. Call it once the procedure's steps are evaluated, and before the next's."""
        if not (self.needs_diagnosis(procedure) and procedure.system.diagnose and self._seen):
            return []
        evidence = Evidence(procedure.settings, procedure.fixture, self._seen, self._measured(procedure))
        evidence = in_failing_pose(evidence, procedure.envelope)
        found, reworded = diagnosed(procedure.name, procedure.system.diagnose, evidence)
        self.by_name.update({each.name: each for each in reworded})
        self.diagnoses += found
        return found

    def _version(self, planned: PlannedStep) -> int:
        if self._versions is not None:
            return self._versions.get(planned.procedure, 1)
        return planned.within.system.version if planned.within else 1

    def _evaluate(self, planned: PlannedStep, data: StepData) -> StepResult:
        with blaming(planned):
            # A step that the plan adds gets a copy, or arithmetic in place would alter what later steps judge.
            result = planned.step.evaluate(copy.deepcopy(data) if planned.added else data)
            if not isinstance(result, StepResult):
                raise TypeError(f"`evaluate` returned {result!r:.60}, not a StepResult")
            if not all(isinstance(item, Chart | HeatMap | Table) for item in result.items):
                raise TypeError("each of a StepResult's `items` must be a Chart, a HeatMap or a Table")
            values = {getattr(key, "name", key): value for key, value in result.values.items()}
            if extra := set(values) - {spec.name for spec in planned.step.measures}:
                raise ValueError(f"`evaluate` gave {sorted(extra)}, which are not in the step's `measures`")
            # In a replay, older data may not allow a measurement that was added since.
            specs = [spec for spec in planned.step.measures if spec.name in self._plan.required]
            if missing := [s.name for s in specs if values.get(s.name) is None and s.since <= data.version]:
                raise ValueError(f"`evaluate` gave no value for {missing}")
            measurements = [self._plan.apply_limits(spec.name, values.get(spec.name)) for spec in specs]
            found = [Diagnosis(procedure=planned.procedure, description=text) for text in result.diagnoses]
            left_out = [omission(planned.procedure, what, why) for what, why in result.not_tested.items()]
        for measurement in measurements:
            self.add(measurement)
        self._items.setdefault(planned.procedure, []).extend(result.items)
        self.diagnoses += found
        self.not_tested += left_out
        return result

    def of(self, planned: PlannedStep) -> list[Measurement]:
        return [self.by_name[spec.name] for spec in planned.step.measures if spec.name in self.by_name]

    def sections(self, times_s: Mapping[str, tuple[float, float]]) -> list[Section]:
        """`times_s` holds each procedure's time on the bench, and the part of it that was motion."""
        parts = [(p.name, p.system.title, p.system.method, p.fixture.name) for p in self._plan.procedures]
        if own := [planned.step for planned in self._plan.steps if planned.procedure == OWN_STEPS]:
            # A class does not inherit its docstring here, or every step would be described as `Step` is.
            docs = [(step.title, inspect.cleandoc(type(step).__doc__ or "")) for step in own]
            method = " ".join(f"{title}: {' '.join(doc.split())}" for title, doc in docs if doc)
            parts.append((OWN_STEPS, say("Own steps"), method, ""))
        return [
            Section(
                procedure=name,
                title=title,
                method=method,
                fixture=fixture,
                exhibits=marked(
                    self._items.get(name, []),
                    (each for each in self.by_name.values() if each.procedure == name),
                    (each for each in self.diagnoses if each.procedure == name),
                ),
                bench_s=times_s.get(name, (0.0, 0.0))[0],
                motion_s=times_s.get(name, (0.0, 0.0))[1],
            )
            for name, title, method, fixture in parts
        ]
