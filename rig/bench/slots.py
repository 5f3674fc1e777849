"""The instruments that a bench file names, and how each one is opened and made safe."""

import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from datetime import date
from typing import Any

import pyvisa

from instruments.drivers.generators.detect import open_generator
from instruments.drivers.grbl.carriage import open_carriage
from instruments.drivers.grbl.geometry import CarriageGeometry
from instruments.drivers.ni import wiring
from instruments.drivers.ni.daq import open_daq
from instruments.drivers.ni.link import DaqLink
from instruments.drivers.ni.switchboard import open_switchboard
from instruments.errors import RigError
from rig.bench.file import BenchFile


@dataclass(frozen=True)
class Opened:
    """A driver, and the steps that leave its instrument safe and closed. Every step is tried, in order."""

    driver: Any
    closers: tuple[Callable[[], None], ...]


@dataclass(frozen=True)
class Slot:
    """One instrument of a bench. Opening it makes it safe. No two slots share a connection."""

    role: str
    open: Callable[[], Opened]
    closing_s: float  # time enough for closing to time out, and then to succeed over a new connection
    calibration_due: date | None = None
    energises: bool = True  # False if it only listens, and so cannot leave the bench unsafe
    moves: bool = False  # whatever moves is stopped first


def load_libraries(config: BenchFile) -> list[object]:
    """Load the VISA libraries ahead of need, and from one thread. They stay loaded while the result is kept."""
    loaded: list[object] = []
    for name in {config.generator.visa_library, config.carriage.visa_library}:
        with suppress(OSError, ValueError):  # opening the instrument explains the failure
            loaded.append(pyvisa.ResourceManager(name))
    return loaded


def slots(
    config: BenchFile, cancel: threading.Event | None, on_timeout: Callable[[RigError], None]
) -> list[Slot]:
    """`on_timeout` hears of a missed deadline at once, from drivers that tidy up before they raise."""
    source, stage, card, board = config.generator, config.carriage, config.daq, config.switchboard

    def generator() -> Opened:
        driver = open_generator(
            source.address,
            timeout_s=source.timeout_s,
            command_delay_s=source.command_delay_s,
            visa_library=source.visa_library,
        )
        return Opened(driver, (driver.close,))

    def carriage() -> Opened:
        geometry = CarriageGeometry(
            stage.home_position_mm / 1e3, stage.home_gap_mm / 1e3, stage.gap_min_mm / 1e3
        )
        driver = open_carriage(
            stage.address, geometry, timeout_s=stage.timeout_s, cancel=cancel, visa_library=stage.visa_library
        )
        return Opened(driver, (driver.stop, driver.close))

    def over_ni(opener: Callable[[DaqLink], Any]) -> Opened:
        link = DaqLink(card.server, card.timeout_s, on_timeout)
        try:
            driver = opener(link)
        except BaseException:
            link.close()
            raise
        return Opened(driver, (driver.close, link.close))

    def switchboard() -> Opened:
        coils, contacts, inputs = board.coils, board.contacts, board.inputs
        if coils is None:
            coils = wiring.default_coils(board.device)
            contacts = wiring.default_contacts(board.device)
            inputs = wiring.default_inputs(board.device)
        return over_ni(lambda link: open_switchboard(link, coils, contacts, inputs))

    def daq() -> Opened:
        encoder = {"encoder_a": card.encoder_a, "encoder_b": card.encoder_b}
        step_m = card.encoder_step_um / 1e6
        return over_ni(lambda link: open_daq(link, card.device, encoder_step_m=step_m, **encoder))

    return [
        Slot("generator", generator, 4 * source.timeout_s, source.calibration_due),
        Slot("carriage", carriage, 4 * stage.timeout_s, stage.calibration_due, moves=True),
        Slot("switchboard", switchboard, card.timeout_s + 3),
        Slot("DAQ", daq, card.timeout_s + 3, card.calibration_due, energises=False),
    ]
