"""What a procedure may ask of each instrument, whoever made it.

Every call has a deadline and raises `RigError` when the instrument fails. A setting that is out of range
is refused before it is sent, never clipped. A closed driver refuses every call but `close`.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import Literal, Protocol, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from instruments.errors import RigError
from instruments.phrases import say

FULL_SCALE = 32767  # the code of a sample that has clipped


@dataclass(frozen=True)
class Identity:
    """An instrument's own account of itself. A run that uses an `emulated` one is marked SIMULATED."""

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
    """A stretch of a stream. Codes span the whole of int16, whatever the converter, so that clipping shows."""

    codes: NDArray[np.int16]  # [channels, samples]
    # The slow samples, each empty unless asked for: the encoder from its zero, and clocked line n as bit n.
    travel_m: NDArray[np.float64] = field(default_factory=lambda: np.empty(0))
    lines: NDArray[np.uint8] = field(default_factory=lambda: np.empty(0, np.uint8))

    @classmethod
    def from_volts(cls, volts: ArrayLike, ranges_v: Sequence[float]) -> Self:
        """For a digitizer that gives volts. Its stream's `scaling` must be `Block.scaling(ranges_v)`."""
        codes = np.asarray(volts, np.float64) / cls.scaling(ranges_v)[:, 1:]
        if np.isnan(codes).any():
            raise RigError(say("The digitizer gave samples that are not numbers. Check its driver."))
        return cls(np.rint(codes).clip(-FULL_SCALE, FULL_SCALE).astype(np.int16))

    @staticmethod
    def scaling(ranges_v: Sequence[float]) -> NDArray[np.float64]:
        return np.array([(0.0, volts / FULL_SCALE) for volts in ranges_v])


class Stream(Protocol):
    """A running acquisition without gaps.

    A stream with an encoder or lines also has `slow_first`: slow sample j was taken with analog sample
    slow_first + j·divisor.
    """

    @property
    def rate_hz(self) -> float:
        """The rate that the device reports, which may exceed the one asked for."""

    @property
    def scaling(self) -> NDArray[np.float64]:
        """[channels, coefficients]: volts as a polynomial in the code, lowest order first."""

    def backlog(self) -> int:
        """How many analog samples have been taken and not yet read."""

    def read(self, samples: int) -> Block:
        """The next `samples` (a multiple of the divisor) and the slow samples taken among them."""


class Digitizer(Protocol):
    """Analog inputs that are sampled simultaneously.

    One that also fills `encoder` or `digital_inputs` (eight lines) samples those on the same clock.
    """

    @property
    def identity(self) -> Identity: ...

    @property
    def rate_max_hz(self) -> float: ...

    def stream(self, acquisition: Acquisition) -> AbstractContextManager[Stream]:
        """Start acquiring. The carriage must be at rest, so that the encoder's count carries over."""

    def close(self) -> None: ...


class Encoder(Protocol):
    """The carriage's position along the track, as a digitizer counts it."""

    def zero_encoder(self) -> None: ...

    def travel_m(self) -> float:
        """The encoder's reading now. It keeps counting between streams."""


class Daq(Digitizer, Encoder, Protocol):
    """One card that is digitizer, encoder and digital inputs."""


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
    step_m: float = field(default=0.0, compare=False)  # one motor step along the track, if it moves in steps
    offset_m: tuple[float, float] | None = None  # only a `SidewaysCarriage` has this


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


class SidewaysCarriage(Carriage, Protocol):
    """A carriage that can also move the antennas across the track. Homing centres them."""

    def shift(self, offset_m: float) -> None:
        """Move to this distance from the track's centre line, and return at rest."""


MeterQuantity = Literal["resistance", "inductance"]


@dataclass(frozen=True)
class MeterRequest:
    """Read the resistance to direct current, or the series inductance at `frequency_hz`."""

    quantity: MeterQuantity
    frequency_hz: float
    across: str  # the part of the DUT that the leads are on
    ask: Callable[[str], str]  # puts a question to the operator


@dataclass(frozen=True)
class MeterReading:
    """In ohms or henries."""

    value: float | None  # None for an open circuit or an overload
    accuracy: float  # the true value lies within ± this
    resolution: float = 0.0  # the worth of the last digit, if `accuracy` does not allow for rounding
    note: str = ""  # for the certificate


@dataclass(frozen=True)
class MeterAccuracy:
    """±(a share of the reading + a floor). A quantity whose floor is not stated cannot be read."""

    share: float
    floor_ohm: float | None
    floor_h: float | None

    def of(self, quantity: MeterQuantity, value: float) -> float:
        floor, key = (self.floor_ohm, "ohm") if quantity == "resistance" else (self.floor_h, "uh")
        if floor is None:
            raise RigError(
                say(
                    "The meter's accuracy for {quantity} is not stated. Give meter.accuracy_{key} in the "
                    "bench file.",
                    quantity=quantity,
                    key=key,
                )
            )
        return self.share * abs(value) + floor


class Meter(Protocol):
    """A meter for resistance and inductance."""

    @property
    def identity(self) -> Identity: ...

    def read(self, request: MeterRequest) -> MeterReading:
        """Take a new reading, never one left from before."""

    def close(self) -> None: ...


DAQ_ROLES = ("digitizer", "encoder", "digital_inputs")
ROLES: dict[str, type] = {
    "generator": Generator,
    "digitizer": Digitizer,
    "encoder": Encoder,
    "digital_inputs": Digitizer,
    "switchboard": Switchboard,
    "carriage": Carriage,
    "meter": Meter,
}


def members(role: str) -> list[str]:
    """The attributes that an instrument needs to fill a role. A user's own role needs only the first two."""
    own = [name for name in vars(ROLES[role]) if not name.startswith("_")] if role in ROLES else []
    return list(dict.fromkeys(["identity", "close", *own]))
