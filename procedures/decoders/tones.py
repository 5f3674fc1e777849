"""Which tone sounds when, on a three-wire line (JPS6119186B2)."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike, NDArray

from procedures.decoders.errors import NoSignal
from procedures.decoders.noise import as_phasors, level_noise_density
from reports.phrases import say

# A sounding tone stops when it falls to this share of its threshold.
_RELEASE = 0.8
# A threshold taken from the capture is this share of the tone's own highest sustained level...
_SHARE_OF_LEVEL = 0.15
# ...but clear of the noise, and of the spurs that the loudest tone leaves in other channels.
_NOISE_SIGMAS = 4.0
_SHARE_OF_LOUDEST = 0.01
# A level is sustained if it is the median of a block of at least this many outputs.
_BLOCK_OUTPUTS = 32
# A shorter burst counts too, if it holds for at least this many outputs, this far above the noise.
_BURST_OUTPUTS, _BURST_SIGMAS = 3, 10.0
# Switching a tone on or off splatters into the other channels for this many outputs on each side of the
# edge, at up to this share of its level.
_SPLATTER_OUTPUTS, _SPLATTER_SHARE = 4, 0.3
# The lower quartile of the magnitude of complex noise, whose components each have σ = 1: √(−2 ln 0.75).
_RAYLEIGH_QUARTILE = 0.7585


@dataclass(frozen=True)
class Segment:
    """A stretch in which one tone leads, or in which none sounds (``tone`` is None)."""

    tone: str | None
    start_s: float
    end_s: float


@dataclass(frozen=True)
class Overlap:
    """A stretch in which several tones sound at once."""

    tones: tuple[str, ...]
    start_s: float
    end_s: float


def segment_tones(
    time_s: ArrayLike,
    levels: ArrayLike,
    names: Sequence[str],
    *,
    thresholds_v: ArrayLike | None = None,
    min_duration_s: float = 0.005,
) -> list[Segment]:
    """Divide the whole capture among the tones and silence.

    ``levels`` is [tone, output], as magnitudes or phasors. ``thresholds_v`` is one level, or one for each
    tone; without it they come from the capture, and NoSignal is raised if no tone ever sounds. Where several
    sound the loudest leads, or the one furthest above its given threshold: ``find_overlaps`` shows the
    others. A stretch shorter than ``min_duration_s`` is shared between its neighbours.
    """
    times, strengths, shortest = _strengths(time_s, levels, names, thresholds_v, min_duration_s)
    leader = np.where(strengths.any(axis=0), strengths.argmax(axis=0), -1)
    runs = _runs(leader)
    lasting = [run for run in runs if run[1] - run[0] >= shortest]
    starts: list[tuple[int, int]] = []
    previous_stop = 0
    for start, stop in lasting or [max(runs, key=lambda run: run[1] - run[0])]:
        if not starts or starts[-1][0] != leader[start]:
            starts.append((int(leader[start]), (previous_stop + start) // 2 if starts else 0))
        previous_stop = stop
    ends = [start for _, start in starts[1:]] + [len(times) - 1]
    return [
        Segment(names[tone] if tone >= 0 else None, float(times[start]), float(times[end]))
        for (tone, start), end in zip(starts, ends, strict=True)
    ]


def find_overlaps(
    time_s: ArrayLike,
    levels: ArrayLike,
    names: Sequence[str],
    *,
    thresholds_v: ArrayLike | None = None,
    min_duration_s: float = 0.005,
) -> list[Overlap]:
    """The lasting stretches with two or more tones. The arguments are those of ``segment_tones``."""
    times, strengths, shortest = _strengths(time_s, levels, names, thresholds_v, min_duration_s)
    if thresholds_v is None:
        shortest = max(shortest, _SPLATTER_OUTPUTS + 1)
    several = np.count_nonzero(strengths, axis=0) > 1
    return [
        Overlap(
            tuple(name for name, heard in zip(names, strengths[:, start:stop], strict=True) if heard.any()),
            float(times[start]),
            float(times[min(stop, len(times) - 1)]),
        )
        for start, stop in _runs(several)
        if several[start] and stop - start >= shortest
    ]


def _strengths(
    time_s: ArrayLike,
    levels: ArrayLike,
    names: Sequence[str],
    thresholds_v: ArrayLike | None,
    min_duration_s: float,
) -> tuple[NDArray[np.float64], NDArray[np.float64], int]:
    """Check the arguments, and return the times, the tones' strengths, and `min_duration_s` in outputs.

    The strengths are [tone, output]. The strongest tone leads, and a silent one has 0.
    """
    times = np.asarray(time_s, dtype=np.float64)
    rows = np.asarray(levels)
    if rows.ndim != 2 or len(rows) != len(names) or not len(names):
        raise ValueError(f"expected a row of levels for each of {len(names)} tones, not shape {rows.shape}")
    if not 0 <= min_duration_s < np.inf:
        raise ValueError(f"min_duration_s must be 0 or more, not {min_duration_s}")
    magnitudes = np.array([np.abs(as_phasors(row, len(times))) for row in rows])
    if not times[-1] > times[0]:
        raise ValueError("time_s must increase")
    shortest = int(np.clip(min_duration_s * (len(times) - 1) / (times[-1] - times[0]), 1, len(times)))

    if thresholds_v is None:
        thresholds = _choose_thresholds(magnitudes, shortest)
    else:
        thresholds = np.asarray(thresholds_v, dtype=np.float64).reshape(-1)
        if len(thresholds) not in (1, len(names)) or not (np.isfinite(thresholds) & (thresholds > 0)).all():
            raise ValueError("thresholds_v must be one positive level, or one for each tone")
    smoothed = np.array([_smoothed(row, shortest // 4) for row in magnitudes])
    strengths = smoothed / thresholds[:, None]
    outputs = np.arange(len(times))
    for row in strengths:
        last_decided = np.maximum.accumulate(np.where((row >= 1) | (row < _RELEASE), outputs, 0))
        row *= row[last_decided] >= 1
    if thresholds_v is not None:
        return times, strengths, shortest
    if not strengths.any():
        raise NoSignal(say("none of the tones stands above the noise"))
    return times, np.where(strengths > 0, smoothed, 0), shortest


def level_noise(magnitudes: NDArray[np.float64]) -> NDArray[np.float64]:
    """Each tone's noise as a standard deviation, from levels [tone, output].

    A level's fluctuation overstates the noise of a tone that is keyed quickly, and its lower quartile that of
    a tone that hardly stops. The lesser of the two is used.
    """
    fluctuation = np.sqrt([level_noise_density(row) for row in magnitudes])
    # Digital silence says nothing about the noise that comes with a signal.
    quartiles = [np.quantile(row[row > 0], 0.25) if row.any() else 0.0 for row in magnitudes]
    noise: NDArray[np.float64] = np.minimum(fluctuation, np.array(quartiles) / _RAYLEIGH_QUARTILE)
    return noise


def burst_levels(magnitudes: NDArray[np.float64], shortest: int) -> NDArray[np.float64]:
    """The level that each tone holds for about `shortest` outputs round each output, as [tone, output].

    The result is 0 where that level could be noise, or the splatter of a louder tone's edge.
    """
    from scipy.ndimage import maximum_filter1d, minimum_filter1d

    span = int(np.clip(3 * shortest // 4, _BURST_OUTPUTS, _BLOCK_OUTPUTS))
    held: NDArray[np.float64] = minimum_filter1d(magnitudes, span, axis=1, mode="constant")
    nearby = maximum_filter1d(magnitudes.max(axis=0), span + 2 * _SPLATTER_OUTPUTS)
    held[(held < _SPLATTER_SHARE * nearby) | (held < _BURST_SIGMAS * level_noise(magnitudes)[:, None])] = 0
    return held


def _choose_thresholds(magnitudes: NDArray[np.float64], shortest: int) -> NDArray[np.float64]:
    """Each tone's threshold, which is infinite for a tone that never sounds."""
    size = min(max(shortest, _BLOCK_OUTPUTS), magnitudes.shape[1])
    blocks = magnitudes[:, : magnitudes.shape[1] // size * size].reshape(len(magnitudes), -1, size)
    bursts = burst_levels(magnitudes, shortest).max(axis=1)
    if shortest <= 2 * _SPLATTER_OUTPUTS:
        # So brief a burst can be told from the splatter of a tone that was not named only by its size.
        bursts[bursts < _SHARE_OF_LEVEL * bursts.max()] = 0
    sustained = np.maximum(np.median(blocks, axis=2).max(axis=1), bursts)
    floor = np.maximum(_NOISE_SIGMAS * level_noise(magnitudes), _SHARE_OF_LOUDEST * sustained.max())
    return np.where(sustained > 1.25 * floor, np.maximum(_SHARE_OF_LEVEL * sustained, floor), np.inf)


def _smoothed(row: NDArray[np.float64], reach: int) -> NDArray[np.float64]:
    sums: NDArray[np.float64] = np.concatenate(([0], np.cumsum(np.pad(row, reach, mode="reflect"))))
    size = 2 * reach + 1
    return (sums[size:] - sums[:-size]) / size


def _runs(labels: NDArray[np.generic]) -> list[tuple[int, int]]:
    edges = [0, *(np.flatnonzero(labels[1:] != labels[:-1]) + 1).tolist(), len(labels)]
    return list(pairwise(edges))
