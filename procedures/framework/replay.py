"""Evaluating a stored run's captures again. Nothing in the store is changed."""

import hashlib
from collections.abc import Iterator
from importlib.metadata import version
from itertools import groupby

from fixtures.files.datafile import InputError
from instruments.errors import RigError
from procedures.acquisition.capture import Capture
from procedures.acquisition.corrections import accuracy_of, mounting_of
from procedures.framework.catalog import SURVEY, builtin_systems
from procedures.framework.plain_names import with_plain_names
from procedures.framework.plan import Plan, PlannedStep, plan_from
from procedures.framework.results import Results
from procedures.metrology.measurement import MeasuredValue
from procedures.metrology.verdicts import outcome_of, stored_budget
from reports.errors import Damaged, Pruned
from reports.phrases import joined, say
from reports.record import Measurement, Record, StepRecord
from reports.store import Store, rows


def replay(store: Store, run_id: str, plan: Plan | None = None) -> Record:
    """The run as today's code evaluates it, under its own plan or under `plan`'s limits and decision rule.

    A plain OpenHTF phase cannot be evaluated again, so its stored values are held to the limits. Results that
    `plan` does not cover keep their stored verdicts, so that leaving one out cannot undo a FAIL.
    """
    original = store.record(run_id)
    if original.outcome is None:
        raise InputError(f"Run {original.run_id} has not ended. Wait for it.")
    own, notes = _own_plan(original, is_shared=store.database.engine.dialect.name != "sqlite")
    if plan is not None:
        if SURVEY in plan.systems and SURVEY in own.systems:  # the drawing is the one that was surveyed
            procedures = plan.data["procedures"] | own.data["procedures"]
            plan = plan_from(plan.data | {"procedures": procedures}, plan.source, only=plan.required)
        _require_same_captures(plan, own, original)
    used = (plan or own).mounted(mounting_of(original))
    results = Results(used, accuracy_of(original), original.systems)
    outcome, message, evaluated, spoilt = original.outcome, original.message, set(), False
    try:
        for _, steps in groupby(_acquired(store, original, used), lambda each: each[0].procedure):
            for planned, acquired in steps:
                stored = (store.load_capture(original.run_id, name) for name in acquired.captures)
                captures = {each.name: each for each in (Capture.from_stored(*parts) for parts in stored)}
                results.evaluation(planned, captures, acquired.readings)()
                evaluated.add(planned.procedure)
            if planned.within and outcome not in ("ERROR", "ABORTED"):
                results.diagnose(planned.within)
        for each in _carried(store, original, plan, notes):
            if each.name in used.required:
                results.add(each)
    except RigError as error:
        outcome, message, spoilt = "ERROR", str(error), True

    # The settings are the run's own, so its own plan says what was left out, whatever `plan` covers.
    parts = [each for each in results.not_tested if not each.measurement]  # such as one side of a new limit
    not_tested = {
        (each.procedure, each.what): each for each in (*original.not_tested, *own.not_tested, *parts)
    }.values()
    void = {each.measurement for each in not_tested}  # an earlier release may have passed one of these
    stored_names = {old.name for old in original.measurements}
    for name in (void - stored_names) & results.by_name.keys():
        is_later_addition = used.required[name][1].since > 1  # `plan` gives it a limit, which must be met
        if results.by_name[name].verdict == "NOT_MEASURED" and not is_later_addition:
            del results.by_name[name]
    kept = 0
    for old in original.measurements:
        if old.name not in used.required:
            if old.name not in void or old.verdict in ("FAIL", "INCONCLUSIVE"):
                results.add(old)
                kept += 1
        elif results.by_name[old.name].verdict == "NOT_MEASURED" != old.verdict and not spoilt:
            results.add(_under_limits(used, old))
    order = {old.name: index for index, old in enumerate(original.measurements)}
    measurements = sorted(results.by_name.values(), key=lambda each: order.get(each.name, len(order)))
    sections = results.sections({s.procedure: (s.bench_s, s.motion_s) for s in original.sections})
    sections = [each for each in sections if each.procedure in evaluated]

    # No limits can make good a run that the rig spoilt or that was stopped.
    if outcome not in ("ERROR", "ABORTED"):
        outcome = outcome_of(measurements)
        if outcome == "ERROR":
            notes.append(say("Some results that are now required were never measured. Test the unit again."))
        elif kept and plan is not None:
            notes.append(
                say(
                    "{kept} of the run's results are not in this plan, and keep their stored verdicts.",
                    kept=kept,
                )
            )
    notes += [
        say("{source} has changed since the run. Its present code was used.", source=source)
        for source, sha256 in used.code.items()
        if original.code.get(source, sha256) != sha256
    ]
    judged = original.model_copy(
        update={
            "replay_of": original.run_id,
            "plan_name": used.name,
            "plan_revision": used.revision,
            "plan": original.plan if plan is None else plan.data,
            "decision_rule": used.decision_rule,
            "software_version": version("looprig"),
            "code": original.code | used.code,
            "outcome": outcome,
            "message": joined(filter(None, [message, *notes]), "\n"),
            "measurements": measurements,
            "not_tested": [each for each in not_tested if each.measurement not in results.by_name],
            "diagnoses": results.diagnoses + [d for d in original.diagnoses if d.procedure not in evaluated],
            "sections": sections + [each for each in original.sections if each.procedure not in evaluated],
            "openhtf": {},
            "control": original.control if plan is None else None,  # a release is of the run's own plan
        }
    )
    return with_plain_names(judged, used).with_phrases()


