"""A recording as every reader gives it: channels that are read a piece at a time, and warnings."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from instruments.phrases import joined, say
from instruments.recordings.errors import RecordingError

Samples = NDArray[np.floating[Any]]
Read = Callable[[int, int], Samples]

MOST_CHANNELS = 4096
_SEARCH_SAMPLES = 4096


@dataclass(frozen=True)
class Timing:
    """When a channel's samples were taken.

    `resumptions` holds, for each gap, the next sample's index and the time lost. Without a rate that time is
    in samples. `start_s` is on the file's own clock, and serves only to compare channels.
    """

    rate_hz: float | None
    resumptions: tuple[tuple[int, float], ...] = ()
    start_s: float = 0.0

    def at_rate(self, rate_hz: float) -> "Timing":
        stretch = (self.rate_hz or 1.0) / rate_hz
        moved = tuple((index, lost * stretch) for index, lost in self.resumptions)
        return Timing(rate_hz, moved, self.start_s * stretch)


@dataclass(frozen=True)
class Stretch:
    """Samples `first` to `stop`, evenly spaced from `start_s` to `end_s` after the channel's first."""

    first: int
    stop: int
    start_s: float
    end_s: float


@dataclass(frozen=True)
class Channel:
    """`read(first, stop)` gives values in `unit`: NaN where one is missing, ±inf where it was over range."""

    name: str
    unit: str
    samples: int
    timing: Timing
    read: Read
    group: str = ""
    heading: str = ""  # the name as the file spells it, if that includes the unit
    rails: tuple[float, float] | None = None  # the least and the greatest value that the format can hold

    def first(self) -> float | None:
        """The first value that is a number."""
        for start in range(0, self.samples, _SEARCH_SAMPLES):
            values = self.read(start, min(start + _SEARCH_SAMPLES, self.samples))
            if (finite := values[np.isfinite(values)]).size:
                return float(finite[0])
        return None

    def stretches(self) -> list[Stretch]:
        rate_hz = self.timing.rate_hz or 1.0
        marks = [(0, 0.0), *(mark for mark in self.timing.resumptions if mark[0] < self.samples)]
        stretches, lost_s = [], 0.0
        for (first, gap_s), (stop, _) in pairwise([*marks, (self.samples, 0.0)]):
            lost_s += gap_s
            stretches.append(Stretch(first, stop, lost_s + first / rate_hz, lost_s + stop / rate_hz))
        return stretches

    def gaps(self) -> list[tuple[float, float]]:
        return [(before.end_s, after.start_s) for before, after in pairwise(self.stretches())]


@dataclass(frozen=True)
class Recording:
    path: Path
    format: str
    channels: tuple[Channel, ...]
    warnings: tuple[str, ...]

    def channel(self, wanted: str) -> Channel:
        """The channel of that name or, failing that, of that index from 0."""
        for same in (str, _plain):
            named = [
                index
                for index, each in enumerate(self.channels)
                if same(wanted)
                in map(same, (each.name, each.heading or each.name, f"{each.group}/{each.name}"))
            ]
            if len(named) == 1:
                return self.channels[named[0]]
            if named:
                raise RecordingError(
                    f"{self.path}: {len(named)} channels are called {wanted!r}. "
                    f"Give the index of one: {self.listing(named)}."
                )
        if wanted.isdecimal() and len(wanted) < 9 and int(wanted) < len(self.channels):
            return self.channels[int(wanted)]
        raise RecordingError(
            f"{self.path}: there is no channel {wanted!r}. Give a name or an index: {self.listing()}."
        )

    def listing(self, indices: list[int] | None = None) -> str:
        chosen = indices or list(range(len(self.channels)))
        shown = []
        for index in chosen[:12]:
            each = self.channels[index]
            shown.append(f"{index} {each.name!r}" + (f" in {each.group!r}" if each.group else ""))
        return ", ".join(shown) + (f" and {len(chosen) - 12} more" if len(chosen) > 12 else "")


def describe_gaps(gaps: list[tuple[float, float]]) -> str:
    shown = joined(say("{start_s:.7g} to {end_s:.7g} s", start_s=start, end_s=end) for start, end in gaps[:3])
    if len(gaps) > 3:
        shown = say("{gaps} and {count} more", gaps=shown, count=len(gaps) - 3)
    count = say("a gap") if len(gaps) == 1 else say("{count} gaps", count=len(gaps))
    return say(
        "The recording has {count} in time, where no samples were saved: {gaps}.", count=count, gaps=shown
    )


def _plain(name: str) -> str:
    return "".join(name.casefold().split())
