"""Differential 2-, 4- and 8-phase PSK: a looped waveform for the generator, and its reference receiver.

A symbol is a step in phase of k·360°/phases, and carries the Gray code of k, first bit highest. So with two
phases a 1 shifts by 180°. Pulses are root-raised-cosine, and fill the carrier ± `half_width_hz(baud)`.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fixtures.physics.field import Floats
from instruments.roles import Arbitrary

Bits = NDArray[np.uint8]
Phasors = NDArray[np.complex128]

ROLL_OFF = 1.0
_EDGE_SYMBOLS = 3  # at each end of a capture, where the matched filter lacks part of the pulse
TIMING_SYMBOLS = 400  # averaged for the symbol clock: clocks 100 ppm apart slip 4 % of a symbol in that time
_OVERSAMPLING = 16


def half_width_hz(baud: float) -> float:
    """Half the width of the signal's spectrum, which is the least bandwidth that a capture of it needs."""
    return baud * (1 + ROLL_OFF) / 2


def bits_per_symbol(phases: int) -> int:
    if phases not in (2, 4, 8):
        raise ValueError(f"phases must be 2, 4 or 8, not {phases}")
    return phases.bit_length() - 1


def prbs(count: int) -> Bits:
    """The start of the 511-bit test pattern x⁹ + x⁵ + 1 (ITU-T O.150), repeated as needed."""
    bits = [1] * 9
    while len(bits) < 511:
        bits.append(bits[-9] ^ bits[-5])
    return np.resize(np.array(bits, dtype=np.uint8), count)


def closed(bits: ArrayLike, phases: int) -> Bits:
    """The bits and one more symbol, which brings the phase back to its start so that they can be looped."""
    closing = -_steps(bits, phases).sum(keepdims=True) % phases
    return np.concatenate([np.asarray(bits, dtype=np.uint8), _bits(closing, phases)])


def envelope(bits: ArrayLike, phases: int, points: int) -> Phasors:
    """One loop of `closed` bits in so many points, with a mean square of 1. Symbol k peaks k symbols in."""
    steps = _steps(bits, phases)
    if steps.sum() % phases:
        raise ValueError("the phase does not end where it began, so the bits cannot be looped: use closed()")
    symbols = np.fft.fft(np.exp(2j * np.pi * np.cumsum(steps) / phases))
    lines = np.arange(-steps.size, steps.size + 1)
    spectrum = np.zeros(points, dtype=np.complex128)
    spectrum[lines] = symbols[lines % steps.size] * _pulse(lines / steps.size)
    return np.fft.ifft(spectrum) * points / steps.size


def waveform(
    bits: ArrayLike, phases: int, *, baud: float, carrier_hz: float, peak_v: float, rate_hz: float
) -> Arbitrary:
    """`closed` bits on a carrier. One loop must hold whole numbers of carrier cycles and of points."""
    loop_s = _steps(bits, phases).size / baud
    points, cycles = round(loop_s * rate_hz), round(loop_s * carrier_hz)
    if max(abs(points - loop_s * rate_hz), abs(cycles - loop_s * carrier_hz)) > 1e-6:
        raise ValueError(
            f"a loop of {loop_s:g} s holds no whole number of cycles at {carrier_hz:g} Hz and of points at "
            f"{rate_hz:g} S/s. Make both multiples of the symbol rate"
        )
    if not half_width_hz(baud) < carrier_hz < rate_hz / 2 - half_width_hz(baud):
        raise ValueError(
            f"{baud:g} Bd on {carrier_hz:g} Hz does not fit between 0 Hz and half of {rate_hz:g} S/s"
        )
    shape = envelope(bits, phases, points)
    carrier = np.exp(2j * np.pi * cycles * np.arange(points) / points)
    return Arbitrary((shape * carrier).imag * peak_v / np.abs(shape).max(), rate_hz)


@dataclass(frozen=True, eq=False)
class Received:
    bits: Bits
    time_s: Floats  # of each symbol, from the first phasor
    steps: Phasors  # each symbol times the conjugate of the one before: the constellation, in V²


