"""Judging a stored run's captures again. Nothing in the store is changed."""

from dataclasses import replace
from importlib.metadata import version

from fixtures.files.datafile import InputError, parse
from instruments.errors import RigError
from procedures.acquisition.capture import Capture
from procedures.framework.plan import OWN_PHASES, Plan, Planned, plan_from
from procedures.framework.results import Results
from procedures.metrology.accuracy import BenchAccuracy
from procedures.metrology.measurement import MeasuredValue, MeasurementSpec
from procedures.metrology.verdicts import Limit, outcome_of
from reports.record import Record
from reports.store import Store


def replay(store: Store, run_id: str, plan: Plan | None = None) -> Record:
    """The run as it would be judged now, under its own plan or under `plan`'s limits and decision rule.

    Results that came from the operator or from a user's phase have no captures: their values are kept.
    Those that `plan` does not cover keep their stored verdicts, so that leaving one out cannot undo a FAIL.
    """
    original = store.record(run_id)
    if original.outcome is None:
        raise InputError(f"Run {original.run_id} has not ended. Wait for it.")
    own = _own_plan(original)
    plan = plan or own
    _require_same_captures(plan, own, original.run_id)
    results = Results(plan, parse(BenchAccuracy, original.bench.get("tolerances", {}), own.source))
    outcome, message = original.outcome, original.message
    try:
        for planned in plan.procedures:
            _judge_procedure(store, original.run_id, planned, results)
    except RigError as error:
        outcome, message = "ERROR", str(error)
    captured = {planned.name for planned in plan.procedures}
    for old in original.measurements:
        if old.procedure not in captured and old.name in plan.required and old.verdict != "NOT_MEASURED":
            results.add(plan.judge(old.name, MeasuredValue(old.value, old.budget, old.where, old.position_m)))
    # The settings are the run's own, so its own plan says what was left out, whatever `plan` covers.
    not_tested = own.not_tested
    void = {each.measurement for each in not_tested}  # an earlier release may have passed one of these
    kept = [
        each
        for each in original.measurements
        if each.name not in plan.required
        and (each.name not in void or each.verdict in ("FAIL", "INCONCLUSIVE"))
    ]
    not_tested = [each for each in not_tested if all(each.measurement != old.name for old in kept)]
    measurements = [*results.by_name.values(), *kept]
    sections = results.sections({s.procedure: (s.bench_s, s.motion_s) for s in original.sections})
    # No limits can make good a run that the rig spoilt or that was stopped.
    if outcome not in ("ERROR", "ABORTED"):
        outcome = outcome_of(measurements)
        if outcome == "ERROR":
            message = "Some results that are now required were never measured. Test the unit again."
        elif kept:
            message = (
                f"{len(kept)} of the run's results are not in this plan, and keep their stored verdicts."
            )
    return original.model_copy(
        update={
            "replay_of": original.run_id,
            "plan_name": plan.name,
            "plan_revision": plan.revision,
            "plan": plan.data,
            "decision_rule": plan.decision_rule,
            "software_version": version("looprig"),
            "outcome": outcome,
            "message": message,
            "measurements": measurements,
            "not_tested": not_tested,
            "sections": sections + [each for each in original.sections if each.procedure not in captured],
        }
    )


def _own_plan(record: Record) -> Plan:
    """The plan in a record. A user's phases are never loaded from it: their results stand in for them."""
    theirs = {m.name: m for m in record.measurements if m.procedure == OWN_PHASES}
    plan = plan_from(
        {**record.plan, "phases": []},
        f"run {record.run_id}",
        given=[
            (MeasurementSpec(m.name, m.title, m.unit), Limit(low=m.low, high=m.high)) for m in theirs.values()
        ],
    )
    return replace(plan, data=record.plan)


def _require_same_captures(plan: Plan, own: Plan, run_id: str) -> None:
    for name, table in plan.data["procedures"].items():
        taken = own.data["procedures"].get(name)
        if taken is None:
            raise InputError(
                f"{plan.source}: procedures.{name}: run {run_id} did not include it. Leave it out."
            )
        if changed := [key for key in table if table[key] != taken.get(key)]:
            raise InputError(
                f"{plan.source}: procedures.{name}.{changed[0]}: differs from what run {run_id} was captured "
                "with. A replay can change only the limits and the decision rule."
            )


def _judge_procedure(store: Store, run_id: str, planned: Planned, results: Results) -> None:
    names = [name for name in store.capture_names(run_id) if name.startswith(f"{planned.name}/")]
    captures: dict[str, Capture] = {}
    for stage in planned.stages:
        if len(names) < len(captures) + stage.captures:
            return
        for name in names[len(captures) :][: stage.captures]:
            capture = Capture.from_stored(*store.load_capture(run_id, name))
            captures[capture.name] = capture
        results.judge(planned, stage, dict(captures))
        if results.bars(stage):
            return
