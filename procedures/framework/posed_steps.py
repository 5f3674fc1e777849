"""Repeating a system's steps in each pose of its envelope. The system itself knows nothing of it.

Its steps are made afresh from the drawing in each pose. All of them run in one pose before the next is set, so
that an operator is asked as seldom as can be. The centred pose comes last, and its steps judge every pose.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import groupby

from fixtures.physics.pose import CENTRED, Pose
from procedures.acquisition.session import Session
from procedures.framework.envelope import (
    MARGIN_NOTE,
    Envelope,
    as_number,
    data_at,
    label,
    misset,
    prefix,
    setting_terms,
    tightest,
    worst,
)
from procedures.framework.plotting import Rows, cell
from procedures.framework.step import Step, StepData, StepResult
from procedures.metrology.budget import Budget
from procedures.metrology.measurement import MeasuredValue, MeasurementSpec
from procedures.metrology.verdicts import Value
from reports.phrases import joined, say
from reports.record import ReportItem

StepsIn = Callable[[Pose], Sequence[Step]]  # the system's steps in a pose, which are the same at every call


def posed_steps(steps_in: StepsIn, envelope: Envelope) -> list[Step]:
    """Raises ValueError if the system's steps cannot be repeated."""
    centred, key = steps_in(CENTRED), "offsets_mm" if any(envelope.offsets_mm) else "tilts_deg"
    if not any("carriage" in step.requires for step in centred):
        raise ValueError(f"{key}: no step of this system moves an antenna. Remove the key")
    for pose in envelope.poses:
        if [(s.title, s.measures) for s in steps_in(pose)] != [(s.title, s.measures) for s in centred]:
            raise ValueError(f"{key}: not everything can be measured at {label(pose)}. List smaller values")
    # A gate must have passed in every pose before any step after it runs.
    stages = groupby(range(len(centred)), lambda index: sum(s.stop_on_fail for s in centred[:index]))
    return [
        (_Judging if pose == CENTRED else PosedStep)(steps_in, index, pose, envelope)
        for indices in (list(stage) for _, stage in stages)
        for pose in envelope.poses
        for index in indices
    ]


class PosedStep(Step):
    """One of the system's steps in one pose."""

    def __init__(self, steps_in: StepsIn, index: int, pose: Pose, envelope: Envelope) -> None:
        self._steps_in, self._index, self._pose, self._envelope = steps_in, index, pose, envelope
        step = self.step = steps_in(pose)[index]
        self.requires, self.captures = step.requires, step.captures
        if pose == CENTRED:
            self.title, self.measures, self.stop_on_fail = step.title, step.measures, step.stop_on_fail
        else:  # a step's name is made from its title, and must not lose the sign
            self.title = say(
                "{title}, pose {number}: {pose}",
                title=step.title,
                number=envelope.poses.index(pose) + 1,
                pose=label(pose),
            )

    def in_words(self) -> str:
        held = say("Its limits hold in every pose.") if self.measures else ""
        pose = say("Antenna: {pose}.", pose=label(self._pose))
        return joined(filter(None, (self.step.in_words(), pose, held)), " ")

    def acquire(self, bench: Session) -> None:
        bench.set_pose(self._pose)
        with bench.naming(prefix(self._pose, self._index)):
            self.step.acquire(bench)
        # A plan's own step may come next, and must find the antennas centred.
        ends_stage = self.step.stop_on_fail or self._index + 1 == len(self._steps_in(self._pose))
        if ends_stage and self._pose == self._envelope.poses[-2]:
            bench.set_pose(CENTRED)

    def evaluate(self, data: StepData) -> StepResult:
        return StepResult({})


