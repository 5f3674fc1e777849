"""LabVIEW measurement files: a file header, then segments that may each have a header of their own."""

import math
import re
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from datetime import date
from itertools import chain, groupby, islice, pairwise

import numpy as np

from instruments.recordings.cells import Dialect, clock_s
from instruments.recordings.errors import Unreadable
from instruments.recordings.headings import unit_of
from instruments.recordings.model import Channel, Samples, Timing
from instruments.recordings.table import RowParser, Table, report_cut, report_short
from instruments.recordings.timeline import from_column, from_segments

_PIECE_LINES = 4096
_IS_HEADER = re.compile(r'"?(?!NaN|Inf)[A-Za-z*]')
# LabVIEW's default format keeps six decimals, which may be only a digit or two of the step.
_ROUNDED_STEP = re.compile(r"0[.,]000\d{3}")
_STEP_ROUNDING_S = 0.5e-6


@dataclass(frozen=True)
class _Segment:
    first: int
    header: dict[str, list[str]]

    def cell(self, key: str, at: int) -> str:
        """What the header says of the channel in column `at`."""
        row = self.header.get(key, [])
        return row[at] if at < len(row) else ""

    def since_s(self, other: "_Segment", at: int) -> float:
        """The time between two segments' stamps, or 0 if they have none."""
        try:
            day, other_day = (date(*map(int, each.cell("Date", at).split("/"))) for each in (self, other))
        except (TypeError, ValueError, OverflowError):
            return 0.0
        now_s, then_s = (clock_s(each.cell("Time", at)) or 0.0 for each in (self, other))
        return (day - other_day).days * 86400 + now_s - then_s


def read_lvm(batches: Iterator[list[str]], stack: ExitStack, warnings: list[str]) -> list[Channel]:
    first = next(batches)
    reader = _Reader(_dialect(first[:100]), stack, warnings)
    lines = enumerate(chain(first, chain.from_iterable(batches)), 1)
    # Each line comes with the next, so that the last, which may have been cut, is known.
    marked = ((*line, after is None) for line, after in pairwise(chain(lines, [None])) if line)
    filled = (each for each in marked if each[1].strip(' \t,;"'))
    for is_header, group in groupby(filled, lambda each: bool(_IS_HEADER.match(each[1]))):
        while piece := list(islice(group, _PIECE_LINES)):
            (reader.add_header if is_header else reader.add_rows)(piece)
    return reader.channels()


def _dialect(lines: list[str]) -> Dialect:
    text = "\n".join(lines).replace('"', "")
    separator = re.search(r"^(?:Separator|Writer_Version)([\t,;])", text, re.MULTILINE)
    delimiter = separator[1] if separator else "\t"
    # Files of version 0.92 do not state their decimal mark, but their time of day shows it.
    decimal = re.search(r"^(?:Decimal_Separator.|Time.\d+:\d+:\d+)([.,])", text, re.MULTILINE)
    return Dialect(delimiter, decimal[1] if decimal and decimal[1] != delimiter else ".")


