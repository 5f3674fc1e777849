"""Pieces of a record's exhibits that several procedures make."""

import math
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from reports.record import NOT_TESTED, Series, Table


def points(values: ArrayLike) -> list[float | None]:
    """Six digits keep the record small. What is not finite becomes a gap."""
    return [float(f"{v:.6g}") if math.isfinite(v) else None for v in np.asarray(values, dtype=float).tolist()]


def series(
    label: str, x: ArrayLike, y: ArrayLike, style: Literal["line", "points", "steps"] = "line"
) -> Series:
    kept = [(at, value) for at, value in zip(points(x), points(y), strict=True) if at is not None]
    return Series(label=label, x=[at for at, _ in kept], y=[value for _, value in kept], style=style)


def omissions(rows: list[list[str]]) -> list[Table]:
    """What was left out and why, so that a PASS is not read as covering it. No table if nothing was."""
    return [Table(title=NOT_TESTED, columns=["What", "Why"], rows=rows)] if rows else []
