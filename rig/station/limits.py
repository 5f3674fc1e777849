"""How much of the station one client may use, so that a runaway program cannot starve the operator's screen."""

import time
from collections import Counter
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager

from reports.phrases import say
from rig.station.errors import Refused

REQUESTS_PER_S, BURST, STREAMS = 50, 300, 16
_REMEMBERED = 1000


class Limits:
    """A token bucket and a count of open streams for each client. For use from one thread."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._full_at: dict[Hashable, float] = {}  # when each client's bucket will be full again
        self._streams: Counter[Hashable] = Counter()

    @contextmanager
    def admit(self, client: Hashable, *, stream: bool) -> Iterator[None]:
        now = self._clock()
        if len(self._full_at) > _REMEMBERED:
            self._full_at = {each: when for each, when in self._full_at.items() if when > now}
        full_at = max(now, self._full_at.get(client, now))
        if (full_at - now) * REQUESTS_PER_S > BURST - 0.5:
            raise Refused(
                say(
                    "Too many requests: the limit is {requests_per_s} a second, after {burst} at once.",
                    requests_per_s=REQUESTS_PER_S,
                    burst=BURST,
                ),
                429,
            )
        self._full_at[client] = full_at + 1 / REQUESTS_PER_S
        if stream and self._streams[client] >= STREAMS:
            raise Refused(
                say("Too many open streams: the limit is {streams}. Close one first.", streams=STREAMS), 429
            )
        opened = Counter({client: int(stream)})
        self._streams += opened
        try:
            yield
        finally:
            self._streams -= opened
