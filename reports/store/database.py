"""Connections to the store's database, and bringing its schema up to date."""

import re
import threading
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

from sqlalchemy import URL, Connection, create_engine, event, inspect, text
from sqlalchemy.exc import DBAPIError

from reports.errors import NotUsable, StoreError
from reports.store import older_schemas
from reports.store.schema import REVISION, metadata
from reports.store.server import server_engine, server_url, shown

LOCK_WAIT_S = 30.0
_MIGRATING = threading.Lock()  # Alembic keeps its context in module globals
_POSTGRESQL_LOCK = 0x6C6F6F70
_OLDER = (older_schemas.FIRST, older_schemas.SECOND)
_CHECKED_WHOLE_BYTES = 500_000_000

REBUILD = "Run `looprig store rebuild`, which keeps the damaged file, or restore a backup."
_ADVICE = {
    "SQLITE_FULL": "Free some disk space.",
    "SQLITE_IOERR": "Check that the disk is connected and has free space.",
    "SQLITE_BUSY": "Another program holds it: close that program.",
    "SQLITE_READONLY": "Give this account permission to write to the folder.",
    "SQLITE_CANTOPEN": "Check the folder's permissions and free space.",
    "SQLITE_CONSTRAINT": "",
}
_MALFORMED = f"The database is malformed. {REBUILD}"
_SERVER_ADVICE = "Check the server, the network, and the URL's user, password and database, then try again."


def _prepare_sqlite(connection: Any, _: object) -> None:
    connection.isolation_level = None  # `Database.writing` begins its own transactions
    # The rollback journal keeps the store in one file, readable even on a full disk. EXTRA also flushes
    # the journal's removal, without which a power cut could undo the last commit.
    connection.execute("PRAGMA synchronous = EXTRA")
    connection.execute("PRAGMA fullfsync = ON")
    connection.execute("PRAGMA cache_size = -16000")
    # Damaged text then fails its own row's seal, instead of failing the whole query.
    connection.text_factory = partial(str, encoding="utf-8", errors="backslashreplace")
    connection.create_function("crc32", 1, zlib.crc32, deterministic=True)  # for `seals`


class NewerStore(StoreError):
    """The database is of a schema that this looprig does not know."""


