"""What a procedure may ask of each instrument, whoever made it.

Every call has a deadline and raises `RigError` when the instrument fails. A setting that is out of range
is refused before it is sent, never clipped. A closed driver refuses every call but `close`.
"""

from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Identity:
    """What an instrument says it is. `emulated` is its own word too, so no bench file can hide it."""

    maker: str
    model: str
    serial: str
    firmware: str
    emulated: bool


@dataclass(frozen=True)
class Sine:
    """amplitude·sin(2πft + phase). The amplitude is the peak EMF: what an open circuit would see."""

    frequency_hz: float
    amplitude_v: float
    phase_rad: float = 0.0


@dataclass(frozen=True, eq=False)
class Arbitrary:
    """One period of a waveform that is played in a loop, as open-circuit volts."""

    volts: NDArray[np.float64]
    rate_hz: float


Waveform = Sine | Arbitrary


@dataclass(frozen=True)
class GeneratorCapabilities:
    frequency_max_hz: float
    amplitude_max_v: float
    sums_channels: bool
    arbitrary_points_max: int  # 0 without arbitrary waveforms
    arbitrary_rate_max_hz: float


class Generator(Protocol):
    """A two-channel signal generator with 50 Ω outputs."""

    @property
    def identity(self) -> Identity: ...

    @property
    def capabilities(self) -> GeneratorCapabilities: ...

    def play(self, first: Waveform | None, second: Waveform | None = None, *, summed: bool = False) -> None:
        """Replace what is playing; both channels start together from their stated phases.

        A channel given None is off. With `summed`, output 1 carries both and output 2 is off.
        """

    def confirm_outputs(self) -> None:
        """Raise unless the outputs, and every setting that shapes their signals, are still as they were left.

        An overload or a hand on the front panel can change them.
        """

    def off(self) -> None:
        """Switch both outputs off and confirm it, reconnecting if the link was lost."""

    def close(self) -> None: ...


@dataclass(frozen=True)
class Acquisition:
    """What to stream. The encoder and the clocked lines are sampled on every `divisor`th analog sample."""

    channels: tuple[int, ...]
    ranges_v: tuple[float, ...]
    rate_hz: float
    divisor: int = 20
    encoder: bool = False
    lines: bool = False


@dataclass(frozen=True, eq=False)
class Block:
    codes: NDArray[np.int16]  # [channels, samples], as the converters gave them
    travel_m: NDArray[np.float64]  # from the encoder's zero; empty unless asked for
    lines: NDArray[np.uint8]  # bit n is clocked line n; empty unless asked for


class Stream(Protocol):
    """A running acquisition without gaps. Slow sample j was taken with analog sample slow_first + j·divisor."""

    @property
    def rate_hz(self) -> float:
        """The rate that the device reports, which may exceed the one asked for."""

    @property
    def scaling(self) -> NDArray[np.float64]:
        """[channels, coefficients]: volts as a polynomial in the code, lowest order first."""

    @property
    def slow_first(self) -> int: ...

    def backlog(self) -> int:
        """How many analog samples have been taken and not yet read."""

    def read(self, samples: int) -> Block:
        """The next `samples` (a multiple of the divisor) and the slow samples taken among them."""


class Daq(Protocol):
    """Simultaneous analog inputs, with an encoder and eight digital lines on the same clock."""

    @property
    def identity(self) -> Identity: ...

    @property
    def rate_max_hz(self) -> float: ...

    def stream(self, acquisition: Acquisition) -> AbstractContextManager[Stream]:
        """Start acquiring. The carriage must be at rest, so that the encoder's count carries over."""

    def zero_encoder(self) -> None: ...

    def travel_m(self) -> float:
        """The encoder's reading now. It keeps counting between streams."""

    def close(self) -> None: ...


class Switchboard(Protocol):
    """Relays with read-back contacts, and unclocked inputs. De-energised means intact."""

    @property
    def relays(self) -> tuple[int, ...]:
        """The numbers of the relays that this bench has."""

    def switch(self, states: Mapping[int, bool]) -> None:
        """Energise (True) or release these relays together, and wait until every contact agrees."""

    def contacts(self) -> dict[int, bool]:
        """What each relay's read-back contact says."""

    def inputs(self) -> dict[int, bool]: ...

    def release_all(self) -> None:
        """Release every relay and confirm it."""

    def close(self) -> None: ...


@dataclass(frozen=True)
class Move:
    """A straight move in track coordinates. `speed_m_s` is along the path."""

    position_m: float
    gap_m: float
    speed_m_s: float


@dataclass(frozen=True)
class CarriageLimits:
    position_m: tuple[float, float]
    gap_m: tuple[float, float]
    speed_max_m_s: float
    acceleration_m_s2: float
    gap_speed_max_m_s: float
    gap_acceleration_m_s2: float


class Carriage(Protocol):
    """Carries the antennas along the track and sets their gap above it."""

    @property
    def identity(self) -> Identity: ...

    @property
    def limits(self) -> CarriageLimits: ...

    def home(self) -> None:
        """Find both switches, the gap axis first and away from the track."""

    def start(self, moves: Sequence[Move]) -> None:
        """Queue up to 12 legs and return at once. Legs in one direction blend without stopping."""

    def wait(self, dwell_s: float = 0.0) -> None:
        """Return once motion has ended and `dwell_s` more has passed on the controller's clock."""

    def where(self) -> tuple[float, float]:
        """Position and gap as the controller has counted them."""

    def stop(self) -> None:
        """Brake, drop what is queued, and confirm that the carriage is at rest."""

    def close(self) -> None: ...
