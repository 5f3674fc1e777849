"""A run's results, with what a later partial retest needs to know of each step, and what this one takes over."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any, TypeVar

from instruments.errors import RigError
from procedures.acquisition.capture import Capture
from procedures.framework.plan import Plan, PlannedStep, Procedure
from procedures.framework.results import Results
from procedures.framework.retest import Carried, key_of
from procedures.framework.step import StepData, StepResult
from procedures.metrology.accuracy import BenchAccuracy
from reports.phrases import say
from reports.record import Diagnosis, StepRecord

T = TypeVar("T")
_NOT_REPEATED: Any = ...  # in place of a capture or a reading of a step that a retest passed over


class _Watched(Mapping[str, T]):
    """Captures or readings. Reading one adds the step that acquired it to `used`."""

    def __init__(self, items: Mapping[str, T], owners: Mapping[str, str], used: set[str]) -> None:
        self._items, self._owners, self._used = items, owners, used

    def __getitem__(self, name: str) -> T:
        item = self._items[name]
        self._used.add(owner := self._owners[name])
        if item is _NOT_REPEATED:
            raise RigError(
                say(
                    "This retest left out step {owner}, which turns out to be needed. Retest with it too.",
                    owner=owner,
                )
            )
        return item

    def __iter__(self) -> Iterator[str]:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)


class RunResults(Results):
    def __init__(self, plan: Plan, accuracy: BenchAccuracy) -> None:
        super().__init__(plan, accuracy)
        self.carried: list[str] = []  # the steps passed over so far, by `key_of`
        self._learnt: dict[str, dict[str, Any]] = {}  # by the same, fields for each step's record
        # For each of a system's steps, which step acquired each capture and each reading that it can see.
        self._owners: dict[PlannedStep, tuple[dict[str, str], dict[str, str]]] = {}

    def evaluation(
        self, planned: PlannedStep, captures: Mapping[str, Capture], readings: Mapping[str, Any]
    ) -> Callable[[], StepResult]:
        if not planned.added:
            before = self._last_owners(planned.within)
            key = key_of(planned)
            self._owners[planned] = (
                before[0] | dict.fromkeys(captures, key),
                before[1] | dict.fromkeys(readings, key),
            )
        return super().evaluation(planned, captures, readings)

    def carrying(self, planned: PlannedStep, carried: Carried) -> Callable[[], StepResult]:
        """In place of `evaluation`. Later steps see the names of what it once acquired, but may not read it."""
        names = (name.removeprefix(f"{planned.procedure}/") for name in carried.step.captures)
        self.evaluation(
            planned, dict.fromkeys(names, _NOT_REPEATED), dict.fromkeys(carried.step.readings, _NOT_REPEATED)
        )

        def take_over() -> StepResult:
            for measurement in carried.measurements:
                self.add(measurement)
            self._items.setdefault(planned.procedure, []).extend(carried.exhibits)
            self.not_tested += carried.step.not_tested
            self.carried.append(key_of(planned))
            return StepResult({})

        return take_over

    def completed(self, step: StepRecord) -> StepRecord:
        return step.model_copy(update=self._learnt.get(key_of(step), {}))

    def diagnose(self, procedure: Procedure) -> list[Diagnosis]:
        if self.carried and self._seen:
            self._seen = _watched(self._seen, self._last_owners(procedure), set())
        return super().diagnose(procedure)

    def _last_owners(self, procedure: Procedure | None) -> tuple[dict[str, str], dict[str, str]]:
        own = [owners for planned, owners in self._owners.items() if planned.within is procedure]
        return own[-1] if own else ({}, {})

    def _evaluate(self, planned: PlannedStep, data: StepData) -> StepResult:
        """A step that the plan adds gets a copy of everything, and is taken to have read it all."""
        used: set[str] = set()
        key, known = key_of(planned), len(self.not_tested)
        owners = self._owners.get(planned)
        if owners and {*owners[0].values(), *owners[1].values()} - {key}:
            data = _watched(data, owners, used)
        result = super()._evaluate(planned, data)
        uses, left_out = sorted(used - {key}), self.not_tested[known:]
        self._learnt[key] = {"uses": uses, "exhibits": len(result.items), "not_tested": left_out}
        return result


def _watched(data: StepData, owners: tuple[dict[str, str], dict[str, str]], used: set[str]) -> StepData:
    return replace(
        data,
        captures=_Watched(data.captures, owners[0], used),
        readings=_Watched(data.readings, owners[1], used),
    )
