"""Closing the runs that a kill or a power cut left open."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime

from filelock import FileLock, Timeout

from instruments.errors import RigError
from reports.errors import NotUsable, StoreError
from reports.record import Record
from reports.store import Store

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


def recover(store: Store) -> list[Record]:
    """Make each cut-off run's bench safe, and close the run as ABORTED. Returns the runs closed."""
    closed = []
    for record in store.unfinished():
        # NotUsable: it ended by itself between the listing and the lock.
        with suppress(Timeout, NotUsable), alive(store, record.run_id):
            if store.record(record.run_id).outcome is None:
                message = (
                    f"The run was cut off by a kill or a power cut. {_make_safe(record)}Test the unit again."
                )
                ending = {"outcome": "ABORTED", "message": message, "finished": datetime.now(UTC)}
                store.finish(record.model_copy(update=ending))
                closed.append(store.record(record.run_id))
    return closed


def _make_safe(record: Record) -> str:
    if record.emulation:
        return ""  # that bench lived in the process, and its ports may now be someone else's
    from fixtures.datafile import parse
    from rig.bench_file import BenchFile
    from rig.connection import UNSAFE, BenchInUse, Connection, holding

    config = parse(BenchFile, record.bench, f"run {record.run_id}")
    try:
        with holding(config):
            connection = Connection(config)
            troubles = connection.problems + connection.close()
    except BenchInUse:
        return "Another run has since taken the bench, and so made it safe. "
    except RigError as error:
        troubles = [str(error)]
    if troubles:
        why = " ".join(each for each in troubles if each != UNSAFE)
        warning = f"The bench could not be made safe; switch it off by hand. {why}"
        _LOG.warning("Run %s was cut off. %s", record.run_id, warning)  # the record alone may go unread
        return f"{warning}\n{UNSAFE}\n"
    return "At the next start the outputs were switched off, the carriage stopped and the relays released. "