class _Judging(PosedStep):
    """The step in the centred pose. It gives the worst of each measurement over all the poses."""

    def evaluate(self, data: StepData) -> StepResult:
        results = {pose: self._result(data, pose, pose) for pose in self._envelope.poses}
        raw = {pose: self._values(result) for pose, result in results.items()}
        found = {pose: self._with_setting_terms(data, pose, raw) for pose in raw}
        values = {
            spec: worst(spec, {pose: found[pose][spec] for pose in found}, data)
            for spec in self.measures
            if all(spec in each for each in found.values())
        }
        return StepResult(
            values,
            list(self._items(data, results, found)),
            list(dict.fromkeys(text for each in results.values() for text in each.diagnoses)),
            {
                prefix(pose, self._index).replace("/", " ") + name: content
                for pose, each in results.items()
                for name, content in each.attachments.items()
            },
            {what: why for each in results.values() for what, why in each.not_tested.items()},
        )

    def _result(self, data: StepData, taken_in: Pose, judged_in: Pose) -> StepResult:
        return self._steps_in(judged_in)[self._index].evaluate(data_at(data, taken_in, self._index))

    def _values(self, result: StepResult) -> dict[MeasurementSpec, Value]:
        named = {getattr(key, "name", key): value for key, value in result.values.items()}
        return {spec: named[spec.name] for spec in self.measures if named.get(spec.name) is not None}

    def _with_setting_terms(
        self, data: StepData, pose: Pose, raw: Mapping[Pose, Mapping[MeasurementSpec, Value]]
    ) -> dict[MeasurementSpec, Value]:
        """A pose's values, with the uncertainty of the offset and the tilt that were really set.

        A result that is compared with the drawing shows its sensitivity when it is judged again, against the
        drawing in the misset pose. Any other shows it by its change from zero, taken to grow with the square.
        """
        values = dict(raw[pose])
        uncertain = {
            spec: (value, value.value)
            for spec, value in values.items()
            if isinstance(value, MeasuredValue) and value.budget and value.value is not None
        }
        changes: dict[MeasurementSpec, dict[str, float]] = {spec: {} for spec in uncertain}
        for name, near in misset(pose, data.accuracy).items() if uncertain else ():
            axis = "offset_mm" if near.offset_mm != pose.offset_mm else "tilt_deg"
            share = min(1.0, 2 * abs(1 - getattr(near, axis) / getattr(pose, axis)))
            again, at_zero = self._values(self._result(data, pose, near)), raw[replace(pose, **{axis: 0.0})]
            for spec, (_, here) in uncertain.items():
                changes[spec][name] = max(
                    _change(here, again.get(spec)), share * _change(here, at_zero.get(spec))
                )
        return values | {
            spec: _widened(value, setting_terms(changes[spec])) for spec, (value, _) in uncertain.items()
        }

    def _items(
        self,
        data: StepData,
        results: Mapping[Pose, StepResult],
        found: Mapping[Pose, Mapping[MeasurementSpec, Value]],
    ) -> Iterator[ReportItem]:
        """The centred pose's plots, the margin in every pose, and the plots of the worst if it has no margin."""
        yield from results[CENTRED].items
        rows = Rows(
            [say("Offset (mm)"), say("Tilt (°)"), say("Tightest result"), say("Value"), say("Margin (%)")]
        )
        margins = {}
        for pose in sorted(found, key=lambda pose: (pose.tilt_deg, pose.offset_mm)):
            numbers = {spec: n for spec, value in found[pose].items() if (n := as_number(value)) is not None}
            if least := tightest(numbers.items(), data):
                margins[pose], spec = least
                shown = f"{cell(numbers[spec], '.4g', '–')} {spec.unit}".strip()
                cells = f"{pose.offset_mm:g}", f"{pose.tilt_deg:g}", spec.title, shown, f"{margins[pose]:.0f}"
                rows.add(*cells, flagged=data.flags(numbers))
        if margins:
            yield rows.table(say("{step}: margin in each pose", step=self.title), MARGIN_NOTE)
            pose = min(margins, key=margins.__getitem__)
            for item in results[pose].items if margins[pose] < min(0.0, margins.get(CENTRED, 0.0)) else ():
                yield item.model_copy(
                    update={"title": say("{where} ({pose})", where=item.title, pose=label(pose))}
                )


def _change(here: float, other: Value | None) -> float:
    number = as_number(other)
    return 0.0 if number is None or number.value is None else abs(number.value - here)


def _widened(value: MeasuredValue, more: Budget) -> MeasuredValue:
    rivals = tuple(_widened(rival, more) for rival in value.rivals)
    return replace(value, budget={**value.budget, **more}, rivals=rivals)
