"""Find the 180° steps in a phase-referenced signal, with no drawing and at an unknown speed."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike, NDArray

from procedures.decoders.errors import NoSignal
from procedures.decoders.lobes import Lobe, check_null, clear_of_noise, find_axis, find_lobes, strong_lobes
from procedures.decoders.noise import as_phasors, noise_density
from procedures.decoders.zero_timing import Zero, time_zero
from reports.phrases import say

# Outputs on each side of a reversal from which its own noise is measured.
_NOISE_REACH = 1500
_ROUNDING = 1e-7


@dataclass(frozen=True, eq=False)
class Reversals:
    """The reversals in a capture, oldest first.

    The in-phase part is ``(phasors * exp(-1j * axis_rad)).real``, and is positive before the first reversal.
    ``directions`` is +1 where it rises through zero and -1 where it falls. ``plateau_v`` is the median of its
    lobes' levels. ``noise_v`` is the noise in one component: n outputs average it to ``noise_v / √n``.
    """

    times_s: NDArray[np.float64]
    uncertainties_s: NDArray[np.float64]
    directions: NDArray[np.int64]
    axis_rad: float
    plateau_v: float
    noise_v: float

    def __len__(self) -> int:
        return len(self.times_s)


def referenced(signal: ArrayLike, reference: ArrayLike) -> NDArray[np.complex128]:
    """The signal in its own volts, with the reference's phase, and so the clocks' drift, taken out."""
    against = np.asarray(reference, dtype=np.complex128)
    magnitude = np.abs(against)
    turn = np.divide(np.conj(against), magnitude, out=np.zeros_like(against), where=magnitude != 0)
    result: NDArray[np.complex128] = np.asarray(signal) * turn
    return result


def find_reversals(
    time_s: ArrayLike,
    phasors: ArrayLike,
    *,
    threshold_v: float | None = None,
    smoothing_s: float | None = None,
) -> Reversals:
    """Time every zero of the in-phase part that lies between two full lobes of opposite sign.

    ``phasors`` are a demodulator's evenly spaced outputs, not smoothed further. ``threshold_v`` is the level
    that a lobe must reach, by default a fifth of its neighbour's. ``smoothing_s`` is the shortest time over
    which the sign is judged. A reversal that cannot be timed, because the carriage stopped or the carrier
    dropped out there, counts once and has the whole doubtful stretch in its uncertainty.

    Raises NoSignal if there is no carrier of steady phase. A carrier that never reverses gives no reversals.
    """
    times = np.asarray(time_s, dtype=np.float64)
    signal = as_phasors(phasors, len(times))
    step_s = (times[-1] - times[0]) / (len(times) - 1)
    if not step_s > 0:
        raise ValueError("time_s must increase")
    for name, value in (("threshold_v", threshold_v), ("smoothing_s", smoothing_s)):
        if value is not None and not 0 < value < np.inf:
            raise ValueError(f"{name} must be a positive number, not {value}")

    least_density = float(_ROUNDING * np.abs(signal).max()) ** 2
    density = max(noise_density(signal), least_density)
    clear = clear_of_noise(signal, density, int((smoothing_s or 0) / step_s))
    axis = find_axis(clear)
    clear *= np.exp(-1j * axis)
    lobes = strong_lobes(find_lobes(clear.real), threshold_v)
    if not lobes:
        raise NoSignal(
            say("no carrier stands above the noise")
            if threshold_v is None
            else say("the carrier never reaches the threshold of {threshold_v:g} V", threshold_v=threshold_v)
        )

    sums = np.concatenate(([0], np.cumsum(signal)))
    in_phase_sums = (sums * np.exp(-1j * axis)).real
    flanks = [(before, after) for before, after in pairwise(lobes) if before.peak_v * after.peak_v < 0]
    # The running sum turns round where the sign changes, however noisy single outputs are.
    guesses = [
        before.top + int(np.argmax(before.peak_v * in_phase_sums[before.top : after.top + 1]))
        for before, after in flanks
    ]
    spacings = np.diff([-len(signal), *guesses, 2 * len(signal)])
    zeros = []
    for index, (guess, (before, after)) in enumerate(zip(guesses, flanks, strict=True)):
        check_null(clear.imag, before, guess, after)
        nearby = signal[max(0, guess - _NOISE_REACH) : guess + _NOISE_REACH]
        local_density = max(noise_density(nearby), least_density)
        zero = time_zero(sums, guess, int(min(spacings[index : index + 2])), local_density)
        zeros.append(_allow_for_doubt(zero, clear.real, before, after))

    if lobes[0].peak_v < 0:
        axis += np.pi
    # Output k is centred on k + 1/2.
    at = np.array([zero.at - 0.5 for zero in zeros])
    return Reversals(
        times_s=np.interp(at, np.arange(len(times)), times),
        uncertainties_s=np.array([zero.uncertainty * step_s for zero in zeros]),
        directions=np.where(np.arange(len(zeros)) % 2, 1, -1),
        axis_rad=float(np.angle(np.exp(1j * axis))),
        plateau_v=float(np.median([_level_v(in_phase_sums, lobe) for lobe in lobes])),
        noise_v=float(np.sqrt(density)),
    )


def _allow_for_doubt(zero: Zero | None, in_phase: NDArray[np.float64], before: Lobe, after: Lobe) -> Zero:
    """The zero between two lobes, with a wider uncertainty if the signal changed sign more than once there.

    If no zero could be timed, it is put midway between the lobes' quarter-peak points, uncertain by that span.
    """
    if zero is None:
        between = in_phase[before.top : after.top + 1]
        last = np.flatnonzero(between / before.peak_v >= 0.25)[-1]
        first = last + np.argmax(between[last:] / after.peak_v >= 0.25)
        return Zero(float(before.top + (last + first + 1) / 2), float((first - last) / np.sqrt(12)))
    between = in_phase[before.stop : after.start]
    if find_lobes(between)[1:]:
        return Zero(zero.at, max(zero.uncertainty, float(len(between) / np.sqrt(12))))
    return zero


def _level_v(in_phase_sums: NDArray[np.float64], lobe: Lobe) -> float:
    """The median of those parts of a lobe that are not on its slopes or in a fade."""
    size = max(1, (lobe.stop - lobe.start) // 64)
    levels = np.abs(np.diff(in_phase_sums[lobe.start : lobe.stop + 1 : size])) / size
    high = levels[levels >= 0.7 * min(abs(lobe.peak_v), levels.max())]
    return float(np.median(high)) if size * len(high) * 32 > lobe.stop - lobe.start else abs(lobe.peak_v)
