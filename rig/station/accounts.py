"""Who may use the station. Passwords, tokens and sessions are kept only as hashes."""

import hashlib
import math
import secrets
import sqlite3
import threading
import time
import unicodedata
from collections.abc import Callable, Collection, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path

from argon2 import PasswordHasher
from argon2.exceptions import InvalidHashError, VerificationError

from reports import changes, disk
from reports.errors import StoreError
from reports.phrases import joined, say
from reports.store.history import folded
from rig.station.errors import Refused
from rig.station.language import word

FILE = "station.sqlite"
FORMAT = 1
ROLES = ("operator", "engineer", "approver")
PASSWORD_MIN, TEXT_MAX = 8, 200
ATTEMPTS, LOCKED_S = 5, 300.0
SESSION_S = 16 * 3600
_HASH_QUEUE = 8

_TABLES = (
    "users (key TEXT PRIMARY KEY, name TEXT NOT NULL, roles TEXT NOT NULL, password TEXT NOT NULL)",
    "tokens (key TEXT PRIMARY KEY, name TEXT NOT NULL, roles TEXT NOT NULL, digest TEXT NOT NULL UNIQUE)",
    "sessions (digest TEXT PRIMARY KEY, key TEXT NOT NULL, expires REAL NOT NULL)",
    "attempts (key TEXT PRIMARY KEY, count INTEGER NOT NULL, last REAL NOT NULL)",
)


@dataclass(frozen=True)
class Account:
    """A person, or a factory system's token."""

    name: str
    roles: tuple[str, ...]
    is_token: bool = False

    @property
    def may_run(self) -> bool:
        return "operator" in self.roles or "engineer" in self.roles


