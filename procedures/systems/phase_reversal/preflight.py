"""Before a run: what `phase-reversal` needs of the bench, what it leaves out, and whether it can pass."""

from functools import partial

import numpy as np

from fixtures.systems.phase_reversal import Drawing
from procedures.acquisition.recorder import rate_for
from procedures.framework.forecast import lost_reversal, require_readable
from procedures.framework.system import BenchRequirements, LeftOut
from procedures.framework.track import require_short_pass, track_requirements
from procedures.systems.phase_reversal.settings import Settings, ends_m
from procedures.systems.phase_reversal.steps.sweeps import DRIFT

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


def requirements(settings: Settings, drawing: Drawing) -> BenchRequirements:
    start_m, end_m = ends_m(drawing)
    require_short_pass("speed_m_s", (end_m - start_m) / settings.speed_m_s)
    return track_requirements(
        position_m=((start_m, end_m), "the fixture's line.start_mm and line.end_mm"),
        gaps_mm=(settings.gaps_mm, "gaps_mm"),
        speeds_m_s=([settings.speed_m_s], "speed_m_s"),
        carriers_hz=([settings.carrier_hz], "carrier_hz"),
        rate_hz=(rate_for(settings.carrier_hz), "carrier_hz"),
        amplitude_v=settings.drive_v,
    )


def forecast(settings: Settings, drawing: Drawing) -> None:
    problem = partial(lost_reversal, drawing.line, drawing.antenna, ends_m(drawing))
    require_readable("gaps_mm", sorted({min(settings.gaps_mm), max(settings.gaps_mm)}), problem)


def omissions(settings: Settings, drawing: Drawing) -> list[LeftOut]:
    return [(DRIFT, why)] if (why := why_no_drift(settings, drawing)) else []
