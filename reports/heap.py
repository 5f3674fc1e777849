"""Keeping the process's peak memory down, and its exit short.

glibc gives each thread a heap of its own and keeps what is freed there. A run has a thread for each step, so
the room that one step's arrays took would be of no use to the next, nor to the typesetter.
"""

import atexit
import ctypes
import gc
import sys
from functools import cache

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8


def _call(name: str, *arguments: int) -> None:
    if sys.platform == "linux" and (function := getattr(ctypes.CDLL(None), name, None)):
        function(*arguments)


@cache
def suit_to_runs() -> None:
    """Best called before any thread starts. Python's threads take turns anyway, so one heap loses them nothing."""
    _call("mallopt", _M_ARENA_MAX, 1)
    # Otherwise each block of samples is given back to the system, and the next is faulted in page by page.
    _call("mallopt", _M_MMAP_THRESHOLD, 32 << 20)
    _call("mallopt", _M_TRIM_THRESHOLD, 128 << 20)
    gc.set_threshold(10_000)  # at the default, a second of each run goes on searching modules for garbage


@cache
def exit_quickly() -> None:
    """Spare Python taking every imported module apart at exit, which costs half a second."""
    atexit.register(gc.freeze)
    atexit.register(gc.collect)  # this runs first, so that a file left open in a cycle is still written


def give_back() -> None:
    """Free what a finished run has left in cycles, and return free memory to the system."""
    gc.collect()
    _call("malloc_trim", 0)
