"""A demodulated capture: all that a verdict may rest on, and all that is kept for a replay."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import NDArray

from fixtures.physics.field import Floats

if TYPE_CHECKING:
    import xarray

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
        return (
            self.slow_start_s + np.arange(max(self.carriage_m.size, self.line_bits.size)) / self.slow_rate_hz
        )

    @cached_property
    def position_m(self) -> Floats:
        """The carriage's position at each phasor."""
        return self.position_at(self.time_s)

    def position_at(self, time_s: Floats) -> Floats:
        return np.interp(time_s, self.slow_time_s, self.carriage_m)

    def phasor(self, signal: str, tone: int = 0) -> NDArray[np.complex128]:
        """A signal's complex peak volts at each of `time_s`. `tone` is an index into `tones_hz`."""
        if signal not in self.signals:
            raise ValueError(
                f"capture `{self.name}` has no signal `{signal}`, only {', '.join(self.signals)}"
            )
        return np.array(self.phasors[self.signals.index(signal), tone], dtype=np.complex128)

    def line(self, name: str) -> NDArray[np.bool_]:
        """A clocked line's level at each of `slow_time_s`."""
        return np.asarray((self.line_bits >> self.line_numbers[name]) & 1, dtype=np.bool_)

    def edges_s(self, name: str, *, rising: bool = True) -> Floats:
        """When a clocked line changed, to within half a slow sample."""
        changes = np.flatnonzero(np.diff(self.line(name).astype(np.int8)) == (1 if rising else -1))
        return self.slow_start_s + (changes + 0.5) / self.slow_rate_hz

    def event_s(self, label: str) -> float:
        """The time of the first event with this label."""
        return float(next(event["time_s"] for event in self.events if event["label"] == label))

    def to_xarray(self) -> "xarray.Dataset":
        """The capture with named axes and units. Needs the extra `looprig[xarray]`.

        `phasor` has the axes signal, tone and time, with `position` along time. `carriage` and `lines` are on
        the slower axis `slow_time`. Each of the last three is there only if it was sampled.
        """
        try:
            import xarray
        except ImportError as error:
            raise ImportError("to_xarray needs xarray. Install looprig with its extra `xarray`.") from error

        def labelled(axes: str, values: Any, units: str, long_name: str) -> "xarray.Variable":
            return xarray.Variable(axes.split(), np.array(values), {"units": units, "long_name": long_name})

        # Attributes are text and numbers only, which is all that netCDF can hold.
        notes = {k: v if type(v) in (str, int, float) else json.dumps(v) for k, v in self.notes.items()}
        facts = {"name": self.name, "noise_bandwidth_hz": self.noise_bandwidth_hz}
        dataset = xarray.Dataset(
            {"phasor": labelled("signal tone time", self.phasors, "V", "Peak phasor")},
            coords={
                "signal": list(self.signals),
                "tone": labelled("tone", self.tones_hz, "Hz", "Tone"),
                "time": labelled("time", self.time_s, "s", "Time"),
            },
            attrs={**notes, **facts, "events": json.dumps(self.events)},
        )
        if self.slow_time_s.size:
            dataset.coords["slow_time"] = labelled("slow_time", self.slow_time_s, "s", "Time")
        if self.carriage_m.size:
            dataset.coords["position"] = labelled("time", self.position_m, "m", "Position")
            dataset["carriage"] = labelled("slow_time", self.carriage_m, "m", "Position")
        if self.line_bits.size and self.line_numbers:
            dataset.coords["line"] = list(self.line_numbers)
            dataset["lines"] = ("line", "slow_time"), [self.line(name) for name in self.line_numbers]
        return dataset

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
