"""OpenHTF, imported without its side effects.

On import, and again for each Test, it parses the process's arguments as its own. It also takes over
SIGINT, which fails outside the main thread, and prints its own verdict on standard output.
"""

import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_LOCK = threading.Lock()


@contextmanager
def _undisturbed() -> Iterator[None]:
    with _LOCK:
        arguments, sys.argv = sys.argv, sys.argv[:1]
        try:
            yield
        finally:
            sys.argv = arguments


def _import() -> Any:
    install = signal.signal
    signal.signal = lambda number, _: signal.getsignal(number)  # type: ignore[assignment]
    try:
        with _undisturbed():
            import openhtf
            import openhtf.util.configuration
            import openhtf.util.console_output
            import openhtf.util.validators
    finally:
        signal.signal = install
    openhtf.util.console_output.CLI_QUIET = True
    openhtf.util.configuration.CONF.load(plug_teardown_timeout_s=30, _override=False)  # else it is endless
    return openhtf


htf: Any = _import()


def new_test(name: str, *nodes: Any) -> Any:
    with _undisturbed():
        return htf.Test(*nodes, test_name=name)
