"""What `looprig qualify` found, as tables in a terminal."""

from itertools import groupby

from rig.cli.batches import number, table
from rig.qualification.findings import Findings
from rig.qualification.population import Tally


def show(found: Findings) -> None:
    table(
        ("Repeatability", "Mean", "Deviation", "% of tolerance", ""),
        [
            (
                e.name,
                number(e.mean, 4),
                number(e.deviation),
                number(e.share_pct),
                "NOT CAPABLE" * (not e.capable),
            )
            for e in found.scatter
        ],
    )
    table(
        (
            "Gauge R&R, as deviations",
            "Repeatability",
            "Reproducibility",
            "Parts",
            "% of tolerance",
            "Categories",
            "",
        ),
        [
            (
                each.name,
                *map(number, (each.repeatability, each.reproducibility, each.parts, each.share_pct)),
                number(each.categories, 6),
                "NOT CAPABLE" * (not each.capable),
            )
            for each in found.gauge
        ],
    )
    for system, group in groupby(found.matrix, lambda each: each.system):
        rows = list(group)
        marks = [
            ["–" if failed is None else "FAIL" if failed else "·" for failed in e.steps.values()]
            for e in rows
        ]
        table(
            (system, *rows[0].steps, "Outcome"),
            [(e.defect, *m, e.outcome) for e, m in zip(rows, marks, strict=True)],
        )
    if found.matrix:
        print("FAIL: the step caught the defect. ·: it did not. –: it was not run.")
    if population := found.population:
        _population(population, found.by_system)
    if not (found.repeats or found.gauge):
        print("Not tried: repeatability, and the plan's checks and own phases.")
    if population is None:
        print("Not tried: escapes and false rejects, which need random emulated units.")
    verdict = "NOT QUALIFIED" if found.reasons else "Qualified"
    print(*found.reasons, verdict + " (SIMULATED)" * found.simulated, sep="\n")


def _population(total: Tally, by_system: dict[str, Tally]) -> None:
    table(
        ("Interval holds the true value", "Times", "Of"),
        [(name, str(total.held[name]), str(count)) for name, count in total.intervals.items()],
    )
    table(
        ("System", "Units", "Good", "Good but INCONCLUSIVE", "Intervals that hold (%)"),
        [
            (
                name,
                str(each.units),
                str(each.good),
                str(each.good_inconclusive),
                number(each.coverage_pct, 3),
            )
            for name, each in (by_system | {"In all": total}).items()
        ],
    )
    print(f"{total.units} random units: " + ", ".join(f"{n} {o}" for o, n in total.outcomes.most_common()))
    for label, found, among, kind in (
        ("Escapes", total.escapes, total.outside_limits, "outside the limits"),
        ("False rejects", total.false_rejects, total.well_inside, "inside by twice the uncertainty"),
        ("Not judged", total.errors, total.units, "drawn"),
    ):
        share = f"{len(found)} of {among} {kind}" if among else f"not measured, as no unit was {kind}"
        print(f"{label}: {share}", *(f"  {each}" for each in found), sep="\n")
