"""A recording's channels as phasors, in overlapping windows, so that its length costs no memory."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import NoReturn, TypeVar

import numpy as np
from numpy.typing import NDArray

from fixtures.physics.field import Floats
from instruments.dsp import Downconverter
from instruments.recordings import RecordingError
from instruments.recordings.model import Channel, Recording, Samples, describe_gaps
from procedures.decoders.errors import NoSignal
from procedures.decoders.noise import FEWEST_OUTPUTS
from procedures.offline.answer import Options
from procedures.offline.clipping import ClipMeter
from procedures.offline.trace import Trace
from procedures.offline.tuning import choose_bandwidth, survey

T = TypeVar("T")

WINDOW_OUTPUTS = 1 << 19
_BLOCK_SAMPLES = 1 << 19
# A window shares a quarter of its length with each neighbour.
_MARGINS_IN_A_WINDOW = 8
# A short capture holds quick events: let it give this many times its duration's reciprocal.
_BANDWIDTH_X_DURATION = 200
# A tone far away comes through the demodulator 80 dB down.
_LEAKAGE = 1.5e-4


@dataclass(frozen=True)
class Window:
    """`phasors` is [channel, tone, output]. Windows of one `run` overlap; between runs lies a gap."""

    time_s: Floats
    phasors: NDArray[np.complex64]
    run: int
    margin_s: float  # half of what it shares with the next window; 0 for the last of a run

    def handover_s(self, events_s: Floats) -> float:
        """Where the next window takes over: mid-overlap, but well away from any event."""
        if not self.margin_s:
            return math.inf
        middle_s = self.time_s[-1] - self.margin_s
        low_s, high_s = middle_s - self.margin_s / 4, middle_s + self.margin_s / 4
        edges = np.array([low_s, *events_s[(events_s > low_s) & (events_s < high_s)], high_s])
        widest = int(np.diff(edges).argmax())
        return float(edges[widest : widest + 2].mean())


class Baseband:
    """`wanted_hz` is the bandwidth that suits the analysis, if the capture leaves room for it."""

    def __init__(
        self,
        recording: Recording,
        channels: Sequence[Channel],
        tones_hz: Sequence[float],
        options: Options,
        wanted_hz: float,
    ) -> None:
        self._path, self.channels, self._tones_hz = recording.path, channels, tones_hz
        self.options = options
        self._warnings = list(recording.warnings)
        self.rate_hz = self._common_rate()
        self._spans = self._chosen_spans()
        first, stop = self._spans[0][0], self._spans[-1][1]
        self._surveys = [survey(channel, self.rate_hz, first, stop) for channel in channels]
        self._check_tones()
        wanted_hz = max(wanted_hz, _BANDWIDTH_X_DURATION * self.rate_hz / (stop - first))
        bandwidth_hz = options.bandwidth_hz or choose_bandwidth(
            self.rate_hz, tones_hz, self._surveys, wanted_hz
        )
        try:
            self._core = Downconverter(self.rate_hz, tones_hz, bandwidth_hz)
        except ValueError as error:
            self.refuse(f"Can't demodulate it: {str(error).replace('bandwidth_hz', '--bandwidth')}.")
        self.bandwidth_hz = bandwidth_hz
        self._meters = [ClipMeter(channel) for channel in channels]
        self._fewest_samples = (FEWEST_OUTPUTS + self._core.settling_outputs + 1) * self._core.decimation
        # The stretches of time that were demodulated.
        self.runs: list[tuple[float, float]] = []
        self.start_s = self._spans[0][2]
        self.end_s = self._spans[-1][2] + (stop - self._spans[-1][0]) / self.rate_hz
        self.trace = Trace(self.start_s, self.end_s)

    def refuse(self, message: str) -> NoReturn:
        raise RecordingError(f"{self._path}: {message}")

    def warn(self, message: str) -> None:
        self._warnings.append(message)

    def gaps(self) -> list[tuple[float, float]]:
        ends = [self.start_s, *(end_s for _, end_s in self.runs)]
        starts = [*(start_s for start_s, _ in self.runs), self.end_s]
        gaps = zip(ends, starts, strict=True)
        return [(end_s, start_s) for end_s, start_s in gaps if start_s - end_s > 0.25 / self.rate_hz]

    def warnings(self) -> list[str]:
        gaps = [describe_gaps(self.gaps())] if self.runs and self.gaps() else []
        clipping = [warning for meter in self._meters for warning in meter.warnings()]
        return list(dict.fromkeys([*self._warnings, *gaps, *clipping]))

    def no_answer(self, reason: object) -> NoReturn:
        """Refuse the capture, with all that was noticed about it on the way."""
        said = [f"No answer: {reason}."]
        for channel, each in zip(self.channels, self._surveys, strict=True):
            line_hz = each.strongest_hz()
            if line_hz is None:
                said.append(f"Channel {channel.name!r} shows no carrier at any frequency.")
            elif min(abs(line_hz - tone_hz) for tone_hz in self._tones_hz) > 3 * each.bin_hz:
                said.append(
                    f"The strongest carrier on channel {channel.name!r} is near {round(line_hz, -1):.0f} Hz."
                )
        self.refuse(" ".join([*said, *self.warnings(), "Check the channels, the frequencies and the rate."]))

    def decoded(self, decode: Callable[[Window], T]) -> list[tuple[float, float, T | NoSignal]]:
        """Each window's times and result. The capture is refused unless at least one window has a carrier."""
        results: list[tuple[float, float, T | NoSignal]] = []
        strongest = np.zeros(len(self.channels))
        for window in self._windows():
            strongest = np.maximum(strongest, np.abs(window.phasors).max(axis=(1, 2)))
            try:
                result: T | NoSignal = decode(window)
            except NoSignal as error:
                # Its traceback would keep the window alive.
                result = NoSignal(str(error))
            results.append((float(window.time_s[0]), float(window.time_s[-1]), result))
        if not results:
            self.no_answer(
                f"it is too short: at a bandwidth of {self.bandwidth_hz:g} Hz the decoders need "
                f"{self._fewest_samples / self.rate_hz:.3g} s without a gap"
            )
        for channel, level, meter in zip(self.channels, strongest, self._meters, strict=True):
            if level <= _LEAKAGE * meter.peak:
                tones = " or ".join(f"{tone_hz:g}" for tone_hz in self._tones_hz)
                self.no_answer(f"channel {channel.name!r} has no carrier at {tones} Hz")
        if all(isinstance(result, NoSignal) for *_, result in results):
            self.no_answer(results[0][2])
        return results

    def _common_rate(self) -> float:
        lead = self.channels[0]
        if len(set(map(id, self.channels))) < len(self.channels):
            self.refuse("One channel is given twice. Each option needs a channel of its own.")
        for channel in self.channels:
            if not channel.timing.rate_hz:
                self.refuse(f"It gives no sample rate for channel {channel.name!r}. Give it with --rate HZ.")
        rate_hz = lead.timing.rate_hz or 0.0
        for other in self.channels[1:]:
            together = (
                math.isclose(other.timing.rate_hz or 0.0, rate_hz, rel_tol=1e-6)
                and abs(other.timing.start_s - lead.timing.start_s) * rate_hz < 1
                and [at for at, _ in other.timing.resumptions] == [at for at, _ in lead.timing.resumptions]
            )
            if not together:
                self.refuse(
                    f"Channels {lead.name!r} and {other.name!r} differ in rate, start or gaps, so their phases "
                    "can't be compared. Choose channels that were sampled together."
                )
            if other.samples != lead.samples:
                self.warn("The channels differ in length. Only the time that they share was analysed.")
        return rate_hz

    def _chosen_spans(self) -> list[tuple[int, int, float]]:
        """The first and stop index, and the start time, of each stretch between --start and --stop."""
        shortest = min(self.channels, key=lambda channel: channel.samples)
        spans = []
        for stretch in shortest.stretches():
            offsets = (np.array([self.options.start_s, self.options.stop_s]) - stretch.start_s) * self.rate_hz
            skip, count = (int(each) for each in np.clip(offsets, 0, stretch.stop - stretch.first))
            if skip < count:
                spans.append(
                    (stretch.first + skip, stretch.first + count, stretch.start_s + skip / self.rate_hz)
                )
        if not spans:
            length_s = shortest.stretches()[-1].end_s
            self.refuse(
                f"There are no samples to analyse: it lasts {length_s:g} s. Check --start and --stop."
            )
        return spans

    def _check_tones(self) -> None:
        if (highest_hz := max(self._tones_hz)) >= self.rate_hz / 2:
            self.refuse(
                f"The carrier at {highest_hz:g} Hz is not below half the sample rate of {self.rate_hz:.9g} S/s "
                f"(the Nyquist limit), so it would be aliased. Record at {2.5 * highest_hz:.9g} S/s or more, "
                "or give the true rate with --rate."
            )

    def _windows(self) -> Iterator[Window]:
        streams = len(self.channels) * len(self._tones_hz)
        size = max(WINDOW_OUTPUTS * 4 // max(4, streams), 16 * FEWEST_OUTPUTS)
        for _, pieces in groupby(self._pieces(), key=lambda piece: piece[0]):
            yield from self._windows_of_run(pieces, size)

    def _windows_of_run(self, pieces: Iterator[tuple[int, float, Samples]], size: int) -> Iterator[Window]:
        core, margin = self._core, size // _MARGINS_IN_A_WINDOW
        core.reset()
        parts: list[NDArray[np.complex64]] = []
        origin_s = end_s = math.nan
        # `parts` holds `held` outputs, of which the first `skip` are spent; `passed` came before them all.
        passed, held, skip = 0, 0, core.settling_outputs

        def window(phasors: NDArray[np.complex64], shared: int) -> Window:
            outputs = passed + skip + np.arange(phasors.shape[2])
            time_s = origin_s + core.first_output_s + outputs / core.output_rate_hz
            return Window(time_s, phasors, len(self.runs), shared / core.output_rate_hz)

        for _, start_s, samples in pieces:
            origin_s = origin_s if parts else start_s
            end_s = start_s + samples.shape[1] / self.rate_hz
            try:
                parts.append(core.process(samples))
            except ValueError:
                self.refuse(f"The samples after {start_s:g} s are too large to be a signal. Check the file.")
            held += parts[-1].shape[2]
            while held - skip > size + margin:
                joined = np.concatenate(parts, axis=2)
                parts.clear()
                yield window(joined[..., skip : skip + size], margin)
                step = skip + size - 2 * margin
                parts.append(joined[..., step:].copy())
                passed, held, skip = passed + step, held - step, 0
        if held - skip >= FEWEST_OUTPUTS:
            yield window(np.concatenate(parts, axis=2)[..., skip:], 0)
            self.runs.append((origin_s, end_s))

    def _pieces(self) -> Iterator[tuple[int, float, Samples]]:
        """Blocks [channel, sample] with their start times, numbered alike while no sample is missing."""
        run = 0
        for first, stop, span_s in self._spans:
            run += 1
            for at in range(first, stop, _BLOCK_SAMPLES):
                block = np.stack([each.read(at, min(at + _BLOCK_SAMPLES, stop)) for each in self.channels])
                for low, high in self._unbroken(block):
                    run += low > 0
                    start_s = span_s + (at - first + low) / self.rate_hz
                    for row, meter in zip(block, self._meters, strict=True):
                        row[low:high] = meter.measured(row[low:high], start_s, self.rate_hz)
                    yield run, start_s, block[:, low:high]
                run += bool(np.isnan(block[:, -1]).any())

    def _unbroken(self, block: Samples) -> list[tuple[int, int]]:
        """The stretches without a missing value, but for those too short to decode."""
        length = block.shape[1]
        if not np.isnan(block.max()):
            return [(0, length)]
        missing = np.flatnonzero(np.isnan(block).any(axis=0))
        lows, highs = np.append(0, missing + 1), np.append(missing, length)
        kept = (highs > lows) & ((highs - lows >= self._fewest_samples) | (lows == 0) | (highs == length))
        return list(zip(lows[kept].tolist(), highs[kept].tolist(), strict=True))
