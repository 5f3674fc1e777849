"""Before a run: what `three-wire` needs of the bench, and what the plan leaves out."""

from collections.abc import Iterator
from typing import get_args

from fixtures.systems.three_wire import Drawing
from procedures.framework.system import BY_PLAN, BenchRequirements, LeftOut
from procedures.framework.track import single_sweeps, track_requirements
from procedures.systems.three_wire.settings import BREAKS, Config, Sender, Settings
from procedures.systems.three_wire.steps import injected_breaks, max_gap
from procedures.systems.three_wire.steps.injected_breaks import InjectedBreaks
from procedures.systems.three_wire.wording import END
from reports.phrases import say


def omissions(settings: Settings, drawing: Drawing) -> Iterator[LeftOut]:
    config = Config(settings, drawing)
    for sender in get_args(Sender):
        if sender not in settings.senders:
            yield say("The {sender} as sender", sender=END[sender]), BY_PLAN
    for name, each in BREAKS.items():
        if name not in settings.breaks:
            yield say("Injected break: {title}", title=each.title), BY_PLAN
    yield from single_sweeps(settings.gaps_mm, ())
    for spec in injected_breaks.MEASURES:
        if spec not in InjectedBreaks(settings, drawing).measures:
            yield spec, say("the plan injects no resistive break")
    if not config.max_gaps_m:
        why = say("widest_gap_mm is not beyond the widest working gap, {gap:g} mm", gap=max(settings.gaps_mm))
        yield from ((spec, why) for spec in max_gap.MEASURES)


def requirements(settings: Settings, drawing: Drawing) -> BenchRequirements:
    config = Config(settings, drawing)
    swept_m = config.swept_gaps_m
    gaps_mm = [1e3 * gap_m for gap_m in (*swept_m, *map(config.lab.gap_m, swept_m), config.break_gap_m)]
    return track_requirements(
        position_m=(config.outside_m, "outside_mm, or where the fixture's section lies"),
        gaps_mm=(gaps_mm, "gaps_mm, widest_gap_mm or break_gap_mm"),
        speeds_m_s=([settings.speed_m_s], "speed_m_s"),
        carriers_hz=(drawing.tones_hz.values(), "the fixture's highest frequency_hz"),
        rate_hz=(config.rate_hz, "the fixture's highest frequency_hz"),
        amplitude_v=settings.drive_v,
    )
