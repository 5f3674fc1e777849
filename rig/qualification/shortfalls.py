"""The reasons why a tester is not qualified, among them trials that could not have shown a wrong verdict."""

from collections import Counter
from collections.abc import Sequence

from rig.qualification.population import Tally
from rig.qualification.repeatability import Repeatability


def shortfalls(
    repeats: Sequence[str], scatter: Sequence[Repeatability], population: Tally | None, systems: Sequence[str]
) -> list[str]:
    """Empty if the tester is qualified. `repeats` holds the outcomes of the repeated unit's runs."""
    found = []
    if set(repeats) - {"PASS"}:
        outcomes = ", ".join(f"{count} {outcome}" for outcome, count in Counter(repeats).most_common())
        found.append(
            f"The repeated unit must pass every time, but gave {outcomes}. Check the unit and the plan's limits."
        )
    if unsteady := [each.name for each in scatter if not each.capable]:
        found.append(f"Not capable: {', '.join(unsteady)}.")
    if population is None:
        return found
    for units, what in (
        (population.escapes, "escaped"),
        (population.false_rejects, "falsely rejected"),
        (population.errors, "not judged"),
    ):
        if units:
            found.append(f"Random units {what}: {len(units)}.")
    advice = "Check the plan's limits, or raise --units."
    if not population.good_passed.total():
        found.append(f"No random unit was both well inside its limits and passed. {advice}")
    elif not repeats and (never := [each for each in systems if not population.good_passed[each]]):
        found.append(f"No good unit of {', '.join(never)} passed, so the whole plan may never pass. {advice}")
    if not population.bad_failed:
        found.append(f"No random unit was both outside its limits and failed. {advice}")
    return found
