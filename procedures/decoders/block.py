"""Block occupancy from what the cables carry on the vehicle's frequency, by the rules of JPH0479866B2."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fixtures.physics.field import Floats
from fixtures.systems.block.drawing import FRAME_BITS
from procedures.decoders.fsk import Frames, read_frames

Flags = NDArray[np.bool_]

_WINDOW_BITS = 3
_LOST_BITS = 6  # without the check signal, jammed or silent, before a vehicle is remembered
_PROOF_BITS = FRAME_BITS + 1  # a faint echo may show only once in a frame


@dataclass(frozen=True, eq=False)
class Cable:
    frames: Frames
    check: Flags  # a plain carrier, and nothing else


@dataclass(frozen=True)
class Event:
    kind: str  # "check-in" or "check-out"
    block: int
    time_s: float


@dataclass(frozen=True, eq=False)
class Occupancy:
    cables: Sequence[Cable]
    clear: Flags  # [block, time]
    events: Sequence[Event]


def read_cable(
    time_s: Floats, emf_v: NDArray[np.complex128], baud: float, check_v: float, sensitivity_v: float
) -> Cable:
    """Decode one cable's frames, and find when its plain check carrier is present.

    The carrier is the mean of a few bits' phasors. A vehicle's keyed echo shows as their scatter about that mean.
    """
    per_bit = 1 / (baud * (time_s[1] - time_s[0]))
    half = round(_WINDOW_BITS * per_bit / 2 - 0.5)
    carrier_v = np.abs(_centred_mean(emf_v, half))
    keyed = _centred_mean(np.abs(emf_v) ** 2, half) - carrier_v**2 > sensitivity_v**2
    return Cable(read_frames(time_s, emf_v, baud, sensitivity_v / 2), ~keyed & (carrier_v > check_v / 2))


def follow(time_s: Floats, cables: Sequence[Cable], numbers: Sequence[int], baud: float) -> Occupancy:
    """Each block's occupancy over time, with the check-ins and check-outs.

    A block is clear while its check signal is heard and no vehicle is remembered in it. The memory starts
    empty, so the capture must begin with the vehicle wholly inside one block.
    """
    per_bit = 1 / (baud * (time_s[1] - time_s[0]))
    clear, events = [], []
    for block, cable in enumerate(cables):
        entered = _lasting(~cable.check, _LOST_BITS * per_bit) | _at(time_s, cable.frames.ends_s)
        left = np.zeros_like(entered)
        if block + 1 < len(cables):
            ahead = cables[block + 1].frames
            entered |= _at(time_s, ahead.of(numbers[block]))
            left = _at(time_s, ahead.of(numbers[block + 1]))
            events += _events(ahead, block, numbers)
        remembered = (_latest(entered) >= _latest(left)) & (_latest(entered) >= 0)
        clear.append(~remembered & _lasting(cable.check, _PROOF_BITS * per_bit))
    return Occupancy(cables, np.array(clear), sorted(events, key=lambda event: event.time_s))


def _events(ahead: Frames, block: int, numbers: Sequence[int]) -> list[Event]:
    """The next block's check-ins and this block's check-outs.

    On the next block's cable, this block's number checks the vehicle in, and the cable's own number checks it out.
    """
    valid = np.isin(ahead.numbers, numbers[block : block + 2])
    heard, ends_s = ahead.numbers[valid], ahead.ends_s[valid]
    return [
        Event("check-in", block + 1, float(ends_s[index]))
        if heard[index] == numbers[block]
        else Event("check-out", block, float(ends_s[index]))
        for index in np.flatnonzero(np.diff(heard, prepend=-1))
    ]


def _centred_mean(values: NDArray[Any], half: int) -> NDArray[Any]:
    total = np.concatenate([[0], np.cumsum(values)])
    width = 2 * half + 1
    return np.pad((total[width:] - total[:-width]) / width, half, mode="edge")


def _at(time_s: Floats, instants_s: Floats) -> Flags:
    flags = np.zeros(time_s.size, dtype=np.bool_)
    flags[np.searchsorted(time_s, instants_s).clip(max=time_s.size - 1)] = True
    return flags


def _latest(flags: Flags) -> NDArray[np.int64]:
    """The index of the last true value so far, or −1."""
    return np.maximum.accumulate(np.where(flags, np.arange(flags.size), -1))


def _lasting(flags: Flags, samples: float) -> Flags:
    """True where the flag has held for this long, or ever since the start."""
    broken = _latest(~flags)
    return (broken < 0) | (np.arange(flags.size) - broken > samples)
