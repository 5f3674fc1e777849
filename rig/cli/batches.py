"""For commands that test many emulated units: sharing out the work, and printing the figures."""

import argparse
import sys
from collections.abc import Callable, Iterable, Sequence
from contextlib import closing, redirect_stdout
from typing import TypeVar

from rich.progress import track
from rich.table import Table

from instruments.errors import RigError
from rig.cli.terminal import console
from rig.workers import in_processes, on_cluster

Job = TypeVar("Job")
Result = TypeVar("Result")


def each_of(
    options: argparse.Namespace, work: Callable[[Job], Result], jobs: Sequence[Job], what: str
) -> list[Result]:
    if not jobs:
        return []
    results = (
        on_cluster(work, jobs, options.cluster) if options.cluster else in_processes(work, jobs, options.jobs)
    )
    found = []
    with closing(results), redirect_stdout(sys.stderr):
        for job, result in zip(
            jobs, track(results, what, len(jobs), console=console(stderr=True)), strict=True
        ):
            if result is None:
                raise RigError(
                    f"{what}: {job} ended its worker's process, perhaps for want of memory. Use fewer."
                )
            found.append(result)
    return found


def number(value: float | None, digits: int = 2) -> str:
    return "–" if value is None else f"{value:.{digits}g}"


def table(columns: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    grid = Table(*columns, box=None, pad_edge=False)
    for row in rows:
        grid.add_row(*row)
    if grid.rows:
        console().print(grid, "", sep="\n")
