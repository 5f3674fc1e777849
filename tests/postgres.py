"""A PostgreSQL server of the tests' own, on loopback."""

import itertools
import os
import shutil
import socket
import subprocess
import tempfile
from pathlib import Path

import pytest

PASSWORD = "tr0ub4dor"


def unavailable(reason):
    (pytest.fail if os.environ.get("LOOPRIG_REQUIRE_ALL") else pytest.skip)(reason)


def require(module):
    try:
        return __import__(module)
    except ImportError:
        unavailable(f"{module} is not installed")


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def programs():
    """The folder of the newest installed server's programs, if any."""
    debian = sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb"), key=lambda path: float(path.parts[-3]))
    found = debian[-1] if debian else shutil.which("initdb")
    return found and Path(found).resolve().parent


class Server:
    def __init__(self):
        # Not pytest's folder, which only its owner may enter: the server refuses to run as root.
        self._folder = Path(tempfile.mkdtemp(prefix="looprig-postgres-"))
        self._data = self._folder / "data"
        self._user = "nobody" if os.name == "posix" and os.geteuid() == 0 else None
        self._numbers = itertools.count()
        self.port = free_port()

    def __enter__(self):
        secret = self._folder / "password"
        secret.write_text(PASSWORD, encoding="utf-8")
        if self._user:
            for path in (self._folder, secret):
                shutil.chown(path, self._user)
        self._call(
            "initdb", "-U", "rig", "-A", "scram-sha-256", f"--pwfile={secret}", "-EUTF8", "--no-locale", "-N"
        )
        with (self._data / "postgresql.conf").open("a", encoding="utf-8") as settings:
            # Only the server is ever stopped, not the machine, so nothing need reach the disk.
            settings.write(
                f"listen_addresses='127.0.0.1'\nport={self.port}\nunix_socket_directories=''\nfsync=off\n"
            )
        self.start()
        return self

    def __exit__(self, *_):
        self.crash()
        shutil.rmtree(self._folder)

    def _call(self, program, *arguments):
        command = [programs() / program, "-D", self._data, *arguments]
        # With `user=` Python would fork, and gRPC's threads in this process can crash the child.
        if self._user:
            command = ["setpriv", f"--reuid={self._user}", *command]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL, cwd=self._folder)

    def start(self):
        self._call("pg_ctl", "start", "-w", "-l", self._folder / "log")

    def crash(self):
        """No checkpoint and no goodbye: the next start recovers from the log."""
        self._call("pg_ctl", "stop", "-m", "immediate")

    def url(self, database):
        return f"postgresql://rig:{PASSWORD}@127.0.0.1:{self.port}/{database}"

    def new_database(self, options=""):
        import psycopg

        name = f"factory{next(self._numbers)}"
        with psycopg.connect(self.url("postgres"), autocommit=True) as connection:
            connection.execute(f"CREATE DATABASE {name} {options}")
        return self.url(name)


@pytest.fixture(scope="session")
def postgres():
    require("psycopg")
    if not programs():
        unavailable("PostgreSQL's server is not installed")
    with Server() as server:
        yield server
