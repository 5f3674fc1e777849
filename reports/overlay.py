"""One run laid over another: their charts on shared axes, and a table of their differences."""

from reports.errors import NotUsable
from reports.phrases import Phrase, joined, say
from reports.record import OPERATOR_CHECKS, Chart, Measurement, Record, ReportItem, Series, Table
from reports.rounding import shown
from reports.store import Query, Store


def golden(store: Store, record: Record) -> Record:
    """The latest reference unit that passed the same plan. A simulated run never stands in for a real one."""
    for run_id in store.run_ids(Query(plan=record.plan_name, outcome="PASS", population="reference")):
        found = store.record(run_id)
        if run_id != record.run_id and found.is_simulated == record.is_simulated:
            return found
    raise NotUsable(
        say(
            "No other reference unit has passed plan {plan_name}. Test a known good unit as a reference "
            "unit, or name a run to compare with.",
            plan_name=record.plan_name,
        )
    )


def overlay(record: Record, other: Record) -> list[ReportItem]:
    """The table of differences, and then each chart that both runs have, with `other` as pale bands."""
    theirs = {(each.procedure, each.name): each for each in other.measurements}
    pairs = [(m, theirs[m.procedure, m.name]) for m in record.measurements if (m.procedure, m.name) in theirs]
    if not pairs:
        raise NotUsable(
            say(
                "Runs {run_id} and {run_id2} share no measurement. Choose runs of one system.",
                run_id=record.run_id,
                run_id2=other.run_id,
            )
        )
    pairs.sort(key=lambda pair: pair[0].verdict == pair[1].verdict)
    note = say(
        "This run: {record}. Other: {other}. Results whose verdicts differ come first.",
        record=_named(record),
        other=_named(other),
    )
    if record.plan.get("procedures") != other.plan.get("procedures"):
        note = joined((note, say("The settings or the fixtures differ, so the curves may too.")), " ")
    table = Table(
        title=say("Differences"),
        columns=[say("Measurement"), say("This run"), say("Other"), say("Difference"), say("Unit")],
        rows=[[a.title, _value(a), _value(b), _difference(a, b), a.unit] for a, b in pairs],
        flagged=[row for row, (a, b) in enumerate(pairs) if a.verdict != b.verdict],
        note=note,
    )
    beneath = _charts(other)
    return [table, *(_over(chart, beneath[key]) for key, chart in _charts(record).items() if key in beneath)]


def _named(record: Record) -> str:
    parts = record.job.serial, Phrase(str(record.outcome), {}), say("run {run_id}", run_id=record.run_id)
    return joined((*parts, say("SIMULATED")) if record.is_simulated else parts)


def _value(result: Measurement) -> str:
    if result.verdict == "NOT_MEASURED":
        return say("not measured")
    verdict = Phrase(result.verdict, {})
    if result.procedure == OPERATOR_CHECKS:
        return verdict
    return joined((shown(result).value or say("none"), verdict), " ")


def _difference(ours: Measurement, theirs: Measurement) -> str:
    if ours.number is None or theirs.number is None or ours.procedure == OPERATOR_CHECKS:
        return ""
    return "0" if ours.number == theirs.number else f"{ours.number - theirs.number:+#.3g}".rstrip(".")


def _charts(record: Record) -> dict[tuple[str, str, str, int], Chart]:
    """By procedure, axes and order. A title may name the pass shown, which differs from run to run."""
    found: dict[tuple[str, str, str, int], Chart] = {}
    for section in record.sections:
        for item in section.exhibits:
            if isinstance(item, Chart):
                kind = section.procedure, item.x_label, f"{item.y_label} {item.y_names}"
                found[*kind, sum(key[:3] == kind for key in found)] = item
    return found


def _over(chart: Chart, other: Chart) -> Chart:
    def measured(of: Chart) -> list[Series]:
        return [each for each in of.series if not each.backdrop]

    bands = [
        each.model_copy(update={"backdrop": True, "label": say("Other run")}) for each in measured(other)
    ]
    note = say("Pale bands are the other run.")
    if other.title != chart.title:
        note = say("Pale bands are the other run: {title}.", title=other.title)
    return chart.model_copy(update={"series": measured(chart) + bands, "note": note})
