"""Before a run: what `phase-reversal` needs of the bench, what it leaves out, and whether it can pass."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from fixtures.systems.phase_reversal import Drawing
from fixtures.systems.phase_reversal.stretch import bounds_m, stretch_over
from procedures.acquisition.recorder import rate_for
from procedures.framework.forecast import lost_reversal, require_readable
from procedures.framework.system import BY_PLAN, BenchRequirements, LeftOut
from procedures.framework.track import require_short_pass, track_requirements
from procedures.systems.phase_reversal.measures import DRIFT, SWAY
from procedures.systems.phase_reversal.sections import sections
from procedures.systems.phase_reversal.settings import Settings, ends_m
from procedures.systems.phase_reversal.steps.immunity import IMMUNITY
from reports.phrases import joined, say

# The drift is measured to find a tilted antenna. Gaps can show one if a tilt that is plain to the eye would
# move a null between them by at least the distance from one phasor of a sweep to the next.
_PLAIN_TILT_DEG = 5.0
_PHASOR_SPACING_MM = 0.2


def why_no_drift(settings: Settings, drawing: Drawing) -> str:
    """The reason why the drift cannot be measured, or "" if it can."""
    low_mm, high_mm = min(settings.gaps_mm), max(settings.gaps_mm)
    if low_mm == high_mm:
        return say("one gap cannot show a drift, so a tilted antenna can pass")
    antenna = drawing.antenna.model_copy(update={"pitch_deg": drawing.antenna.pitch_deg + _PLAIN_TILT_DEG})
    tilted = drawing.model_copy(update={"antenna": antenna})
    low_m, high_m = (tilted.nulls_m(mm / 1e3) - drawing.nulls_m(mm / 1e3) for mm in (low_mm, high_mm))
    drift_mm = float(np.median(np.abs(high_m - low_m))) * 1e3
    if drift_mm >= _PHASOR_SPACING_MM:
        return ""
    return say(
        "gaps of {low_mm:g} to {high_mm:g} mm are too near to show a drift: an antenna tilted by "
        "{tilt_deg:g}° would give {drift_mm:.3f} mm, and {needed_mm:g} mm is needed",
        low_mm=low_mm,
        high_mm=high_mm,
        tilt_deg=_PLAIN_TILT_DEG,
        drift_mm=drift_mm,
        needed_mm=_PHASOR_SPACING_MM,
    )


def check(settings: Settings, drawing: Drawing) -> None:
    """Raise ValueError for a span that is not on the line, or a tone that the decoder would never hear."""
    line, offset_hz = drawing.line, settings.interferer_offset_hz
    if settings.span_mm and not line.start_mm <= settings.span_mm[0] < settings.span_mm[1] <= line.end_mm:
        raise ValueError(
            f"span_mm: give two positions in rising order, on the line from {line.start_mm:g} to {line.end_mm:g} mm"
        )
    low_hz, high_hz = settings.bandwidth_hz / 10, settings.bandwidth_hz / 2
    if offset_hz is not None and not low_hz <= abs(offset_hz) <= high_hz:
        raise ValueError(
            f"interferer_offset_hz: at this speed, give {low_hz:g} to {high_hz:g} Hz, of either sign. A nearer tone "
            "hardly beats as a crossing passes, and a further one would test only the rig's own filter"
        )


def requirements(settings: Settings, drawing: Drawing) -> BenchRequirements:
    wanted = stretch_over(drawing, settings.span_mm)
    start_m, end_m = bounds_m(drawing, wanted)

    def in_sections(reach_m: tuple[float, float]) -> str:
        try:
            sections(drawing, wanted, reach_m)
        except ValueError as why:
            return str(why)
        return ""

    require_short_pass("speed_m_s", (end_m - start_m) / settings.speed_m_s)
    needs = track_requirements(
        position_m=((start_m, end_m), "the fixture's line.start_mm and line.end_mm"),
        gaps_mm=(settings.gaps_mm, "gaps_mm"),
        speeds_m_s=([settings.speed_m_s], "speed_m_s"),
        carriers_hz=([settings.carrier_hz], "carrier_hz"),
        rate_hz=(rate_for(settings.carrier_hz), "carrier_hz"),
        amplitude_v=settings.drive_v,
    )
    return replace(needs, in_sections=in_sections)


def forecast(settings: Settings, drawing: Drawing) -> None:
    problem = partial(lost_reversal, drawing.line, drawing.antenna, ends_m(drawing))
    require_readable("gaps_mm", sorted({min(settings.gaps_mm), max(settings.gaps_mm)}), problem)


def omissions(settings: Settings, drawing: Drawing) -> Iterator[LeftOut]:
    if why := why_no_drift(settings, drawing):
        yield DRIFT, why
    if skipped := [f"{mm:g}" for mm in settings.gaps_mm if mm not in settings.swept_gaps_mm]:
        yield say("Gaps of {gaps} mm", gaps=joined(skipped)), BY_PLAN
    if not any(settings.offsets_mm):
        yield SWAY, say("the plan lists no offsets_mm to either side")
    if settings.interferer_offset_hz is None:
        yield IMMUNITY, say("the plan gives no interferer_offset_hz")
    line, wanted = drawing.line, stretch_over(drawing, settings.span_mm)
    from_mm, to_mm = (round(end * 1e3 + drawing.antenna.ahead_mm, 3) for end in bounds_m(drawing, wanted))
    for ends, left in (
        ((line.start_mm, from_mm), wanted.start),
        ((to_mm, line.end_mm), len(line.crossings_mm) - wanted.stop),
    ):
        if left:
            part = say(
                "The line from {from_mm:g} to {to_mm:g} mm, with {count} of its crossings",
                from_mm=ends[0],
                to_mm=ends[1],
                count=left,
            )
            yield part, BY_PLAN