class _Reader:
    def __init__(self, dialect: Dialect, stack: ExitStack, warnings: list[str]) -> None:
        self._dialect, self._stack, self._warnings = dialect, stack, warnings
        self._header: dict[str, list[str]] = {}
        self._segments: list[_Segment] = []
        self._names: list[str] = []
        self._body: tuple[RowParser, Table] | None = None
        self._special = False
        self._previous = ""

    def add_header(self, lines: list[tuple[int, str, bool]]) -> None:
        for number, line, _ in lines:
            cells = self._dialect.split(line)
            if cells[0] in ("***Start_Special***", "***End_Special***"):
                self._special = "Start" in cells[0]
            elif self._special:
                continue
            elif cells[0] == "X_Value":
                self._start_segment(number, cells)
            else:
                self._header[cells[0]] = cells

    def _start_segment(self, number: int, cells: list[str]) -> None:
        while cells[-1] in ("", "Comment"):
            cells.pop()
        if self._body is None:
            timed = self._header.get("X_Columns", ["", "One"])[1:2] != ["No"]
            columns = range(0 if timed else 1, len(cells))
            if len(cells) < 2:
                raise Unreadable(f"Line {number} names no channels. Save the file again.")
            self._names = cells
            self._body = RowParser(self._dialect, columns, math.inf), Table(len(columns), self._stack)
        elif cells != self._names:
            raise Unreadable(f"The channels change at line {number}. Save each set in a file of its own.")
        self._segments.append(_Segment(self._body[1].rows, self._header))
        self._header = {}

    def add_rows(self, lines: list[tuple[int, str, bool]]) -> None:
        if self._special or self._body is None:
            return
        if self._header:
            stray = next(iter(self._header))
            raise Unreadable(
                f"Line {lines[0][0]} follows {stray[:40]!r}, which is neither a sample nor a whole header. "
                "Mend or delete the lines before it."
            )
        parser, table = self._body
        self._previous = lines[-2][1] if len(lines) > 1 else self._previous
        if lines[-1][2] and parser.is_cut(lines[-1][1], self._previous):
            report_cut(lines.pop()[0], self._warnings)
        rows = parser.plain([line for _, line, _ in lines])
        if rows is None:
            parsed = []
            for number, line, _ in lines:
                if isinstance(row := parser.row(self._dialect.split(line)), str):
                    raise Unreadable(f"Can't read line {number}: {row}. Mend or delete that line.")
                parsed.append(row)
            rows = np.array(parsed)
        table.append(rows)

    def channels(self) -> list[Channel]:
        if self._body is None:
            raise Unreadable("This LVM file ends within its header, before X_Value. Save it again.")
        if self._header:
            self._warnings.append("The file seems truncated: it ends within a segment's header.")
        parser, table = self._body
        header, channels, axis = self._segments[0], [], None
        for index, at in enumerate(parser.columns):
            if self._names[at] == "X_Value":
                axis = index
                continue
            name, samples = self._names[at], int(table.lengths[index])
            if header.cell("X_Dimension", at) not in ("", "Time", "Zeit"):
                raise Unreadable(
                    f"{name!r} is against {header.cell('X_Dimension', at)}. Save the time signal."
                )
            promised = sum(self._number(segment, "Samples", at) for segment in self._segments)
            report_short(samples, int(promised), self._warnings)
            table.report_holes(index, name, self._warnings)
            timing = self._stamped(at) if axis is None else self._timed(table, axis, at, samples)
            label = header.cell("Y_Unit_Label", at)
            unit, factor = unit_of(label) or (label, 1.0)
            channels.append(Channel(name, unit, samples, timing, table.column(index, factor)))
        return channels

    def _number(self, segment: _Segment, key: str, at: int) -> float:
        value = self._dialect.number(segment.cell(key, at))
        return value if value and abs(value) < 1e18 else 0.0

    def _starts(self, at: int) -> list[tuple[int, float]]:
        """Each segment's start: from X0 where that moves on, and otherwise from the stamps."""
        first = self._segments[0]
        origin_s = self._number(first, "X0", at)
        starts = [(0, origin_s)]
        for segment in self._segments[1:]:
            x0_s = self._number(segment, "X0", at)
            start_s = x0_s if x0_s != origin_s else origin_s + segment.since_s(first, at)
            if start_s != origin_s:
                starts.append((segment.first, start_s))
        return starts

    def _step_s(self, at: int) -> float:
        steps = {self._number(each, "Delta_X", at) for each in self._segments if "Delta_X" in each.header}
        if len(steps) > 1:
            raise Unreadable("The sample rate changes between segments. Save each in a file of its own.")
        return steps.pop() if steps else 0.0

    def _stamped(self, at: int) -> Timing:
        step_s, starts = self._step_s(at), self._starts(at)
        spelt = self._segments[0].cell("Delta_X", at)
        if step_s and _ROUNDED_STEP.fullmatch(spelt):
            paces = [(b_s - a_s) / (b - a) for (a, a_s), (b, b_s) in pairwise(starts) if b > a]
            if paces and abs(np.median(paces) - step_s) <= _STEP_ROUNDING_S:
                step_s = float(np.median(paces))
            else:
                self._warnings.append(
                    f"The step is given only as {spelt} s, so the rate may be {_STEP_ROUNDING_S / step_s:.2%} "
                    "out. Give the exact one with --rate HZ."
                )
        return from_segments(starts, step_s, self._warnings)

    def _timed(self, table: Table, axis: int, at: int, samples: int) -> Timing:
        """A time column that starts afresh in each segment is moved to that segment's start."""
        column = table.column(axis)
        starts = [start for start in self._starts(at) if start[0] < samples] or [(0, 0.0)]
        firsts = np.array([first for first, _ in starts])
        origins = np.array([column(first, first + 1)[0] if samples else 0.0 for first in firsts])
        restarts = origins == origins[0]
        shifts = np.where(restarts, np.array([start_s for _, start_s in starts]) - starts[0][1], 0.0)

        def read(first: int, stop: int) -> Samples:
            segment = np.searchsorted(firsts, np.arange(first, stop), side="right") - 1
            times: Samples = column(first, stop) + shifts[segment]
            return times

        return from_column(read, samples, 1.0, self._step_s(at) or None, self._warnings)