class Accounts:
    """Safe to share between threads and processes, so a change from the command line counts at once.

    Each change goes into the change log under the name `by`, or is not made.
    """

    def __init__(self, folder: Path, clock: Callable[[], float] = time.time) -> None:
        self._path, self._clock = folder / FILE, clock
        self._hasher = PasswordHasher()
        self._hash_turn, self._hash_queue = threading.Lock(), threading.Semaphore(_HASH_QUEUE)
        with disk.saving("accounts", self._path):
            folder.mkdir(parents=True, exist_ok=True)
            if not self._path.exists():
                self._path.touch(0o600)
        with self._open() as db:
            if db.execute("PRAGMA user_version").fetchone()[0] == FORMAT:
                return  # without writing, so that a read-only copy can be listed
        with self._open(write=True) as db:
            found = db.execute("PRAGMA user_version").fetchone()[0]
            if found > FORMAT:
                raise StoreError(
                    say(
                        "{path} was written by a newer looprig (format {found}; this version knows up to {format}). "
                        "Nothing was changed. Upgrade looprig to open it.",
                        path=self._path,
                        found=found,
                        format=FORMAT,
                    )
                )
            if found == 0:
                for table in _TABLES:
                    db.execute(f"CREATE TABLE {table}")
                db.execute(f"PRAGMA user_version = {FORMAT}")

    def users(self) -> list[Account]:
        with self._open() as db:
            return [_account(*row) for row in db.execute("SELECT name, roles FROM users ORDER BY key")]

    def add_user(self, name: str, roles: Collection[str], password: str, *, by: str = "") -> Account:
        row = _key(name), _name(name), _roles(roles), self._hash(password)
        with self._open(write=True) as db:
            if db.execute("SELECT 1 FROM users WHERE key = ?", row[:1]).fetchone():
                raise Refused(
                    say("There is already a user named {name}. Choose another name.", name=row[1]), 409
                )
            db.execute("INSERT INTO users VALUES (?, ?, ?, ?)", row)
            db.execute("DELETE FROM attempts WHERE key = ?", row[:1])
            changes.note(self._path.parent, "user", row[1], f"added as {row[2]}", by=by)
        return _account(*row[1:3])

    def change_user(
        self, name: str, roles: Collection[str] | None = None, password: str | None = None, *, by: str = ""
    ) -> None:
        """A new password also ends that user's sessions, and lifts a lock."""
        hashed = None if password is None else self._hash(password)
        with self._open(write=True) as db:
            key = _existing(db, "users", name)
            name, held = db.execute("SELECT name, roles FROM users WHERE key = ?", (key,)).fetchone()
            if roles is not None and _roles(roles) != held:
                action = f"roles changed from {held} to {_roles(roles)}"
                changes.note(self._path.parent, "user", name, action, by=by)
                db.execute("UPDATE users SET roles = ? WHERE key = ?", (_roles(roles), key))
            if hashed is not None:
                changes.note(self._path.parent, "user", name, "password set", by=by)
                db.execute("UPDATE users SET password = ? WHERE key = ?", (hashed, key))
                db.execute("DELETE FROM sessions WHERE key = ?", (key,))
                db.execute("DELETE FROM attempts WHERE key = ?", (key,))

    def remove_user(self, name: str, *, by: str = "") -> None:
        with self._open(write=True) as db:
            key = _existing(db, "users", name)
            changes.note(self._path.parent, "user", name, "removed", by=by)
            db.execute("DELETE FROM users WHERE key = ?", (key,))
            db.execute("DELETE FROM sessions WHERE key = ?", (key,))

    def check_password(self, name: str, password: str) -> Account:
        """An unknown name costs the same time, and is locked in the same way, as a known one."""
        key, now = _key(name), self._clock()
        # Counted before it is checked, so that parallel guesses gain nothing.
        with self._open(write=True) as db:
            db.execute("DELETE FROM attempts WHERE last < ?", (now - LOCKED_S,))
            tried = db.execute("SELECT count, last FROM attempts WHERE key = ?", (key,)).fetchone()
            count, last = tried or (0, now)
            if count >= ATTEMPTS:
                minutes = max(1, math.ceil((last + LOCKED_S - now) / 60))
                raise Refused(
                    say(
                        "Too many wrong passwords. Wait {minutes} min, or have an engineer set a new one.",
                        minutes=minutes,
                    ),
                    429,
                )
            db.execute("REPLACE INTO attempts VALUES (?, ?, ?)", (key, count + 1, now))
            user = db.execute("SELECT name, roles, password FROM users WHERE key = ?", (key,)).fetchone()
        try:
            with self._hashing():
                if user is None:
                    self._hasher.hash(_secret(password))
                    raise VerificationError
                self._hasher.verify(user[2], _secret(password))
        except (VerificationError, InvalidHashError):
            raise Refused(say("The name or the password is wrong."), 401) from None
        with self._open(write=True) as db:
            db.execute("DELETE FROM attempts WHERE key = ?", (key,))
        return _account(*user[:2])

    def begin_session(self, user: Account) -> str:
        secret, now = secrets.token_urlsafe(32), self._clock()
        with self._open(write=True) as db:
            db.execute("DELETE FROM sessions WHERE expires < ?", (now,))
            db.execute(
                "INSERT INTO sessions VALUES (?, ?, ?)", (_digest(secret), _key(user.name), now + SESSION_S)
            )
        return secret

    def end_session(self, secret: str) -> None:
        with self._open(write=True) as db:
            db.execute("DELETE FROM sessions WHERE digest = ?", (_digest(secret),))

    def by_session(self, secret: str) -> Account | None:
        with self._open() as db:
            row = db.execute(
                "SELECT name, roles FROM sessions JOIN users USING (key) WHERE digest = ? AND expires > ?",
                (_digest(secret), self._clock()),
            ).fetchone()
        return _account(*row) if row else None

    def tokens(self) -> list[Account]:
        with self._open() as db:
            return [_account(*row) for row in db.execute("SELECT name, roles, 1 FROM tokens ORDER BY key")]

    def add_token(self, name: str, *, read_only: bool = False, by: str = "") -> str:
        """The secret, which cannot be had again."""
        secret = f"looprig_{secrets.token_urlsafe(32)}"
        row = _key(name), _name(name), "" if read_only else "operator", _digest(secret)
        with self._open(write=True) as db:
            if db.execute("SELECT 1 FROM tokens WHERE key = ?", row[:1]).fetchone():
                raise Refused(
                    say(
                        "There is already a token named {name}. Remove it, or choose another name.",
                        name=row[1],
                    ),
                    409,
                )
            db.execute("INSERT INTO tokens VALUES (?, ?, ?, ?)", row)
            changes.note(self._path.parent, "token", row[1], f"added as {row[2] or 'read-only'}", by=by)
        return secret

    def remove_token(self, name: str, *, by: str = "") -> None:
        with self._open(write=True) as db:
            db.execute("DELETE FROM tokens WHERE key = ?", (_existing(db, "tokens", name),))
            changes.note(self._path.parent, "token", name, "removed", by=by)

    def by_token(self, secret: str) -> Account | None:
        with self._open() as db:
            row = db.execute(
                "SELECT name, roles, 1 FROM tokens WHERE digest = ?", (_digest(secret),)
            ).fetchone()
        return _account(*row) if row else None

    def _hash(self, password: str) -> str:
        if not PASSWORD_MIN <= len(password) <= TEXT_MAX:
            raise Refused(
                say(
                    "A password needs {password_min} to {text_max} characters.",
                    password_min=PASSWORD_MIN,
                    text_max=TEXT_MAX,
                )
            )
        with self._hashing():
            return self._hasher.hash(_secret(password))

    @contextmanager
    def _hashing(self) -> Iterator[None]:
        """One at a time, as each takes 64 MB, and few waiting, so that Stop always finds a free thread."""
        if not self._hash_queue.acquire(blocking=False):
            raise Refused(say("Too many people are signing in at once. Try again."), 429)
        try:
            with self._hash_turn:
                yield
        finally:
            self._hash_queue.release()

    @contextmanager
    def _open(self, *, write: bool = False) -> Iterator[sqlite3.Connection]:
        try:
            with closing(sqlite3.connect(self._path, timeout=10, isolation_level=None)) as db, db:
                if write:
                    db.execute("BEGIN IMMEDIATE")
                yield db
        except sqlite3.Error as error:
            raise StoreError(
                say(
                    "Can't use the station's accounts in {path}: {error}. Check the disk's free space and the "
                    "file's permissions. If it is damaged, restore it, or move it away and add the users again.",
                    path=self._path,
                    error=error,
                )
            ) from None


