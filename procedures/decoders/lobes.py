"""The stretches of a phase-referenced signal over which its sign is beyond doubt.

Nothing here knows the speed. Each output is judged at the finest of the scales 1, 2, 4... outputs at which
the signal stands clear of the noise, so a fast strong pass and a slow weak one need no setting.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from procedures.decoders.errors import NoSignal
from reports.phrases import say

_SURE_SIGMAS = 7.0
_LUCK_SIGMAS = 3.0
# Anything shorter is the demodulator's response to a click.
_SHORTEST_LOBE_OUTPUTS = 5
# A lobe counts if it reaches these shares of the last lobe that counted, and of the strongest.
_SHARE_OF_NEIGHBOUR = 0.2
_SHARE_OF_STRONGEST = 0.03
_LEAST_COHERENCE = 0.6
_UNSTEADY = say("the phase is not steady: there is no carrier, or it is not locked to its reference")


@dataclass(frozen=True)
class Lobe:
    """Outputs ``start`` to ``stop`` share a sign. ``peak_v`` has that sign, and lies at output ``top``."""

    start: int
    stop: int
    top: int
    peak_v: float


def clear_of_noise(phasors: NDArray[np.complex128], density: float, finest: int) -> NDArray[np.complex128]:
    """The phasors, each averaged just enough to stand clear of the noise, or 0 where no averaging is enough.

    Blocks of `finest` outputs are tried first, and then double. Each mean is shrunk by as much as noise might
    have added, so that peaks are not overstated.
    """
    scales = []
    means, size = phasors, 1
    claimed = np.zeros(len(means), dtype=bool)
    while True:
        sigma = np.sqrt(density / size)
        magnitude = np.abs(means)
        sure = (magnitude > _SURE_SIGMAS * sigma) & ~claimed & (size >= finest)
        scales.append((sure, means[sure] * (1 - _LUCK_SIGMAS * sigma / magnitude[sure])))
        claimed |= sure
        if len(means) < 4 or claimed.all():
            break
        even = len(means) // 2 * 2
        means, size = (means[0:even:2] + means[1:even:2]) / 2, 2 * size
        claimed = claimed[0:even:2] | claimed[1:even:2]
    painted = np.zeros(0, dtype=np.complex128)
    for sure, values in reversed(scales):
        finer = np.zeros(len(sure), dtype=np.complex128)
        finer[: 2 * len(painted)] = np.repeat(painted, 2)
        finer[sure] = values
        painted = finer
    return painted


def find_axis(clear: NDArray[np.complex128]) -> float:
    """The angle, modulo 180°, of the line along which the signal swings."""
    magnitude = np.abs(clear)
    # The loudest few outputs may be a click.
    rank = len(clear) - 4 * _SHORTEST_LOBE_OUTPUTS
    level = np.partition(magnitude, rank)[rank]
    if level == 0:
        raise NoSignal(say("no carrier stands above the noise"))
    chosen = magnitude >= level / 2
    loud = clear[chosen] * np.minimum(1, level / magnitude[chosen])
    axis = float(np.angle(np.sum(loud**2))) / 2
    positive = (loud * np.exp(-1j * axis)).real > 0
    if min(positive.sum(), (~positive).sum()) >= 4 * _SHORTEST_LOBE_OUTPUTS:
        # Leakage is common to both polarities, so the chord between them is free of it.
        axis = float(np.angle(loud[positive].mean() - loud[~positive].mean()))
    turned = loud * np.exp(-1j * axis)
    in_phase, wander = np.mean(turned.real**2), np.var(turned.imag)
    if in_phase - wander < _LEAST_COHERENCE * (in_phase + wander):
        raise NoSignal(_UNSTEADY)
    return axis


def check_null(quadrature: NDArray[np.float64], before: Lobe, at: int, after: Lobe) -> None:
    """Raise NoSignal if the sign changed because the phase swung round the null instead of through it."""
    leakage = min(abs(quadrature[before.top]), abs(quadrature[after.top]))
    nearby = quadrature[max(0, at - _SHORTEST_LOBE_OUTPUTS) : at + _SHORTEST_LOBE_OUTPUTS]
    if abs(np.median(nearby)) - leakage > 0.5 * max(abs(before.peak_v), abs(after.peak_v)):
        raise NoSignal(_UNSTEADY)


def find_lobes(in_phase: NDArray[np.float64]) -> list[Lobe]:
    """The runs of one sign in a signal that is 0 wherever it is in doubt."""
    where = np.flatnonzero(in_phase)
    if not len(where):
        return []
    values = in_phase[where]
    edges = np.concatenate(([0], np.flatnonzero(np.diff(values > 0)) + 1, [len(values)]))
    long_enough = np.diff(edges) >= _SHORTEST_LOBE_OUTPUTS
    lobes = []
    for first, last in zip(edges[:-1][long_enough], edges[1:][long_enough], strict=True):
        magnitude = np.abs(values[first:last])
        rank = len(magnitude) - _SHORTEST_LOBE_OUTPUTS
        top = first + np.argpartition(magnitude, rank)[rank]
        lobes.append(Lobe(int(where[first]), int(where[last - 1]) + 1, int(where[top]), float(values[top])))
    return lobes


def strong_lobes(lobes: list[Lobe], threshold_v: float | None) -> list[Lobe]:
    """Drop the lobes left by dithering on a crossing, by ringing, and by the fringe beyond a line's end.

    Walking outwards from the strongest lobe lets the level drift a long way, a step at a time.
    """
    peaks = [abs(lobe.peak_v) for lobe in lobes]
    if threshold_v is not None or not lobes:
        return [lobe for lobe in lobes if abs(lobe.peak_v) >= (threshold_v or 0)]
    strongest = int(np.argmax(peaks))
    kept = {strongest}
    for outwards in (range(strongest + 1, len(lobes)), range(strongest - 1, -1, -1)):
        level = peaks[strongest]
        for index in outwards:
            if peaks[index] >= max(_SHARE_OF_NEIGHBOUR * level, _SHARE_OF_STRONGEST * peaks[strongest]):
                kept.add(index)
                level = peaks[index]
    return [lobes[index] for index in sorted(kept)]
