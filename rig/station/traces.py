"""Thinning a capture's phasors to what a screen can draw. Nothing here reaches a verdict."""

import itertools

import numpy as np

from procedures.watcher import Trace
from rig.station.feed import Feed, Point

_LINES_MAX = 6
_BINS = 5  # in each block; a bin keeps its lowest and highest point, so that a null is not thinned away
_QUIET_V = 1e-3
_SOUNDING_S = 0.01
_NUMBERS = itertools.count()


def frequency(hz: float) -> str:
    return f"{hz / 1e3:.6g} kHz"


class Traces:
    """A point is [time in s, position in mm, each line's level in dBV peak, each line's phase in degrees]."""

    def __init__(self, feed: Feed) -> None:
        self._feed = feed
        self._capture, self._time_s = "", 0.0

    def add(self, trace: Trace) -> None:
        shown = [n for n, name in enumerate(trace.signals) if name != trace.reference] or [0]
        tones = range(len(trace.tones_hz))
        every_tone = len(shown) * len(tones) <= _LINES_MAX
        size = np.abs(trace.phasors)
        lines = (
            list(itertools.product(shown, tones))
            if every_tone
            else [(signal, int(size[signal].mean(axis=1).argmax())) for signal in shown]
        )
        if trace.capture != self._capture or trace.time_s[0] < self._time_s:
            labels = [
                trace.signals[signal].replace("_", " ")
                + (f", {frequency(trace.tones_hz[tone])}" if every_tone and len(tones) > 1 else "")
                for signal, tone in lines
            ]
            reference = (trace.reference or "the DAQ's clock").replace("_", " ")
            head = {"number": next(_NUMBERS), "name": trace.capture, "lines": labels, "reference": reference}
            self._feed.publish(trace=head)
        self._capture, self._time_s = trace.capture, float(trace.time_s[-1])
        self._feed.add_points(_points(trace, lines))

        newest = size[..., trace.time_s >= self._time_s - _SOUNDING_S].mean(axis=2).max(axis=0)
        sounding = newest > max(3 * _QUIET_V, 0.1 * newest.max())
        self._feed.publish(
            tones=[
                {"label": frequency(hz), "on": bool(on)}
                for hz, on in zip(trace.tones_hz, sounding, strict=True)
            ]
        )


def _points(trace: Trace, lines: list[tuple[int, int]]) -> list[Point]:
    signals, tones = (list(each) for each in zip(*lines, strict=True))
    phasors = trace.phasors[signals, tones].astype(np.complex128)
    total = np.abs(phasors).sum(axis=0)
    bins = np.array_split(np.arange(total.size), min(_BINS, total.size))
    kept = sorted({int(each[pick(total[each])]) for each in bins for pick in (np.argmin, np.argmax)})
    phasors = phasors[:, kept]
    level_db = 20 * np.log10(np.maximum(np.abs(phasors), 1e-6))
    audible = np.abs(phasors) > _QUIET_V
    if trace.reference in trace.signals:
        reference = trace.phasors[trace.signals.index(trace.reference), tones][:, kept]
        phasors, audible = phasors * reference.conj(), audible & (np.abs(reference) > _QUIET_V)
    # From -135° to 225°, so that none of 0°, ±90° and 180° sits on the seam.
    phase_deg = np.where(audible, (np.degrees(np.angle(phasors)) + 135) % 360 - 135, np.nan)
    rest = np.vstack([trace.position_m[kept] * 1e3, level_db, phase_deg]).round(1)
    rows = np.vstack([trace.time_s[kept].round(4), rest]).T.tolist()
    return [[value if np.isfinite(value) else None for value in row] for row in rows]
