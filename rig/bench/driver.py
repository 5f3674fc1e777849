"""A driver: one table of the bench file, and how to open the instrument that the table describes."""

import threading
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from datetime import date
from typing import Annotated, Any, ClassVar

from pydantic import Field

from fixtures.files.datafile import Spec
from instruments.errors import RigError
from reports.record import added_field

Required = Annotated[str, Field(min_length=1, max_length=200)]


@dataclass(frozen=True)
class OpenContext:
    cancel: threading.Event | None  # set when the run is aborted
    on_timeout: Callable[[RigError], None]  # reports a missed deadline at once, before the driver tidies up


@dataclass(frozen=True)
class Opened:
    """An open instrument, and the calls that leave it safe and closed. Every call is tried, in order."""

    instrument: Any
    closers: tuple[Callable[[], None], ...]


def same_serial(reported: str, stated: str | None) -> bool:
    """True if none is stated. Leading zeros do not count, since NI's tools print a serial with or without them."""
    return stated is None or reported.strip().lstrip("0").upper() == stated.strip().lstrip("0").upper()


class Driver(Spec):
    """Subclass this, name the `roles`, add a field for each key of the instrument's table, and write `open`.

    looprig does the rest: it locks the instrument, checks its serial number and calibration date, lists it on
    the certificate, and closes it after the run or after a crash.
    """

    roles: ClassVar[tuple[str, ...]] = ()
    energises: ClassVar[bool] = True  # False for an instrument that cannot leave the bench unsafe

    driver: Required | None = None  # None for the table's default driver
    file: str | None = None  # the Python file that defines `driver`, unless it is built in or installed
    serial: Required | None
    calibration_due: date | None
    calibration_certificate: Annotated[str, Field(max_length=200)] = added_field("")  # its number

    @abstractmethod
    def open(self) -> Any:
        """Connect, switch every output off, and return an object with `identity`, `close` and the role's methods.

        Raise RigError if that fails. This is also how a bench is made safe after a crash.
        """

    @property
    def resource(self) -> str:
        """A name for the physical instrument. Two runs cannot hold the same one."""
        return str(getattr(self, "address", None) or f"{self.roles[0]} {self.serial}")

    @property
    def closing_s(self) -> float:
        """Time enough for closing to time out, and then to succeed over a new connection."""
        return 4 * float(getattr(self, "timeout_s", 2.0))

    def preload(self) -> object:
        """Load slow libraries ahead of need, from one thread. They stay loaded while the result is kept."""
        return None

    def connect(self, context: OpenContext) -> Opened:
        instrument = self.open()
        names = [*["stop"] * ("carriage" in self.roles), "off", "release_all", "close"]
        return Opened(instrument, tuple(getattr(instrument, n) for n in names if hasattr(instrument, n)))