def same_name(one: str, other: str) -> bool:
    return _key(one) == _key(other)


def _account(name: str, roles: str, is_token: int = 0) -> Account:
    return Account(name, tuple(roles.split()), bool(is_token))


def _key(name: str) -> str:
    return " ".join(folded(name[: 2 * TEXT_MAX]).split())


def _name(name: str) -> str:
    name = " ".join(name.split())
    if not (0 < len(name) <= TEXT_MAX and name.isprintable()):
        raise Refused(say("A name needs 1 to {text_max} printable characters.", text_max=TEXT_MAX))
    return name


def _roles(roles: Collection[str]) -> str:
    if not roles or set(roles) - set(ROLES):
        raise Refused(say("Choose one or more roles from {roles}.", roles=joined(map(word, ROLES))))
    return " ".join(role for role in ROLES if role in roles)


def _existing(db: sqlite3.Connection, table: str, name: str) -> str:
    if not db.execute(f"SELECT 1 FROM {table} WHERE key = ?", (_key(name),)).fetchone():
        raise Refused(say("There is no {kind} named {name!r}.", kind=word(table[:-1]), name=name), 404)
    return _key(name)


def _secret(password: str) -> bytes:
    """The same password, however a keyboard composes its accents."""
    return unicodedata.normalize("NFKC", password).encode(errors="backslashreplace")


def _digest(secret: str) -> str:
    return hashlib.sha256(_secret(secret)).hexdigest()
