"""Before a run: whether the settings of `block` suit the drawing, what they need, and what they leave out."""

from collections.abc import Iterator

from fixtures.systems.block import Drawing
from procedures.acquisition.recorder import RANGES_V
from procedures.framework.system import BY_PLAN, BenchRequirements, LeftOut
from procedures.framework.track import single_sweeps, track_requirements
from procedures.systems.block.settings import Settings, injections, peak_v
from procedures.systems.block.steps.passes import SCATTERS
from reports.phrases import joined, say


def check(settings: Settings, drawing: Drawing) -> None:
    radio = drawing.radio
    least_hz = 2 * (max(radio.ground_hz, radio.vehicle_hz) + 5 * radio.baud)
    if settings.rate_hz < least_hz:
        raise ValueError(f"rate_hz: is too low for the fixture's carriers. Use at least {least_hz:g}")
    if (tap_v := peak_v(settings, drawing)) > RANGES_V[-1] / 1.2:
        raise ValueError(
            f"fixture: a tap would reach {tap_v:.1f} V, and the DAQ takes {RANGES_V[-1]:g}. "
            "Lower ground.tap_gain_db"
        )


def requirements(settings: Settings, drawing: Drawing) -> BenchRequirements:
    ends_m, radio = (drawing.berth_m(0)[0], drawing.berth_m(drawing.count - 1)[1]), drawing.radio
    return track_requirements(
        position_m=(ends_m, "where the fixture's blocks lie"),
        gaps_mm=(settings.gaps_mm, "gaps_mm"),
        speeds_m_s=([*settings.speeds_m_s, settings.setback_speed_m_s], "speeds_m_s or setback_speed_m_s"),
        carriers_hz=(
            [radio.ground_hz, radio.vehicle_hz],
            "the fixture's radio.ground_hz or radio.vehicle_hz",
        ),
        rate_hz=(settings.rate_hz, "rate_hz"),
    )


def omissions(settings: Settings, drawing: Drawing) -> Iterator[LeftOut]:
    yield from ((spec, say("the plan has too few passes to show a scatter")) for spec in SCATTERS)
    yield from single_sweeps(settings.gaps_mm, settings.speeds_m_s)
    if left := [each.label for each in injections(Settings(), drawing) if not settings.injects(each.kind)]:
        yield say("Injected faults: {faults}", faults=joined(left)), BY_PLAN
