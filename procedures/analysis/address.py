"""The address bit at each crossing, from three antennas."""

import math

import numpy as np

from instruments.recordings.model import Recording
from procedures.analysis.answer import Answer, Options
from procedures.analysis.baseband import Baseband, Window
from procedures.analysis.crossings import CROSSING_BANDWIDTH_HZ
from procedures.analysis.joining import report_unheard
from procedures.decoders.address import Crossing, read_crossings
from procedures.decoders.errors import NoSignal

_IN_A_NULL = 0.25


def address(
    recording: Recording,
    options: Options,
    signal: str,
    auxiliary: str,
    comparison: str,
    carrier_hz: float,
    variant: str,
) -> tuple[Answer, Baseband]:
    """`variant` is flat, upright or level-only."""
    channels = [recording.channel(each) for each in (signal, auxiliary, comparison)]
    baseband = Baseband(recording, channels, [carrier_hz], options, CROSSING_BANDWIDTH_HZ)

    def decode(window: Window) -> tuple[list[Crossing], float]:
        antennas = window.phasors[:, 0]
        found = read_crossings(
            window.time_s, *antennas, upright=variant == "upright", level_only=variant == "level-only"
        )
        levels = np.abs(antennas)
        for name, row in zip(("reference", "auxiliary", "comparison"), levels, strict=True):
            baseband.trace.add(name, window.time_s, row.astype(np.float64))
        # A stop on a crossing that outlasts the overlap leaves neither window with both of its sides.
        flat = levels[0 if variant == "flat" else 1]
        shared = flat[window.time_s >= window.time_s[-1] - window.margin_s]
        if window.margin_s and shared.mean() < _IN_A_NULL * flat.mean():
            baseband.warn(
                f"The signal stays weak near {window.time_s[-1]:.4g} s: a bit there may be missing."
            )
        return found, window.handover_s(np.array([each.time_s for each in found]))

    crossings: list[Crossing] = []
    unheard: list[tuple[float, float, NoSignal | str]] = []
    from_s = -math.inf
    for start_s, end_s, result in baseband.decoded(decode):
        if isinstance(result, NoSignal):
            unheard.append((start_s, end_s, result))
            continue
        found, to_s = result
        crossings += [each for each in found if from_s <= each.time_s < to_s]
        from_s = min(to_s, end_s)
    report_unheard(baseband, unheard)
    if baseband.gaps():
        baseband.warn("A crossing in or beside a gap gives no bit, so the bits may not be consecutive.")
    if doubtful := [str(number) for number, each in enumerate(crossings, 1) if each.margin <= 0]:
        baseband.warn(
            f"The bits of crossings {', '.join(doubtful[:20])} can't be trusted: the comparison antenna met a "
            "null while they were taken, or a lead is reversed."
        )

    bits = "".join(str(each.bit) for each in crossings)
    lines = [f"Bits, oldest first: {bits}" if bits else "The carrier is there, but no crossing was passed."]
    lines += [
        f"{number:4d}  {each.time_s:.6f} s  bit {each.bit}  margin {each.margin:.2f}"
        for number, each in enumerate(crossings, 1)
    ]
    values = {"bits": bits, "crossings_s": [each.time_s for each in crossings]}
    return Answer(values, lines, [(each.time_s, str(each.bit)) for each in crossings]), baseband
