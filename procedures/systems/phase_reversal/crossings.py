"""From the nulls of the sweeps to the error of each crossing."""

from dataclasses import dataclass

import numpy as np

from fixtures.physics.field import Floats
from fixtures.systems.phase_reversal import Drawing
from procedures.systems.phase_reversal.profile import Profile


@dataclass(frozen=True, eq=False)
class Placement:
    """One gap's results for each crossing, in metres. NaN where either direction missed it."""

    gap_mm: float
    error: Floats  # along the track from the drawing, averaged over both directions
    hysteresis: Floats  # forward less back
    noise: Floats  # of the error; the hysteresis has twice as much
    leakage: Floats


def place(drawing: Drawing, forward: Profile, back: Profile) -> Placement:
    count = len(drawing.line.crossings_mm)

    def column(field: str) -> Floats:
        return np.array(
            [
                [getattr(p.nulls[i], field) if i in p.nulls else np.nan for i in range(count)]
                for p in (forward, back)
            ]
        )

    offsets = column("offset_m")
    mean = offsets.mean(axis=0)
    # A moved crossing drags its neighbours' nulls along, and its own null falls a little short.
    error = np.linalg.solve(drawing.sensitivity(forward.gap_mm / 1e3), np.nan_to_num(mean))
    return Placement(
        gap_mm=forward.gap_mm,
        error=np.where(np.isnan(mean), np.nan, error),
        hysteresis=offsets[0] - offsets[1],
        noise=np.hypot(*column("noise_m")) / 2,
        leakage=column("leakage_m").mean(axis=0),
    )
