"""What every export format says about a run."""

from reports.record import Measurement, Record
from reports.store.history import population


def about(record: Record) -> dict[str, str]:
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
    }


def by_procedure(record: Record) -> dict[str, list[Measurement]]:
    groups: dict[str, list[Measurement]] = {"self-test": list(record.self_test)} if record.self_test else {}
    for each in record.measurements:
        groups.setdefault(each.procedure, []).append(each)
    return groups
