"""Two carriers that carry their own phase reference (JPS6118988B2, JPS6049386B2).

With f2 = m·f1 / (m - 1), m times the difference frequency is f2 again, but free of the crossings' reversals
and of f1's modulation. It is the reference against which f2 is read.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from procedures.decoders.errors import NoSignal
from procedures.decoders.noise import as_phasors
from procedures.decoders.phase_tracking import block_sums, derotated, strongest_line, track_phase
from reports.phrases import say

_LOCK_BLOCKS = 48


@dataclass(frozen=True)
class Lock:
    """The drift of m·φ1 - (m - 1)·φ2, which is 0 for a locked pair, and its standard uncertainty."""

    drift_hz: float
    uncertainty_hz: float


def check_pair(m: int, phases: int, f1_crossed: bool) -> None:
    """Raise ValueError if this arrangement cannot show a crossing. ``phases`` is 1 for a plain or AM f1."""
    if not (m >= 2 and m % 1 == 0):
        raise ValueError(f"m must be a whole number, 2 or more, not {m}")
    if not (phases >= 1 and phases % 1 == 0):
        raise ValueError(f"the number of PSK phases must be a whole number (1 for no PSK), not {phases}")
    if not f1_crossed and m % 2:
        raise ValueError(
            f"m = {m} is odd: with f1 on an uncrossed line a crossing turns the phase by {m - 1} × 180°, "
            "which cannot be seen; use an even m"
        )
    if m % phases:
        raise ValueError(
            f"{phases}-phase PSK on f1 does not drop out with m = {m}, so data would read as crossings; "
            f"use an m that is a multiple of {phases}"
        )


def second_carrier_hz(f1_hz: float, m: int) -> float:
    """f2 = m·f1 / (m - 1)."""
    check_pair(m, 1, f1_crossed=True)
    return m * f1_hz / (m - 1)


def discriminate(
    f1_phasors: ArrayLike, f2_phasors: ArrayLike, m: int, f1_crossed: bool
) -> NDArray[np.complex128]:
    """f2, in its own volts, with the phase m·φ1 - (m - 1)·φ2 less its fixed offset: real but for leakage.

    The reference is averaged for as long as it stays coherent. It therefore coasts through nulls, fades and
    PSK transitions, and adds next to no noise. A pair out of lock gives a phase that turns. Raises NoSignal
    if either carrier is missing.
    """
    check_pair(m, 1, f1_crossed)
    f1 = as_phasors(f1_phasors)
    read = _read_f2(f1, as_phasors(f2_phasors, len(f1)), m)
    trimmed: NDArray[np.complex128] = read * np.exp(-0.5j * np.angle(np.sum(read**2)))
    return trimmed


def measure_lock(time_s: ArrayLike, f1_phasors: ArrayLike, f2_phasors: ArrayLike, m: int) -> Lock:
    """How fast the pair drifts apart. An offset of the receiver's clock cancels."""
    check_pair(m, 1, f1_crossed=True)
    times = np.asarray(time_s, dtype=np.float64)
    f1, f2 = as_phasors(f1_phasors, len(times)), as_phasors(f2_phasors, len(times))
    # Squaring hides the reversals.
    coarse = strongest_line(_read_f2(f1, f2, m) ** 2)[0] / 2
    compared = derotated(f2 * np.conj(_multiplied_difference(f1, f2, m, weighted=False)), coarse)

    energy = np.cumsum(np.abs(_multiplied_difference(f1, f2, m, weighted=True)) ** 2)
    start, stop = np.searchsorted(energy, [0.01 * energy[-1], 0.99 * energy[-1]])
    size = max(1, int(stop - start) // _LOCK_BLOCKS)
    blocks = block_sums(compared[start : start + (stop - start) // size * size], size)
    centres = size * (np.arange(len(blocks)) - len(blocks) / 2)
    strong = np.abs(blocks) > 0.4 * np.abs(blocks).max(initial=0)
    if strong.sum() < 5:
        strong[:] = True
    if strong.sum() < 5:
        raise NoSignal(say("the two carriers are too brief to show whether they are locked"))
    blocks, centres = blocks[strong], centres[strong]
    blocks = blocks * np.exp(-0.5j * np.angle(np.sum(blocks**2)))

    # Quadrature = drift × time × in-phase + offset × in-phase + leakage.
    # Only a reversal tells the last two apart.
    terms = [blocks.real * centres, blocks.real]
    if blocks.real.min() < 0 < blocks.real.max():
        terms.append(np.full(len(blocks), np.abs(blocks).max()))
    design = np.stack(terms, axis=1)
    inverse = np.linalg.pinv(design)
    fitted = inverse @ blocks.imag
    scatter = np.linalg.norm(blocks.imag - design @ fitted) / np.sqrt(len(blocks) - len(terms))
    to_hz = (len(times) - 1) / (times[-1] - times[0]) / (2 * np.pi)
    return Lock(float((coarse + fitted[0]) * to_hz), float(scatter * np.linalg.norm(inverse[0]) * to_hz))


def _multiplied_difference(
    f1: NDArray[np.complex128], f2: NDArray[np.complex128], m: int, *, weighted: bool
) -> NDArray[np.complex128]:
    """The phase m·(φ2 - φ1), with a magnitude of |f1·f2| if weighted and otherwise of 1."""
    difference = f2 * np.conj(f1)
    magnitude = np.abs(difference)
    unit = np.divide(difference, magnitude, out=np.zeros_like(difference), where=magnitude > 0)
    result: NDArray[np.complex128] = unit ** (m - 1) * (difference if weighted else unit)
    return result


def _read_f2(f1: NDArray[np.complex128], f2: NDArray[np.complex128], m: int) -> NDArray[np.complex128]:
    """f2 with the phase m·φ1 - (m - 1)·φ2."""
    reference = track_phase(_multiplied_difference(f1, f2, m, weighted=True))
    if reference is None:
        raise NoSignal(
            say(
                "the two carriers give no phase reference: one is missing, or f1's modulation does not "
                "drop out with m = {m}",
                m=m,
            )
        )
    return f2 * np.conj(reference)
