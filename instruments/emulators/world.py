"""What the emulators need from the world behind them, and what they show it."""

from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from instruments.roles import Waveform


class Clock(Protocol):
    """Virtual time. It passes only when an emulator says so, so a run does not depend on the host's speed.

    An emulator holds `lock` while it changes its state or calls the world, and never while it blocks.
    """

    @property
    def lock(self) -> AbstractContextManager[object]: ...

    @property
    def now_s(self) -> float: ...

    def advance(self, seconds: float) -> None:
        """Let at least this much time pass with every emulator's state as it stands."""


@dataclass(frozen=True)
class Playing:
    """A waveform at a generator's connector, as EMF behind 50 Ω. Its own time is zero at `since_s`."""

    waveform: Waveform
    since_s: float


class Outputs(Protocol):
    """A generator's connectors."""

    def playing(self, output: int) -> tuple[Playing, ...]:
        """What output 1 or 2 carries: nothing, one waveform, or two summed."""


class Axes(Protocol):
    """A motion controller's motors."""

    def axes_mm(self, times_s: NDArray[np.float64]) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """Where X and Z really are at times from now on, measured from where homing makes zero."""


@dataclass(frozen=True, eq=False)
class Samples:
    volts: NDArray[np.float32]  # [channels, samples] at the converters, before steps and clipping
    scale_m: NDArray[np.float64]  # the encoder's head on its scale at each slow sample, before steps
    lines: NDArray[np.uint8]  # the clocked lines at each slow sample


class Terminals(Protocol):
    """What is wired to a DAQ."""

    def start(
        self, channels: tuple[int, ...], ranges_v: tuple[float, ...], rate_hz: float, first: int, every: int
    ) -> None:
        """Begin sampling now. Slow samples go with analog samples first, first + every, and so on."""

    def stop(self) -> None: ...

    def pending(self) -> int:
        """Analog samples that time has produced and `take` has not yet fetched."""

    def take(self, count: int) -> Samples:
        """The next analog samples and the slow ones among them, letting time pass if need be."""

    def scale_m(self) -> float: ...

    def drive_relay(self, relay: int, energised: bool) -> None:
        """Set a relay's coil. Its contact follows a few milliseconds later."""

    def relay_contact(self, relay: int) -> bool: ...

    def static_input(self, number: int) -> bool: ...
