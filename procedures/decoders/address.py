"""One bit at each crossing from three antennas, and the register that the bits fill (JPS6243143B2).

A bit is 1 if the interval ahead of its crossing is short. The antennas are compared with each other, so their
common phase may drift, and speed plays no part.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from procedures.decoders.errors import NoSignal
from procedures.decoders.noise import as_phasors, noise_density
from procedures.decoders.phase_tracking import track_phase
from procedures.decoders.reversals import Reversals, find_reversals
from reports.phrases import say

Floats = NDArray[np.float64]
Phasors = NDArray[np.complex128]

_NAMES = say("reference"), say("auxiliary"), say("comparison")
_NOISE_SHARE = 0.02  # of an antenna's greatest level, after smoothing
_LEAST_SIGMAS = 10.0
_PEAK_RATIO = 2.0  # of an upright reference to the flat auxiliary, on a crossing
_SHARE_OF_STRONGEST = 0.1
_NULL_SHARE = 0.5


@dataclass(frozen=True)
class Crossing:
    """The reference antenna was over a crossing at `time_s`; the bit was taken from `opens_s` to `closes_s`.

    `margin` is the comparison antenna's least distance from giving the other bit. It is 1 at best, and 0 or
    less if that antenna reached a null of its own: then the bit cannot be trusted. `margin_step` is
    how much it changes from one output to the next.
    """

    time_s: float
    uncertainty_s: float
    bit: int
    opens_s: float
    closes_s: float
    margin: float
    margin_uncertainty: float
    margin_step: float = 0.0


@dataclass(frozen=True)
class _Window:
    time_s: float
    uncertainty_s: float
    opens_s: float
    closes_s: float
    ahead: complex  # has the phase of the interval that follows the crossing


def read_crossings(
    time_s: ArrayLike,
    reference: ArrayLike,
    auxiliary: ArrayLike,
    comparison: ArrayLike,
    *,
    upright: bool = False,
    level_only: bool = False,
) -> list[Crossing]:
    """Every crossing that the reference antenna passed, oldest first.

    With flat antennas the auxiliary may trail the reference or lead it. An `upright` reference has the
    auxiliary beneath it, and is wound to be in phase with the interval ahead. `level_only` is for an upright
    reference with the comparison antenna one short interval ahead. Raises NoSignal if an antenna has no carrier.
    """
    times = np.asarray(time_s, dtype=np.float64)
    signals = [as_phasors(one, len(times)) for one in (reference, auxiliary, comparison)]
    # Squaring hides the reversals, and the antennas are never all in a null together.
    doubled = track_phase(signals[0] ** 2 + signals[1] ** 2 + signals[2] ** 2)
    if doubled is None:
        raise NoSignal(say("no carrier stands above the noise"))
    turn = np.exp(-0.5j * np.unwrap(np.angle(doubled)))
    signals = [signal * turn for signal in signals]
    (ref, ref_noise), (aux, aux_noise), (compared, noise) = map(_smoothed, signals, _NAMES)
    if upright or level_only:
        windows = list(_level_windows(times, ref, aux, float(np.hypot(ref_noise, aux_noise))))
    else:
        windows = list(_phase_windows(times, *(find_reversals(times, signal) for signal in signals[:2])))

    fences = np.searchsorted(times, [times[0], *(window.time_s for window in windows), times[-1]])
    crossings = []
    for window, before, at, after in zip(windows, fences, fences[1:], fences[2:], strict=False):
        plateau_v = np.abs(compared[before : after + 1]).max()
        if level_only:
            scale_v = _NULL_SHARE * plateau_v
            first, lean = at, np.abs(compared[at : at + 1]) / scale_v - 1
        else:
            first, last = np.searchsorted(times, [window.opens_s, window.closes_s])
            scale_v = plateau_v
            lean = (compared[first : last + 1] * np.conj(window.ahead)).real / scale_v
        bit = bool(lean.mean() < 0)
        margin = float(np.min(-lean if bit else lean))
        timing = (window.time_s, window.uncertainty_s)
        least = first + int(np.argmin(-lean if bit else lean))
        step = float(np.abs(np.diff(compared[max(least - 1, 0) : least + 2])).max() / scale_v)
        crossings.append(
            Crossing(*timing, int(bit), window.opens_s, window.closes_s, margin, float(noise / scale_v), step)
        )
    return crossings


def registers(bits: Iterable[int], stages: int) -> list[str]:
    """A shift register after each bit, newest first. It starts as plain track leaves it: all zeros."""
    held, history = "0" * stages, []
    for bit in bits:
        held = f"{bit:d}{held[:-1]}"
        history.append(held)
    return history


def _smoothed(signal: Phasors, name: str) -> tuple[Phasors, float]:
    """The signal averaged no more than its noise demands, and the noise left in one component."""
    density = noise_density(signal)
    sums = np.concatenate([[0], np.cumsum(signal)])
    outputs, reach = np.arange(len(signal)), 1
    while True:
        first, last = np.maximum(outputs - reach, 0), np.minimum(outputs + reach + 1, len(signal))
        mean = (sums[last] - sums[first]) / (last - first)
        noise_v, level_v = float(np.sqrt(density / (2 * reach + 1))), np.abs(mean).max()
        if noise_v <= _NOISE_SHARE * level_v or reach > len(signal) / 400:
            break
        reach *= 2
    if level_v <= _LEAST_SIGMAS * noise_v:
        raise NoSignal(say("the {name} antenna has no carrier", name=name))
    return mean, noise_v


def _phase_windows(times: Floats, reference: Reversals, auxiliary: Reversals) -> Iterator[_Window]:
    """The windows in which a bit is read, for flat antennas.

    Each runs from one antenna's reversal to the other's, while the two are in opposite phase.
    """
    # An edge is its time, and the number of the reference's reversal or -1 for one of the auxiliary's.
    edges = sorted(
        [(float(at_s), index) for index, at_s in enumerate(reference.times_s)]
        + [(float(at_s), -1) for at_s in auxiliary.times_s]
    )
    if np.cos(reference.axis_rad - auxiliary.axis_rad) < 0:
        edges.insert(0, (float(times[0]), -1))
    edges.append((float(times[-1]), -1))
    for (opens_s, opener), (closes_s, closer) in zip(edges[::2], edges[1::2], strict=False):
        if (opener < 0) != (closer < 0):
            index = max(opener, closer)
            ahead = complex(reference.directions[index] * np.exp(1j * reference.axis_rad))
            timing = float(reference.times_s[index]), float(reference.uncertainties_s[index])
            yield _Window(*timing, opens_s, closes_s, ahead)


def _level_windows(
    times: Floats, reference: Phasors, auxiliary: Phasors, noise_v: float
) -> Iterator[_Window]:
    """The windows in which a bit is read, for an upright reference coil.

    Each is a stretch in which that coil is louder than the flat one, and at some point `_PEAK_RATIO` times louder.
    """
    upright, flat = np.abs(reference), np.abs(auxiliary)
    excess = upright - flat
    floor_v = max(_SHARE_OF_STRONGEST * upright.max(), _LEAST_SIGMAS * noise_v)
    edges = np.flatnonzero(np.diff(excess > 0))[int(excess[0] > 0) :]
    for rise, fall in zip(edges[::2], edges[1::2], strict=False):
        inside = slice(rise + 1, fall + 1)
        if not np.any(upright[inside] > np.maximum(_PEAK_RATIO * flat[inside], floor_v)):
            continue
        # A carriage that turned back on the crossing leaves the flat coil in the phase that it had.
        if (auxiliary[rise] * np.conj(auxiliary[fall + 1])).real > 0:
            continue
        opens_s, closes_s = (
            float(times[k] + (times[k + 1] - times[k]) * excess[k] / (excess[k] - excess[k + 1]))
            for k in (rise, fall)
        )
        half_s = (closes_s - opens_s) / 2
        uncertainty_s = float(half_s * noise_v / excess[inside].max())
        ahead = complex(np.exp(1j * np.angle(reference[inside].sum())))
        yield _Window(opens_s + half_s, uncertainty_s, opens_s, closes_s, ahead)