class Database:
    """An SQLite file or a PostgreSQL URL, with the current schema. Safe to share between threads.

    Without `create`, tables are neither made nor upgraded. An older store that is not upgraded, for that
    reason or because it cannot be written, can still be read. Without `may_be_new`, a database with no
    tables is damage.
    """

    def __init__(self, target: Path | str, *, create: bool = True, may_be_new: bool = True) -> None:
        if isinstance(target, Path):
            url = URL.create("sqlite", database=str(target))
            self.engine = create_engine(url, connect_args={"timeout": LOCK_WAIT_S}, max_overflow=-1)
            event.listen(self.engine, "connect", _prepare_sqlite)
            self.name = str(target)
        else:
            url = server_url(target)
            self.engine, self.name = server_engine(url), shown(url)
        self._not_upgraded = ""  # why nothing may be written, if so
        try:
            with self.reading() as connection:
                found = _revision(connection)
            if found is not None and not re.fullmatch("(?!0000)[0-9]{4}", str(found)):
                raise StoreError(
                    f"The database {self.name} is malformed (its schema is {found!r}). {REBUILD}"
                )
            if found is None and not may_be_new:
                raise StoreError(f"The database {self.name} was emptied, but the folder has runs. {REBUILD}")
            if found is None and not create:
                raise NotUsable(f"There are no runs in {self.name}. `looprig sync` copies them there.")
            self._found = found
            if found in _OLDER:
                self._upgrade_or_read(create=create)
            elif found != REVISION and not create:
                raise NewerStore(
                    f"The record store {self.name} has schema {found}, and this looprig reads {REVISION}. "
                    "Use the version of looprig that the stations sync with."
                )
            elif found != REVISION:
                self._migrate()
        except BaseException:
            self.close()
            raise

    @contextmanager
    def reading(self) -> Iterator[Connection]:
        with self._explained("read"), self.engine.connect() as connection:
            # Asked each time, since another program may upgrade the store while this one has it open.
            if self._not_upgraded and (found := _revision(connection)) and found in _OLDER:
                older_schemas.read_as_current(connection, found)
            yield connection

    @contextmanager
    def writing(self) -> Iterator[Connection]:
        """One transaction, on disk when the block ends."""
        if self._not_upgraded:
            raise StoreError(self._not_upgraded)
        with self._explained("write to"), self.engine.begin() as connection:
            if connection.dialect.name == "sqlite":
                connection.exec_driver_sql("BEGIN IMMEDIATE")
            yield connection

    @property
    def is_current(self) -> bool:
        return not self._not_upgraded

    @property
    def has_ledger(self) -> bool:
        """Release 0.1 kept none, and no copies of records."""
        return self.is_current or self._found != older_schemas.FIRST

    @contextmanager
    def paused(self) -> Iterator[None]:
        """No run begins or ends during the block. A file that can't be written is taken to be at rest."""
        with ExitStack() as stack:
            with suppress(StoreError):
                stack.enter_context(self.writing())
            yield

    def require_intact(self) -> None:
        """Have SQLite check its pages and indexes. That holds up writers, so a large file is taken in parts."""
        parts = [""]
        if Path(self.name).stat().st_size > _CHECKED_WHOLE_BYTES:
            left_out = ("records",) if self.is_current else ("records", "decisions")
            parts = [f"({name})" for name in metadata.tables if name not in left_out]
        for part in parts:
            with self.reading() as connection:
                found = "\n".join(connection.exec_driver_sql(f"PRAGMA integrity_check{part}").scalars())
            # SQLite 3.40 reports NULLs that are not there in a table whose key does not come first.
            faults = (line for line in found.splitlines() if not line.startswith(("ok", "***", "NULL value")))
            if first := next(faults, None):
                raise StoreError(f"The database {self.name} is malformed ({first}). {REBUILD}")

    def close(self) -> None:
        self.engine.dispose()

    @contextmanager
    def _explained(self, verb: str) -> Iterator[None]:
        try:
            yield
        except DBAPIError as error:
            code = "_".join(getattr(error.orig, "sqlite_errorname", "").split("_")[:2])
            cause = str(error.orig).strip().partition("\n")[0].rstrip(".")
            advice = _ADVICE.get(code, _MALFORMED) if self.engine.name == "sqlite" else _SERVER_ADVICE
            message = f"Can't {verb} the record store {self.name}: {cause}. {advice}"
            raise StoreError(message.strip()) from error

    def _upgrade_or_read(self, *, create: bool) -> None:
        if not create:
            self._not_upgraded = (
                f"The record store {self.name} is of an older looprig, and is open only to read."
            )
        else:
            try:
                self._migrate()
            except StoreError as error:
                if self.engine.name != "sqlite":  # only a sync upgrades a server, and it needs to write
                    raise
                self._not_upgraded = str(error)

    def _migrate(self) -> None:
        from alembic import command
        from alembic.config import Config
        from alembic.script import ScriptDirectory

        config = Config()
        config.set_main_option(
            "script_location", str(Path(__file__).parent / "migrations").replace("%", "%%")
        )
        with _MIGRATING, self.writing() as connection:
            if connection.dialect.name == "postgresql":
                if connection.scalar(text("SHOW server_encoding")) != "UTF8":
                    raise NotUsable(
                        f"{self.name} can't hold every serial. Make it anew with `createdb -E UTF8 -T template0`."
                    )
                take_turn(connection)
            found = _revision(connection)
            known = {script.revision for script in ScriptDirectory.from_config(config).walk_revisions()}
            if found is not None and found not in known:
                raise NewerStore(
                    f"The record store {self.name} was written by a newer looprig (schema {found}; this "
                    f"version knows up to {REVISION}). Nothing was changed. Upgrade looprig to open it."
                )
            config.attributes["connection"] = connection
            config.attributes["data"] = Path(self.name).parent if self.engine.name == "sqlite" else None
            command.upgrade(config, REVISION)


def take_turn(connection: Connection) -> None:
    """Wait for other stations' transactions on a server, which ends the turn of one that goes silent."""
    connection.execute(text("SET LOCAL idle_in_transaction_session_timeout = '30s'"))
    connection.execute(text(f"SELECT pg_advisory_xact_lock({_POSTGRESQL_LOCK})"))


def _revision(connection: Connection) -> str | None:
    if not inspect(connection).has_table("alembic_version"):
        return None
    found: str | None = connection.scalar(text("SELECT version_num FROM alembic_version"))
    return found
