"""A demodulated capture: all that a verdict may rest on, and all that is kept for judging again."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from fixtures.physics.field import Floats

_ARRAYS = ("phasors", "carriage_m", "line_bits")


@dataclass(frozen=True, eq=False)
class Capture:
    """Times count from the first analog sample, on the DAQ's clock, with the filter's delay removed."""

    name: str
    notes: Mapping[str, Any]  # what the procedure set up: the gap, the direction, and so on
    signals: tuple[str, ...]
    tones_hz: tuple[float, ...]
    phasors: NDArray[np.complex64]  # [signals, tones, outputs], in peak volts
    start_s: float
    rate_hz: float
    noise_bandwidth_hz: float  # two-sided: outputs closer than its inverse share their noise
    carriage_m: Floats  # the encoder, in track coordinates, at each slow sample
    line_bits: NDArray[np.uint8]  # the clocked lines at each slow sample; empty unless asked for
    line_numbers: Mapping[str, int]
    slow_start_s: float
    slow_rate_hz: float
    # Dictionaries with `label` and `time_s`, and `relays` or `inputs` where they apply. The time is how far
    # the capture had been read: the event came no earlier. Only a clocked line can time an event closely.
    events: tuple[Mapping[str, Any], ...]
    zero_m: float = 0.0  # where the encoder was zeroed: its scale error grows from there

    @cached_property
    def time_s(self) -> Floats:
        return self.start_s + np.arange(self.phasors.shape[-1]) / self.rate_hz

    @cached_property
    def slow_time_s(self) -> Floats:
        return self.slow_start_s + np.arange(self.carriage_m.size) / self.slow_rate_hz

    @cached_property
    def position_m(self) -> Floats:
        """The carriage's position at each phasor."""
        return self.position_at(self.time_s)

    def position_at(self, time_s: Floats) -> Floats:
        return np.interp(time_s, self.slow_time_s, self.carriage_m)

    def phasor(self, signal: str, tone: int = 0) -> NDArray[np.complex128]:
        return np.array(self.phasors[self.signals.index(signal), tone], dtype=np.complex128)

    def line(self, name: str) -> NDArray[np.bool_]:
        return np.asarray((self.line_bits >> self.line_numbers[name]) & 1, dtype=np.bool_)

    def edges_s(self, name: str, *, rising: bool = True) -> Floats:
        """When a clocked line changed, to within half a slow sample."""
        changes = np.flatnonzero(np.diff(self.line(name).astype(np.int8)) == (1 if rising else -1))
        return self.slow_start_s + (changes + 0.5) / self.slow_rate_hz

    def event_s(self, label: str) -> float:
        """The time of the first event with this label."""
        return float(next(event["time_s"] for event in self.events if event["label"] == label))

    def stored(self) -> tuple[dict[str, Any], dict[str, NDArray[Any]]]:
        """The capture as JSON data and arrays."""
        fields = {name: getattr(self, name) for name in self.__dataclass_fields__}
        arrays = {name: fields.pop(name) for name in _ARRAYS}
        return json.loads(json.dumps({"format": 1, **fields})), arrays

    @classmethod
    def from_stored(cls, meta: Mapping[str, Any], arrays: Mapping[str, NDArray[Any]]) -> Self:
        """Anything that a later release has added is passed over."""
        stored: dict[str, Any] = {**meta, **arrays}
        fields = {name: stored[name] for name in cls.__dataclass_fields__ if name in stored}
        for name in ("signals", "tones_hz", "events"):
            fields[name] = tuple(fields[name])
        return cls(**fields)
