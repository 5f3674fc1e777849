"""Deadlines that the computer keeps, where no clocked line can time the DUT's answer.

A busy computer reads late, which would give a slow DUT more time. Lateness is taken from the capture, on the
digitizer's clock, so the speed of a host that runs the emulated bench does not come into it.
"""

from collections.abc import Callable
from contextlib import suppress

from instruments.errors import RigError
from reports.phrases import say

# On an idle computer a reading comes late by the time taken to confirm a relay and then to read the inputs. Each
# of the two can wait for one 15.6 ms tick of Windows' scheduler, and a signal relay takes up to 10 ms to settle.
LATE_S = 2 * 0.0156 + 0.010
_TRIES = 4

OnTime = Callable[[float], None]  # is told by how many seconds a reading missed its deadline


class _Late(Exception):
    """Leaves a `Session.capture` block early, so that the capture is not kept."""


def retake_if_late(take: Callable[[OnTime], None], reset: Callable[[], None]) -> None:
    """Call `take` until its readings are on time, with `reset` between tries. The DUT's answers play no part.

    The last try is kept however late it is, so the evaluation must call `require_on_time`.
    """

    def on_time(late_s: float) -> None:
        if late_s > LATE_S:
            raise _Late

    for _ in range(_TRIES - 1):
        with suppress(_Late):
            return take(on_time)
        reset()
    return take(lambda _: None)


def require_on_time(late_s: float, what: str) -> None:
    """Raise RigError if a reading that would pass came too late to count. One that fails counts however late."""
    if late_s > LATE_S:
        raise RigError(
            say(
                "The computer was {late_ms:.0f} ms late with {what}, so a slow unit could pass. Close "
                "other programs, and test again.",
                late_ms=late_s * 1000.0,
                what=what,
            )
        )
