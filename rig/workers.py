"""Doing many jobs, such as replays, in local processes, or on a Dask cluster. The results come back in order."""

import os
import re
import signal
import sys
import threading
import time
from asyncio import CancelledError
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Future, ProcessPoolExecutor
from contextlib import contextmanager, suppress
from itertools import islice
from multiprocessing import get_context, parent_process
from typing import Any, TypeVar

from reports.errors import NotUsable, StoreError

CONNECT_WAIT_S = 10.0
WORKER_WAIT_S = 60.0
_QUEUED_ON_CLUSTER = 1000
_MOST_PROCESSES = 61  # that Windows can wait for

Job = TypeVar("Job")
Result = TypeVar("Result")


def in_processes(
    work: Callable[[Job], Result], each: Sequence[Job], jobs: int | None
) -> Generator[Result | None, None, None]:
    """The result is None for a job that ended its worker's process."""
    jobs = min(jobs or os.cpu_count() or 1, len(each), _MOST_PROCESSES)
    if jobs <= 1:
        yield from map(work, each)
        return
    done = 0
    while done < len(each):
        try:
            for result in _pooled(work, each[done:], jobs):
                done += 1
                yield result
        except BrokenExecutor:
            # Any of the jobs under way may have been the cause. Tried alone, the oldest is cleared or blamed.
            try:
                yield from _pooled(work, each[done : done + 1], 1)
            except BrokenExecutor:
                yield None
            done += 1


def _pooled(work: Callable[[Job], Result], each: Sequence[Job], jobs: int) -> Generator[Result, None, None]:
    pool = ProcessPoolExecutor(jobs, get_context("spawn"), _follow_parent)

    def submit(job: Job) -> Future[Result]:
        with _ctrl_c_held():
            return pool.submit(work, job)

    try:
        futures = (submit(job) for job in each)
        yield from _in_order(futures, 4 * jobs, Future.result)
    finally:
        pool.shutdown(cancel_futures=True)


@contextmanager
def _ctrl_c_held() -> Iterator[None]:
    """Block SIGINT, so that a worker started meanwhile is not interrupted as it imports. Windows has no such mask."""
    if sys.platform == "win32":
        yield
    else:
        before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
        try:
            yield
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _follow_parent() -> None:
    """Make this worker ignore Ctrl-C, which its parent handles, and exit when its parent does."""

    def follow() -> None:
        if parent := parent_process():
            parent.join()
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=follow, daemon=True).start()


def _in_order(
    futures: Generator[Any, None, None], ahead: int, result: Callable[[Any], Result]
) -> Generator[Result, None, None]:
    """Yield each future's result in turn. Only `ahead` are submitted at once, which bounds the memory."""
    queued = deque(islice(futures, ahead))
    while queued:
        yield result(queued.popleft())
        queued.extend(islice(futures, 1))


def on_cluster(
    work: Callable[[Job], Result], each: Sequence[Job], address: str
) -> Generator[Result | None, None, None]:
    """Dask gives a lost worker's jobs to the others. Raises `StoreError` if the cluster as a whole fails."""
    # Dask takes some other texts as a request to start a cluster of its own.
    if not re.fullmatch(r"((tcp|tls)://)?([\w.-]+|\[[0-9A-Fa-f:]+\]):[0-9]{1,5}", address):
        raise NotUsable("Give the Dask scheduler's address as tcp://HOST:PORT.")
    try:
        from distributed import Client, KilledWorker
    except ImportError:
        raise NotUsable(
            'A cluster needs Dask. Install looprig with its `dask` extra: pip install ".[dask]" in its folder.'
        ) from None

    def result(future: Any) -> Result | None:
        staffed_s = time.monotonic()
        while time.monotonic() - staffed_s < WORKER_WAIT_S:
            try:
                with suppress(TimeoutError):
                    done: Result = future.result(timeout=1)
                    return done
            except KilledWorker:
                return None
            if client.sync(client.scheduler.ncores, callback_timeout=WORKER_WAIT_S):
                staffed_s = time.monotonic()
        raise StoreError(f"The cluster at {address} has had no workers for {WORKER_WAIT_S:g} s. Start some.")

    try:
        with Client(address, timeout=CONNECT_WAIT_S, set_as_default=False) as client:
            futures = (client.submit(work, job, pure=False) for job in each)
            yield from _in_order(futures, _QUEUED_ON_CLUSTER, result)
    except StoreError:
        raise
    except (Exception, CancelledError) as error:
        cause = str(error).strip().partition("\n")[0].rstrip(".") or type(error).__name__
        raise StoreError(
            f"The cluster at {address} failed: {cause}. Check that its scheduler is running, and that it and "
            "the workers have this version of looprig."
        ) from error
