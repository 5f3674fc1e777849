"""The guard: a process that switches a bench off if the bench's owner dies.

The owner writes the bench file to the guard's standard input, and keeps that pipe open. However a process
ends, the system closes its pipes. So the end of input, without a word of release first, is the owner's death.
"""

import os
import subprocess
import sys
import threading
import time
from contextlib import suppress
from typing import Self

from instruments.errors import Cancelled, RigError
from reports.phrases import say
from rig.bench.file import BenchFile

READY, RELEASE = b"ready", b"release\n"
_START_S = 60.0

# A go-between starts the guard and exits, so that killing the owner with all its children spares the guard.
_GO_BETWEEN = "import subprocess, sys; subprocess.Popen(sys.argv[1:], stdin=sys.stdin, stdout=sys.stdout)"


def _start() -> "subprocess.Popen[bytes]":
    """Start the guard outside the owner's process group and terminal, and with none of its streams."""
    guard = [sys.executable, "-P", "-m", "rig.bench.guard_process"]

    def start(creationflags: int = 0) -> "subprocess.Popen[bytes]":
        return subprocess.Popen(
            [sys.executable, "-I", "-S", "-c", _GO_BETWEEN, *guard],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
            start_new_session=True,  # Windows ignores this, and has the flags instead
            creationflags=creationflags,
        )

    if sys.platform == "win32":
        apart = subprocess.CREATE_NO_WINDOW | subprocess.CREATE_NEW_PROCESS_GROUP
        try:
            return start(apart | subprocess.CREATE_BREAKAWAY_FROM_JOB)
        except OSError:  # the owner is in a job that lets no process leave
            return start(apart)
    return start()


def _no_guard(why: object) -> RigError:
    return RigError(
        say(
            "The guard process, which switches the bench off if looprig is killed, did not start: {why}. "
            "Check that `{executable} -m rig.bench.guard_process` is allowed to run.",
            why=why,
            executable=sys.executable,
        )
    )


class Guard:
    """The owner's side, as a context manager. Call `wait_ready` before energising anything."""

    def __init__(self, config: BenchFile) -> None:
        try:
            self._process = _start()
        except OSError as error:
            raise _no_guard(error) from None
        self._ready = False
        self._answered = threading.Event()
        self._listener = threading.Thread(target=self._listen, name="bench guard", daemon=True)
        self._listener.start()
        self._send(config.model_dump_json().encode() + b"\n")

    def wait_ready(self, cancel: threading.Event | None = None) -> None:
        give_up = time.monotonic() + _START_S
        while not self._answered.wait(0.05):
            if cancel is not None and cancel.is_set():
                raise Cancelled
            if time.monotonic() > give_up:
                raise _no_guard(say("it was not ready within {start_s:g} s", start_s=_START_S))
        if not self._ready:
            raise _no_guard(say("it ended at once"))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        assert self._process.stdin is not None
        self._send(RELEASE)
        with suppress(OSError):
            self._process.stdin.close()
        self._listener.join(2.0)

    def _send(self, data: bytes) -> None:
        assert self._process.stdin is not None
        with suppress(OSError):  # a guard that has gone is reported by `wait_ready`
            self._process.stdin.write(data)
            self._process.stdin.flush()

    def _listen(self) -> None:
        """Returns when the guard has gone."""
        assert self._process.stdout is not None
        self._process.wait()  # for the go-between
        with self._process.stdout as lines:
            for line in lines:
                if line.strip() == READY:
                    self._ready = True
                    self._answered.set()
        self._answered.set()
