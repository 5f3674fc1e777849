"""Tying a section of a line to the one before: how far the line really lay from where the operator was told.

The same nulls, as measured in both sections, are compared with each other and never with the drawing. So a
crossing that is out of place ties as well as any other, and one that is missing takes no part.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fixtures.physics.field import Floats
from instruments.errors import RigError
from procedures.decoders.null_fit import NOISE_DOF
from procedures.metrology.accuracy import rectangular
from procedures.metrology.budget import Term, standard_error, type_a, type_b
from procedures.systems.phase_reversal.decoding import DecodedPass
from reports.phrases import say

_SEARCH_STEP_M = 0.00025
_LEAST_LIKENESS = 0.9  # the correlation of two sweeps over the same crossings


@dataclass(frozen=True)
class Tie:
    """One section's place. `slip_m` is what must be added to its positions, and `term_mm` is for that."""

    judged_from: int  # the index of its first crossing that no earlier section swept
    slip_m: float
    shared: int  # the nulls that it rests on
    term_mm: Term


def rough_slip_m(
    earlier: DecodedPass,
    position_m: Floats,
    coupling_h: NDArray[np.complex128],
    overlap_m: tuple[float, float],
    most_m: float,
) -> float:
    """The shift at which a sweep best matches an earlier one. Raises RigError if it matches at none."""
    x = np.arange(*overlap_m, 0.001)
    first, second = np.argsort(earlier.position_m), np.argsort(position_m)
    known = np.interp(x, earlier.position_m[first], earlier.coupling_h[first])
    slips_m = np.arange(-most_m, most_m + _SEARCH_STEP_M, _SEARCH_STEP_M)
    tried = np.interp(x - slips_m[:, None], position_m[second], coupling_h[second])
    sizes = np.linalg.norm(tried, axis=1) * np.linalg.norm(known)
    likeness = (tried @ known.conj()).real / np.maximum(sizes, 1e-300)
    best = int(likeness.argmax())
    if likeness[best] < _LEAST_LIKENESS or best in (0, slips_m.size - 1):
        raise RigError(
            say(
                "After the line was slid along, its signal from {overlap_mm:.0f} to {overlap_mm2:.0f} mm "
                "does not match what it was before, at any place within {most_mm:.0f} mm. Slide it the "
                "distance that is asked, check that it stays connected, and run again.",
                overlap_mm=overlap_m[0] * 1000.0,
                overlap_mm2=overlap_m[1] * 1000.0,
                most_mm=most_m * 1000.0,
            )
        )
    return float(slips_m[best])


def fine_tie(
    earlier: Sequence[DecodedPass],
    later: Sequence[DecodedPass],
    overlap: range,
    rough_m: float,
    most_m: float,
) -> Tie:
    """From the sweeps in both directions at one gap, whose mean is free of any lag or play."""
    shared = [index for index in overlap if all(index in each.nulls for each in (*earlier, *later))]
    if not shared:
        source = say("no null in the overlap, so the operator's placing alone, rectangular")
        return Tie(overlap.stop, rough_m, 0, type_b(rectangular(most_m * 1e3), source))
    before, after = ([[p.nulls[index] for index in shared] for p in some] for some in (earlier, later))
    was_mm, is_mm = (
        np.mean([[n.offset_m * 1e3 for n in row] for row in rows], axis=0) for rows in (before, after)
    )
    apart_mm = was_mm - is_mm
    noise_mm = math.hypot(*(n.noise_m * 1e3 for row in (*before, *after) for n in row)) / (
        len(shared) * len(later)
    )
    term = type_a(noise_mm, NOISE_DOF * len(shared), say("the noise of the nulls in the overlap"))
    if len(shared) > 1:  # a rail that is not straight, or a line that has stretched, shows only here
        term = max(term, standard_error(apart_mm.tolist(), say("the scatter among the nulls in the overlap")))
    return Tie(overlap.stop, rough_m + float(apart_mm.mean()) / 1e3, len(shared), term)
