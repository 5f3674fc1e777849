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
            import openhtf.plugs.user_input
            import openhtf.util.configuration
            import openhtf.util.console_output
            import openhtf.util.data
            import openhtf.util.units
            import openhtf.util.validators
    finally:
        signal.signal = install
    openhtf.util.console_output.CLI_QUIET = True
    openhtf.util.configuration.CONF.load(plug_teardown_timeout_s=30, _override=False)  # else it is endless

    class AnyUnit(dict[str | None, Any]):
        """OpenHTF raises KeyError for a unit that is not in its table, as "MΩ" is not."""

        def __missing__(self, suffix: str) -> Any:
            return openhtf.util.units.UnitDescriptor(suffix, None, suffix)

    openhtf.util.units.Unit = openhtf.util.units.UnitLookup(AnyUnit(openhtf.util.units.UNITS_BY_ALL))
    return openhtf


htf: Any = _import()


def new_test(*nodes: Any, **metadata: Any) -> Any:
    with _undisturbed():
        return htf.Test(*nodes, **metadata)
