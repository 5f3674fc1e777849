"""The guard's own side: wait for the bench's owner to end, and switch the bench off unless it was released."""

import json
import logging
import os
import signal
import sys
import time
from contextlib import suppress

from instruments.errors import RigError
from rig.bench.connection import make_safe
from rig.bench.file import bench_from
from rig.bench.guard import READY, RELEASE
from rig.bench.lock import UnsafeMark
from rig.bench.slots import load_libraries

_RETRY_FOR_S = 4.0  # a dead owner's locks, ports and connections may take a moment to come free
_RETRY_EVERY_S = 0.25


def _stand_guard() -> None:
    # A service manager or `pkill` signals the guard along with its owner, whom it must outlast.
    for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK"):
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), signal.SIG_IGN)
    logging.disable()

    config = bench_from(json.loads(sys.stdin.buffer.readline()), "the bench file")
    libraries = load_libraries(config)
    with suppress(OSError):  # the owner may be dead already
        os.write(sys.stdout.fileno(), READY + b"\n")
    if sys.stdin.buffer.readline() == RELEASE:
        return
    give_up = time.monotonic() + _RETRY_FOR_S
    while True:
        with suppress(RigError):  # in use: a new owner makes the bench safe by opening it
            if not make_safe(config):
                break
        time.sleep(_RETRY_EVERY_S)
        if time.monotonic() > give_up or UnsafeMark(config).warning() is None:
            break
    del libraries


if __name__ == "__main__":
    _stand_guard()
    os._exit(0)  # the owner is waiting, and there is nothing to tidy
