"""Each instrument of a bench file, as a connection opens and closes it."""

from contextlib import suppress
from dataclasses import dataclass

from instruments.errors import RigError
from instruments.roles import Identity, members
from rig.bench.driver import Driver, OpenContext, Opened
from rig.bench.file import BenchFile, label


@dataclass(frozen=True)
class Slot:
    """One instrument. Opening it makes it safe. No two slots share a connection."""

    table: str
    driver: Driver
    roles: tuple[str, ...]
    context: OpenContext

    @property
    def name(self) -> str:
        return label(self.table)

    def open(self) -> Opened:
        """Refuses an instrument that lacks part of one of its roles."""
        try:
            opened = self.driver.connect(self.context)
        except SystemExit as error:  # it would end this thread unseen
            raise RigError(
                f"The {self.name}'s driver called sys.exit({error}). Raise RigError instead."
            ) from None
        wanted = dict.fromkeys(name for role in self.roles for name in members(role))
        missing = [f"`{name}`" for name in wanted if not hasattr(opened.instrument, name)]
        if not missing and not _is_identity(opened.instrument.identity):
            missing = ["an `identity` that is a looprig.Identity, of four texts and a boolean"]
        if missing:
            for close in opened.closers:
                with suppress(Exception):
                    close()
            raise RigError(
                f"The {self.name}'s driver gave an instrument without {', '.join(missing)}. Mend the driver."
            )
        return opened


def _is_identity(given: object) -> bool:
    if not isinstance(given, Identity):
        return False
    texts = given.maker, given.model, given.serial, given.firmware
    return all(isinstance(each, str) for each in texts) and isinstance(given.emulated, bool)


def load_libraries(config: BenchFile) -> list[object]:
    return [driver.preload() for driver in config.drivers.values()]


def slots(config: BenchFile, context: OpenContext) -> list[Slot]:
    return [
        Slot(table, driver, tuple(role for role, by in config.roles.items() if by == table), context)
        for table, driver in config.drivers.items()
    ]
