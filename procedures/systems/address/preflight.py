"""Before a run: what `address` needs of the bench, what it leaves out, and whether it can pass."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from fixtures.systems.address import Drawing
from fixtures.systems.address.antennas import NAMES
from procedures.acquisition.recorder import rate_for
from procedures.decoders.address import read_crossings
from procedures.decoders.errors import NoSignal
from procedures.framework.forecast import require_readable
from procedures.framework.system import UNWIRED, BenchRequirements, LeftOut
from procedures.framework.track import require_short_pass, single_sweeps, track_requirements
from procedures.systems.address.decoding import matched, place
from procedures.systems.address.dut_outputs import GATES, PULSES
from procedures.systems.address.settings import Settings
from reports.phrases import joined, say

_MOST_NAMED = 12  # addresses listed as having no output, so that page one of a certificate holds them
_STEPS = 200  # samples of the predicted signal in a short interval
_KNOTS_A_GAP = 10  # the field is smooth over a gap's length, so it is computed this often and interpolated
_NOISE = 1e-4  # of the greatest level: the decoder sets its thresholds by the noise that it sees
_SPARE = 0.02  # added to the limit on margin, for the guard band and the scatter between DUTs


def forecast(settings: Settings, drawing: Drawing) -> None:
    """Refuse a widest gap at which a crossing would be lost or misread. Its margin is left to the plan's limit."""
    require_readable(
        "gaps_mm", [max(settings.gaps_mm)], partial(first_misreading, drawing, least_margin=-math.inf)
    )


def first_misreading(drawing: Drawing, gap_mm: float, least_margin: float) -> str:
    """The reference decoder's first mistake on the drawing's predicted field at this gap, or ""."""
    x = np.arange(*drawing.pass_m, drawing.code.short_mm / 1e3 / _STEPS)
    placed, antennas = drawing.antennas.placed(), drawing.antennas
    every = max(1, int(gap_mm / _KNOTS_A_GAP / drawing.code.short_mm * _STEPS))
    knots = np.append(x[:-1:every], x[-1])
    henries = np.array(
        [
            np.interp(x, knots, placed[name].coupling(drawing.line).exact(knots, gap_mm / 1e3))
            for name in NAMES
        ]
    )
    noise = np.random.default_rng(0).normal(0, _NOISE, (*henries.shape, 2)) @ np.array([1, 1j])
    signals = henries / np.abs(henries).max() + noise
    try:
        # At 1 m/s, times are positions.
        read = read_crossings(
            x, *signals, upright=antennas.upright, level_only=antennas.variant == "level-only"
        )
    except NoSignal as error:
        return str(error)
    crossings_m = drawing.line.crossings_m
    paired = matched(drawing, crossings_m, np.array([each.time_s for each in read]))
    if paired.missed_s.size:
        return f"{place(drawing, paired.missed_s[0])} is not found"
    if paired.extra_s.size:
        return f"an extra crossing is read at {paired.extra_s[0] * 1e3:.0f} mm"
    for at_m, bit, each in zip(crossings_m.tolist(), drawing.bits(), read, strict=True):
        if each.bit != int(bit):
            return f"{place(drawing, at_m)} reads {each.bit} for {bit}"
        if each.margin < least_margin + _SPARE:
            return f"{place(drawing, at_m)} has a margin of {each.margin:.2f}, against a limit of {least_margin:g}"
    return ""


def requirements(settings: Settings, drawing: Drawing) -> BenchRequirements:
    start_m, end_m = drawing.pass_m
    require_short_pass(
        "speeds_m_s", (end_m - start_m) / min(settings.speeds_m_s), fix="Raise the lowest speed"
    )
    return track_requirements(
        position_m=((start_m, end_m), "the fixture's line.start_mm and line.end_mm"),
        gaps_mm=(settings.gaps_mm, "gaps_mm"),
        speeds_m_s=(settings.speeds_m_s, "speeds_m_s"),
        carriers_hz=([drawing.carrier_hz], "the fixture's carrier_hz"),
        rate_hz=(rate_for(drawing.carrier_hz), "the fixture's carrier_hz"),
        amplitude_v=settings.drive_v,
    )


def omissions(settings: Settings, drawing: Drawing) -> Iterator[LeftOut]:
    yield from single_sweeps(settings.gaps_mm, settings.speeds_m_s)
    if "count" not in drawing.wiring.clocked:
        yield from ((spec, say("the receiver's count output is not wired in the fixture")) for spec in PULSES)
    if not drawing.outputs:
        yield from (
            (spec, say("the receiver's address outputs are not wired in the fixture")) for spec in GATES
        )
    elif unwired := [name for name in drawing.addresses if name not in drawing.outputs]:
        names: str = joined(unwired[:_MOST_NAMED])
        if len(unwired) > _MOST_NAMED:
            names = say("{names} and {count} more", names=names, count=len(unwired) - _MOST_NAMED)
        yield say("The receiver's output for address {names}", names=names), UNWIRED
