"""A crossed gauge R&R study by analysis of variance, as in the AIAG's Measurement Systems Analysis, 4th edition.

Each operator mounts and tests each part several times. Repeatability is the scatter between those times, and
reproducibility is what the operators add.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from reports.record import Measurement, Record
from rig.qualification.laboratory import Laboratory
from rig.qualification.population import draw_defects
from rig.qualification.repeatability import SHARE_MAX_PCT, share_of_tolerance_pct
from rig.simulation.emulation import Emulation, known_defects

_POOL_ABOVE = 0.05  # an interaction with a larger p-value is taken as absent, and pooled with repeatability
_SMALL = 0.2  # of a random defect's size, in an emulated part
_SEATING_MM = 0.01  # the play of a dowel pin


@dataclass(frozen=True)
class Components:
    """Standard deviations, in the measurement's unit."""

    repeatability: float
    reproducibility: float  # the operators, and their interaction with the parts
    parts: float
    interaction_p: float

    @property
    def gauge(self) -> float:
        return math.hypot(self.repeatability, self.reproducibility)


@dataclass(frozen=True)
class GaugeResult:
    """The figures are None if a run gave no number."""

    name: str
    unit: str
    capable: bool
    repeatability: float | None = None
    reproducibility: float | None = None
    gauge: float | None = None
    parts: float | None = None
    share_pct: float | None = None  # of the tolerance
    categories: int | None = None  # how many groups of these parts the gauge can tell apart


def components(values: ArrayLike) -> Components:
    """`values` is [part, operator, repeat], with two or more of each."""
    from scipy.special import fdtrc

    x = np.asarray(values, dtype=np.float64)
    x = x - x.flat[0]  # so that equal values have exactly no scatter
    parts, operators, repeats = x.shape
    cell = x.mean(axis=2)
    by_part, by_operator = cell.mean(axis=1), cell.mean(axis=0)
    part_square = operators * repeats * by_part.var(ddof=1)
    operator_square = parts * repeats * by_operator.var(ddof=1)
    cross_sum = repeats * ((cell - by_part[:, None] - by_operator + cell.mean()) ** 2).sum()
    error_sum = ((x - cell[..., None]) ** 2).sum()
    cross_dof, error_dof = (parts - 1) * (operators - 1), parts * operators * (repeats - 1)
    cross_square, error_square = cross_sum / cross_dof, error_sum / error_dof
    p = float(fdtrc(cross_dof, error_dof, cross_square / error_square)) if error_sum else float(not cross_sum)
    if p > _POOL_ABOVE:
        cross_square = error_square = (cross_sum + error_sum) / (cross_dof + error_dof)
    interaction = max(0.0, (cross_square - error_square) / repeats)
    operator = max(0.0, (operator_square - cross_square) / (parts * repeats))
    part = max(0.0, (part_square - cross_square) / (operators * repeats))
    return Components(math.sqrt(error_square), math.sqrt(operator + interaction), math.sqrt(part), p)


def study(runs: Sequence[Sequence[Measurement]], parts: int, operators: int) -> list[GaugeResult]:
    """`runs` holds each run's measurements, by repeat, then by operator, then by part."""
    results = []
    for readings in zip(*runs, strict=True):
        first, numbers = readings[0], [each.number for each in readings if each.number is not None]
        if any(each.value is not None and each.number is None for each in readings) or not first.has_limit:
            continue
        if len(numbers) < len(readings):
            results.append(GaugeResult(first.name, first.unit, capable=False))
            continue
        found = components(np.reshape(numbers, (-1, operators, parts)).T)
        share = share_of_tolerance_pct(found.gauge, float(np.mean(numbers)), first)
        results.append(
            GaugeResult(
                first.name,
                first.unit,
                capable=share is not None and share <= SHARE_MAX_PCT,
                repeatability=found.repeatability,
                reproducibility=found.reproducibility,
                gauge=found.gauge,
                parts=found.parts,
                share_pct=share,
                categories=int(math.sqrt(2) * found.parts / found.gauge) if found.gauge else None,
            )
        )
    return results


def emulated_trial(laboratory: Laboratory, seed: int, place: tuple[int, int, int]) -> Record:
    """One run of an emulated study. `place` is the repeat, the operator and the part.

    Parts differ by small defects. Each mounting meets the rig's errors anew, and each operator has a habit of
    seating the fixture a little along the track.
    """
    _, operator, part = place
    plan, defects = laboratory.plan_of(*laboratory.systems), dict[str, float]()
    for procedure in plan.procedures:
        drawn = draw_defects(procedure.fixture, np.random.default_rng([seed + part, 3]), plan.systems)
        defects |= {name: _SMALL * size for name, size in drawn.items() if size is not None}
    sizes = {name: defect.sizes for name, (_, defect) in known_defects(plan.systems, plan.systems).items()}
    defects = {name: size for name, size in defects.items() if sizes[name][0] <= size <= sizes[name][1]}
    habit_mm = np.random.default_rng([seed, operator, 4]).uniform(-_SEATING_MM, _SEATING_MM)
    lab = {"home-shift": laboratory.lab.get("home-shift", 0.0) + habit_mm}
    day = int(np.random.default_rng([seed, *place]).integers(10**9))
    one_calibration = replace(laboratory, calibrations=laboratory.calibrations[:1])
    return one_calibration.examine(plan, Emulation(day, defects, lab=lab, unit_seed=seed + part))