def _carried(store: Store, record: Record, plan: Plan | None, notes: list[str]) -> list[Measurement]:
    """The results that a partial retest took over, evaluated again from the earlier run's captures."""
    if not (record.retest and record.retest.carried):
        return []
    run_id = record.retest.of
    try:
        if store.holds(run_id):
            if hashlib.sha256(rows.to_json(store.record(run_id))).hexdigest() != record.retest.sha256:
                raise Damaged(
                    f"Run {run_id} is no longer the record that run {record.run_id} took results from."
                )
            earlier = replay(store, run_id, plan)
            if earlier.outcome == "ERROR":
                raise RigError(
                    say(
                        "Run {run_id}, which gave some of the results: {message}",
                        run_id=run_id,
                        message=earlier.message,
                    )
                )
            return [each for each in earlier.measurements if each.name in record.retest.carried]
    except Pruned:
        pass
    notes.append(
        say(
            "The captures of run {run_id} are not here, so its results keep their stored values.",
            run_id=run_id,
        )
    )
    return []


def _own_plan(record: Record, *, is_shared: bool) -> tuple[Plan, list[str]]:
    """The plan in a record, cut to the measurements that the record has, and any note on what it lacks.

    Plain phases are never loaded. If other code is no longer there, the built-in systems replay without it.
    Nor is a file loaded on the word of a shared store, or whoever could write a record could run a program here.
    """
    data, source = {**record.plan, "phases": []}, f"run {record.run_id}"
    only = {each.name for each in record.measurements}
    names_files = data.get("systems") or any(entry.get("file") for entry in data.get("steps", ()))
    try:
        if is_shared and names_files:
            raise InputError("Files that a shared store names are not run. Give their plan with --plan.")
        return plan_from(data, source, only=only), []
    except InputError as error:
        if not (record.code or names_files):
            raise
        note = say("Results from code that cannot be loaded keep their stored verdicts. {error}", error=error)
    procedures = {name: table for name, table in data["procedures"].items() if name in builtin_systems()}
    return plan_from(data | {"procedures": procedures, "steps": [], "systems": []}, source, only=only), [note]


def _require_same_captures(plan: Plan, own: Plan, record: Record) -> None:
    advice = f"differs from what run {record.run_id} was captured with. "
    advice += "A replay can change only the limits and the decision rule."
    for name, table in plan.data["procedures"].items():
        taken = own.data["procedures"].get(name) or record.plan["procedures"].get(name)
        if taken is None:
            raise InputError(
                f"{plan.source}: procedures.{name}: run {record.run_id} did not include it. Leave it out."
            )
        if changed := [key for key in table | taken if table.get(key) != taken.get(key)]:
            raise InputError(f"{plan.source}: procedures.{name}.{changed[0]}: {advice}")
    for number, entry in enumerate(plan.data.get("steps", []), 1):
        same = [each["settings"] for each in record.plan.get("steps", []) if each["step"] == entry["step"]]
        if same and entry["settings"] not in same:
            raise InputError(f"{plan.source}: steps[{number}].settings: {advice}")


def _acquired(store: Store, record: Record, plan: Plan) -> Iterator[tuple[PlannedStep, StepRecord]]:
    """Each step of the plan that the run acquired, with the names of its captures."""
    if record.steps:
        listed = {(each.procedure, each.name): each for each in record.steps}
        yield from ((p, listed[p.procedure, p.name]) for p in plan.steps if (p.procedure, p.name) in listed)
        return
    # Release 0.1 did not list its steps. A procedure's first step gets all its captures, and passes them on.
    names = store.capture_names(record.run_id)
    measured = {each.name for each in record.measurements if each.verdict != "NOT_MEASURED"}
    for procedure in plan.procedures:
        captures = [name for name in names if name.startswith(f"{procedure.name}/")]
        for planned in plan.steps:
            if planned.step in procedure.steps and any(
                each.name in measured for each in planned.step.measures
            ):
                yield planned, StepRecord(procedure=procedure.name, name=planned.name, captures=captures)
                captures = []


def _under_limits(plan: Plan, old: Measurement) -> Measurement:
    """A stored value against the plan's limit. A phase's own validators cannot be run again, so theirs stands."""
    if old.name in plan.limits and not (old.expected and old.verdict == "FAIL"):
        number = MeasuredValue(old.number, stored_budget(old), old.where, old.position_m)
        try:
            return plan.apply_limits(old.name, old.value if isinstance(old.value, str | bool) else number)
        except TypeError as error:  # keeping the stored verdict would pass it without the new limit
            raise InputError(
                f"{plan.source}: limits.{old.name}: {error}. Give a limit of its kind."
            ) from None
    return old
