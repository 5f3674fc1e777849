"""Travel since the first sample, from a quadrature encoder or a channel of distance, read a block at a time."""

import math
from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import NDArray

from fixtures.physics.field import Floats
from instruments.recordings.model import Channel, Samples
from procedures.offline.survey.setup import NoVerdict
from reports.phrases import say

BLOCK_SAMPLES = 1 << 18
_SAMPLED_PIECES, _PIECE_SAMPLES = 200, 2048
_SPIKE_SAMPLES = 3  # both of an encoder's channels may flip for this long, if both then flip back
_DISTANCE_RATE_HZ = 4000.0  # a faster channel of distance is averaged down to about this

# No vehicle's speed changes faster than this: 2 g.
_ACCELERATION_M_S2 = 20.0
_WINDOWS_S = (0.002, 0.008, 0.024, 0.064)
_MOST_JOLTS = 200


def whole_samples(channel: Channel, first: int, stop: int) -> Samples:
    samples = channel.read(first, stop)
    if np.isnan(samples.max()):
        at_s = (first + np.isnan(samples).argmax()) / (channel.timing.rate_hz or 1)
        raise NoVerdict(
            say(
                "Channel {name} has missing samples at {at_s:.6g} s, so the position after them is "
                "unknown. Record the pass again.",
                name=repr(channel.name),
                at_s=at_s,
            )
        )
    return samples


