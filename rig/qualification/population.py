"""Random emulated units whose true values are known, and how the tester judged them."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from fixtures.files.fixture import Fixture
from procedures.framework.catalog import NO_SYSTEMS, Systems
from procedures.framework.posed_steps import PosedStep
from procedures.metrology.measurement import Limit
from procedures.metrology.verdicts import decide
from reports.record import Measurement
from rig.qualification.laboratory import Laboratory
from rig.simulation.emulation import Emulation
from rig.simulation.models import defects_for, dut_for

_DEFECT_COUNT_ODDS = (0.15, 0.7, 0.15)  # of none, one and two
_SIZELESS_WEIGHT = 0.3  # such a defect is far from any limit, so it teaches less

# None means that there is nothing to measure. Where the unit's own chance decides the value, it is the least and the
# most that the unit gives, or NaN.
Truth = float | tuple[float, float] | None


@dataclass(frozen=True)
class Trial:
    """One random DUT's run, beside its true values.

    `truth` comes from the DUT as built, in the conditions of its drawing. Only if a user's model has no
    `true_values` does it come from a flawless rig.
    """

    seed: int
    system: str
    defects: Mapping[str, float | None]
    outcome: str
    message: str
    measurements: list[Measurement]
    truth: Mapping[str, Truth]


def draw_defects(
    drawing: Fixture, rng: np.random.Generator, own: Systems = NO_SYSTEMS
) -> dict[str, float | None]:
    """Up to two random defects. Sizes run from 0 to 1.2 times the default, and so straddle the limits."""
    defects = defects_for(drawing, own)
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


def trial(laboratory: Laboratory, seed: int) -> Trial:
    """One random unit of one of the plan's systems."""
    system = laboratory.systems[seed % len(laboratory.systems)]
    plan = laboratory.plan_of(system)
    emulation = Emulation(
        seed, draw_defects(plan.procedures[0].fixture, np.random.default_rng([seed, 2]), plan.systems)
    )
    record = laboratory.examine(plan, emulation)
    unit = dut_for(plan.procedures[0].fixture, emulation.defects, seed, plan.systems)
    truth: Mapping[str, Truth]
    # A system whose steps are repeated in other poses knows nothing of them, and nor does its model.
    if hasattr(unit, "true_values") and not any(isinstance(each.step, PosedStep) for each in plan.steps):
        truth = unit.true_values(plan.data["procedures"][system])
    else:
        reference = Laboratory(plan.data).examine(plan, replace(emulation, flawless=True))
        truth = {
            m.name: m.number for m in reference.measurements if m.verdict != "NOT_MEASURED" and not m.expected
        }
    return Trial(
        seed, system, emulation.defects, str(record.outcome), record.message, record.measurements, truth
    )


@dataclass
class Tally:
    """Counts of right and wrong verdicts. The lists name DUTs by the `looprig run` arguments that rebuild them."""

    units: int = 0
    outside_limits: int = 0
    good: int = 0  # surely inside every limit
    good_inconclusive: int = 0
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
        if all(all(_inside(m, true, 0)) for m, true in known):
            total.good += 1
            total.good_inconclusive += each.outcome == "INCONCLUSIVE"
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
