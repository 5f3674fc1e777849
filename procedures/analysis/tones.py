"""Which of the named tones sounds when."""

import math
from dataclasses import asdict, dataclass, replace

import numpy as np

from instruments.recordings import RecordingError
from instruments.recordings.model import Recording
from procedures.analysis.answer import Answer, Options
from procedures.analysis.baseband import Baseband, Window
from procedures.decoders.errors import NoSignal
from procedures.decoders.tones import Overlap, Segment, find_overlaps, segment_tones

_BANDWIDTH_HZ = 500.0
_MOST_TONES = 64
# In a window with no real tone, a spur this far below the capture's loudest tone would pass for one.
_SHARE_OF_LOUDEST = 0.01


@dataclass(frozen=True)
class _Part:
    segments: list[tuple[Segment, float]]  # each with its level
    overlaps: list[Overlap]


def tones(
    recording: Recording, options: Options, signal: str, named_hz: list[tuple[str, float]], shortest_s: float
) -> tuple[Answer, Baseband]:
    names, tones_hz = [name for name, _ in named_hz], [tone_hz for _, tone_hz in named_hz]
    if len(set(names)) < len(names) or len(set(tones_hz)) < len(names) or len(names) > _MOST_TONES:
        raise RecordingError(f"Give up to {_MOST_TONES} tones, each with a name and a frequency of its own.")
    wanted_hz = max(_BANDWIDTH_HZ, 2.5 / shortest_s)
    baseband = Baseband(recording, [recording.channel(signal)], tones_hz, options, wanted_hz)
    # Each window's run, and the time at which it hands over to the next.
    handovers: list[tuple[int, float]] = []

    def decode(window: Window) -> _Part:
        handovers.append((window.run, window.handover_s(np.empty(0))))
        levels = np.abs(window.phasors[0]).astype(np.float64)
        for name, row in zip(names, levels, strict=True):
            baseband.trace.add(name, window.time_s, row)
        heard, given_v = (window.time_s, levels, names), options.threshold_v
        segments = segment_tones(*heard, thresholds_v=given_v, min_duration_s=shortest_s)
        overlaps = find_overlaps(*heard, thresholds_v=given_v, min_duration_s=shortest_s)
        starts = np.searchsorted(window.time_s, [each.start_s for each in segments])
        peaks = np.maximum.reduceat(levels.max(axis=0), starts)
        return _Part(list(zip(segments, peaks.tolist(), strict=True)), overlaps)

    parts = [part for *_, part in baseband.decoded(decode)]
    heard = [peak for part in parts if isinstance(part, _Part) for each, peak in part.segments if each.tone]
    if not heard:
        baseband.no_answer("none of the tones reaches the threshold")
    least_v = 0 if options.threshold_v else _SHARE_OF_LOUDEST * max(heard)
    segments = _joined(parts, handovers, baseband.runs, least_v)

    overlaps = [each for part in parts if isinstance(part, _Part) for each in part.overlaps]
    if overlaps:
        first = overlaps[0]
        baseband.warn(
            f"Tones sound together, first {' and '.join(first.tones)} from {first.start_s:.4f} to "
            f"{first.end_s:.4f} s. The loudest is listed."
        )
    lines = [f"{each.start_s:10.4f} to {each.end_s:10.4f} s  {each.tone or '(silence)'}" for each in segments]
    events = [(each.end_s, each.tone or "silence") for each in segments]
    return Answer({"segments": [asdict(each) for each in segments]}, lines, events), baseband


def _joined(
    parts: list[_Part | NoSignal],
    handovers: list[tuple[int, float]],
    runs: list[tuple[float, float]],
    least_v: float,
) -> list[Segment]:
    """Segments that cover every run from end to end, and no gap between two."""
    joined: list[Segment] = []
    from_s, last_run = -math.inf, -1
    for part, (run, handover_s) in zip(parts, handovers, strict=True):
        fresh = run != last_run
        from_s, to_s = runs[run][0] if fresh else from_s, min(handover_s, runs[run][1])
        found = part.segments if isinstance(part, _Part) else [(Segment(None, from_s, to_s), 0.0)]
        edges = np.clip([from_s, *(each.start_s for each, _ in found[1:]), to_s], from_s, to_s).tolist()
        for (each, peak), start_s, end_s in zip(found, edges, edges[1:], strict=False):
            if start_s == end_s:
                continue
            tone = each.tone if peak >= least_v else None
            if not fresh and joined[-1].tone == tone:
                joined[-1] = replace(joined[-1], end_s=end_s)
            else:
                joined.append(Segment(tone, start_s, end_s))
            fresh = False
        from_s, last_run = to_s, run
    return joined
