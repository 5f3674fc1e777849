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
class Reconstruction:
    """How an arbitrary waveform's points become a voltage: each is held, and the steps are smoothed.

    The smoothing is a Butterworth low-pass of this `order`; 0 is none. Hold and filter together are 3 dB
    down at `corner` times the sample rate.
    """

    order: int = 0
    corner: float = 0.27

    def response(self, cycles_a_point: NDArray[np.float64]) -> NDArray[np.complex128]:
        """The complex gain at these frequencies, given as fractions of the sample rate."""
        gain = np.sinc(cycles_a_point) * np.exp(-1j * np.pi * cycles_a_point)
        for index in range(self.order):
            cutoff = self.corner / (2 * np.sinc(self.corner) ** 2 - 1) ** (0.5 / self.order)
            pole = cutoff * np.exp(0.5j * np.pi * (1 + (2 * index + 1) / self.order))
            gain = gain / (1 - 1j * cycles_a_point / pole)
        return np.asarray(gain)


@dataclass(frozen=True)
class Playing:
    """A waveform at a generator's connector, as EMF behind 50 Ω. Its own time is zero at `since_s`."""

    waveform: Waveform
    since_s: float
    reconstruction: Reconstruction = Reconstruction()  # of an arbitrary waveform


class Outputs(Protocol):
    """A generator's connectors."""

    def playing(self, output: int) -> tuple[Playing, ...]:
        """What output 1 or 2 carries: nothing, one waveform, or two summed."""


class Leads(Protocol):
    """What a meter is connected to."""

    def impedance_ohm(self, frequency_hz: float) -> complex:
        """Infinite for an open circuit. A frequency of 0 is direct current."""


class Axes(Protocol):
    """A motion controller's motors."""

    def axes_mm(self, times_s: NDArray[np.float64]) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """Where X and Z really are at times from now on, measured from where homing makes zero."""

    def offset_mm(self) -> float | None:
        """How far Y holds the antennas from the track's centre line, or None until it has come to rest."""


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
