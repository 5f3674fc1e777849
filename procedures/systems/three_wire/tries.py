"""Events that differ from try to try, because every tone grows from the noise in its resonator.

Each condition is tried once, and the worst is then tried again. The result is the mean of that condition's
tries. Their spread is the DUT's own, and is judged as a measurement in its own right.
"""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from statistics import fmean, stdev
from typing import Any, Generic, NamedTuple, TypeVar

from procedures.metrology.budget import scaled, standard_error, type_a, type_b
from procedures.metrology.measurement import MeasuredValue, no_value
from procedures.metrology.worst_case import largest
from reports.phrases import say

Condition = TypeVar("Condition", bound=Hashable)

# Version 1 made one try, and allowed this share of the growth for its scatter. It stays for those runs alone,
# so that a replay cannot turn an undecided result into a PASS.
_VERSION_1_SCATTER = 0.06


class Try(NamedTuple, Generic[Condition]):
    condition: Condition
    result: MeasuredValue  # with the rig's own uncertainty only


def worst_condition(tries: Iterable[Try[Condition]]) -> Condition | None:
    """The condition to try again. There is none if a try gave no value, which fails whatever follows."""
    listed = list(tries)
    if not listed or any(each.result.value is None for each in listed):
        return None
    return max(listed, key=lambda each: _number(each.result)).condition


def worst_mean(tries: Iterable[Try[Condition]], version: int, growth_from: float = 0.0) -> MeasuredValue:
    """The highest mean of a repeated condition, or a try of another condition if it outdid all of those.

    Any try beyond the mean's interval is a rival, so one that broke the limit never passes.
    `growth_from` is only for version 1.
    """
    listed = list(tries)
    if version == 1:
        return largest(_as_version_1(each.result, growth_from) for each in listed)
    if not (repeated := _repeated(listed)):
        return largest(each.result for each in listed)
    means = {condition: _mean(results) for condition, results in repeated.items()}
    worst = max(means, key=lambda condition: _number(means[condition]))
    mean, values = means[worst], [_number(each) for each in repeated[worst]]
    scatter = type_a(stdev(values), len(values) - 1, say("the scatter of the condition that was repeated"))
    singles = [
        replace(result, budget={**result.budget, say("one try"): scatter})
        for condition, result in listed
        if _number(result) > min(max(values), _number(mean) + mean.uncertainty)
    ]
    higher = [each for each in singles if _number(each) > max(values)]
    return largest([replace(mean, rivals=(*means.values(), *singles)), *higher])


def spread(*measurements: Iterable[Try[Any]]) -> MeasuredValue:
    """The widest range of any one condition's tries."""
    ranges = []
    for tries in measurements:
        for results in _repeated(list(tries)).values():
            low, high = min(results, key=_number), max(results, key=_number)
            where = say("{count} tries: {where}", count=len(results), where=high.where)
            # The difference of two readings, whose errors are taken as independent.
            ranges.append(MeasuredValue(_number(high) - _number(low), scaled(high.budget, 2**0.5), where))
    return largest(ranges) if ranges else no_value(say("a try gave no result, so none was repeated"))


def _number(result: MeasuredValue) -> float:
    assert result.value is not None
    return result.value


def _repeated(tries: list[Try[Condition]]) -> Mapping[Condition, list[MeasuredValue]]:
    groups: dict[Condition, list[MeasuredValue]] = {}
    if worst_condition(tries) is not None:
        for condition, result in tries:
            groups.setdefault(condition, []).append(result)
    return {condition: results for condition, results in groups.items() if len(results) > 1}


def _mean(results: list[MeasuredValue]) -> MeasuredValue:
    first, values = results[0], [_number(each) for each in results]
    budget = {**first.budget, say("repeats"): standard_error(values, say("the scatter of the tries"))}
    where = say("mean of {count} tries: {where}", count=len(values), where=first.where)
    return MeasuredValue(fmean(values), budget, where, first.position_m)


def _as_version_1(result: MeasuredValue, growth_from: float) -> MeasuredValue:
    if result.value is None:
        return result
    source = say("the allowance with which this run was first judged")
    term = type_b(_VERSION_1_SCATTER * (abs(result.value) + growth_from), source)
    return replace(result, budget={**result.budget, say("growth from noise"): term})
