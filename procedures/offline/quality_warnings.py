"""What a list of reversals leaves unexplained in its signal, so that no wrong answer is a silent one."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fixtures.physics.field import Floats
from procedures.decoders.reversals import Reversals
from procedures.offline.baseband import Baseband

# Outputs are averaged until the plateau is this many times their noise.
_PLATEAU_SIGMAS = 30.0
_SURE_SIGMAS, _LOST_SIGMAS = 8.0, 2.0
# Of the stretch that is not sure, a plain null leaves only a quarter lost.
_LOST_SHARE = 0.6
# Anything shorter may be a click.
_LEAST_BLOCK_OUTPUTS, _LEAST_BLOCKS = 8, 3
_SPECTRUM_POINTS, _SPECTRUM_PIECES = 4096, 8
_NEAREST_BINS = 5
# A foreign carrier of this share of the plateau can move a null by about 0.1 mm.
_FOREIGN_SHARE = 0.01
_MOST_LISTED = 5


@dataclass(frozen=True)
class Doubt:
    """A stretch that does not show the sign it should. It `reverses` if it clearly shows the other."""

    start_s: float
    end_s: float
    reverses: bool


@dataclass(frozen=True)
class Scrutiny:
    """`sure_s` is when the sign is first and last beyond doubt."""

    doubts: list[Doubt]
    sure_s: tuple[float, float]
    foreign_hz: float | None

    def within(self, from_s: float, to_s: float) -> "Scrutiny":
        kept = [each for each in self.doubts if each.end_s > from_s and each.start_s < to_s]
        return Scrutiny(kept, self.sure_s, self.foreign_hz)


def scrutinise(time_s: Floats, signal: NDArray[np.complex128], found: Reversals) -> Scrutiny:
    wanted = math.ceil((_PLATEAU_SIGMAS * found.noise_v / found.plateau_v) ** 2)
    size = min(max(_LEAST_BLOCK_OUTPUTS, wanted), len(signal))
    means = signal[: len(signal) // size * size].reshape(-1, size).mean(axis=1)
    edges_s = time_s[np.minimum(size * np.arange(len(means) + 1), len(time_s) - 1)]
    passed = np.searchsorted(found.times_s, edges_s)
    sigmas = (
        (means * np.exp(-1j * found.axis_rad)).real * (-1) ** passed[:-1] * math.sqrt(size) / found.noise_v
    )
    sure = sigmas > _SURE_SIGMAS

    doubts = []
    for first, stop in np.flatnonzero(np.diff(sure, prepend=True, append=True)).reshape(-1, 2):
        stretch = sigmas[first:stop]
        before, after = max(first - 1, 0), min(stop + 1, len(means))
        holds_reversal = passed[before] != passed[after]
        least = max(2 * _LEAST_BLOCKS, _LOST_SHARE * len(stretch)) if holds_reversal else _LEAST_BLOCKS
        if np.count_nonzero(stretch < _LOST_SIGMAS) >= least:
            doubts.append(Doubt(float(edges_s[before]), float(edges_s[after]), _reverses(stretch)))
    ends_s = edges_s[1:][sure]
    sure_s = (float(ends_s[0]), float(ends_s[-1])) if len(ends_s) else (math.inf, -math.inf)
    return Scrutiny(doubts, sure_s, _foreign_hz(time_s, signal, found))


def _reverses(sigmas: Floats) -> bool:
    """Whether the sign is clearly wrong for a while, at any scale."""
    # Clipped so that a click, which is too short, cannot reach the threshold.
    sigmas = np.maximum(sigmas, -_SURE_SIGMAS / 2)
    while len(sigmas) > 1:
        sigmas = (sigmas[:-1:2] + sigmas[1::2]) / math.sqrt(2)
        if sigmas.min() < -_SURE_SIGMAS:
            return True
    return False


def _foreign_hz(time_s: Floats, signal: NDArray[np.complex128], found: Reversals) -> float | None:
    """How far off the strongest foreign carrier is. Reversals, fades and modulation have a mirror image."""
    points = min(_SPECTRUM_POINTS, len(signal))
    window = np.blackman(points)
    starts = np.linspace(0, len(signal) - points, min(_SPECTRUM_PIECES, 2 * len(signal) // points - 1))
    pieces = np.array([signal[start : start + points] for start in starts.astype(int)])
    power = np.mean(np.abs(np.fft.fft(pieces * window / window.sum())) ** 2, axis=0)
    mirrored = np.max([np.roll(power[::-1], shift) for shift in range(-1, 4)], axis=0)
    noise = 2 * found.noise_v**2 * np.sum(window**2) / window.sum() ** 2
    bins = np.fft.fftfreq(points, 1 / points)
    foreign = power > np.maximum(10 * mirrored, max(30 * noise, (_FOREIGN_SHARE * found.plateau_v) ** 2))
    foreign &= np.abs(bins) >= _NEAREST_BINS
    if not foreign.any():
        return None
    return float(abs(bins[np.argmax(power * foreign)]) / (points * (time_s[1] - time_s[0])))


def report_doubts(baseband: Baseband, scrutinies: list[Scrutiny]) -> list[Doubt]:
    """Warn of what matters, and give those stretches. A recording may begin and end idle."""
    if offsets_hz := [each.foreign_hz for each in scrutinies if each.foreign_hz]:
        baseband.warn(
            f"Another carrier lies about {min(offsets_hz):.0f} Hz from this one, and can move a crossing by "
            f"more than its uncertainty. If the pass is slow enough, try --bandwidth {min(offsets_hz) / 4:.3g}."
        )
    first_s = min((each.sure_s[0] for each in scrutinies), default=0)
    last_s = max((each.sure_s[1] for each in scrutinies), default=0)
    automatic = baseband.options.threshold_v is None
    spans: list[Doubt] = []
    for doubt in sorted((one for each in scrutinies for one in each.doubts), key=lambda one: one.start_s):
        if (first_s < doubt.end_s <= last_s) or (automatic and doubt.reverses):
            if spans and doubt.start_s <= (last := spans[-1]).end_s:
                spans[-1] = Doubt(last.start_s, max(last.end_s, doubt.end_s), last.reverses or doubt.reverses)
            else:
                spans.append(doubt)
    for span in spans[:_MOST_LISTED]:
        what = (
            "the phase is reversed, but too weakly to count (a deep fade, or the fringe beyond a line's end)"
            if span.reverses
            else "the carrier is lost, or the vehicle stands on a crossing"
        )
        baseband.warn(
            f"From {span.start_s:.4g} to {span.end_s:.4g} s {what}: crossings there may be missing."
        )
    if len(spans) > _MOST_LISTED:
        baseband.warn(f"Crossings may be missing in {len(spans) - _MOST_LISTED} later stretches too.")
    return spans
