"""What every looprig on this computer knows of a bench: whether it is held, and whether it was left safe.

Both are kept by instrument address and outside the data folder, since several data folders may use one bench.
"""

import hashlib
import json
import logging
import os
import socket
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from datetime import datetime
from pathlib import Path

from filelock import FileLock, Timeout

from instruments.errors import RigError
from reports import disk
from reports.phrases import say
from rig.bench.driver import Driver
from rig.bench.file import BenchFile

UNSAFE = say("THE BENCH MAY NOT BE SAFE. Switch off the generator, the motors and the relay supply by hand.")
IN_USE = say("The bench is in use")
HOME_FILE = "home.json"  # in a data folder: where that folder was when a bench was last used with it
_BRIEF_S = 10.0  # the longest wait for a brief holder
_LOG = logging.getLogger(__name__)


class BenchInUse(RigError):
    """Another run holds one of the instruments."""


def _common_folder(posix: str) -> Path:
    """The same for every user and shell, which the temporary folder need not be."""
    common = Path(os.environ.get("PROGRAMDATA") or posix)
    return common if common.is_dir() else Path(tempfile.gettempdir())


def _addresses(config: BenchFile) -> dict[str, str]:
    """Each address by its digest, in one order for all takers, so that two cannot block each other."""
    named = {_key(driver): driver.resource for driver in config.drivers.values()}
    return dict(sorted(named.items()))


def _key(driver: Driver) -> str:
    return _digest(driver.resource.lower().replace("localhost", "127.0.0.1"))


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def bench_id(config: BenchFile) -> str:
    """The same for any two bench files that name the same addresses."""
    return _digest("".join(_addresses(config)))


@contextmanager
def _locked(config: BenchFile, kind: str, patience_s: float) -> Iterator[None]:
    folder = _common_folder("/tmp")
    with ExitStack() as held:
        for digest, address in _addresses(config).items():
            try:
                path = folder / f"looprig-{digest}.{kind}"
                held.enter_context(FileLock(path, timeout=patience_s, mode=0o666))
            except Timeout:
                raise BenchInUse(
                    say(
                        "{in_use}: another run holds {address}. Wait for it to end, or stop it.",
                        in_use=IN_USE,
                        address=address,
                    )
                ) from None
            except OSError as error:
                raise RigError(
                    say(
                        "The bench could not be locked: {error}. Make {folder} writable.",
                        error=error,
                        folder=folder,
                    )
                ) from None
        yield


@contextmanager
def holding(config: BenchFile, *, briefly: bool = False) -> Iterator[None]:
    """Keep every other looprig on this computer away from these instruments. A lock dies with its process.

    Other takers are refused, unless the bench is held `briefly`: then they queue for it.
    """
    with ExitStack() as queue:
        queue.enter_context(_locked(config, "queue.lock", _BRIEF_S))
        with _locked(config, "lock", 0):
            if not briefly:
                queue.close()
            yield


def _home(data: Path) -> dict[str, object]:
    return {"format": 1, "computer": socket.gethostname(), "folder": os.path.normcase(data.resolve())}


def is_copy(data: Path) -> bool:
    """Whether the data folder was last used with a bench under another path, or on another computer."""
    try:
        return bool(json.loads((data / HOME_FILE).read_bytes()) != _home(data))
    except (OSError, ValueError):
        return False


@contextmanager
def noted(data: Path, config: BenchFile) -> Iterator[None]:
    """Keep the bench file in this data folder while the block runs, for recovery after a power cut."""
    path = data / "running" / f"{bench_id(config)}.bench.json"
    with suppress(OSError):  # a run reports a folder that it cannot write to; the guard needs no note
        path.parent.mkdir(exist_ok=True)
        if copied := is_copy(data):
            for foreign in path.parent.glob("*.bench.json"):
                foreign.unlink()
        if copied or not (data / HOME_FILE).exists():
            with disk.replacing(data / HOME_FILE) as scratch:
                scratch.write_text(json.dumps(_home(data)), encoding="ascii")
        with disk.replacing(path) as scratch:
            scratch.write_text(config.model_dump_json(), encoding="utf-8")
    try:
        yield
    finally:
        with suppress(OSError):
            path.unlink()


class UnsafeMark:
    """Empty files that stand from before a bench is energised until it is confirmed safe, through any restart."""

    def __init__(self, config: BenchFile) -> None:
        self._config = config
        self._folder = _common_folder("/var/tmp") / "looprig-unsafe"  # /tmp may be emptied at boot
        self._paths = [self._folder / digest for digest in _addresses(config)]

    def tables(self) -> frozenset[str]:
        """The tables of the instruments that are marked."""
        try:
            standing = {path.name for path in self._folder.iterdir()}
        except OSError:
            return frozenset()
        return frozenset(name for name, driver in self._config.drivers.items() if _key(driver) in standing)

    def set(self) -> None:
        try:
            with suppress(FileExistsError):
                self._folder.mkdir()
                self._folder.chmod(0o777)  # whoever makes the bench safe must be able to clear the mark
            for path in self._paths:
                with suppress(FileExistsError):
                    path.touch(exist_ok=False)
            disk.flush_folders(self._folder, self._folder.parent)
        except OSError as error:
            _LOG.warning(
                "A bench left unsafe will not be remembered: %s. Make %s writable.", error, self._folder
            )

    def renew(self) -> None:
        """Set the mark on a bench that has just been confirmed safe, so that it dates from now."""
        self.clear()
        self.set()

    def clear(self) -> None:
        for path in self._paths:
            try:
                path.unlink(missing_ok=True)
            except OSError as error:
                _LOG.warning("The bench is safe, but is still marked unsafe: %s. Delete that file.", error)

    def warning(self) -> str | None:
        """For the bench's new holder: what to tell people, if the last holder left the mark."""
        for path in self._paths:
            with suppress(OSError):
                since = datetime.fromtimestamp(path.stat().st_mtime)
                return say(
                    "{unsafe} It has not been confirmed safe since {since}.",
                    unsafe=UNSAFE,
                    since=f"{since:%Y-%m-%d %H:%M:%S}",
                )
        return None

    def warning_if_free(self) -> str | None:
        """For anyone else. A bench that is in use is marked too, which says nothing: that raises BenchInUse."""
        if self.warning() is None:
            return None
        try:
            with holding(self._config, briefly=True):
                return self.warning()
        except BenchInUse:
            raise
        except RigError:
            return self.warning()
