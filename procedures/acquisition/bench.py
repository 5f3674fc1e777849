"""The instruments of a bench, connected and ready for procedures."""

from collections.abc import Callable
from dataclasses import dataclass

from fixtures.files.fixture import Fixture
from instruments.roles import Carriage, Daq, Generator, Switchboard
from procedures.metrology.accuracy import BenchAccuracy

LOOPBACK_RELAY = 0  # connects every analog input to generator output 1, and the fixture to neither output


@dataclass(frozen=True)
class Bench:
    generator: Generator
    daq: Daq
    switchboard: Switchboard
    carriage: Carriage
    tolerances: BenchAccuracy
    # Puts a fixture on an emulated bench. On a real one it is None, and the operator does that.
    mount: Callable[[Fixture], None] | None = None
