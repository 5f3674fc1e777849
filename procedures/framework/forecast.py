"""Whether a line built exactly as drawn would show its reversals, from its predicted field alone.

At a wide gap the lobe between two close crossings shrinks, and then vanishes. A plan that asks for such a gap
would fail every DUT, so it is refused.
"""

import math
from collections.abc import Callable, Iterable
from itertools import pairwise

import numpy as np

from fixtures.physics.field import Floats
from fixtures.physics.parts import Antenna, Line
from procedures.decoders.lobes import find_lobes, strong_lobes
from procedures.metrology.discrepancies import reversals_per_crossing

_STEP_M = 0.0005  # the coarsest spacing of a pass's phasors
_KNOT_M = 0.002  # the field is computed at least this often, and interpolated between
_SPARE_MM = 0.5  # the real gap may be this much wider than the plan's


def require_readable(key: str, gaps_mm: Iterable[float], problem: Callable[[float], str]) -> None:
    """Raise ValueError for the first gap at which a flawless DUT would fail, and suggest a narrower one.

    `problem(gap_mm)` describes the failure, or returns "". `key` is the plan's key that holds the gaps.
    """
    for gap_mm in gaps_mm:
        if not (fault := problem(gap_mm)):
            continue
        good_mm, bad_mm = 0, math.ceil(gap_mm)
        while bad_mm - good_mm > 1:
            middle_mm = (good_mm + bad_mm) // 2
            good_mm, bad_mm = (good_mm, middle_mm) if problem(middle_mm) else (middle_mm, bad_mm)
        narrower = f"Keep every gap within {good_mm} mm, or draw" if good_mm else "Draw"
        raise ValueError(
            f"{key}: at a gap of {gap_mm:g} mm, a unit built exactly as drawn would fail: {fault}. "
            f"{narrower} the crossings further from each other and from the line's ends"
        )


def lost_reversal(line: Line, antenna: Antenna, span_m: tuple[float, float], gap_mm: float) -> str:
    """The first crossing that would not give exactly one reversal on a pass over `span_m`, in words, or ""."""
    crossings_m = line.crossings_m - antenna.ahead_mm / 1e3
    found_m = _reversals_m(line, antenna, span_m, (gap_mm + _SPARE_MM) / 1e3)
    for crossing_mm, count in zip(
        line.crossings_mm, reversals_per_crossing(found_m, crossings_m), strict=True
    ):
        if count != 1:
            return f"the crossing at {crossing_mm:g} mm gives {f'{count} reversals' if count else 'no clear reversal'}"
    return ""


def _reversals_m(line: Line, antenna: Antenna, span_m: tuple[float, float], gap_m: float) -> Floats:
    """Where the predicted signal changes sign between lobes that the reference decoder would count."""
    knot_m = max(_STEP_M, float(np.diff(line.crossings_m).min(initial=10 * _KNOT_M)) / 10)
    knots_m = np.arange(span_m[0], span_m[1] + knot_m, knot_m)
    x = np.arange(*span_m, _STEP_M)
    henries = np.interp(x, knots_m, antenna.coupling(line).exact(knots_m, gap_m))
    return np.array(
        [
            x[before.top + np.argmax(before.peak_v * np.cumsum(henries[before.top : after.top + 1]))]
            for before, after in pairwise(strong_lobes(find_lobes(henries), None))
            if before.peak_v * after.peak_v < 0
        ]
    )