def _sampled(channel: Channel) -> Floats:
    """[piece, sample]: pieces spread along a channel."""
    size = min(_PIECE_SAMPLES, channel.samples)
    starts = np.linspace(0, channel.samples - size, min(_SAMPLED_PIECES, channel.samples // size)).astype(int)
    pieces = np.stack([whole_samples(channel, at, at + size) for at in starts])
    return np.nan_to_num(pieces.astype(np.float64), posinf=0, neginf=0)


class Odometer(ABC):
    """Interpolates between knots of time and travel, which a subclass reads from the recording."""

    resolution_m: float  # one step of the encoder, or the noise or the step of a channel of distance

    def __init__(self, channel: Channel, samples: int) -> None:
        self._rate_hz, self._samples, self._read = channel.timing.rate_hz or 1.0, samples, 0
        self._time_s, self._travel_m = np.zeros(1), np.zeros(1)

    def travel_m(self, time_s: Floats) -> Floats:
        """The travel at each time. Times must rise, within a call and from one call to the next."""
        times, travels = [self._time_s], [self._travel_m]
        while times[-1][-1] < time_s[-1] and self._read < self._samples:
            first, self._read = self._read, min(self._read + BLOCK_SAMPLES, self._samples)
            index, travel_m = self._knots(first, self._read)
            if index.size:
                times.append(index / self._rate_hz)
                travels.append(travel_m)
        known_s, known_m = np.concatenate(times), np.concatenate(travels)
        spent = max(int(np.searchsorted(known_s, time_s[-1])) - 1, 0)
        self._time_s, self._travel_m = known_s[spent:], known_m[spent:]
        return np.interp(time_s, known_s, known_m)

    @abstractmethod
    def _knots(self, first: int, stop: int) -> tuple[Floats, Floats]:
        """The knots within these samples, as sample indices and travel."""


class _Edges:
    """One channel of an encoder, through a comparator with hysteresis over the middle third of its swing."""

    def __init__(self, channel: Channel) -> None:
        self._channel, pieces = channel, _sampled(channel)
        low, high = np.percentile(pieces, [0.5, 99.5])
        self._low, self._high = float(2 * low + high) / 3, float(low + 2 * high) / 3
        in_middle = np.mean((pieces > self._low) & (pieces < self._high))
        if low == high or (in_middle > 0.15 and np.median(np.abs(np.diff(pieces))) > 0.1 * (high - low)):
            raise NoVerdict(
                say(
                    "Channel {name} shows no encoder's pulses. Check --encoder and that channel's cable, "
                    "and that the vehicle moved.",
                    name=repr(channel.name),
                )
            )
        self.is_high = bool(channel.read(0, 1)[0] > (low + high) / 2)

    def within(self, first: int, stop: int) -> NDArray[np.intp]:
        """The index of each sample at which the comparator's output changes."""
        samples = whole_samples(self._channel, first, stop)
        side = (samples > self._high).view(np.int8) - (samples < self._low).view(np.int8)
        changes = np.concatenate([[0], np.flatnonzero(side[1:] != side[:-1]) + 1])
        changes = changes[side[changes] != 0]
        levels = np.concatenate([[self.is_high], side[changes] > 0])
        self.is_high = bool(levels[-1])
        return np.asarray(first + changes[levels[1:] != levels[:-1]])


class Encoder(Odometer):
    """Counts every edge of both channels. The first channel leads towards higher positions."""

    def __init__(self, first: Channel, second: Channel, step_m: float) -> None:
        super().__init__(first, min(first.samples, second.samples))
        self.resolution_m, self._count = step_m, 0
        self._first, self._second = _Edges(first), _Edges(second)

    def _knots(self, first: int, stop: int) -> tuple[Floats, Floats]:
        were_alike = self._first.is_high == self._second.is_high
        of_first, of_second = self._first.within(first, stop), self._second.within(first, stop)
        index = np.concatenate([of_first, of_second])
        order = index.argsort(kind="stable")
        index, is_first = index[order], order < of_first.size
        # Every edge changes whether the channels are alike. Going forwards, the first one's edges make them differ.
        are_alike = (np.arange(index.size) % 2 == 0) == were_alike
        steps = np.where(is_first == are_alike, 1, -1)
        if (together := np.flatnonzero(np.diff(index) == 0)).size:
            self._require_spikes(index, together)
            kept = np.delete(np.arange(index.size), np.concatenate([together, together + 1]))
            index, steps = index[kept], steps[kept]
        counts = self._count + np.cumsum(steps)
        self._count += int(steps.sum())
        return index - 0.5, (counts - steps / 2) * self.resolution_m

    def _require_spikes(self, index: NDArray[np.intp], together: NDArray[np.intp]) -> None:
        """When both channels change in one sample the direction is lost, unless both at once change back."""
        out, back = together[0::2], together[1::2]
        is_spike = (back - out[: back.size] == 2) & (index[back] - index[out[: back.size]] <= _SPIKE_SAMPLES)
        if out.size > back.size or not is_spike.all():
            at_s = index[out[np.append(is_spike, False).argmin()]] / self._rate_hz
            raise NoVerdict(
                say(
                    "The encoder lost counts at {at_s:.6g} s: both of its channels changed in one sample. "
                    "Check --encoder and the cables, or else drive more slowly or record at a higher "
                    "rate.",
                    at_s=at_s,
                )
            )


class Distance(Odometer):
    """A channel whose value is proportional to position, with any offset."""

    def __init__(self, channel: Channel, unit_m: float) -> None:
        super().__init__(channel, channel.samples)
        self._channel, self._unit_m = channel, unit_m
        self._run = 1 << min(max(int(math.log2(self._rate_hz / _DISTANCE_RATE_HZ)), 0), 9)
        pieces = _sampled(channel)
        if pieces.shape[1] < 4 * self._run:
            raise NoVerdict(
                say("Channel {name} has too few samples to give a position.", name=repr(channel.name))
            )
        bends = np.abs(np.diff(self._averaged(pieces), 2))
        self.resolution_m = max(float(np.percentile(bends, 99.5)) * abs(unit_m), 1e-6)
        one, two = self._averaged(whole_samples(channel, 0, 2 * self._run))
        self._zero = float(one - (two - one) * (self._run - 1) / (2 * self._run))

    def _averaged(self, samples: Samples) -> Floats:
        whole = samples[..., : samples.shape[-1] // self._run * self._run]
        return np.asarray(whole.reshape(*whole.shape[:-1], -1, self._run).mean(axis=-1, dtype=np.float64))

    def _knots(self, first: int, stop: int) -> tuple[Floats, Floats]:
        samples = whole_samples(self._channel, first, stop)
        at_rail = np.isinf(samples) | np.isin(samples, self._channel.rails or ())
        if at_rail.sum() > _PIECE_SAMPLES or np.isinf(samples).any():
            raise NoVerdict(
                say(
                    "Channel {name} is at the end of its range from {first:.6g} s, so the position is "
                    "lost. Use a wider range.",
                    name=repr(self._channel.name),
                    first=(first + at_rail.argmax()) / self._rate_hz,
                )
            )
        values = self._averaged(samples) if samples.size >= self._run else np.empty(0)
        return first + (np.arange(values.size) + 0.5) * self._run - 0.5, (values - self._zero) * self._unit_m


class MotionCheck:
    """Finds travel that no vehicle could make, which is how lost counts and lost samples show.

    Of three successive windows of time, the middle one's travel must lie between the other two's, within what
    an acceleration allows. A change of speed that is too sudden but lasts is only noted, in `jolts_m`.
    """

    def __init__(self, rate_hz: float, resolution_m: float) -> None:
        self._rate_hz, self._slack_m = rate_hz, 3 * resolution_m
        self._lags = [max(1, round(window_s * rate_hz)) for window_s in _WINDOWS_S]
        self._tail_m = np.empty(0)
        self.jolts_m: list[float] = []

    def check(self, time_s: Floats, position_m: Floats) -> None:
        x = np.concatenate([self._tail_m, position_m])
        self._tail_m = x[-3 * self._lags[-1] :]
        for lag in (lag for lag in self._lags if 3 * lag < x.size):
            travel = x[lag:] - x[:-lag]
            before, middle, after = travel[: -2 * lag], travel[lag:-lag], travel[2 * lag :]
            allowed_m = self._slack_m + _ACCELERATION_M_S2 * (lag / self._rate_hz) ** 2
            outside_m = np.maximum(np.minimum(before, after) - middle, middle - np.maximum(before, after))
            if outside_m.max() > allowed_m:
                at = int((outside_m > allowed_m).argmax()) + 2 * lag
                raise NoVerdict(
                    say(
                        "The position stalls or jumps at {time_s:.6g} s, near {x:.0f} mm, as no vehicle "
                        "can. The encoder lost counts, its wheel left the rail, or the recorder dropped "
                        "samples. Check them, and record the pass again.",
                        time_s=time_s[-1] - (x.size - 1 - at) / self._rate_hz,
                        x=x[at] * 1000.0,
                    )
                )
            for at_m in x[lag:][: middle.size][np.abs(middle - before) > allowed_m][:: max(lag // 2, 1)]:
                is_new = not self.jolts_m or abs(at_m - self.jolts_m[-1]) > 0.1
                if is_new and len(self.jolts_m) < _MOST_JOLTS:
                    self.jolts_m.append(float(at_m))
