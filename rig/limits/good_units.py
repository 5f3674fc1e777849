"""Results of good units: emulated within the drawing's tolerances, stored from the bench, or of a flawless one."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from fixtures.files.datafile import InputError
from instruments.errors import RigError
from procedures.framework.catalog import SURVEY
from procedures.framework.plan import Plan
from procedures.metrology.measurement import Limit, MeasurementSpec
from reports.record import Measurement, Record
from reports.rounding import limits_with_unit
from rig.qualification.laboratory import Laboratory
from rig.simulation.emulation import Emulation
from rig.simulation.models import dut_for

_OPEN = 1e30


def unlimited(plan: Plan) -> list[MeasurementSpec]:
    """What the plan's steps could measure as well, if it gave a limit."""
    specs = (spec for each in plan.procedures for step in each.steps for spec in step.measures)
    return [spec for spec in specs if spec.name not in plan.limits and spec.worst]


def measuring_all(plan: Plan) -> Mapping[str, Any]:
    """The plan's data, with a limit that nothing fails on each of those."""
    open_ends = {
        spec.name: (Limit(high=_OPEN) if spec.worst == "largest" else Limit(low=-_OPEN)).model_dump(
            mode="json"
        )
        for spec in unlimited(plan)
    }
    return plan.data | {"limits": plan.data["limits"] | open_ends}


def emulated(plan_data: Mapping[str, Any], seed: int) -> list[Measurement]:
    """One unit of each of the plan's systems, built to its tolerances and tested on the emulated bench."""
    laboratory = Laboratory(plan_data)
    record = laboratory.examine(laboratory.plan_of(*laboratory.systems), Emulation(seed, toleranced=True))
    if record.outcome in ("ERROR", "ABORTED"):
        raise RigError(f"The emulated bench could not judge a good unit. {record.message}")
    return record.measurements


def stored(plan: Plan, records: Iterable[Record]) -> list[Record]:
    """Each unit's latest judged run on the plan's own drawings and settings. `records` are newest first."""
    latest: dict[str, Record] = {}
    for record in records:
        if (
            record.outcome in ("PASS", "FAIL", "INCONCLUSIVE")
            and record.plan["procedures"] == plan.data["procedures"]
        ):
            latest.setdefault(record.job.serial, record)
    if len({record.is_simulated for record in latest.values()}) > 1:
        raise InputError(
            "Some of these runs are simulated and some are real. Choose one kind with --population."
        )
    return list(latest.values())


def flawless_failures(plan: Plan) -> Iterator[str]:
    """A warning for each limit that a unit built exactly as drawn would miss, by its model's true values."""
    for procedure in plan.procedures:
        if procedure.name == SURVEY or procedure.system.model is None:
            continue
        try:
            unit = dut_for(procedure.fixture, {}, 1, plan.systems)
            table = plan.data["procedures"][procedure.name]
            truths = unit.true_values(table) if hasattr(unit, "true_values") else {}
        except Exception as error:  # a real bench needs no model, so the plan is still sound
            yield f"the model of {procedure.name} could not try the limits ({type(error).__name__}: {error})."
            continue
        for name, true in truths.items():
            ends = true if isinstance(true, tuple) else (true,)
            if name in plan.required and None not in ends and all(end == end for end in ends):
                results = [plan.apply_limits(name, float(end)) for end in ends]
                if all(each.verdict == "FAIL" for each in results):
                    yield (
                        f"a flawless unit would fail {name}: it gives {ends[0]:.3g} {results[0].unit}, and the limit "
                        f"is {limits_with_unit(results[0])}. See `looprig limits`."
                    )
