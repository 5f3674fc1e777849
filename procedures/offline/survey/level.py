"""The level along the line, against the drawing's field. The recorder is not calibrated, so it is relative."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fixtures.physics.field import Floats
from procedures.offline.survey.fit import LEAST_COVER, Fitted
from procedures.offline.survey.model import LineModel, Trace
from procedures.offline.survey.setup import NoVerdict
from reports.phrases import say

_DB_PER_NEPER = 20 / np.log(10)
_PLATEAU = 0.5  # of the usual predicted level; nearer a null, the level says little
_SILENT = 0.1  # of the level in the best stretches
_FLOOR = 1e-5  # of the usual level


@dataclass(frozen=True, eq=False)
class Level:
    """By stretches of one reversal's width. Uncertainties are standard ones."""

    position_m: Floats
    drop_db: Floats  # below the median of the stretches that are not silent
    noise_db: Floats
    noise_dof: Floats
    leakage_db: Floats


def level_along(
    trace: Trace,
    model: LineModel,
    ends_m: tuple[float, float],
    fitted: Fitted,
    chosen: NDArray[np.intp],
    span_m: tuple[float, float],
) -> Level:
    """The level within `span_m`, but for the nulls and the very ends of the line and of the pass."""
    x, at_m, cover_m = trace.position_m, fitted.crossings_m[chosen], LEAST_COVER * model.width_m
    predicted = np.abs(model.signal(x, ends_m, np.sort(fitted.crossings_m)))
    kept = trace.covers(x, cover_m) & (x > max(span_m[0], ends_m[0] + cover_m))
    kept &= (x < min(span_m[1], ends_m[1] - cover_m)) & (predicted > _PLATEAU * np.percentile(predicted, 90))
    if not kept.any():
        raise NoVerdict(say("The pass is too short to show the line's level. Record more of the line."))
    received = np.abs(trace.signal - np.interp(x, at_m, fitted.leakage))
    _, stretch, counts = np.unique(x[kept] // model.width_m, return_inverse=True, return_counts=True)

    def mean(values: Floats) -> Floats:
        return np.asarray(np.bincount(stretch, values[kept]) / counts)

    gain = mean(received) / mean(predicted)
    usual = np.median(gain[gain >= _SILENT * np.percentile(gain, 98)])
    gain = np.maximum(gain, _FLOOR * usual)
    # The second difference of white noise has six times its power, of which half is in phase with the signal.
    noise = np.sqrt(mean(np.pad(np.abs(np.diff(trace.signal, 2)) ** 2, 1, "edge")) / 12 / counts)
    leakage = mean(np.interp(x, at_m, fitted.leakage_spread))
    level = gain * mean(predicted)
    return Level(
        position_m=mean(x),
        drop_db=20 * np.log10(usual / gain),
        noise_db=_DB_PER_NEPER * np.log1p(noise / level),
        noise_dof=counts.astype(float),  # two parts to a bin, and neighbouring differences share half
        leakage_db=_DB_PER_NEPER * np.log1p(leakage / level),
    )
