"""What is measured, the limit that it must meet, and a measured value with its uncertainty budget."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Literal, Self

import numpy as np
from pydantic import model_validator

from fixtures.files.datafile import Spec
from procedures.metrology.budget import expanded
from reports.record import added_field


class Limit(Spec):
    """A number must lie from `low` to `high`, inclusive. Text or a boolean must be `equals`.

    Text may be held to `matches` instead: a regular expression that the whole of it must match.
    """

    low: float | None = None
    high: float | None = None
    equals: bool | str | None = added_field(None)
    matches: str | None = added_field(None)

    @model_validator(mode="after")
    def _can_fail_and_pass(self) -> Self:
        kinds = self.is_numeric + (self.equals is not None) + (self.matches is not None)
        if kinds != 1:
            raise ValueError(
                "give `low`, `high` or both for a number; otherwise one of `equals` and `matches`"
            )
        if self.low is not None and self.high is not None and self.low > self.high:
            raise ValueError(f"`low` ({self.low:g}) is above `high` ({self.high:g}). Swap them")
        try:
            re.compile(self.matches or "")
        except (re.error, OverflowError) as error:
            raise ValueError(f"matches: is not a regular expression ({error}). Mend it") from None
        return self

    @property
    def is_numeric(self) -> bool:
        return self.low is not None or self.high is not None


@dataclass(frozen=True)
class MeasurementSpec:
    """One thing that a step measures. Its `name` must be unique in a plan; its `title` is for people.

    `limit` holds unless the plan's `[limits]` changes it. `since` is the version of its system that added
    the measurement: a plan that gives no limit for a later addition still runs, and lists it as not tested.

    `is_size` says that the value is never negative, as an error given without its sign. `worst` says which
    of many readings is reported. A plan's limits are checked against both.

    An `optional` one is no part of the standard test. It is listed as not tested only if the plan limits it.
    """

    name: str
    title: str
    unit: str = ""
    limit: Limit | None = None
    since: int = 1
    is_size: bool = False
    worst: Literal["largest", "smallest"] | None = None
    optional: bool = False


# The kinds of measurement that the built-in systems make.
count_spec = partial(MeasurementSpec, is_size=True)  # a total, or a rate
size_spec = partial(MeasurementSpec, is_size=True, worst="largest")  # errors without their signs, or times
most_spec = partial(MeasurementSpec, worst="largest")
least_spec = partial(MeasurementSpec, worst="smallest")


@dataclass(frozen=True)
class MeasuredValue:
    """A number, in its measurement's unit. None means that the DUT gave nothing to measure, which fails.

    `budget` holds a standard uncertainty for each source of error, and is empty for a count. `where` says
    in words where the value was found, or why there is none, and `position_m` is that place on the track.
    """

    value: float | None
    budget: Mapping[str, float] = field(default_factory=dict)
    where: str = ""
    position_m: float | None = None
    # Set by `largest` and `smallest`: other readings, nearer to nominal, that may yet have a worse verdict. One
    # may be so uncertain that its interval reaches the limit, or so certain that it proves a failure.
    rivals: tuple["MeasuredValue", ...] = field(default=(), compare=False, repr=False)
    side: Literal["low", "high"] = field(default="high", compare=False, repr=False)  # the limit they threaten

    def __post_init__(self) -> None:
        # NumPy would turn a phasor into its real part, which might then pass.
        if any(isinstance(x, complex | np.complexfloating) for x in (self.value, *self.budget.values())):
            raise TypeError(
                "a measured value and its budget must be real. Take a phasor's `abs` or its angle"
            )

    @property
    def uncertainty(self) -> float:
        """Expanded, for 95.45 %: k = 2, or more if a term has few degrees of freedom."""
        return expanded(self.budget)


def no_value(why: str, position_m: float | None = None) -> MeasuredValue:
    """The result when the DUT gave nothing to measure. It fails any limit."""
    return MeasuredValue(None, where=why, position_m=position_m)
