"""The scatter of repeated runs of one unit, against the room that its limits leave."""

import statistics
from collections.abc import Sequence
from dataclasses import dataclass

from reports.record import Measurement, Record

SHARE_MAX_PCT = 30.0  # the usual bound on a gauge's share of the tolerance


@dataclass(frozen=True)
class Repeatability:
    name: str
    unit: str
    readings: int
    mean: float | None
    deviation: float | None
    share_pct: float | None  # of the tolerance; None if it cannot be said
    capable: bool


def repeatability(records: Sequence[Record]) -> list[Repeatability]:
    return [_of(readings) for readings in zip(*(record.measurements for record in records), strict=True)]


def _of(readings: Sequence[Measurement]) -> Repeatability:
    """A result that is text or a boolean has no scatter. It is capable if every run gave it the same verdict."""
    first = readings[0]
    if all(each.value is not None and each.number is None for each in readings):
        steady = len(readings) > 1 and len({each.verdict for each in readings}) == 1
        return Repeatability(first.name, first.unit, len(readings), None, None, None, steady)
    values = [each.number for each in readings if each.number is not None]
    if len(values) < max(2, len(readings)):
        return Repeatability(first.name, first.unit, len(values), None, None, None, capable=False)
    mean, deviation = statistics.fmean(values), statistics.stdev(values)
    if first.low is None and first.high is None:  # a plain OpenHTF phase may judge by a rule of its own
        steady = len({each.verdict for each in readings}) == 1
        return Repeatability(first.name, first.unit, len(values), mean, deviation, None, steady)
    share = share_of_tolerance_pct(deviation, mean, first)
    capable = share is not None and share <= SHARE_MAX_PCT
    return Repeatability(first.name, first.unit, len(values), mean, deviation, share, capable)


def share_of_tolerance_pct(deviation: float, mean: float, measurement: Measurement) -> float | None:
    """Six standard deviations over the tolerance; with one limit, three over the mean's distance from it."""
    limits = [limit for limit in (measurement.low, measurement.high) if limit is not None] or [mean]
    tolerance = limits[1] - limits[0] if len(limits) == 2 else 2 * abs(limits[0] - mean)
    return 0.0 if deviation == 0 else 600 * deviation / tolerance if tolerance else None
