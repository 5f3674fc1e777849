"""Before a run: what `three-wire` needs of the bench, and what the plan leaves out."""

from collections.abc import Iterator
from typing import get_args

from fixtures.systems.three_wire import Drawing
from procedures.framework.system import BY_PLAN, BenchRequirements, LeftOut
from procedures.framework.track import track_requirements
from procedures.systems.three_wire.settings import BREAKS, Config, Sender, Settings
from procedures.systems.three_wire.steps import injected_breaks, max_gap
from procedures.systems.three_wire.steps.injected_breaks import InjectedBreaks


def omissions(settings: Settings, drawing: Drawing) -> Iterator[LeftOut]:
    config = Config(settings, drawing)
    for sender in get_args(Sender):
        if sender not in settings.senders:
            yield f"The {sender} as sender", BY_PLAN
    for name, each in BREAKS.items():
        if name not in settings.breaks:
            yield f"Injected break: {each.title}", BY_PLAN
    for spec in injected_breaks.MEASURES:
        if spec not in InjectedBreaks(settings, drawing).measures:
            yield spec, "the plan injects no resistive break"
    if not config.max_gaps_m:
        why = f"widest_gap_mm is not beyond the widest working gap, {max(settings.gaps_mm):g} mm"
        yield from ((spec, why) for spec in max_gap.MEASURES)


def requirements(settings: Settings, drawing: Drawing) -> BenchRequirements:
    config = Config(settings, drawing)
    gaps_mm = [
        *settings.gaps_mm,
        settings.break_gap_mm,
        *(gap_m * 1e3 for gap_m in config.max_gaps_m.values()),
    ]
    return track_requirements(
        position_m=(config.outside_m, "outside_mm, or where the fixture's section lies"),
        gaps_mm=(gaps_mm, "gaps_mm, widest_gap_mm or break_gap_mm"),
        speeds_m_s=([settings.speed_m_s], "speed_m_s"),
        carriers_hz=(drawing.tones_hz.values(), "the fixture's highest frequency_hz"),
        rate_hz=(config.rate_hz, "the fixture's highest frequency_hz"),
        amplitude_v=settings.drive_v,
    )
