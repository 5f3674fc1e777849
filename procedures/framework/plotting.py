"""Pieces of a record's exhibits that several procedures make."""

import math
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from reports.record import Series


def points(values: ArrayLike) -> list[float | None]:
    """Six digits keep the record small. What is not finite becomes a gap."""
    return [float(f"{v:.6g}") if math.isfinite(v) else None for v in np.asarray(values, dtype=float).tolist()]


def series(
    label: str, x: ArrayLike, y: ArrayLike, style: Literal["line", "points", "steps"] = "line"
) -> Series:
    kept = [(at, value) for at, value in zip(points(x), points(y), strict=True) if at is not None]
    return Series(label=label, x=[at for at, _ in kept], y=[value for _, value in kept], style=style)
