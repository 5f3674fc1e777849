"""Finding a pass's reversals of phase, and which drawn crossing each one is."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from fixtures.physics.field import Floats
from procedures.offline.survey.model import BINS_IN_A_WIDTH, Trace
from procedures.offline.survey.setup import NoVerdict
from reports.phrases import say

# Each is a share of the level nearby.
_LOBE = 0.2  # a reversal runs from beyond this on one side of zero to beyond it on the other
_DRAWN_LOBE_MIN = 0.4
_UNREST_MAX = 0.12  # the scatter of the signal's quadrature part, which holds nothing of the line
_DEAD = 0.2  # of the pass's usual level


class Reversals:
    """`at_m` holds the zeros of the in-phase signal, to about a bin."""

    def __init__(self, trace: Trace) -> None:
        self._position_m = x = trace.position_m
        smooth = uniform_filter1d(trace.signal, BINS_IN_A_WIDTH // 2 | 1)
        # Squaring takes out the reversals, and leaves twice the phase that the line and the recorder add.
        axis = np.unwrap(np.angle(uniform_filter1d(smooth**2, 8 * BINS_IN_A_WIDTH + 1))) / 2
        turned = smooth * np.exp(-1j * axis)
        usual = float(np.percentile(np.abs(smooth), 90))
        level = np.maximum(maximum_filter1d(np.abs(smooth), 40 * BINS_IN_A_WIDTH), _DEAD * usual) + 1e-30
        self._is_dead = maximum_filter1d(np.abs(smooth), 4 * BINS_IN_A_WIDTH) < _DEAD * usual
        window = 4 * BINS_IN_A_WIDTH
        scatter = uniform_filter1d(turned.imag**2, window) - uniform_filter1d(turned.imag, window) ** 2
        self._unrest = np.sqrt(np.maximum(scatter, 0)) / level
        if not usual or np.median(self._unrest) > _UNREST_MAX / 2:
            raise NoVerdict(
                say(
                    "The antenna's channel has no carrier that stands clear of its noise and "
                    "interference. Check --signal and the antenna's cable, or choose a carrier further "
                    "from the inverter's lines."
                )
            )
        strong = np.flatnonzero(np.abs(turned.real) > _LOBE * level)
        zeros = []
        for flip in np.flatnonzero(np.diff(turned.real[strong] > 0)):
            between = slice(strong[flip], strong[flip + 1] + 1)
            last = between.start + np.argmax(np.cumsum(turned.real[between]) * turned.real[between.start])
            zeros.append(x[last : last + 2].mean())
        self.at_m: Floats = np.array(zeros)

    def _bins(self, at_m: Floats) -> NDArray[np.intp]:
        return np.minimum(np.searchsorted(self._position_m, at_m), self._position_m.size - 1)

    def is_dead(self, at_m: Floats) -> NDArray[np.bool_]:
        """Whether the line is all but silent at each place, as it is beyond a short circuit."""
        return np.asarray(self._is_dead[self._bins(at_m)])

    def require_quiet(self, at_m: Floats) -> None:
        """A fault is not laid to the line where a burst of interference could have faked it."""
        if (noisy := (self._unrest[self._bins(at_m)] > _UNREST_MAX) & ~self.is_dead(at_m)).any():
            raise NoVerdict(
                say(
                    "Interference swamps the signal near {at_mm:.0f} mm, so the line cannot be judged "
                    "there. Record the pass again.",
                    at_mm=at_m[noisy][0] * 1000.0,
                )
            )


def require_readable(trace: Trace, drawn_m: Floats, predicted: Floats) -> None:
    """Refuse a gap at which even a flawless line would not show the lobe between two close crossings."""
    edges = np.searchsorted(trace.position_m, drawn_m[trace.covers(drawn_m, 0.0)])
    lobes = np.maximum.reduceat(np.abs(predicted), edges)[:-1] if edges.size else np.empty(0)
    if (weak := lobes < _DRAWN_LOBE_MIN * np.abs(predicted).max()).any():
        raise NoVerdict(
            say(
                "At this gap the two crossings from {position_mm:.0f} mm are too close to be told apart, "
                "even on a flawless line. Check --gap, or record with the antenna lower.",
                position_mm=trace.position_m[edges[weak.argmax()]] * 1000.0,
            )
        )


@dataclass(frozen=True, eq=False)
class Matching:
    reversal: NDArray[np.intp]  # for each drawn crossing, its index among the reversals, or -1
    expected_m: Floats  # where the wheel would put each drawn crossing, by the errors of those before it


def match(drawn_m: Floats, found_m: Floats, start_m: float) -> Matching:
    """Pair each drawn crossing with the nearest reversal, up to halfway to its neighbours.

    The pairing works outwards from where the pass began, and follows the errors so far. A worn wheel may so
    drift by many crossings without the count slipping.
    """
    reversal, expected_m = np.full(drawn_m.size, -1), drawn_m.copy()
    bounds_m = np.concatenate([[-np.inf], (drawn_m[1:] + drawn_m[:-1]) / 2, [np.inf]])
    first = int(np.searchsorted(drawn_m, start_m))
    for indices in (range(first, drawn_m.size), range(first - 1, -1, -1)):
        errors_m = [0.0, 0.0]
        for index in indices:
            drift_m = sorted([*errors_m[-3:], 0.0][:3])[1]
            expected_m[index] += drift_m
            low, high = np.searchsorted(found_m, bounds_m[index : index + 2] + drift_m)
            free = [each for each in range(low, high) if each not in reversal[max(index - 2, 0) : index + 3]]
            if free:
                reversal[index] = free[int(np.abs(found_m[free] - expected_m[index]).argmin())]
                errors_m.append(found_m[reversal[index]] - drawn_m[index])
    return Matching(reversal, expected_m)