def demodulate(phasor: ArrayLike, rate_hz: float, baud: float, phases: int) -> Received:
    """Matched filter, symbol clock, and differential detection. Noise alone gives random bits."""
    signal = np.asarray(phasor, dtype=np.complex128)
    count = math.floor(signal.size / rate_hz * baud)
    if count <= 2 * _EDGE_SYMBOLS + 2:
        return Received(_bits(np.empty(0, np.int64), phases), np.empty(0), np.empty(0, np.complex128))
    filtered, clock = _matched(signal, rate_hz / baud)
    instants = _symbol_instants(filtered, clock)
    instants = instants[(instants >= _EDGE_SYMBOLS) & (instants <= count - _EDGE_SYMBOLS)]
    symbols = np.interp(instants, clock, filtered)
    steps = symbols[1:] * symbols[:-1].conj()
    sector = 2 * np.pi / phases
    # The generator's clock is not the DAQ's, which adds the same small angle to every step.
    steps *= np.exp(-1j * np.angle(np.vdot(np.exp(1j * sector * np.round(np.angle(steps) / sector)), steps)))
    decided = np.round(np.angle(steps) / sector).astype(np.int64) % phases
    return Received(_bits(decided, phases), instants[1:] / baud, steps)


def errors(received: Bits, sent: Bits, phases: int) -> NDArray[np.bool_]:
    """Which received bits differ from the looped ones, at the one alignment of symbols that fits best."""
    folded = np.bincount(np.arange(received.size) % sent.size, 2.0 * received - 1, sent.size)
    fit = np.fft.irfft(np.fft.rfft(2.0 * sent - 1) * np.fft.rfft(folded).conj(), sent.size)
    width = bits_per_symbol(phases)
    first = width * int(np.argmax(fit[::width]))
    return np.asarray(received != sent[(first + np.arange(received.size)) % sent.size])


def _steps(bits: ArrayLike, phases: int) -> NDArray[np.int64]:
    width, flat = bits_per_symbol(phases), np.asarray(bits, dtype=np.int64)
    if not flat.size or flat.size % width:
        raise ValueError(f"{flat.size} bits do not make whole symbols of {width}")
    binary = np.bitwise_xor.accumulate(flat.reshape(-1, width), axis=1)
    return np.asarray(binary @ (1 << np.arange(width)[::-1]))


def _bits(steps: NDArray[np.int64], phases: int) -> Bits:
    gray = steps ^ (steps >> 1)
    return ((gray[:, None] >> np.arange(bits_per_symbol(phases))[::-1]) & 1).astype(np.uint8).ravel()


def _pulse(cycles_per_symbol: Floats) -> Floats:
    """The root-raised-cosine spectrum."""
    into_edge = (np.abs(cycles_per_symbol) - (1 - ROLL_OFF) / 2) / ROLL_OFF
    return np.asarray(np.cos(np.pi / 2 * np.clip(into_edge, 0, 1)))


def _matched(signal: Phasors, samples_per_symbol: float) -> tuple[Phasors, Floats]:
    """The matched filter's output on a fine grid, and that grid in symbols."""
    size = 1 << math.ceil(math.log2(signal.size + 2 * _EDGE_SYMBOLS * samples_per_symbol))
    span = size / samples_per_symbol
    reach = min(math.ceil(span), size // 2 - 1)
    lines = np.arange(-reach, reach + 1)
    points = 1 << math.ceil(math.log2(_OVERSAMPLING * span))
    spectrum = np.zeros(points, dtype=np.complex128)
    spectrum[lines] = np.fft.fft(signal, size)[lines] * _pulse(lines / span)
    kept = points * signal.size // size
    return np.fft.ifft(spectrum)[:kept] * points / size, np.arange(kept) * span / points


def _symbol_instants(filtered: Phasors, clock: Floats) -> Floats:
    """The power ripples at the symbol rate and peaks at each symbol (Oerder and Meyr, 1988)."""
    power = np.abs(filtered) ** 2
    running = np.cumsum((power - power.mean()) * np.exp(-2j * np.pi * clock))
    knots = np.linspace(0, clock[-1], math.ceil(8 * clock[-1] / TIMING_SYMBOLS) + 1)
    ends, starts = (np.interp(knots + side * TIMING_SYMBOLS / 2, clock, running) for side in (1, -1))
    counted = knots + np.unwrap(np.angle(ends - starts)) / (2 * np.pi)
    return np.interp(np.arange(math.ceil(counted[0]), counted[-1]), counted, knots)
