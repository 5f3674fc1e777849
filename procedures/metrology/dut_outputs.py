"""A unit's own output against the events that the reference decoder found."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from fixtures.physics.field import Floats


@dataclass(frozen=True, eq=False)
class Comparison:
    events_s: Floats
    delays_s: Floats  # from each event to the edge that answers it; NaN if none does
    extra_s: Floats  # edges that answer no event

    @property
    def missed_s(self) -> Floats:
        return self.events_s[np.isnan(self.delays_s)]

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
