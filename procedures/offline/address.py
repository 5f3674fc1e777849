"""The address bit at each crossing, from three antennas."""

import math
from contextlib import suppress

import numpy as np

from instruments.recordings.model import Recording
from procedures.decoders.address import Crossing, read_crossings
from procedures.decoders.errors import NoSignal
from procedures.decoders.phase_tracking import track_phase
from procedures.decoders.reversals import find_reversals
from procedures.offline.answer import Answer, Options
from procedures.offline.baseband import Baseband, Window
from procedures.offline.crossings import CROSSING_BANDWIDTH_HZ
from procedures.offline.joining import report_unheard
from procedures.offline.quality_warnings import Scrutiny, report_doubts, scrutinise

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

    def decode(window: Window) -> tuple[list[Crossing], float, list[Scrutiny]]:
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
        handover_s = window.handover_s(np.array([each.time_s for each in found]))
        return found, handover_s, _scrutinies(window, [0, 1] if variant == "flat" else [1])

    crossings: list[Crossing] = []
    unheard: list[tuple[float, float, NoSignal | str]] = []
    scrutinies: list[Scrutiny] = []
    from_s = -math.inf
    for start_s, end_s, result in baseband.decoded(decode):
        if isinstance(result, NoSignal):
            unheard.append((start_s, end_s, result))
            continue
        found, to_s, looked = result
        scrutinies += [each.within(from_s, to_s) for each in looked]
        crossings += [each for each in found if from_s <= each.time_s < to_s]
        from_s = min(to_s, end_s)
    report_unheard(baseband, unheard)
    report_doubts(baseband, scrutinies)
    _check_direction(baseband, crossings)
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


def _scrutinies(window: Window, flat_antennas: list[int]) -> list[Scrutiny]:
    antennas = window.phasors[:, 0].astype(np.complex128)
    doubled = track_phase(np.sum(antennas**2, axis=0))
    scrutinies = []
    if doubled is not None:
        for signal in antennas[flat_antennas] * np.exp(-0.5j * np.unwrap(np.angle(doubled))):
            with suppress(NoSignal):
                scrutinies.append(scrutinise(window.time_s, signal, find_reversals(window.time_s, signal)))
    return scrutinies


def _check_direction(baseband: Baseband, crossings: list[Crossing]) -> None:
    """A pass in reverse, or a reversed comparison antenna, gives wrong bits with a full margin."""
    if any(each.opens_s < each.time_s == each.closes_s for each in crossings):
        baseband.warn(
            "The auxiliary antenna met crossings before the reference did. That is right if it is mounted "
            "ahead. If not, the vehicle ran in reverse, and those bits are inverted and in the opposite order."
        )
        return
    # Where the bit changes, the 1 should begin the shorter interval.
    changes = np.diff([each.bit for each in crossings[:-1]])
    agreement = changes * -np.diff([each.time_s for each in crossings], 2)
    if np.count_nonzero(agreement < 0) > np.count_nonzero(agreement > 0):
        baseband.warn(
            "The 1s mostly begin the longer intervals, not the shorter. Unless the speed changed that much, a "
            "lead is reversed, the channels are mixed up, or the vehicle ran in reverse."
        )
