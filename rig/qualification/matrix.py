"""Which of a plan's steps catches which catalogued defect, each at its default size."""

from dataclasses import dataclass

from rig.qualification.laboratory import Laboratory
from rig.simulation.emulation import Emulation
from rig.simulation.models import defects_for


@dataclass(frozen=True)
class Row:
    system: str
    defect: str
    outcome: str
    steps: dict[str, list[str] | None]  # the measurements that each step failed; None if it did not run


def defects(laboratory: Laboratory) -> list[tuple[str, str]]:
    """Each with its system first."""
    plan = laboratory.plan_of(*laboratory.systems)
    return [(p.name, each.name) for p in plan.procedures for each in defects_for(p.fixture, plan.systems)]


def row(laboratory: Laboratory, seed: int, defect: tuple[str, str]) -> Row:
    system, name = defect
    plan = laboratory.plan_of(system)
    record = laboratory.examine(plan, Emulation(seed, {name: None}))
    verdicts = {each.name: each.verdict for each in record.measurements if each.verdict != "NOT_MEASURED"}
    steps: dict[str, list[str] | None] = {}
    for planned in plan.steps:
        if names := [spec.name for spec in planned.step.measures if spec.name in plan.required]:
            ran = verdicts.keys() & set(names)
            steps[planned.name] = [each for each in names if verdicts.get(each) == "FAIL"] if ran else None
    return Row(system, name, str(record.outcome), steps)
