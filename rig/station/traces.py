"""Thinning a capture's phasors to what a screen can draw. Nothing here reaches a verdict."""

import itertools
import math

import numpy as np
from numpy.typing import NDArray

from procedures.acquisition.events import Trace
from rig.station.feed import Feed, Point

_LINES_MAX = 6
_BINS = 5  # in each block; a bin keeps its lowest and highest point, so that a null is not thinned away
_QUIET_V, _SOUNDING_V = 1e-3, 3e-3
_SOUNDING_S = 0.01
_NUMBERS = itertools.count()


def frequency(hz: float) -> str:
    return f"{hz / 1e3:.6g} kHz"


class Traces:
    """A point is [time in s, position in mm, each line's level in dBV peak, each line's phase in degrees].

    With three or more tones and no reference, which tone sounds says more than its phase. Each line then
    follows its signal's strongest tone, whose frequency in kHz takes the place of the phase.
    """

    def __init__(self, feed: Feed) -> None:
        self._feed = feed
        self._capture, self._time_s = "", 0.0

    def add(self, trace: Trace) -> None:
        size = np.abs(trace.phasors)
        shown = [n for n, name in enumerate(trace.signals) if name != trace.reference] or [0]
        count, outputs = len(trace.tones_hz), trace.time_s.size
        by_tone = count > 2 and trace.reference is None
        labels = [trace.signals[signal].replace("_", " ") for signal in shown]
        if count > 1 and not by_tone and len(shown) * count <= _LINES_MAX:
            labels = [f"{label}, {frequency(hz)}" for label in labels for hz in trace.tones_hz]
            signals = np.repeat(shown, count)
            tones = np.tile(np.arange(count), len(shown))[:, None].repeat(outputs, axis=1)
        else:
            signals, tones = np.array(shown), size[shown].argmax(axis=1)
        if trace.capture != self._capture or trace.time_s[0] < self._time_s:
            head = {
                "number": next(_NUMBERS),
                "name": trace.capture,
                "lines": labels,
                "reference": trace.reference and trace.reference.replace("_", " "),
                "tones_khz": [hz / 1e3 for hz in trace.tones_hz] if by_tone else None,
            }
            self._feed.publish(trace=head)
        self._capture, self._time_s = trace.capture, float(trace.time_s[-1])
        self._feed.add_points(_points(trace, signals, tones, by_tone=by_tone))

        newest = size[..., trace.time_s >= self._time_s - _SOUNDING_S].mean(axis=2).max(axis=0)
        sounding = newest > max(_SOUNDING_V, 0.1 * newest.max())
        self._feed.publish(
            tones=[
                {"label": frequency(hz), "on": bool(on)}
                for hz, on in zip(trace.tones_hz, sounding, strict=True)
            ]
        )


def _points(
    trace: Trace, signals: NDArray[np.intp], tones: NDArray[np.intp], *, by_tone: bool
) -> list[Point]:
    """Line n is `signals[n]`, at tone `tones[n, output]`."""
    outputs = np.arange(trace.time_s.size)
    phasors = trace.phasors[signals[:, None], tones, outputs].astype(np.complex128)
    depth = np.log(np.abs(phasors) + _QUIET_V).sum(axis=0)
    bins = np.array_split(outputs, min(_BINS, outputs.size))
    kept = sorted({int(each[pick(depth[each])]) for each in bins for pick in (np.argmin, np.argmax)})
    phasors, tones = phasors[:, kept], tones[:, kept]
    level_db = 20 * np.log10(np.maximum(np.abs(phasors), 1e-6))
    audible = np.abs(phasors) > (_SOUNDING_V if by_tone else _QUIET_V)
    if trace.reference in trace.signals:
        reference = trace.phasors[trace.signals.index(trace.reference), tones, kept]
        phasors, audible = phasors * reference.conj(), audible & (np.abs(reference) > _QUIET_V)
    # From -135° to 225°, so that none of 0°, ±90° and 180° sits on the seam.
    phase_deg = ((np.degrees(np.angle(phasors)) + 135) % 360 - 135).round(1)
    second = np.where(audible, np.array(trace.tones_hz)[tones] / 1e3 if by_tone else phase_deg, np.nan)
    place = [trace.time_s[kept].round(4), (trace.position_m[kept] * 1e3).round(1)]
    rows = np.vstack([*place, level_db.round(1), second]).T.tolist()
    return [[value if math.isfinite(value) else None for value in row] for row in rows]
