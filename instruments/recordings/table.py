"""Rows of text turned into numbers once, and kept on disk so that a long file takes no more memory."""

import math
import tempfile
import warnings as python_warnings
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import partial

import numpy as np
from numpy.typing import NDArray

from instruments.recordings.cells import Dialect, clock_s
from instruments.recordings.errors import Unreadable
from instruments.recordings.model import MOST_CHANNELS, Read, Samples

Rows = NDArray[np.float64]

_IN_MEMORY_BYTES = 1 << 24
_READ_BYTES = 1 << 23
# Scopes write SCPI's 9.9E37 for a sample beyond the screen, and 9.91E37 for none at all.
_OVER_RANGE, _NOT_A_NUMBER = 9e37, 9.91e37


class Table:
    def __init__(self, width: int, stack: ExitStack) -> None:
        if width > MOST_CHANNELS:
            raise Unreadable(f"It has {width} columns of numbers. Save one sample in each row.")
        self._file = stack.enter_context(tempfile.SpooledTemporaryFile(_IN_MEMORY_BYTES))  # noqa: SIM115
        self.width = width
        self.rows = 0
        self.lengths = np.zeros(width, np.int64)  # up to each column's last number
        self._numbers = np.zeros(width, np.int64)

    def append(self, rows: Rows) -> None:
        if not len(rows):
            return
        rows[rows == _NOT_A_NUMBER] = np.nan
        rows[np.abs(rows) >= _OVER_RANGE] *= np.inf
        present = ~np.isnan(rows)
        last = self.rows + len(rows) - present[::-1].argmax(axis=0)
        self.lengths = np.where(present.any(axis=0), last, self.lengths)
        self._numbers += present.sum(axis=0)
        self._file.seek(self.rows * self.width * 8)
        self._file.write(np.ascontiguousarray(rows).tobytes())
        self.rows += len(rows)

    def column(self, index: int, factor: float = 1.0) -> Read:
        return partial(self._read, index, factor)

    def report_holes(self, index: int, name: str, warnings: list[str]) -> None:
        if holes := int(self.lengths[index] - self._numbers[index]):
            warnings.append(f"Channel {name!r} has no value in {holes} of its rows.")

    def _read(self, index: int, factor: float, first: int, stop: int) -> Samples:
        values = np.empty(stop - first)
        step = _READ_BYTES // (8 * self.width)
        self._file.seek(first * self.width * 8)
        for at in range(0, len(values), step):
            data = self._file.read(min(step, len(values) - at) * self.width * 8)
            values[at : at + step] = np.frombuffer(data)[index :: self.width]
        return values * factor


class RowParser:
    """Reads `columns` of each line. Numbers beyond `width` cells mean that the row has slipped."""

    def __init__(
        self, dialect: Dialect, columns: Sequence[int], width: float, clocks: Sequence[int] = ()
    ) -> None:
        self.dialect, self.columns, self._width, self._clocks = dialect, list(columns), width, clocks

    def plain(self, lines: list[str]) -> Rows | None:
        """All the lines at C speed, if they are nothing but regular rows."""
        delimiter, text = self.dialect.delimiter, "\n".join(lines)
        if self._clocks or not text.strip():
            return None
        if delimiter and text.count(delimiter) != len(lines) * lines[0].count(delimiter):
            return None
        if self.dialect.decimal == ",":
            if "." in text or delimiter == ",":
                return None
            lines = text.replace(",", ".").split("\n")
        try:
            with python_warnings.catch_warnings(action="ignore"):
                rows = np.loadtxt(
                    lines, delimiter=delimiter, usecols=self.columns, ndmin=2, comments=None, quotechar='"'
                )
        except ValueError:
            return None
        regular = len(rows) == len(lines) and not np.isnan(rows).all(axis=1).any()
        return rows if regular and not self._slipped(self.dialect.split(lines[0])) else None

    def row(self, cells: list[str]) -> list[float] | str:
        """The row's numbers, or what is wrong with it."""
        if self._slipped(cells):
            return f"it has {len(cells)} cells, where the other rows have {self._width}"
        numbers = []
        for column in self.columns:
            cell = cells[column] if column < len(cells) else ""
            parse: Callable[[str], float | None] = clock_s if column in self._clocks else self.dialect.number
            if (number := parse(cell) if cell else math.nan) is None:
                return f"{cell[:40]!r} in column {column + 1} is not a number"
            numbers.append(number)
        return numbers

    def is_cut(self, line: str, previous: str) -> bool:
        """Whether a last line, which has no line end, stops short of what the one before it holds."""
        cells, whole = self.dialect.split(line), self.dialect.split(previous)
        last = self.columns[-1]
        if len(whole) <= last or not self.dialect.is_number(whole[last]):
            return False
        if len(cells) <= last or not self.dialect.is_number(cells[last]):
            return True
        # Exponents have a fixed width, and losing part of one changes the value wildly.
        exponent, expected = (each[last].lower().partition("e")[2] for each in (cells, whole))
        return len(cells) == last + 1 and len(exponent) < len(expected)

    def _slipped(self, cells: list[str]) -> bool:
        return len(cells) > self._width and any(map(self.dialect.is_number, cells[int(self._width) :]))


def report_short(found: int, promised: int | None, warnings: list[str]) -> None:
    if promised and found < promised:
        warnings.append(
            f"The file is truncated, or only part was saved: it holds {found} of the {promised} samples "
            "that its header promises."
        )


def report_cut(line: int, warnings: list[str]) -> None:
    warnings.append(f"The file seems truncated: line {line}, the last, is incomplete and was left out.")
