"""After a kill or a power cut: making the bench safe, and closing the runs that were left open.

Safety never waits on the store. The bench file of a bench in use is noted in the data folder's `running`,
so the bench can be reached even if its run's record cannot be read, or there is no run.

A copy of a data folder looks as if it had been cut off, though its bench may be at work for another computer. So from a
copy, a bench is reached only if this computer has it marked as unsafe.
"""

import json
import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from functools import cached_property
from pathlib import Path

from filelock import FileLock, Timeout

from fixtures.files.datafile import InputError
from instruments.errors import RigError
from reports.errors import Damaged, NotUsable, StoreError
from reports.phrases import joined, say
from reports.record import Record
from reports.store import COPIED_WHILE_OPEN, Query, Store

_MADE_SAFE = say(
    "At the next start the outputs were confirmed off, the carriage stopped and the relays released. "
)
_TAKEN = say("Another run has since taken the bench, and so made it safe. ")
_LEFT_ALONE = say("Its bench was left alone. If its own station has stopped, switch the bench off by hand. ")
_LOG = logging.getLogger(__name__)


@contextmanager
def alive(store: Store, run_id: str) -> Iterator[None]:
    """Held for as long as a run lasts. The system drops it if the process dies; Timeout means it has not."""
    path = store.folder / "running" / f"{run_id}.lock"
    lock = FileLock(path, timeout=0)
    try:
        path.parent.mkdir(exist_ok=True)
        lock.acquire()
    except Timeout:
        raise
    except OSError as error:
        raise StoreError(
            f"Nothing can be saved in {store.folder}: {error}. Free space or mend its permissions."
        ) from None
    try:
        yield
    finally:
        lock.release()
        with suppress(OSError):
            path.unlink()


@contextmanager
def safe_despite_store(data: Path) -> Iterator[None]:
    """Put this around opening a store. If that fails, a bench that was cut off is still made safe."""
    try:
        yield
    except Exception:
        _Benches(data).make_noted_safe()
        raise


def runs_under_way(data: Path) -> list[str]:
    """The runs whose process is alive, found without the database."""
    found = []
    for path in sorted((data / "running").glob("*.lock")):
        try:
            with FileLock(path, timeout=0):
                pass
        except Timeout:
            found.append(path.stem)
        except OSError:
            pass
    return found


def recover(store: Store) -> list[Record]:
    """Make each cut-off bench safe, and close its run as ABORTED. Returns the runs closed."""
    benches, closed = _Benches(store.folder), []
    benches.make_noted_safe()
    for run_id in reversed(store.run_ids(Query(outcome="RUNNING"))):
        try:
            if record := _close(store, run_id, benches):
                closed.append(record)
        except (Damaged, StoreError) as error:
            _LOG.warning("Run %s has no end, and could not be closed. %s", run_id, error)
        except (Timeout, NotUsable):
            pass  # it is still running, or has just ended by itself
    return closed


def _close(store: Store, run_id: str, benches: "_Benches") -> Record | None:
    record = store.record(run_id)
    if record.outcome is not None:
        return None
    # A bench emulated by the run lived in its process, and its ports may now be someone else's.
    no_bench = record.emulation or record.recording
    done = "" if no_bench else benches.make_safe(record.bench, f"run {run_id}")
    if benches.in_copy:
        message = joined(
            filter(None, (COPIED_WHILE_OPEN, _LEFT_ALONE if done is None else done.strip())), " "
        )
    else:
        done = _TAKEN if done is None else done
        message = say("The run was cut off by a kill or a power cut. {done}Test the unit again.", done=done)
    with alive(store, run_id):
        ending = {"outcome": "ABORTED", "message": message, "finished": datetime.now(UTC)}
        store.finish(record.model_copy(update=ending).with_phrases())
    return store.record(run_id)


class _Benches:
    """Makes each bench safe once, however many notes and runs name it."""

    def __init__(self, data: Path) -> None:
        self._data = data
        self._done: dict[str, str] = {}

    @cached_property
    def in_copy(self) -> bool:
        from rig.bench.lock import is_copy

        return is_copy(self._data)

    def make_noted_safe(self) -> None:
        for path in sorted((self._data / "running").glob("*.bench.json")):
            try:
                written_ns, table = path.stat().st_mtime_ns, json.loads(path.read_bytes())
            except FileNotFoundError:  # its owner has just let go
                continue
            except (OSError, ValueError):
                written_ns, table = None, {}
            if self.make_safe(table, str(path)):
                with suppress(OSError):
                    if written_ns in (None, path.stat().st_mtime_ns):  # or else it is a new owner's
                        path.unlink()

    def make_safe(self, table: dict[str, object], source: str) -> str | None:
        """`table` is a bench file's contents. Returns words for the record, or None if the bench is another's."""
        from rig.bench.connection import make_safe
        from rig.bench.file import bench_from
        from rig.bench.lock import UNSAFE, BenchInUse, UnsafeMark, bench_id

        key = source
        try:
            config = bench_from(table, source)
            if (key := bench_id(config)) in self._done:
                return self._done[key]
            if self.in_copy and not UnsafeMark(config).tables():
                return None
            troubles = make_safe(config)
        except BenchInUse:
            return None
        except InputError:
            troubles = [say("The bench named in {source} cannot be read.", source=source)]
        except RigError as error:
            troubles = [str(error)]
            UnsafeMark(config).set()
        self._done[key] = _MADE_SAFE
        if troubles:
            why = joined((each for each in troubles if each != UNSAFE), " ")
            self._done[key] = say(
                "The bench could not be made safe; switch it off by hand. {why}\n{unsafe}\n",
                why=why,
                unsafe=UNSAFE,
            )
            # The record alone may go unread.
            _LOG.warning("looprig was cut off while it held a bench. %s", self._done[key].strip())
        return self._done[key]
