"""What the station is doing now, as named parts that screens follow.

A screen is sent each part's newest value, never a backlog. So a slow screen cannot hold up a run or grow a
queue, and a screen that reconnects needs nothing but the present.
"""

import asyncio
import json
import threading
from collections import deque
from collections.abc import AsyncIterator, Callable, Collection, Sequence
from contextlib import suppress
from itertools import islice
from typing import Any

HEARTBEAT_S = 2.0
TRACE_POINTS_MAX = 4000
_FRAME_S = 0.03

Point = list[float | None]


class Feed:
    """Any thread may publish. Values are JSON data, and are not changed afterwards."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._parts: dict[str, Any] = {}
        self._points: deque[Point] = deque(maxlen=TRACE_POINTS_MAX)
        self._point_count = 0
        self._wakers: set[Callable[[], object]] = set()
        self._closed = False

    def get(self, name: str) -> Any:
        return self._parts.get(name)

    def parts(self) -> dict[str, Any]:
        with self._lock:
            return dict(self._parts)

    def publish(self, **parts: Any) -> None:
        """Parts published together are seen together. A new `trace` starts with no points."""
        with self._lock:
            self._parts.update(parts)
            if "trace" in parts:
                self._points.clear()
            self._wake()

    def add_points(self, points: Sequence[Point]) -> None:
        with self._lock:
            self._points.extend(points)
            self._point_count += len(points)
            self._wake()

    def close(self) -> None:
        """Followers get the last changes, and then end."""
        with self._lock:
            self._closed = True
            self._wake()

    async def follow(self, wanted: Collection[str]) -> AsyncIterator[dict[str, Any]]:
        """Every wanted part, then those that change. `points` go with `trace`; an empty update is a heartbeat."""
        loop, changed = asyncio.get_running_loop(), asyncio.Event()
        sent: dict[str, Any] = {}
        points_sent, last_s = 0, loop.time()

        def wake() -> None:
            with suppress(RuntimeError):  # the server has stopped, and a run must not mind
                loop.call_soon_threadsafe(changed.set)

        with self._lock:
            self._wakers.add(wake)
        try:
            while True:
                changed.clear()
                with self._lock:
                    now = {name: self._parts.get(name) for name in wanted}
                    update = {k: v for k, v in now.items() if k not in sent or sent[k] != v}
                    unsent = min(self._point_count - points_sent, len(self._points))
                    if unsent and "trace" in wanted:
                        update["points"] = list(islice(self._points, len(self._points) - unsent, None))
                    sent, points_sent, closed = now, self._point_count, self._closed
                if update or loop.time() - last_s >= HEARTBEAT_S:
                    last_s = loop.time()
                    yield update
                if closed:
                    return
                await asyncio.sleep(_FRAME_S)
                with suppress(TimeoutError):
                    async with asyncio.timeout(max(0.0, last_s + HEARTBEAT_S - loop.time())):
                        await changed.wait()
        finally:
            with self._lock:
                self._wakers.discard(wake)

    def _wake(self) -> None:
        for wake in self._wakers:
            wake()


def event(data: object) -> str:
    """One server-sent event."""
    return f"data: {json.dumps(data, separators=(',', ':'), allow_nan=False)}\n\n"
