"""The instruments of a bench, connected and ready for procedures."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol, Self, cast

from fixtures.files.fixture import Fixture
from fixtures.physics.pose import Pose
from instruments.errors import RigError
from instruments.roles import Carriage, Daq, Digitizer, Encoder, Generator, Meter, Switchboard
from procedures.metrology.accuracy import BenchAccuracy
from reports.phrases import say

LOOPBACK_RELAY = 0  # connects every analog input to generator output 1, and the fixture to neither output


class Changer(Protocol):
    """Does on an emulated bench what the operator does on a real one."""

    @property
    def paced(self) -> bool:
        """Whether the bench's time is held to the clock on the wall."""

    def mount(self, fixture: Fixture) -> None: ...

    def connect_meter(self, across: str) -> None: ...

    def set_pose(self, pose: Pose) -> None: ...

    def slide(self, to_m: float, within_m: float) -> None: ...

    def wait(self, seconds: float) -> None:
        """Let time pass on the emulated bench's own clock."""


def with_encoder(roles: Collection[str]) -> set[str]:
    """These roles, and the encoder if they move the carriage and capture: it checks moves and places samples."""
    return {*roles, *["encoder"] * ("carriage" in roles and "digitizer" in roles)}


@dataclass(frozen=True)
class Bench:
    """Asking for a role that is not open, or that the step under way does not require, raises RigError."""

    instruments: Mapping[str, Any]  # by role
    tolerances: BenchAccuracy
    changer: Changer | None = None  # None on a real bench
    step: str | None = None  # the title of the step to whose roles `instruments` has been narrowed
    # By input, the calibrated gain of its antenna amplifier over the nominal one: hertz, real and imaginary parts.
    amplifiers: Mapping[int, Sequence[tuple[float, float, float]]] = field(default_factory=dict)

    def __contains__(self, role: str) -> bool:
        return role in self.instruments

    def __getitem__(self, role: str) -> Any:
        if role in self.instruments:
            return self.instruments[role]
        if self.step is None:
            raise RigError(
                say(
                    "This needs the `{role}` role, which is not open. Check that the bench file fills it.",
                    role=role,
                )
            )
        raise RigError(
            say(
                'Step `{step}` uses the `{role}` role without requiring it. Add "{role}" to its `requires`.',
                step=self.step,
                role=role,
            )
        )

    def for_step(self, title: str, requires: Collection[str]) -> Self:
        roles = with_encoder(requires)
        return replace(
            self, instruments={r: i for r, i in self.instruments.items() if r in roles}, step=title
        )

    @property
    def generator(self) -> Generator:
        return cast(Generator, self["generator"])

    @property
    def digitizer(self) -> Digitizer:
        return cast(Digitizer, self["digitizer"])

    @property
    def encoder(self) -> Encoder:
        return cast(Encoder, self["encoder"])

    @property
    def daq(self) -> Daq:
        """The digitizer, which must also have an encoder."""
        return cast(Daq, self.digitizer and self.encoder)

    @property
    def switchboard(self) -> Switchboard:
        return cast(Switchboard, self["switchboard"])

    @property
    def carriage(self) -> Carriage:
        return cast(Carriage, self["carriage"])

    @property
    def meter(self) -> Meter:
        return cast(Meter, self["meter"])
