"""What every export format says about a run."""

from typing import Any, NamedTuple

from reports import omissions
from reports.record import Job, Measurement, Record, Site
from reports.store.history import DAMAGED, RunSummary, population

Facts = dict[str, Any]


class Exported(NamedTuple):
    record: Record
    facts: Facts


def about(record: Record, listed: RunSummary | None = None) -> Facts:
    return {
        "run_id": record.run_id,
        "serial": record.job.serial,
        "outcome": record.outcome or "RUNNING",
        "simulated": str(record.is_simulated).lower(),
        "population": population(record),
        "plan": record.plan_name,
        "plan_revision": record.plan_revision,
        "decision_rule": record.decision_rule,
        "station": record.site.station,
        "operator": record.job.operator,
        "customer": record.job.customer,
        "order": record.job.order,
        "started": record.started.isoformat(timespec="seconds"),
        "finished": record.finished.isoformat(timespec="seconds") if record.finished else "",
        "message": record.message,
        "attempt": listed.attempt if listed else "",
        "approver": listed.approver if listed else "",
        "part": record.job.part,
        "lot": record.job.lot,
        "not_tested": " | ".join(omissions.sentences(omissions.left_out(record))),
        "concession": str(listed.concession).lower() if listed else "",
        "plan_changed": str(listed.plan_changed).lower() if listed else "",
        "retest_of": (listed and listed.retest_of) or "",
    }


def marked_damaged(listed: RunSummary, why: str) -> Exported:
    """Stands in a file for a run whose record can't be read. Formats that know no DAMAGED show an error."""
    record = Record(
        run_id=listed.run_id,
        job=Job(
            serial=listed.serial,
            operator=listed.operator,
            order=listed.order,
            part=listed.part,
            lot=listed.lot,
        ),
        site=Site(station=listed.station),
        plan_name=listed.plan,
        plan_revision="",
        plan={},
        decision_rule="simple",
        software_version="",
        started=listed.started,
        finished=listed.finished,
        outcome="ERROR",
        message=why,
        simulated=listed.simulated,
    )
    unknown = {"outcome": DAMAGED, "population": listed.population, "decision_rule": ""}
    return Exported(record, about(record, listed) | unknown)


def by_procedure(record: Record) -> dict[str, list[Measurement]]:
    groups: dict[str, list[Measurement]] = {"self-test": list(record.self_test)} if record.self_test else {}
    for each in record.measurements:
        groups.setdefault(each.procedure, []).append(each)
    return groups
