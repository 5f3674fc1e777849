"""Streaming conversion of sampled channels to the phasors of chosen tones."""

import math
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from instruments.dsp import shared_bank, spectral_bank
from instruments.dsp.lowpass import lowpass_taps, polyphase_rows
from instruments.dsp.matrix_bank import MatrixBank, convenient_decimation
from instruments.dsp.oscillator import Oscillators

_OUTPUT_RATE_X_BANDWIDTH = 5
_MOST_TONES = 1024
_MOST_CHANNELS = 1024
_MOST_DECIMATION = 1_000_000
_MOST_DECIMATION_X_TONES = 8_000_000


@dataclass(frozen=True)
class _Design:
    """All that depends on the settings alone. It is never written to, so streams and threads share it."""

    taps: int
    noise_gain: float
    oscillators: Oscillators
    matrix: MatrixBank | shared_bank.SharedBank
    spectral: spectral_bank.SpectralBank | None


@lru_cache(maxsize=16)
def _design(rate_hz: float, tones_hz: tuple[float, ...], bandwidth_hz: float, decimation: int) -> _Design:
    taps = lowpass_taps(rate_hz, bandwidth_hz)
    # Half of a real tone's amplitude lies at its negative frequency.
    lowpass = polyphase_rows(2 * taps, decimation)
    cycles_per_sample = np.array(tones_hz) / rate_hz
    by_fft = spectral_bank.suits(decimation, len(tones_hz))
    matrix = MatrixBank(lowpass, cycles_per_sample)
    return _Design(
        taps=len(taps),
        noise_gain=float(taps @ taps),
        oscillators=Oscillators(tones_hz, rate_hz, decimation),
        matrix=shared_bank.if_cheaper(lowpass, cycles_per_sample, matrix.cost) or matrix,
        spectral=spectral_bank.SpectralBank(lowpass, cycles_per_sample) if by_fft else None,
    )


class Downconverter:
    """Turns A·cos(2πft + φ) into A·e^{jφ} for each tone f, with t = 0 at the first sample.

    The response is flat within 0.05 dB to ±`bandwidth_hz`, and at least 80 dB down from four times that.
    Every `decimation` samples give one output. Output k describes input time
    `first_output_s + k / output_rate_hz`; the first `settling_outputs` still see the zeros before the start.
    `noise_bandwidth_hz` is two-sided. Up to `threads` channels are processed at once.
    """

    def __init__(
        self, rate_hz: float, tones_hz: Iterable[float], bandwidth_hz: float, *, threads: int = 1
    ) -> None:
        self.rate_hz = _positive("rate_hz", rate_hz)
        self.bandwidth_hz = _positive("bandwidth_hz", bandwidth_hz)
        self.tones_hz = _tones(tones_hz, self.rate_hz)
        self.decimation = _decimation(self.rate_hz, self.bandwidth_hz, len(self.tones_hz))
        if not isinstance(threads, int | np.integer) or threads < 1:
            raise ValueError(f"threads must be a whole number from 1, not {threads!r}")
        self._threads = threads
        self._design = _design(self.rate_hz, self.tones_hz, self.bandwidth_hz, self.decimation)
        self.output_rate_hz = self.rate_hz / self.decimation
        self.noise_bandwidth_hz = self.rate_hz * self._design.noise_gain
        self.first_output_s = (self.decimation - 1 - (self._design.taps - 1) / 2) / self.rate_hz
        self.settling_outputs = (self._design.taps - 1) // self.decimation
        self.reset()

    def reset(self) -> None:
        """Forget the stream: the next sample is at time 0, and the number of channels is open again."""
        self._outputs = 0
        # Samples that do not yet fill an output period: [channels, fewer than decimation].
        self._held: NDArray[np.float32] = np.empty((0, 0), np.float32)
        # What past samples add to outputs still to come: [channels, tones, settling_outputs].
        self._tails: NDArray[np.complex64] = np.empty((0, 0, 0), np.complex64)

    def process(self, block: ArrayLike) -> NDArray[np.complex64]:
        """Real [channels, samples], or one channel's [samples], to complex64 [channels, tones, outputs].

        A block that is refused with ValueError leaves the stream as it was.
        """
        samples = _samples(block)
        channels, tones = len(samples), len(self.tones_hz)
        if len(self._held) == 0:
            held = np.empty((channels, 0), np.float32)
            tails = np.zeros((channels, tones, self.settling_outputs), np.complex64)
        elif len(self._held) == channels:
            held, tails = self._held, self._tails.copy()
        else:
            raise ValueError(
                f"this block has {channels} channels, but earlier ones had {len(self._held)}: "
                "call reset() to start another stream"
            )
        count = (held.shape[1] + samples.shape[1]) // self.decimation
        phasors = np.empty((channels, tones, count), np.complex64)
        with np.errstate(over="ignore", invalid="ignore"):
            if count:
                self._filter_channels(held, samples, tails, phasors)
                self._design.oscillators.mix(phasors, self._outputs)
                held = samples[:, count * self.decimation - held.shape[1] :].astype(np.float32)
            else:
                held = np.concatenate([held, samples], axis=1, dtype=np.float32)
        # A bad sample spoils every sum that it enters, and the sums are far fewer than the samples.
        if samples.dtype.kind == "f" and not all(
            np.isfinite(part).all() for part in (phasors.view(np.float32), tails, held)
        ):
            raise ValueError("the block holds a sample that is NaN, infinite or too large for float32")
        self._held, self._tails = held, tails
        self._outputs += count
        return phasors

    def _filter_channels(self, *arrays: NDArray[Any]) -> None:
        channels = len(arrays[0])
        if min(self._threads, channels) == 1:
            for one_channel in zip(*arrays, strict=True):
                self._filter(*one_channel)
        else:
            with ThreadPoolExecutor(min(self._threads, channels)) as pool:
                list(pool.map(self._filter, *arrays))

    @np.errstate(over="ignore", invalid="ignore")
    def _filter(
        self,
        held: NDArray[np.float32],
        samples: NDArray[Any],
        tail: NDArray[np.complex64],
        outputs: NDArray[np.complex64],
    ) -> None:
        """Fill one channel's `outputs` by overlap-add, a chunk at a time, and update its `tail`."""
        count, decimation, spectral = outputs.shape[1], self.decimation, self._design.spectral
        bank = spectral if spectral and count >= spectral.fewest_rows else self._design.matrix
        scratch = np.empty(min(count, bank.chunk_rows) * decimation, np.float32)
        scratch[: len(held)] = held
        filled, taken = len(held), 0
        for start in range(0, count, bank.chunk_rows):
            rows = min(bank.chunk_rows, count - start)
            wanted = rows * decimation - filled
            scratch[filled : filled + wanted] = samples[taken : taken + wanted]
            filled, taken = 0, taken + wanted
            sums = bank.convolve(scratch[: rows * decimation].reshape(rows, decimation))
            sums[:, : tail.shape[1]] += tail
            outputs[:, start : start + rows] = sums[:, :rows]
            tail[:] = sums[:, rows:]


