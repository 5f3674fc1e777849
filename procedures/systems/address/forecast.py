"""Whether a section built exactly as drawn would read, from its field alone."""

import math
from functools import partial

import numpy as np

from fixtures.systems.address import Drawing
from fixtures.systems.address.antennas import NAMES
from procedures.decoders.address import read_crossings
from procedures.decoders.errors import NoSignal
from procedures.framework.forecast import require_readable
from procedures.systems.address.passes import Settings
from procedures.systems.address.reading import matched, place

_STEPS = 200  # to a short interval
_KNOTS_A_GAP = 10  # the field is smooth over a gap's length, so it is computed this often and interpolated
_NOISE = 1e-4  # of the greatest level: the decoder sets its thresholds by the noise that it sees
_SPARE = 0.02  # of margin, for the guard band and the scatter between units


def check(settings: Settings, drawing: Drawing) -> None:
    """Refuse a widest gap at which a crossing would be lost or misread. Its margin is left to the plan's limit."""
    require_readable("gaps_mm", [max(settings.gaps_mm)], partial(trouble, drawing, least_margin=-math.inf))


def trouble(drawing: Drawing, gap_mm: float, least_margin: float) -> str:
    """What the reference decoder would get wrong first at this gap, or nothing."""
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
