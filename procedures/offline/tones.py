"""Which of the named tones sounds when."""

import math
from dataclasses import asdict, dataclass, replace

import numpy as np

from fixtures.physics.field import Floats
from instruments.recordings import RecordingError
from instruments.recordings.model import Recording
from procedures.decoders.errors import NoSignal
from procedures.decoders.tones import (
    Overlap,
    Segment,
    burst_levels,
    find_overlaps,
    level_noise,
    segment_tones,
)
from procedures.offline.answer import Answer, Options
from procedures.offline.baseband import Baseband, Window

_BANDWIDTH_HZ = 500.0
_MOST_TONES = 64
# In a window with no real tone, a spur this far below the capture's loudest tone would pass for one.
_SHARE_OF_LOUDEST = 0.01
# A silent segment earns a warning if it holds a tone this far above the noise and the spurs.
_FAINT_SIGMAS, _FAINT_SHARE = 10.0, 0.002
_BLOCK_OUTPUTS = 32
# A segment needs about this many cycles of the bandwidth to show.
_BANDWIDTH_X_SEGMENT = 0.5


@dataclass(frozen=True)
class _Part:
    segments: list[tuple[Segment, float]]  # each with its level
    overlaps: list[Overlap]
    in_silence: tuple[float, float, str]  # the level, time and name of the loudest tone listed as silence


def tones(
    recording: Recording, options: Options, signal: str, named_hz: list[tuple[str, float]], shortest_s: float
) -> tuple[Answer, Baseband]:
    names, tones_hz = [name for name, _ in named_hz], [tone_hz for _, tone_hz in named_hz]
    if len(set(names)) < len(names) or len(set(tones_hz)) < len(names) or len(names) > _MOST_TONES:
        raise RecordingError(f"Give up to {_MOST_TONES} tones, each with a name and a frequency of its own.")
    wanted_hz = max(_BANDWIDTH_HZ, 2.5 / shortest_s)
    baseband = Baseband(recording, [recording.channel(signal)], tones_hz, options, wanted_hz)
    if baseband.bandwidth_hz * shortest_s < _BANDWIDTH_X_SEGMENT:
        baseband.warn(
            f"The bandwidth is only {baseband.bandwidth_hz:g} Hz, so a segment under about "
            f"{_BANDWIDTH_X_SEGMENT / baseband.bandwidth_hz:.2g} s can be missed, and a short recording misread."
        )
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
        return _Part(
            list(zip(segments, peaks.tolist(), strict=True)),
            overlaps,
            _in_silence(*heard, segments, shortest_s),
        )

    parts = [part for *_, part in baseband.decoded(decode)]
    heard = [peak for part in parts if isinstance(part, _Part) for each, peak in part.segments if each.tone]
    if not heard:
        baseband.no_answer("none of the tones reaches the threshold")
    least_v = 0 if options.threshold_v else _SHARE_OF_LOUDEST * max(heard)
    segments = _joined(parts, handovers, baseband.runs, least_v)
    faint = [part.in_silence for part in parts if isinstance(part, _Part)]
    faint += [
        (peak, each.start_s, each.tone)
        for part in parts
        if isinstance(part, _Part)
        for each, peak in part.segments
        if each.tone and peak < least_v
    ]
    level, at_s, name = max(faint)
    if not options.threshold_v and level > _FAINT_SHARE * max(heard):
        baseband.warn(
            f"Tone {name} is there at {at_s:.4g} s, but so weak ({level:.2g}) that it is listed as silence. "
            "To count it, give a lower level with --threshold."
        )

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


def _in_silence(
    time_s: Floats, levels: Floats, names: list[str], segments: list[Segment], shortest_s: float
) -> tuple[float, float, str]:
    """The level, time and name of the loudest steady tone or burst that lies in a silent segment."""
    shortest = int(shortest_s / (time_s[1] - time_s[0]))
    size = min(max(_BLOCK_OUTPUTS, shortest), len(time_s))
    silent = np.array([each.tone is None for each in segments])
    silent = silent[np.searchsorted([each.start_s for each in segments], time_s, side="right") - 1]
    least = (levels * silent)[:, : len(time_s) // size * size].reshape(len(names), -1, size).min(axis=2)
    least *= least > _FAINT_SIGMAS * level_noise(levels)[:, None]
    faint = burst_levels(levels, shortest) * silent
    starts = faint[:, : least.shape[1] * size : size]
    np.maximum(starts, least, out=starts)
    tone, output = np.unravel_index(faint.argmax(), faint.shape)
    return float(faint[tone, output]), float(time_s[output]), names[tone]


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
