"""What the plan or the fixture's wiring leaves out, so that a PASS is not read as covering it."""

import math
from collections.abc import Iterator
from typing import get_args

from fixtures.systems.speed import Drawing
from fixtures.systems.speed.drawing import Arrangement
from procedures.framework.system import BY_PLAN, UNWIRED, LeftOut
from procedures.systems.speed import changing_gap, meter, moved, played, rest
from procedures.systems.speed.section import Section
from procedures.systems.speed.settings import Settings

# A change of gap that alters the level by less than this is lost among the differences between good units.
_LEAST_FADE_DB = 1.0


def omissions(settings: Settings, drawing: Drawing) -> Iterator[LeftOut]:
    section = Section(settings, drawing)
    yield from _of_setups(settings)
    if not settings.overspeed_trials_pct:
        yield moved.FLAG_ERRORS, "the plan has no overspeed trials"
    yield from _of_changing_gap(section)
    yield from _of_outputs(section)
    yield from _of_played_alarm(section)


def _of_setups(settings: Settings) -> Iterator[LeftOut]:
    for arrangement in get_args(Arrangement):
        if all(setup.arrangement != arrangement for setup in settings.setups):
            yield f"Arrangement ({arrangement})", BY_PLAN
    ms = {setup.m for setup in settings.setups if setup.arrangement != "c"}
    if not ms:
        yield rest.DRIFT, "no setup sends f1"
    if 2 not in ms:
        yield rest.HARMONIC, "no setup sends f1 with m = 2"
    if not any(setup.carries_data for setup in settings.setups):
        yield moved.BIT_ERRORS, "no setup sends PSK in arrangement (b)"


def _of_changing_gap(section: Section) -> Iterator[LeftOut]:
    if not (gaps_mm := section.settings.changing_gap_mm):
        yield changing_gap.ERROR, BY_PLAN
        return
    drawing = section.drawing
    first, last = (
        abs(drawing.transfer_ohm("crossed", drawing.transmitter.f2_hz, section.rest_m, gap_mm / 1e3))
        for gap_mm in gaps_mm
    )
    if abs(20 * math.log10(first / last)) < _LEAST_FADE_DB:
        why = f"from {gaps_mm[0]:g} to {gaps_mm[1]:g} mm the level changes by under {_LEAST_FADE_DB:g} dB"
        yield "The effect of a changing gap", why


def _of_outputs(section: Section) -> Iterator[LeftOut]:
    wired = section.drawing.wiring.clocked
    for line in section.drawing.optional["clocked"]:
        if line not in wired:
            yield f"The unit's {line} output", UNWIRED
    for names in (meter.MOVED, meter.PLAYED):
        yield from ((quantity, UNWIRED) for quantity in names.all if quantity not in names.wired(section))
    if wired and not section.settings.played_km_h:
        yield from ((quantity, "the plan has no played_km_h") for quantity in meter.PLAYED.wired(section))
    for setup in section.settings.setups:
        if wired and not section.receives(setup):
            yield f"The unit's outputs in {setup.label}", "the fixture cannot set the receiver to it"


def _of_played_alarm(section: Section) -> Iterator[LeftOut]:
    """No missed alarms means nothing if none was due, and no false alarms means nothing if all were."""
    plays = played.plays(section)
    if not plays or "overspeed" not in section.drawing.wiring.clocked:
        return
    judged = [play.speed_m_s for play in plays if meter.can_judge_alarm(section, play.speed_m_s)]
    threshold = f"the threshold of {section.drawing.km_h(section.overspeed_m_s):g} km/h"
    if not any(speed > section.overspeed_m_s for speed in judged):
        yield "A missed overspeed alarm in played passes", f"no played speed is clearly above {threshold}"
    if not any(speed < section.overspeed_m_s for speed in judged):
        yield "A false overspeed alarm in played passes", f"no played speed is clearly below {threshold}"
