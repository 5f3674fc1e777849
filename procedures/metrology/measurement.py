"""What is measured, and a measured value with its uncertainty budget."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal


@dataclass(frozen=True)
class MeasurementSpec:
    """Something that is measured and judged. Its name is unique among all procedures; a plan gives its limits."""

    name: str
    title: str
    unit: str = ""


@dataclass(frozen=True)
class MeasuredValue:
    """A measured value. None means that the unit gave nothing to measure, which fails; `where` says why."""

    value: float | None
    budget: Mapping[str, float] = field(default_factory=dict)  # standard uncertainties; empty for a count
    where: str = ""
    position_m: float | None = None
    # Set on the worst of many readings, since a better reading may yet have a worse verdict: it may be so
    # uncertain that it reaches the limit, or so certain that it proves a failure.
    rivals: tuple["MeasuredValue", ...] = field(default=(), compare=False, repr=False)
    side: Literal["low", "high"] = field(default="high", compare=False, repr=False)  # the limit they threaten

    @property
    def uncertainty(self) -> float:
        """Expanded, with k = 2."""
        return 2 * math.hypot(*self.budget.values())
