"""Counting the things that a DUT got wrong: a missing pulse, a wrong bit, a block shown clear."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from fixtures.physics.field import Floats
from procedures.metrology.measurement import MeasuredValue
from reports.phrases import say


@dataclass(frozen=True)
class Discrepancy:
    """One difference between what was due and what was seen, in words, with its place on the track."""

    where: str
    position_m: float | None = None


def count_discrepancies(found: Iterable[Discrepancy | str], checked: str = "") -> MeasuredValue:
    """The number of discrepancies, described by the first. For none, `checked` says how much was examined."""
    listed = [Discrepancy(each) if isinstance(each, str) else each for each in found]
    if not listed:
        return MeasuredValue(0, where=checked and say("in {checked}", checked=checked))
    more = say("{where} (and {count} more)", where=listed[0].where, count=len(listed) - 1)
    return MeasuredValue(len(listed), {}, more if len(listed) > 1 else listed[0].where, listed[0].position_m)


def reversals_per_crossing(found_m: ArrayLike, drawn_m: Floats) -> list[int]:
    """For each drawn crossing, how many of the phase reversals found lie nearest to it. One is right."""
    nearest = np.abs(np.asarray(found_m)[:, None] - drawn_m).argmin(axis=1)
    return [int(count) for count in np.bincount(nearest, minlength=drawn_m.size)]


def reversal_errors(
    tally: list[int], crossings_m: Floats, label: str, first_number: int = 1
) -> MeasuredValue:
    """Count the errors in `reversals_per_crossing`. A missing reversal and an extra one are two, not none."""
    counts = say(
        "{found} reversals for {drawn} crossings, {label}", found=sum(tally), drawn=len(tally), label=label
    )
    first = next((index for index, count in enumerate(tally) if count != 1), None)
    if first is None:
        return MeasuredValue(0, where=counts)
    at_m = float(crossings_m[first])
    where = say(
        "crossing {number} at {x_mm:g} mm, {count} there: {counts}",
        number=first + first_number,
        x_mm=at_m * 1e3,
        count=tally[first] or say("none"),
        counts=counts,
    )
    return MeasuredValue(sum(abs(count - 1) for count in tally), {}, where, at_m)
