"""Which steps a partial retest must repeat, and what it takes over from the run before it.

A system's steps see what its earlier steps acquired. Each run notes which of that a step really read, so the
steps that hang together are known. No result is ever judged from captures of both before and after a repair.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

from fixtures.files.datafile import InputError, suggest
from procedures.framework import self_test
from procedures.framework.diagnosis import unmarked
from procedures.framework.plan import Plan, PlannedStep
from reports.record import OPERATOR_CHECKS, Measurement, Record, ReportItem, StepRecord


def key_of(step: PlannedStep | StepRecord) -> str:
    return f"{step.procedure}/{step.name}"


@dataclass(frozen=True)
class Carried:
    """A step that passed, and is not repeated."""

    step: StepRecord
    measurements: list[Measurement]
    exhibits: list[ReportItem]


def carried_over(plan: Plan, earlier: Record, also: Collection[str] = ()) -> dict[str, Carried]:
    """By `key_of`. `earlier` ran this very plan. `also` names more procedures, steps or measurements to repeat."""
    recorded = {
        key_of(each): each for each in (*earlier.steps, *(earlier.retest.steps if earlier.retest else ()))
    }
    results = {each.name: each for each in earlier.measurements}
    measured = {
        key_of(each): [
            results[spec.name]
            for spec in each.step.measures
            if spec.name in plan.required and spec.name in results
        ]
        for each in plan.steps
    }
    again = _repeated(plan, recorded, measured, _named(plan, also))
    exhibits = {each.procedure: unmarked(each.exhibits) for each in earlier.sections}
    found = {}
    for planned in plan.steps:
        if step := recorded.get(key := key_of(planned)):
            rest = exhibits.get(planned.procedure, [])
            own, exhibits[planned.procedure] = rest[: step.exhibits], rest[step.exhibits :]
            if key not in again:
                found[key] = Carried(step, measured[key], own)
    return found


def _named(plan: Plan, names: Collection[str]) -> set[str]:
    known: dict[str, set[str]] = {}
    for each in plan.steps:
        for name in (each.procedure, key_of(each), *(spec.name for spec in each.step.measures)):
            known.setdefault(name, set()).add(key_of(each))
    for name in names:
        if name not in known:
            raise InputError(
                f"Plan {plan.name} has no procedure, step or measurement {name!r}. {suggest(name, known)}"
            )
    return {key for name in names for key in known[name]}


def _repeated(
    plan: Plan,
    recorded: Mapping[str, StepRecord],
    measured: Mapping[str, list[Measurement]],
    wanted: set[str],
) -> set[str]:
    uses: dict[str, set[str]] = {}
    always, in_doubt = set(), set(wanted)
    for index, planned in enumerate(plan.steps):
        key, step = key_of(planned), recorded.get(key_of(planned))
        # One that was skipped, or that gave up for want of a signal, never showed what it reads.
        if (
            step is None
            or step.uses is None
            or planned.added
            or any(each.value is None for each in measured[key])
        ):
            uses[key] = _visible(plan, index)
        else:
            uses[key] = set(step.uses)
        # The rig is proved and the unit looked over afresh. Code that measures nothing may prepare for other steps.
        prepares = planned.added and not planned.step.measures
        if planned.step.is_plain_phase or prepares or planned.procedure in (self_test.NAME, OPERATOR_CHECKS):
            always.add(key)
        elif step is None or step.uses is None:
            in_doubt.add(key)
        if any(each.verdict != "PASS" for each in measured[key]):
            in_doubt.add(key)
    # The fault may lie in anything that a failed step read, and so bears on every other step that read it.
    while (
        more := {each for key, used in uses.items() if in_doubt & {key, *used} for each in (key, *used)}
        - in_doubt
    ):
        in_doubt |= more
    again = in_doubt | always
    for index in reversed(range(len(plan.steps))):
        planned = plan.steps[index]
        guarded = (each for each in plan.steps[index + 1 :] if planned.within in (None, each.within))
        if planned.step.stop_on_fail and any(key_of(each) in again for each in guarded):
            again.add(key_of(planned))
        if key_of(planned) in again:
            again |= uses[key_of(planned)]
    return again


def _visible(plan: Plan, index: int) -> set[str]:
    """The steps whose data this one is given: those of the system last mounted. A plain phase is given none."""
    mounted = [each.within for each in plan.steps[: index + 1] if each.within]
    if not mounted or plan.steps[index].step.is_plain_phase:
        return set()
    return {key_of(each) for each in plan.steps[:index] if each.within is mounted[-1] and not each.added}
