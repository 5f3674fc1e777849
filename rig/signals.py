"""Turning Ctrl-C and termination signals into an orderly stop."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def stop_on_signals(abort: threading.Event | None = None) -> Iterator[threading.Event]:
    """An event that Ctrl-C and termination signals set. However often they come, the teardown is never cut short."""
    abort = abort or threading.Event()
    names = (
        ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK")
        if threading.current_thread() is threading.main_thread()
        else ()
    )
    numbers = [getattr(signal, name) for name in names if hasattr(signal, name)]
    # Under nohup a hang-up is ignored, and stays so.
    numbers = [n for n in numbers if n.name != "SIGHUP" or signal.getsignal(n) is not signal.SIG_IGN]
    before = {number: signal.signal(number, lambda *_: abort.set()) for number in numbers}
    try:
        yield abort
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
