"""What is settled before a run begins: whether its plan may run, and what a partial retest takes over."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from importlib.metadata import version
from typing import Any

from fixtures.files.datafile import InputError
from procedures.acquisition.events import Operator
from procedures.framework.plan import Plan
from procedures.framework.retest import Carried, carried_over
from reports import settings
from reports.control import plans, standing
from reports.errors import NotUsable
from reports.record import Answer, Calibration, Job, Record, Retest
from reports.store import Store, rows

_WHOLE = "Test the whole unit again."


def resolved(plan: Plan) -> plans.Resolved:
    return plans.Resolved(plan.data, plan.code)


def require_runnable(store: Store, plan: Plan) -> None:
    if settings.read(store.folder).released_only and not plans.in_force(store, resolved(plan)):
        if plans.control_of(store, resolved(plan)).changed:
            raise InputError(
                f"Only released plans may run here, and revision {plan.revision} of plan {plan.name} has been "
                "changed. Put the file back as it was, or give it a new revision and have that released."
            )
        raise InputError(
            f"Only released plans may run here, and revision {plan.revision} of plan {plan.name} is not released. "
            "Have an approver release it."
        )


@dataclass(frozen=True)
class Retesting:
    """A request to repeat only what the unit's latest run did not pass."""

    repair: str = ""  # a note to add first. The failed run must have one
    by: str = ""  # who made the repair
    also: Sequence[str] = ()  # procedures, steps or measurements that the repair may have disturbed
    run_id: str | None = None  # if given, it must be that latest run


@dataclass(frozen=True)
class PartialRetest:
    earlier: Record
    carried: dict[str, Carried]

    def job(self, given: Job) -> Job:
        """The earlier run's order and the like hold unless others are given. The unit itself can't differ."""
        was = self.earlier.job
        for name in ("part", "lot"):
            if getattr(given, name) and getattr(was, name) and getattr(given, name) != getattr(was, name):
                raise InputError(
                    f"Run {self.earlier.run_id} was of {name} {getattr(was, name)}, so this is another unit. {_WHOLE}"
                )
        if given.reference_unit and not was.reference_unit:
            raise InputError(f"Run {self.earlier.run_id} was not of a reference unit. {_WHOLE}")
        kept = {
            name: getattr(given, name) or getattr(was, name) for name in ("customer", "order", "part", "lot")
        }
        return given.model_copy(update=kept | {"reference_unit": was.reference_unit})

    def require_same_kind(self, calibration: Calibration | None, *, simulated: bool) -> None:
        """The one certificate cites one calibration, or says that there was none, for all its results."""
        if simulated != self.earlier.is_simulated:
            raise InputError(
                f"Of this run and run {self.earlier.run_id}, only one is on a real bench. {_WHOLE}"
            )
        was, now = (
            each and (each.rig, each.number, each.time) for each in (self.earlier.calibration, calibration)
        )
        if was != now:
            raise InputError(
                f"The rig's calibration is not the one that run {self.earlier.run_id} had. {_WHOLE}"
            )

    def recorded(self, keys: Sequence[str]) -> Retest | None:
        """For the record, given the steps that the run passed over. None if it measured everything itself."""
        earlier, taken = self.earlier, [self.carried[key] for key in keys]
        origins = earlier.retest.carried if earlier.retest else {}
        carried = {m.name: origins.get(m.name, earlier.run_id) for each in taken for m in each.measurements}
        sha256 = hashlib.sha256(rows.to_json(earlier)).hexdigest()
        steps = [each.step for each in taken]
        return (
            Retest(of=earlier.run_id, sha256=sha256, carried=carried, steps=steps) if self.carried else None
        )


def partial_retest(
    store: Store, plan: Plan, serial: str, asked: Retesting, *, simulated: bool
) -> PartialRetest:
    """Raises InputError unless the results that would be taken over still speak for this unit and this plan."""
    history = standing.History.of(store, serial, simulated=simulated)
    own = history.telling([each for each in history.runs if each.plan == plan.name])
    if not own or own[-1].outcome == "PASS":
        bench = "an emulated" if simulated else "a real"
        raise InputError(
            f"{serial} has no failure under plan {plan.name} on {bench} bench to retest. {_WHOLE}"
        )
    last = own[-1]
    if later := history.overturning(last.run_id, plan.name):
        raise InputError(
            f"{serial} has also not passed plan {later.plan} since, in run {later.run_id}. {_WHOLE}"
        )
    if asked.run_id not in (None, last.run_id):
        raise InputError(f"{serial} has been tested since, in run {last.run_id}. Retest from that run.")
    if last.outcome not in ("FAIL", "INCONCLUSIVE"):
        raise InputError(f"Run {last.run_id} is {last.outcome}, so none of its results can be kept. {_WHOLE}")
    earlier = store.record(last.run_id)
    if earlier.control is None or earlier.software_version != version("looprig"):
        raise InputError(f"Run {last.run_id} was made by another version of looprig. {_WHOLE}")
    same_systems = earlier.systems == {name: system.version for name, system in plan.systems.items()}
    if plans.Resolved.of(earlier).digest != resolved(plan).digest or not same_systems:
        raise InputError(f"Plan {plan.name} is no longer exactly what run {last.run_id} used. {_WHOLE}")
    # A run since may have found a result wrong before the rig's error ended it. The older PASS can't stand for that.
    since = (store.record(each.run_id) for each in history.after(last.run_id) if each.plan == plan.name)
    doubted = {m.name for each in since for m in each.measurements if m.verdict in ("FAIL", "INCONCLUSIVE")}
    known = {spec.name for each in plan.steps for spec in each.step.measures}
    return PartialRetest(earlier, carried_over(plan, earlier, [*asked.also, *(doubted & known)]))


def require_repair_note(store: Store, earlier: Record, asked: Retesting) -> None:
    from reports.certificate.editions import note_repair

    try:
        if asked.repair:
            note_repair(store, earlier.run_id, asked.repair, asked.by)
    except NotUsable as error:
        raise InputError(str(error)) from None
    if not standing.repairs_in(store.decisions(earlier.run_id)):
        raise InputError(
            f"Run {earlier.run_id} has no repair note. Say what was done to the unit, even if that was nothing."
        )


class Witnessed:
    """An operator whose answers are kept. One with an `answered_by` says who gave the last; otherwise it is `name`."""

    def __init__(self, operator: Operator, name: str) -> None:
        self._operator, self._name = operator, name
        self.answers: list[Answer] = []

    def ask(self, question: str, choices: Sequence[str]) -> str:
        answer = self._operator.ask(question, choices)
        by = getattr(self._operator, "answered_by", self._name)
        self.answers.append(Answer(question=str(question), answer=answer, by=by, time=datetime.now(UTC)))
        return answer

    def __getattr__(self, name: str) -> Any:
        return getattr(self._operator, name)  # such as `withdraw`, which not every operator has
