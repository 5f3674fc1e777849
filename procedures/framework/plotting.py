"""Building the charts and tables that steps give to the certificate."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from procedures.metrology.measurement import MeasuredValue
from reports.phrases import say
from reports.record import Chart, Mark, Series, Table

POSITION_AXIS = say("Position (mm)")

_LIMIT = say("limit")


def points(values: ArrayLike) -> list[float | None]:
    """Values rounded to six digits, to keep the record small. None, NaN and infinity become gaps in a plot."""
    return [float(f"{v:.6g}") if math.isfinite(v) else None for v in np.asarray(values, dtype=float).tolist()]


def series(
    label: str, x: ArrayLike, y: ArrayLike, style: Literal["line", "points", "steps"] = "line"
) -> Series:
    """One trace of a chart. Points whose x is not finite are left out."""
    kept = [(at, value) for at, value in zip(points(x), points(y), strict=True) if at is not None]
    return Series(label=label, x=[at for at, _ in kept], y=[value for _, value in kept], style=style)


def as_drawn(x: ArrayLike, y: ArrayLike, label: str = say("As drawn")) -> Series:
    """The curve that the drawing predicts. A chart's nth one is shown behind its nth measured trace."""
    return series(label, x, y).model_copy(update={"backdrop": True})


def scaled_to(measured: Series, shape: ArrayLike) -> Series:
    """The drawing's curve at each x of `measured`, scaled to it, where only the shape can be predicted."""
    drawn, seen = np.asarray(shape, dtype=float), np.nan_to_num(np.array(measured.y, dtype=float))
    scale = np.abs(seen).max() / np.abs(drawn).max()
    # The sign is arbitrary too. It is taken from the start, which a missing crossing has not yet reversed.
    lead = slice(max(1, drawn.size // 10))
    return as_drawn(measured.x, drawn * np.copysign(scale, seen[lead] @ drawn[lead]), say("As drawn, scaled"))


def scatter(label: str, pairs: Iterable[tuple[float, float | None]]) -> Series:
    """Separate points, from pairs of x and y. A y of None is a reading that could not be made."""
    x, y = np.array(list(pairs), dtype=float).reshape(-1, 2).T
    return series(label, x, y, "points")


def along_track(label: str, position_m: ArrayLike, y: ArrayLike, most: int = 500) -> Series:
    """A trace against position in millimetres, thinned to `most` points at most."""
    every = np.size(y) // most + 1
    return series(label, np.asarray(position_m)[::every] * 1e3, np.asarray(y)[::every])


def position_marks(places_m: Mapping[str, float]) -> list[Mark]:
    """Labelled vertical lines, for a chart against position in millimetres."""
    return [Mark(axis="x", at=x * 1e3, label=label) for label, x in places_m.items()]


def limit_marks(limit: float | None, signs: Iterable[int] = (1,), label: str = _LIMIT) -> list[Mark]:
    """A horizontal line at the limit times each of `signs`, or none if the plan sets no limit."""
    return (
        [] if limit is None else [Mark(axis="y", at=sign * limit, label=label, limit=True) for sign in signs]
    )


def chart(
    title: str,
    x_label: str,
    y_label: str,
    traces: Iterable[Series],
    marks: Iterable[Mark] = (),
    note: str = "",
) -> Chart:
    return Chart(
        title=title, x_label=x_label, y_label=y_label, series=list(traces), marks=list(marks), note=note
    )


def cell(value: MeasuredValue | float | None, style: str, otherwise: str = "none") -> str:
    """A table's cell: the number in the format `style`, or `otherwise` if nothing could be measured."""
    number = value.value if isinstance(value, MeasuredValue) else value
    return otherwise if number is None else format(number, style)


@dataclass
class Rows:
    """A table that is filled row by row. `StepData.flags` says whether a row's values call for a flag."""

    columns: Sequence[str]
    _rows: list[list[str]] = field(default_factory=list)
    _flagged: list[int] = field(default_factory=list)

    def add(self, *cells: object, flagged: bool = False) -> None:
        if flagged:
            self._flagged.append(len(self._rows))
        self._rows.append([str(each) for each in cells])

    def table(self, title: str, note: str = "") -> Table:
        return Table(
            title=title, columns=list(self.columns), rows=self._rows, flagged=self._flagged, note=note
        )
