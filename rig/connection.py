"""Taking hold of a bench, and leaving it safe."""

import hashlib
import os
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from datetime import date
from functools import partial
from pathlib import Path
from typing import TypeVar

from filelock import FileLock, Timeout

from instruments.drivers import ni_wiring
from instruments.drivers.generators import open_generator
from instruments.drivers.grbl import open_carriage
from instruments.drivers.grbl_geometry import CarriageGeometry
from instruments.drivers.ni_daq import open_daq
from instruments.drivers.ni_link import DaqLink
from instruments.drivers.ni_switchboard import open_switchboard
from instruments.errors import Cancelled, RigError
from instruments.roles import Identity
from procedures.bench import Bench
from procedures.tolerances import CALIBRATED
from reports.record import Instrument
from rig.bench_file import BenchFile
from rig.changer import mount_at

T = TypeVar("T")
UNSAFE = "THE BENCH MAY NOT BE SAFE. Switch off the generator, the motors and the relay supply by hand."


class BenchInUse(RigError):
    """Another run holds one of the instruments."""


def _lock_folder() -> Path:
    """The same for every user and shell, which the temporary folder need not be."""
    common = Path(os.environ.get("PROGRAMDATA") or "/tmp")
    return common if common.is_dir() else Path(tempfile.gettempdir())


@contextmanager
def holding(config: BenchFile) -> Iterator[None]:
    """Keep every other looprig on this computer away from these instruments. A lock dies with its process."""
    folder = _lock_folder()
    daq = f"{config.daq.server or 'local'}/{config.daq.device}"
    with ExitStack() as held:
        for address in dict.fromkeys((config.generator.address, config.carriage.address, daq)):
            digest = hashlib.sha256(address.lower().replace("localhost", "127.0.0.1").encode()).hexdigest()
            try:
                held.enter_context(FileLock(folder / f"looprig-{digest[:16]}.lock", timeout=0, mode=0o666))
            except Timeout:
                raise BenchInUse(
                    f"The bench is in use: another run holds {address}. Wait for it to end, or stop it."
                ) from None
            except OSError as error:
                raise RigError(f"The bench could not be locked: {error}. Make {folder} writable.") from None
        yield


class Connection:
    """A bench's instruments, opened. Opening each one makes it safe, so all are tried even if one fails.

    `problems` lists every one that could not be opened; `bench` is there only if it is empty.
    """

    def __init__(self, config: BenchFile, cancel: threading.Event | None = None) -> None:
        self.config = config
        self.problems: list[str] = []
        self.instruments: list[Instrument] = []
        self._closers: list[Callable[[], None]] = []
        self._bench: Bench | None = None
        source, stage, card, board = config.generator, config.carriage, config.daq, config.switchboard

        generator = self._attempt(
            lambda: open_generator(
                source.address, timeout_s=source.timeout_s, visa_library=source.visa_library
            )
        )
        if generator:
            self._opened("generator", generator.identity, source.calibration_due, generator.close)
        geometry = CarriageGeometry(
            stage.home_position_mm / 1e3, stage.home_gap_mm / 1e3, stage.gap_min_mm / 1e3
        )
        carriage = self._attempt(
            lambda: open_carriage(
                stage.address,
                geometry,
                timeout_s=stage.timeout_s,
                cancel=cancel,
                visa_library=stage.visa_library,
            )
        )
        if carriage:
            self._opened("carriage", carriage.identity, stage.calibration_due, carriage.stop, carriage.close)
        link = self._attempt(lambda: DaqLink(card.server, card.timeout_s))
        if link is None:
            return
        lines = (board.coils, board.contacts, board.inputs)
        if lines[0] is None:
            defaults = (ni_wiring.default_coils, ni_wiring.default_contacts, ni_wiring.default_inputs)
            lines = tuple(default(board.device) for default in defaults)  # type: ignore[assignment]
        switchboard = self._attempt(lambda: open_switchboard(link, lines[0] or {}, lines[1], lines[2]))
        if switchboard:
            self._opened("switchboard", switchboard.identity, None, switchboard.close)
        encoder = {"encoder_a": card.encoder_a, "encoder_b": card.encoder_b}
        daq = self._attempt(
            lambda: open_daq(link, card.device, encoder_step_m=card.encoder_step_um / 1e6, **encoder)
        )
        if daq:
            self._opened("DAQ", daq.identity, card.calibration_due, daq.close)
        self._closers.append(link.close)
        if generator and carriage and switchboard and daq:
            # Only a bench that says it is emulated can take its fixtures without an operator.
            mount = (
                partial(mount_at, config.emulator.changer)
                if config.emulator and daq.identity.emulated
                else None
            )
            self._bench = Bench(generator, daq, switchboard, carriage, config.tolerances, mount)

    @property
    def bench(self) -> Bench:
        if self._bench is None:
            raise RigError("\n".join(self.problems))
        return self._bench

    def objections(self, today: date) -> list[str]:
        """Why these instruments may not certify anything: one is swapped, out of date, or of unstated accuracy."""
        found = []
        serials = {"generator": self.config.generator.serial, "DAQ": self.config.daq.serial}
        for each in self.instruments:
            table, wanted = each.role.lower(), serials.get(each.role, each.serial)
            # NI's tools print a serial number with or without its leading zeros.
            if each.serial.strip().lstrip("0").upper() != wanted.strip().lstrip("0").upper():
                found.append(
                    f"The {each.role} has serial {each.serial}, but the bench file names {wanted}. Put the "
                    f"calibrated one back, or enter this one in {table}.serial and {table}.calibration_due."
                )
            if each.calibration_due is not None and each.calibration_due < today:
                found.append(
                    f"The {each.role}'s calibration ran out on {each.calibration_due}. Have it calibrated, then "
                    f"enter the new date in {table}.calibration_due."
                )
        unstated = [name for name in CALIBRATED if name not in self.config.tolerances.model_fields_set]
        if unstated and not any(each.emulated for each in self.instruments):
            found.append(
                f"The bench file's [tolerances] does not state {', '.join(unstated)}. Every uncertainty rests "
                "on them, and the defaults hold only for an emulated bench. Enter your calibrations' figures."
            )
        return found

    def close(self) -> list[str]:
        """Outputs off, carriage stopped, relays released. Returns what went wrong, if anything did."""
        troubles = self._close_each()
        if troubles:
            again = Connection(self.config)
            left = again.problems + again._close_each()
            troubles += [*left, UNSAFE] if left else ["The bench was made safe over a new connection."]
        return troubles

    def _close_each(self) -> list[str]:
        troubles = []
        while self._closers:
            try:
                self._closers.pop(0)()
            except Exception as error:  # whatever it is, the other instruments must still be made safe
                troubles.append(str(error))
        return troubles

    def _attempt(self, opener: Callable[[], T]) -> T | None:
        try:
            return opener()
        except RigError as error:
            self.problems.append(str(error))
        except Cancelled:
            self.problems.append("Connecting was aborted.")
        return None

    def _opened(self, role: str, identity: Identity, due: date | None, *closers: Callable[[], None]) -> None:
        self.instruments.append(Instrument(role=role, calibration_due=due, **vars(identity)))
        self._closers += closers
