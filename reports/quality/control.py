"""Statistical process control of one measurement: histogram, individuals chart, Cpk and Ppk."""

import math
from dataclasses import dataclass
from datetime import datetime

import numpy as np
from numpy.typing import NDArray

from reports.phrases import joined, say
from reports.record import Chart, Mark, ReportItem, Series

ENOUGH_UNITS = 30
MOST_BINS = 60
_D2 = 2 / math.sqrt(math.pi)  # the mean range of two normal samples, in standard deviations


@dataclass(frozen=True)
class Reading:
    run_id: str
    serial: str
    started: datetime
    value: float


@dataclass(frozen=True)
class Capability:
    """A figure is None where the data can't give it: too few values, no spread, or no limit."""

    name: str
    title: str
    unit: str
    count: int
    unread: int  # runs in which the measurement gave no number; they are in none of the figures
    low: float | None
    high: float | None
    limits_changed: bool  # the selection also has runs under another plan or other limits, which are left out
    mean: float | None
    sigma_within: float | None  # from the mean moving range, in the order tested
    sigma_overall: float | None
    bin_edges: list[float]
    bin_counts: list[int]
    recent: list[Reading]  # oldest first
    plan: str = ""
    passed: int = 0  # of `count` and `unread` together; the only figure of a result that is text or a boolean

    @property
    def cpk(self) -> float | None:
        return self._index(self.sigma_within)

    @property
    def ppk(self) -> float | None:
        return self._index(self.sigma_overall)

    @property
    def control_limits(self) -> tuple[float, float] | None:
        if self.mean is None or self.sigma_within is None:
            return None
        return self.mean - 3 * self.sigma_within, self.mean + 3 * self.sigma_within

    @property
    def out_of_control(self) -> list[Reading]:
        """The recent readings beyond the control limits."""
        limits = self.control_limits
        return [each for each in self.recent if limits and not limits[0] <= each.value <= limits[1]]

    @property
    def cautions(self) -> list[str]:
        """What a reader should know before quoting Cpk."""
        few = say("Fewer than {count} values: the indices are rough.", count=ENOUGH_UNITS)
        unread = say("Runs that gave no number, left out: {count}.", count=self.unread)
        found = {
            few: 0 < self.count < ENOUGH_UNITS,
            say("Runs under another plan or other limits are not in these figures."): self.limits_changed,
            unread: self.unread > 0 and self.count > 0,
        }
        return [text for text, applies in found.items() if applies]

    def exhibits(self) -> list[ReportItem]:
        """The histogram and the control chart."""
        if self.mean is None:
            return []
        label = say("Value ({unit})", unit=self.unit) if self.unit else say("Value")
        limits = {say("lower limit"): self.low, say("upper limit"): self.high}
        indices = [
            f"{name} {value:z.2f}"
            for name, value in (("Cpk", self.cpk), ("Ppk", self.ppk))
            if value is not None
        ]
        heights: list[float | None] = [0, *(count for count in self.bin_counts for _ in range(2)), 0]
        outline = Series(
            label="", x=[edge for edge in self.bin_edges for _ in range(2)], y=heights, filled=True
        )
        histogram = Chart(
            title=say("{title}: histogram", title=self.title),
            x_label=label,
            y_label=say("Count"),
            series=[outline],
            marks=[
                Mark(axis="x", at=at, label=name, limit=True) for name, at in limits.items() if at is not None
            ],
            note=joined(
                [
                    joined([f"n = {self.count}", say("mean {mean:.5g}", mean=self.mean), *indices]) + ".",
                    *self.cautions,
                ],
                " ",
            ),
        )
        order = [float(each) for each in range(self.count - len(self.recent) + 1, self.count + 1)]
        series = [Series(label=say("value"), x=order, y=[each.value for each in self.recent])]
        if beyond := set(self.out_of_control):
            values = [each.value if each in beyond else None for each in self.recent]
            series.append(Series(label=say("out of control"), x=order, y=values, style="points"))
        lines: dict[str, float] = {say("mean"): self.mean}
        lines |= dict(zip(("−3σ", "+3σ"), self.control_limits or (), strict=False))
        chart = Chart(
            title=say("{title}: control chart", title=self.title),
            x_label=say("In the order tested"),
            y_label=label,
            series=series,
            marks=[Mark(axis="y", at=at, label=name, limit=name != "mean") for name, at in lines.items()],
        )
        return [histogram, chart]

    def _index(self, sigma: float | None) -> float | None:
        """min(high − mean, mean − low) / 3σ, over the limits that exist."""
        if self.mean is None or not sigma:
            return None
        room = [self.high - self.mean] if self.high is not None else []
        room += [self.mean - self.low] if self.low is not None else []
        return min(room) / (3 * sigma) if room else None


def study(
    *,
    name: str,
    title: str,
    unit: str,
    values: NDArray[np.float64],
    limits: tuple[float | None, ...],
    limits_changed: bool,
    unread: int,
    recent: list[Reading],
) -> Capability:
    """`values` are in the order tested."""
    mean = within = overall = None
    edges, counts = [], []
    if len(values):
        offsets = values - values[0]  # so that equal values have exactly no spread
        mean = float(values[0] + offsets.mean())
        if len(values) > 1:
            within, overall = float(np.abs(np.diff(values)).mean() / _D2), float(offsets.std(ddof=1))
        tally, bounds = np.histogram(offsets, min(MOST_BINS, math.ceil(2 * len(values) ** (1 / 3)) | 1))
        edges, counts = (bounds + values[0]).tolist(), tally.tolist()
    low, high = limits
    return Capability(
        name,
        title,
        unit,
        len(values),
        unread,
        low,
        high,
        limits_changed,
        mean,
        within,
        overall,
        edges,
        counts,
        recent,
    )
