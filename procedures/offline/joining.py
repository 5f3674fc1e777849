"""One list of reversals from the overlapping windows of a long recording."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from procedures.decoders.errors import NoSignal
from procedures.decoders.reversals import Reversals, find_reversals
from procedures.offline.baseband import Baseband, Window
from procedures.offline.quality_warnings import Scrutiny, report_doubts, scrutinise

Phasors = NDArray[np.complex128]

# A window counts if it reaches this share of the strongest.
_SHARE_IN_PHASE, _SHARE_IN_QUADRATURE = 0.03, 0.35
_HEARD = 0.25
_HEARD_BLOCKS = 512


@dataclass(frozen=True)
class _Part:
    found: Reversals
    run: int
    handover_s: float
    heard_s: tuple[float, float]  # when the carrier is first and last near its plateau
    scrutiny: Scrutiny


@dataclass(frozen=True)
class Joined:
    """`breaks_s` are the times, gaps and losses of carrier, at which reversals may have been missed."""

    found: Reversals
    breaks_s: list[float]


def join_reversals(baseband: Baseband, refer: Callable[[Window], Phasors], absolute: bool) -> Joined:
    """`refer` gives a window's phase-referenced signal. It is `absolute` if its sign holds between windows."""
    shown_axis: list[float] = []

    def decode(window: Window) -> _Part:
        signal = refer(window)
        found = find_reversals(window.time_s, signal, threshold_v=baseband.options.threshold_v)
        in_phase = (signal * np.exp(-1j * found.axis_rad)).real
        shown_axis.append(found.axis_rad)
        sign = math.copysign(1, math.cos(found.axis_rad - shown_axis[0]))
        baseband.trace.add("in phase", window.time_s, sign * in_phase)
        size = max(1, len(in_phase) // _HEARD_BLOCKS)
        levels = np.abs(in_phase[: len(in_phase) // size * size].reshape(-1, size).mean(axis=1))
        heard_s = window.time_s[size * np.flatnonzero(levels >= _HEARD * min(found.plateau_v, levels.max()))]
        scrutiny = scrutinise(window.time_s, signal, found)
        return _Part(found, window.run, window.handover_s(found.times_s), (heard_s[0], heard_s[-1]), scrutiny)

    results = baseband.decoded(decode)
    strongest = max(
        (part for *_, part in results if isinstance(part, _Part)), key=lambda p: p.found.plateau_v
    )
    automatic = baseband.options.threshold_v is None
    events: list[tuple[float, float]] = []
    breaks_s: list[float] = []
    scrutinies: list[Scrutiny] = []
    previous, polarity, unheard = None, 0j, []
    for start_s, end_s, part in results:
        if isinstance(part, NoSignal) or (automatic and _is_faint(part.found, strongest.found, absolute)):
            unheard.append(
                (start_s, end_s, part if isinstance(part, NoSignal) else "the carrier is very weak")
            )
            continue
        seamless = previous is not None and previous.run == part.run and previous.handover_s > start_s
        from_s = previous.handover_s if previous and seamless else -math.inf
        first, stop = np.searchsorted(part.found.times_s, [from_s, part.handover_s])
        axis = np.exp(1j * part.found.axis_rad)
        if previous is not None:
            low_s, high_s = sorted((previous.heard_s[1], part.heard_s[0]))
            if not seamless:
                breaks_s.append(start_s)
            if absolute and (polarity * np.conj(axis) * (-1) ** first).real < 0:
                if previous.run == part.run:
                    events.append(((low_s + high_s) / 2, (high_s - low_s) / math.sqrt(12)))
                outcome = (
                    "is listed at the middle"
                    if previous.run == part.run
                    else "fell in a gap and is not listed"
                )
                baseband.warn(
                    f"A reversal between {low_s:.6g} and {high_s:.6g} s can't be timed: it {outcome}."
                )
        events += zip(part.found.times_s[first:stop], part.found.uncertainties_s[first:stop], strict=True)
        scrutinies.append(part.scrutiny.within(from_s, part.handover_s))
        previous, polarity = part, axis * (-1) ** stop
    report_unheard(baseband, unheard)

    times_s, uncertainties_s = np.array(sorted(events)).reshape(-1, 2).T
    for doubt in report_doubts(baseband, scrutinies):
        breaks_s.append((doubt.start_s + doubt.end_s) / 2)
        # The edge of a dropout looks like a sharp null, but the true one may be anywhere within it.
        length_s = doubt.end_s - doubt.start_s
        within = np.abs(times_s - breaks_s[-1]) <= length_s / 2
        off_s = np.hypot(times_s[within] - breaks_s[-1], length_s / math.sqrt(12))
        uncertainties_s[within] = np.maximum(uncertainties_s[within], off_s)
    directions = np.where(np.arange(len(times_s)) % 2, 1, -1)
    found = replace(strongest.found, times_s=times_s, uncertainties_s=uncertainties_s, directions=directions)
    return Joined(found, sorted(breaks_s))


def _is_faint(found: Reversals, strongest: Reversals, absolute: bool) -> bool:
    """Whether a window is off the line, or at rest on a crossing, where only leakage in quadrature is left."""
    in_quadrature = absolute and abs(math.cos(found.axis_rad - strongest.axis_rad)) < math.sqrt(0.5)
    return (
        found.plateau_v < (_SHARE_IN_QUADRATURE if in_quadrature else _SHARE_IN_PHASE) * strongest.plateau_v
    )


def report_unheard(baseband: Baseband, windows: list[tuple[float, float, NoSignal | str]]) -> None:
    spans: list[tuple[float, float, NoSignal | str]] = []
    for start_s, end_s, reason in windows:
        if spans and start_s <= spans[-1][1]:
            start_s, _, reason = spans.pop()
        spans.append((start_s, end_s, reason))
    for start_s, end_s, reason in spans[:5]:
        baseband.warn(f"Nothing was decoded from about {start_s:.4g} to {end_s:.4g} s: {reason}.")
    if len(spans) > 5:
        baseband.warn(f"Nothing was decoded in {len(spans) - 5} later stretches.")
