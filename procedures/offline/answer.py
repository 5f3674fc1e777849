"""What an analysis is asked, and what it gives back."""

import math
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Options:
    """What is None is chosen from the capture. Times count from the file's first sample."""

    bandwidth_hz: float | None = None
    threshold_v: float | None = None
    start_s: float = 0.0
    stop_s: float = math.inf


@dataclass(frozen=True)
class Answer:
    """`values` is for JSON and `lines` for people. `events` are the times, and labels, to mark on a plot."""

    values: dict[str, Any]
    lines: list[str]
    events: list[tuple[float, str]]
