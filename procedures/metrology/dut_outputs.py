"""Comparing the edges of a DUT's own outputs with the events that the reference decoder found."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from fixtures.physics.field import Floats
from procedures.metrology.accuracy import rectangular
from procedures.metrology.budget import Budget, type_b
from procedures.metrology.discrepancies import Discrepancy, count_discrepancies
from procedures.metrology.measurement import MeasuredValue, MeasurementSpec
from procedures.metrology.worst_case import largest
from reports.phrases import say


@dataclass(frozen=True, eq=False)
class Comparison:
    """Events paired with edges. Positions along a one-way pass may stand in for the times."""

    events_s: Floats
    delays_s: Floats  # from each event to the edge that answers it; NaN if none does
    extra_s: Floats  # edges that answer no event

    @property
    def missed_s(self) -> Floats:
        return self.events_s[np.isnan(self.delays_s)]

    @property
    def answered(self) -> list[tuple[float, float]]:
        """The time and the delay of each event that an edge answered."""
        paired = ~np.isnan(self.delays_s)
        return list(zip(self.events_s[paired].tolist(), self.delays_s[paired].tolist(), strict=True))

    @property
    def latest(self) -> tuple[float, float] | None:
        """The time and the delay of the event answered latest, or None if none was answered."""
        if np.isnan(self.delays_s).all():
            return None
        index = np.nanargmax(self.delays_s)
        return float(self.events_s[index]), float(self.delays_s[index])


def compare(events_s: ArrayLike, edges_s: ArrayLike, *, early_s: float, late_s: float) -> Comparison:
    """Pair each event in turn with the first unused edge from `early_s` before it to `late_s` after.

    An edge answers one event at most. Make the window wider than the plan's limit on delay, so that a slow
    answer reads as late rather than as one missed and one extra, but narrower than the time between events.
    """
    events, edges = (np.sort(np.asarray(times, dtype=np.float64)) for times in (events_s, edges_s))
    delays = np.full(events.size, np.nan)
    used = np.zeros(edges.size, dtype=np.bool_)
    edge = 0
    for index, first in enumerate(np.searchsorted(edges, events - early_s)):
        edge = max(edge, int(first))
        if edge < edges.size and edges[edge] <= events[index] + late_s:
            delays[index] = edges[edge] - events[index]
            used[edge] = True
            edge += 1
    return Comparison(events, delays, edges[~used])


def slope_term(ratio: float) -> Budget:
    """The relative term of a delay, on a bench that gives `ratio` times the drawing's slope of signal at a null.

    An edge that waits for a threshold is later as that slope is less. How much of a delay is such waiting is the
    unit's own affair, so the bench's effect can be bounded but not corrected.
    """
    source = say("the signal's slope on this bench against the drawing's, rectangular")
    return {say("signal level"): type_b(rectangular(ratio - 1), source)} if ratio != 1 else {}


@dataclass
class OutputTally:
    """How a DUT's outputs answered the reference decoder, added up over any number of comparisons."""

    due: int = 0
    missed: list[Discrepancy] = field(default_factory=list)
    extra: list[Discrepancy] = field(default_factory=list)
    delays: list[MeasuredValue] = field(default_factory=list)

    @staticmethod
    def total(tallies: Iterable["OutputTally"]) -> "OutputTally":
        """Several tallies, such as one for each pass, as one."""
        total = OutputTally()
        for each in tallies:
            total.due += each.due
            total.missed += each.missed
            total.extra += each.extra
            total.delays += each.delays
        return total

    def add(
        self,
        name: str,
        found: Comparison,
        locate: Callable[[str, float], Discrepancy],
        measure: Callable[[str, float, float], MeasuredValue],
    ) -> None:
        """Add one comparison of the edge called `name`.

        `locate(text, time)` places a discrepancy, and `measure(name, time, delay)` gives a delay its budget.
        """
        self.due += found.events_s.size
        self.missed += [locate(say("{name} missed", name=name), at) for at in found.missed_s.tolist()]
        self.extra += [locate(say("an extra {name}", name=name), at) for at in found.extra_s.tolist()]
        self.delays += [measure(name, at, delay) for at, delay in found.answered]

    def values(self, specs: Sequence[MeasurementSpec]) -> dict[MeasurementSpec, MeasuredValue]:
        """The edges missed, the extra edges and the longest delay, under the three `specs` in that order."""
        checked = say("{count} edges that were due", count=self.due)
        counts = [count_discrepancies(found, checked) for found in (self.missed, self.extra)]
        delay = largest(self.delays, say("no output answered the reference decoder"))
        return dict(zip(specs, (*counts, delay), strict=True))
