"""What the plan or the fixture's wiring leaves out, so that a PASS is not read as covering it."""

from typing import get_args

from fixtures.speed import Arrangement
from procedures.plotting import omissions
from procedures.speed.section import Section
from reports.record import Table


def untested(section: Section) -> list[Table]:
    """No table if nothing is left out."""
    settings, wired = section.settings, section.drawing.wiring.clocked
    by_plan, unwired = "left out by the plan", "not wired in the fixture"
    planned = {setup.arrangement for setup in settings.setups}
    rows = [[f"Arrangement ({each})", by_plan] for each in get_args(Arrangement) if each not in planned]
    if not settings.overspeed_trials_pct:
        rows.append(["Overspeed", by_plan])
    if not settings.changing_gap_mm:
        rows.append(["Speed under a changing gap", by_plan])
    rows += [
        [f"The unit's {line} output", unwired]
        for line in section.drawing.optional["clocked"]
        if line not in wired
    ]
    if not (settings.played_km_h and wired):
        rows.append(["Full-speed passes", by_plan if wired else "none of the unit's outputs is wired"])
    rows += [
        [f"The unit's outputs in {setup.label}", "the fixture cannot set the receiver to it"]
        for setup in settings.setups
        if wired and not section.receives(setup)
    ]
    return omissions(rows)
