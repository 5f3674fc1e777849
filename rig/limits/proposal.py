"""From good units' results to limits, each with its reason and the yield to expect.

Results are taken as normally distributed. With so few units their spread is itself uncertain, so a limit is a
prediction bound from Student's t, and then the guard band.
"""

import math
import statistics
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from decimal import ROUND_CEILING, ROUND_FLOOR, Decimal
from typing import Literal

from procedures.metrology.measurement import Limit, MeasurementSpec
from reports.record import Measurement

UNITS_MIN = 5
_SHARE = 0.99865  # of good units that each end of a limit is to pass: three standard deviations

Change = Literal["kept", "loosened", "tightened", "new", "unmet"]


@dataclass(frozen=True)
class Proposal:
    """`unmet` means that good units fail, and that no limit would mend it."""

    name: str
    unit: str
    change: Change
    why: str
    was: Limit | None
    limit: Limit
    yield_pct: float
    mean: float | None = None
    deviation: float | None = None
    uncertainty: float | None = None


def propose(
    units: Sequence[Sequence[Measurement]],
    specs: Mapping[str, MeasurementSpec],
    limits: Mapping[str, Limit],
    stated: Collection[str],
    *,
    guarded: bool,
    tighten: bool,
) -> list[Proposal]:
    """A limit that the plan has `stated` stays if good units meet it, unless `tighten`."""
    proposals = []
    for name, spec in specs.items():
        results = [
            each for unit in units for each in unit if each.name == name and each.verdict != "NOT_MEASURED"
        ]
        was = limits.get(name)
        if len(results) < UNITS_MIN or not (was is None or was.is_numeric):
            continue
        if all(each.number is not None for each in results) and any(each.uncertainty for each in results):
            proposals.append(
                _of_numbers(spec, results, was, guarded=guarded, afresh=tighten or name not in stated)
            )
        elif was:
            proposals.append(_of_faults(spec, results, was))
    return proposals


def _of_faults(spec: MeasurementSpec, results: Sequence[Measurement], limit: Limit) -> Proposal:
    """Counts of errors, and a unit that gives nothing to measure, show a fault of the design. No limit mends it."""
    failed = [each for each in results if each.number is None or not _within(each.number, limit)]
    why = f"{len(failed)} of {len(results)} good units fail it" + (f" ({failed[0].where})" if failed else "")
    share = 1 - len(failed) / len(results)
    return Proposal(spec.name, spec.unit, "unmet" if failed else "kept", why, limit, limit, 100 * share)


def _of_numbers(
    spec: MeasurementSpec, results: Sequence[Measurement], was: Limit | None, *, guarded: bool, afresh: bool
) -> Proposal:
    from scipy.special import stdtr, stdtrit

    values, count = [each.number or 0.0 for each in results], len(results)
    mean, deviation = statistics.fmean(values), statistics.stdev(values)
    uncertainty = max(each.uncertainty or 0.0 for each in results)
    guard, spread = uncertainty * guarded, deviation * math.sqrt(1 + 1 / count)
    reach = float(stdtrit(count - 1, _SHARE)) * spread + guard
    old = was.model_dump(include={"low", "high"}, exclude_none=True) if was else {}
    ends, is_loosened, lost = dict(old), False, 0.0
    for end in old or ["high" if spec.worst == "largest" else "low"]:
        outwards = 1 if end == "high" else -1
        if spec.is_size and end == "low" and old.get(end, 1) <= 0:
            continue  # a size is never under zero
        is_short = end in old and outwards * (old[end] - mean) < reach
        is_loosened |= is_short
        if is_short or afresh:
            needed = _rounded(mean + outwards * reach, reach or uncertainty, up=end == "high")
            ends[end] = (
                needed
                if is_short or end not in old
                else outwards * min(outwards * needed, outwards * old[end])
            )
        room = outwards * (ends[end] - mean) - guard
        lost += float(stdtr(count - 1, -room / spread)) if spread else room < 0
    limit = Limit(**ends)
    change: Change = (
        "loosened" if is_loosened else "new" if was is None else "kept" if limit == was else "tightened"
    )
    why = f"{count} good units give {mean:.4g}, with a deviation of {deviation:.2g} and U = {uncertainty:.2g}"
    share = max(0.0, 1 - lost)
    return Proposal(spec.name, spec.unit, change, why, was, limit, 100 * share, mean, deviation, uncertainty)


def _within(value: float, limit: Limit) -> bool:
    return (limit.low is None or value >= limit.low) and (limit.high is None or value <= limit.high)


def _rounded(value: float, spread: float, *, up: bool) -> float:
    """To the second digit of `spread`."""
    step = Decimal(1).scaleb(Decimal(repr(spread)).adjusted() - 1)
    return float(Decimal(repr(value)).quantize(step, ROUND_CEILING if up else ROUND_FLOOR))


def overall_yield_pct(proposals: Sequence[Proposal]) -> float:
    """If the measurements fail independently."""
    return 100 * math.prod(each.yield_pct / 100 for each in proposals)
