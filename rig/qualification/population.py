"""Random emulated units whose true values are known, and how the tester judged them."""

import math
import tempfile
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from procedures.framework.catalog import NO_SYSTEMS, Systems
from procedures.framework.plan import Plan, plan_from
from procedures.metrology.measurement import Limit
from procedures.metrology.verdicts import decide
from reports.record import Job, Measurement, Record
from reports.store import Store
from rig.run.runner import Request, run
from rig.simulation.emulation import Emulation
from rig.simulation.models import defects_of, dut_for

_DEFECT_COUNT_ODDS = (0.15, 0.7, 0.15)  # of none, one and two
_SIZELESS_WEIGHT = 0.3  # such a defect is far from any limit, so it teaches less

# None means that there is nothing to measure. Where the unit's own chance decides the value, it is the least and the
# most that the unit gives, or NaN.
Truth = float | tuple[float, float] | None


@dataclass(frozen=True)
class Trial:
    """One random DUT's run, beside its true values.

    `truth` comes from the DUT as built where its model can give it, and otherwise from a flawless rig.
    """

    seed: int
    system: str
    defects: Mapping[str, float | None]
    outcome: str
    message: str
    measurements: list[Measurement]
    truth: Mapping[str, Truth]


def draw_defects(system: str, rng: np.random.Generator, own: Systems = NO_SYSTEMS) -> dict[str, float | None]:
    """Up to two random defects. Sizes run from 0 to 1.2 times the default, and so straddle the limits."""
    defects = defects_of(system, own)
    if not defects:
        return {}
    weights = np.array([_SIZELESS_WEIGHT if defect.size is None else 1.0 for defect in defects])
    count = min(len(defects), int(rng.choice(3, p=_DEFECT_COUNT_ODDS)))
    chosen: dict[str, float | None] = {}
    for index in rng.choice(len(defects), count, replace=False, p=weights / weights.sum()):
        defect = defects[index]
        chosen[defect.name] = None
        if defect.size is not None:
            low, high = defect.sizes
            size = defect.size * rng.uniform(0, 1.2) * (rng.choice([-1, 1]) if low < 0 < high else 1)
            chosen[defect.name] = float(f"{np.clip(size, low, high):.4g}")
    return chosen


def trial(plan_data: Mapping[str, Any], seed: int) -> Trial:
    """One random unit of one of the plan's systems. It takes plain data, so that it can run in any process."""
    system = list(plan_data["procedures"])[seed % len(plan_data["procedures"])]
    plan = _only(plan_data, system)
    emulation = Emulation(seed, draw_defects(system, np.random.default_rng([seed, 2]), plan.systems))
    record = _examine(plan, emulation)
    unit = dut_for(plan.procedures[0].fixture, emulation.defects, seed, plan.systems)
    truth: Mapping[str, Truth]
    if hasattr(unit, "true_values"):
        truth = unit.true_values(plan.data["procedures"][system])
    else:
        reference = _examine(plan, replace(emulation, flawless=True))
        truth = {
            m.name: m.number for m in reference.measurements if m.verdict != "NOT_MEASURED" and not m.expected
        }
    return Trial(
        seed, system, emulation.defects, str(record.outcome), record.message, record.measurements, truth
    )


def _only(data: Mapping[str, Any], system: str) -> Plan:
    """The part of a plan that tests one system, without the plan's own checks, steps and phases."""
    part = {
        **data,
        "procedures": {system: data["procedures"][system]},
        "checks": [],
        "phases": [],
        "steps": [],
    }
    return plan_from(part, data["name"], only=data["limits"])


def _examine(plan: Plan, emulation: Emulation) -> Record:
    request = Request(
        replace(plan, serial_pattern=".+"), Job(serial="trial"), emulation, False, certify=False
    )
    with tempfile.TemporaryDirectory() as folder, Store(folder) as store:
        return run(request, store).record


@dataclass
class Tally:
    """Counts of right and wrong verdicts. The lists name DUTs by the `looprig run` arguments that rebuild them."""

    units: int = 0
    outside_limits: int = 0
    well_inside: int = 0  # by twice the uncertainty, in every result
    outcomes: Counter[str] = field(default_factory=Counter)
    good_passed: Counter[str] = field(default_factory=Counter)  # well inside and PASS, by system
    bad_failed: int = 0  # outside its limits and FAIL
    escapes: list[str] = field(default_factory=list)  # outside its limits, yet PASS
    false_rejects: list[str] = field(default_factory=list)  # well inside, yet FAIL
    errors: list[str] = field(default_factory=list)
    intervals: Counter[str] = field(default_factory=Counter)  # by measurement
    held: Counter[str] = field(default_factory=Counter)  # those that hold the true value

    @property
    def coverage_pct(self) -> float | None:
        return 100 * self.held.total() / self.intervals.total() if self.intervals else None


def tally(trials: Iterable[Trial]) -> Tally:
    total = Tally()
    for each in trials:
        defects = "".join(f" --defect {n}{'' if s is None else f'={s:g}'}" for n, s in each.defects.items())
        label = f"{each.system} --seed {each.seed}{defects}"
        total.units += 1
        total.outcomes[each.outcome] += 1
        known = [(m, each.truth[m.name]) for m in each.measurements if m.name in each.truth]
        if each.outcome in ("ERROR", "ABORTED") or not known:
            total.errors.append(f"{label}: {each.message or 'the flawless rig gave no result'}")
            continue
        if not all(any(_inside(m, true, 0)) for m, true in known):
            total.outside_limits += 1
            total.bad_failed += each.outcome == "FAIL"
            total.escapes += [label] * (each.outcome == "PASS")
        elif all(all(_inside(m, true, 2)) for m, true in known):
            total.well_inside += 1
            total.good_passed[each.system] += each.outcome == "PASS"
            total.false_rejects += [label] * (each.outcome == "FAIL")
        for m, true in known:
            if (
                isinstance(true, float | int)
                and not math.isnan(true)
                and m.number is not None
                and m.uncertainty
            ):
                total.intervals[m.name] += 1
                total.held[m.name] += abs(m.number - true) <= m.uncertainty
    return total


def _inside(measurement: Measurement, true: Truth, uncertainties: float) -> list[bool]:
    """Whether each value that the unit may give is inside its limits, by this many uncertainties."""
    if true is None:
        return [False]
    limit = Limit(low=measurement.low, high=measurement.high)
    margin = uncertainties * (measurement.uncertainty or 0.0)
    ends = true if isinstance(true, tuple) else (true,)
    if any(map(math.isnan, ends)):
        return [False, True]
    return [decide(end, margin, limit, "guard-band") == "PASS" for end in ends]
