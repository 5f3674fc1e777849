"""A signal's level against the drawing over one stretch of track. Short stretches let a local fade show."""

import math

import numpy as np

from fixtures.physics.field import Floats

_PARTS = 8
_SIGMAS_PER_MEDIAN = 1.48


def level_error_db(volts: Floats, drawn_v: Floats) -> tuple[float, float]:
    """A stretch's rms level over the drawn one in dB, and the standard uncertainty of that ratio.

    The uncertainty is from the scatter of eight parts of the stretch. It is taken by the median, so that the
    parts beside a misplaced null do not count as noise.
    """
    power, drawn = volts**2, drawn_v**2
    ratio = max(float(power.sum() / drawn.sum()), 1e-18)
    parts = np.array([part.sum() for part in np.array_split(power - ratio * drawn, _PARTS)])
    each = _SIGMAS_PER_MEDIAN * np.median(np.abs(parts - np.median(parts)))
    scatter = math.sqrt(_PARTS) * float(each / (ratio * drawn.sum()))
    return 10 * math.log10(ratio), 10 / math.log(10) * scatter
