"""Point codes from the times between reversals (JPS6049386B2).

A short interval S is a 0 and a long one, L = 2·S, is a 1. Each interval's time is compared with the one
before, which reads true while the mean speed changes by a factor between 2/3 and 4/3 from one to the next.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

# The interval that a code begins and ends with. Plain track is made of the other kind.
Framing = Literal["long", "short"]

THRESHOLDS = (1.5, 0.75)  # by the previous bit
ENVELOPE = (2 / 3, 4 / 3)
GUARD = 2  # plain intervals that must be seen on each side of a code


@dataclass(frozen=True)
class Decision:
    """One interval, read against the one before."""

    start_s: float
    end_s: float
    previous: int
    ratio: float  # of its time to the previous interval's

    @property
    def threshold(self) -> float:
        return THRESHOLDS[self.previous]

    @property
    def bit(self) -> int:
        return int(self.ratio > self.threshold)

    @property
    def margin(self) -> float:
        """How far the ratio lies from the threshold, as a fraction of it: 1/3 at a steady speed."""
        return abs(self.ratio / self.threshold - 1)

    @property
    def speed_factor(self) -> float:
        """The change of mean speed that this reading implies."""
        return (1 + self.bit) / (1 + self.previous) / self.ratio


@dataclass(frozen=True)
class PointCode:
    bits: str  # oldest first, frame bits included
    start_s: float
    end_s: float
    decisions: tuple[Decision, ...]  # from the last plain interval before the code to the second after it


def find_codes(times_s: ArrayLike, bits: int = 7, framing: Framing = "long") -> list[PointCode]:
    """The codes of this length among reversals at these times, oldest first.

    Unlike the patent's register, this wants plain track on both sides of a code and refuses any ratio that
    no interval could give within the envelope. Readings that overlap cannot both be true, so neither counts.
    """
    times = np.asarray(times_s, dtype=np.float64)
    if bits < 2:
        raise ValueError(f"a code has at least its two frame bits, so bits must be 2 or more, not {bits}")
    if framing not in ("long", "short"):
        raise ValueError(f"framing must be 'long' or 'short', not {framing!r}")
    if times.ndim != 1 or not (np.isfinite(times).all() and (np.diff(times) > 0).all()):
        raise ValueError("times_s must be a list of finite times in rising order")
    edges, span = times.tolist(), bits + 2 * GUARD + 1
    plain = int(framing == "short")
    read = (_read(edges[first : first + span], plain) for first in range(len(edges) - span + 1))
    codes = [code for code in read if code is not None]
    doubtful = {code for pair in pairwise(codes) if pair[1].start_s < pair[0].end_s for code in pair}
    return [code for code in codes if code not in doubtful]


def _read(edges_s: list[float], plain: int) -> PointCode | None:
    """The code that these reversals hold between their guards, if they hold one."""
    last = len(edges_s) - 2
    decisions: list[Decision] = []
    previous = plain
    for index in range(1, last + 1):
        before_s, start_s, end_s = edges_s[index - 1 : index + 2]
        decision = Decision(start_s, end_s, previous, (end_s - start_s) / (start_s - before_s))
        inset = min(index, last - index)
        if inset <= GUARD and (decision.bit == plain) != (inset < GUARD):
            return None
        if not ENVELOPE[0] <= decision.speed_factor <= ENVELOPE[1]:
            return None
        decisions.append(decision)
        previous = decision.bit
    code = "".join(str(decision.bit) for decision in decisions[GUARD - 1 : -GUARD])
    return PointCode(code, edges_s[GUARD], edges_s[-1 - GUARD], tuple(decisions))
