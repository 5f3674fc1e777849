"""Whether a plan's gaps are far enough apart to show a drift of the nulls."""

import numpy as np

from fixtures.systems.phase_reversal import Drawing
from procedures.systems.phase_reversal.sweeps import Settings

# The drift is measured to find a tilted antenna. Gaps can show one if a tilt that is plain to the eye would
# move a null between them by at least the distance from one phasor of a sweep to the next.
_PLAIN_TILT_DEG = 5.0
_PHASOR_SPACING_MM = 0.2


def why_no_drift(settings: Settings, drawing: Drawing) -> str:
    """The reason why the drift cannot be measured, or "" if it can."""
    low_mm, high_mm = min(settings.gaps_mm), max(settings.gaps_mm)
    if low_mm == high_mm:
        return "one gap cannot show a drift, so a tilted antenna can pass"
    antenna = drawing.antenna.model_copy(update={"pitch_deg": drawing.antenna.pitch_deg + _PLAIN_TILT_DEG})
    tilted = drawing.model_copy(update={"antenna": antenna})
    low_m, high_m = (tilted.nulls_m(mm / 1e3) - drawing.nulls_m(mm / 1e3) for mm in (low_mm, high_mm))
    drift_mm = float(np.median(np.abs(high_m - low_m))) * 1e3
    if drift_mm >= _PHASOR_SPACING_MM:
        return ""
    return (
        f"gaps of {low_mm:g} to {high_mm:g} mm are too near to show a drift: an antenna tilted by "
        f"{_PLAIN_TILT_DEG:g}° would give {drift_mm:.3f} mm, and {_PHASOR_SPACING_MM:g} mm is needed"
    )
