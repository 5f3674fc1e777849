"""A psycopg connection that gives up on a silent server.

TCP's own timeouts are not enough: the kernel of a server that has frozen goes on acknowledging.
"""

import logging
import time
from collections.abc import Generator
from typing import Any, Self, TypeVar

import psycopg

T = TypeVar("T")

# It logs each failed clean-up of a lost connection, beside the error that it raises.
logging.getLogger("psycopg").addHandler(logging.NullHandler())


class Link(psycopg.Connection[Any]):
    _reply_wait_s = float("inf")

    @classmethod
    def opened(cls, options: dict[str, Any], reply_wait_s: float) -> Self:
        link = cls.connect(**options)
        link._reply_wait_s = reply_wait_s
        return link

    def wait(self, gen: Generator[Any, Any, T], *args: Any, **kwargs: Any) -> T:
        try:
            return super().wait(_until(time.monotonic() + self._reply_wait_s, gen), *args, **kwargs)
        except TimeoutError:
            self.pgconn.finish()
            raise psycopg.OperationalError(f"no reply within {self._reply_wait_s:g} s") from None


def _until(deadline_s: float, steps: Generator[Any, Any, T]) -> Generator[Any, Any, T]:
    """psycopg resumes an operation several times a second, whether or not anything has arrived."""
    ready = None
    while time.monotonic() < deadline_s:
        try:
            wanted = steps.send(ready)
        except StopIteration as end:
            result: T = end.value
            return result
        ready = yield wanted
    raise TimeoutError