def _positive(name: str, value: float) -> float:
    try:
        number = float(value)
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if not 0 < number < math.inf:
        raise ValueError(f"{name} must be a finite number above zero, not {value!r}")
    return number


def _tones(tones_hz: Iterable[float], rate_hz: float) -> tuple[float, ...]:
    if isinstance(tones_hz, str | bytes) or not np.iterable(tones_hz):
        raise ValueError(f"tones_hz must be a list of frequencies, such as [50e3], not {tones_hz!r}")
    tones = tuple(_positive("each of tones_hz", tone) for tone in tones_hz)
    if not 1 <= len(tones) <= _MOST_TONES:
        raise ValueError(f"tones_hz must hold 1 to {_MOST_TONES} tones, not {len(tones)}")
    if max(tones) >= rate_hz / 2:
        raise ValueError(
            f"the tone at {max(tones):g} Hz is not below half the sample rate of {rate_hz:g} S/s: "
            "sample faster or choose a lower tone"
        )
    return tones


def _decimation(rate_hz: float, bandwidth_hz: float, tones: int) -> int:
    widest_hz = rate_hz / _OUTPUT_RATE_X_BANDWIDTH
    if bandwidth_hz > widest_hz:
        raise ValueError(
            f"bandwidth_hz of {bandwidth_hz:g} is too wide for {rate_hz:g} S/s: use at most {widest_hz:g} Hz"
        )
    narrowest_hz = widest_hz / min(_MOST_DECIMATION, _MOST_DECIMATION_X_TONES // tones)
    if bandwidth_hz < narrowest_hz:
        raise ValueError(
            f"bandwidth_hz of {bandwidth_hz:g} is too narrow for {rate_hz:g} S/s: "
            f"use at least {narrowest_hz:g} Hz and average the phasors"
        )
    return convenient_decimation(max(int(rate_hz // (_OUTPUT_RATE_X_BANDWIDTH * bandwidth_hz)), 1))


def _samples(block: ArrayLike) -> NDArray[Any]:
    samples = np.asarray(block)
    if samples.dtype.kind not in "iuf":
        raise ValueError(f"a block must hold real numbers, not {samples.dtype}")
    if samples.ndim == 1:
        return samples[None]
    if samples.ndim != 2 or not 1 <= len(samples) <= _MOST_CHANNELS:
        raise ValueError(
            f"a block must be shaped [channels, samples], with 1 to {_MOST_CHANNELS} channels, "
            f"not {list(samples.shape)}: transpose it if the samples come first"
        )
    return samples
