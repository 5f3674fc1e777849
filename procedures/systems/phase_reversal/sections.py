"""Dividing a line that is longer than the bench into sections that overlap."""

import math
from dataclasses import dataclass

import numpy as np

from fixtures.systems.phase_reversal import Drawing
from fixtures.systems.phase_reversal.stretch import edges_m

_OVERLAPS = (3, 2)  # crossings that two sections share: three if they can, so that one may be missing
_SLIP_MAX_M = 0.02
_SLIDE_STEP_M = 0.01  # the operator is given round distances


@dataclass(frozen=True)
class Section:
    """The crossings that are swept while the line lies `slid_m` from its datum."""

    crossings: range
    slid_m: float = 0.0


def slip_max_m(drawing: Drawing) -> float:
    """The greatest error in sliding that can be tied. Within it, no crossing can be taken for a like one."""
    return float(np.min(0.9 * np.diff(drawing.line.crossings_m), initial=_SLIP_MAX_M))


def sections(drawing: Drawing, wanted: range, reach_m: tuple[float, float]) -> list[Section]:
    """The fewest sections that cover these crossings. Raises ValueError, with the reason, if there are none.

    Only the first lies at the datum. So it is swept, for the tie alone, even if no wanted crossing is in it.
    """
    edges, (low_m, high_m), spare_m = edges_m(drawing), reach_m, slip_max_m(drawing)
    if edges[wanted.start] < low_m - 1e-9:
        raise ValueError("it begins before the carriage's reach")

    def stop_within(end_m: float) -> int:
        return min(wanted.stop, int(np.searchsorted(edges, end_m + 1e-9)) - 1)

    stop = stop_within(high_m)
    if stop == wanted.stop:
        return [Section(wanted)]
    start = min(wanted.start, max(stop - _OVERLAPS[0], int(np.searchsorted(edges, low_m - 1e-9))))
    found = [Section(range(start, stop))]
    while stop < wanted.stop:
        for shared in (count for count in _OVERLAPS if count <= len(found[-1].crossings)):
            start = stop - shared
            furthest_m = _SLIDE_STEP_M * math.floor((edges[start] - spare_m - low_m) / _SLIDE_STEP_M)
            if (further := stop_within(high_m + furthest_m - spare_m)) > stop:
                break
        else:
            raise ValueError(
                f"near {edges[max(stop, 0)] * 1e3:.0f} mm its crossings are too far apart for two sections "
                f"to share {_OVERLAPS[-1]} of them"
            )
        stop = further
        enough_m = _SLIDE_STEP_M * math.ceil((edges[stop] + spare_m - high_m) / _SLIDE_STEP_M)
        found.append(Section(range(start, stop), round(min(enough_m, furthest_m), 6)))
    return found
