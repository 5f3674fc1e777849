"""Delimited text (CSV, TSV and the like), as oscilloscopes and spreadsheets save them."""

from collections.abc import Iterator
from contextlib import ExitStack
from itertools import chain

import numpy as np

from instruments.recordings.columns import Column
from instruments.recordings.errors import Unreadable
from instruments.recordings.layout import Layout, find_layout, is_comment
from instruments.recordings.model import Channel, Timing
from instruments.recordings.table import RowParser, Table, report_cut, report_short
from instruments.recordings.timeline import from_column, rate_of

_HEAD_LINES = 2000
_HEAD_CHARACTERS = 1 << 20
_PIECE_LINES = 4096
_MOST_FOOTER_LINES = 50


def read_delimited(batches: Iterator[list[str]], stack: ExitStack, warnings: list[str]) -> list[Channel]:
    head = next(batches)
    if sum(map(len, head)) < _HEAD_CHARACTERS // 2:
        head += next(batches, [])
    layout = find_layout(head[:_HEAD_LINES], warnings)
    table = Table(len(layout.columns), stack)
    body = _Body(layout, table, head[: layout.first_line], warnings)
    # The last line is held back, as it alone may have been cut.
    held: list[str] = []
    for batch in chain([head[layout.first_line :]], batches):
        lines = held + batch
        held = [lines.pop()]
        for at in range(0, len(lines), _PIECE_LINES):
            body.add(lines[at : at + _PIECE_LINES])
    body.finish(held[0])
    return _channels(layout.columns, table, warnings)


class _Body:
    """The lines from the first sample on."""

    def __init__(self, layout: Layout, table: Table, header: list[str], warnings: list[str]) -> None:
        places = [column.at for column in layout.columns]
        self._parser = RowParser(layout.dialect, places, layout.width, layout.clocks)
        self._table, self._warnings = table, warnings
        self._header = {line.strip("\ufeff ") for line in header}
        self._timed = any(column.is_axis for column in layout.columns)
        self._line = layout.first_line
        self._previous = ""
        # Lines that are not samples: a footer if no samples follow them, and otherwise a mistake.
        self._strays: list[str] = []
        self._blanks = self._inner_blanks = 0

    def add(self, lines: list[str]) -> None:
        if (rows := self._parser.plain(lines)) is not None:
            self._resume()
            self._line, self._previous = self._line + len(lines), lines[-1]
        else:
            rows = np.array([row for line in lines if (row := self._parse(line))])
        self._table.append(rows)

    def finish(self, last: str) -> None:
        starts_as_row = last.strip(' "')[:1] in tuple("0123456789+-.,;\t")
        if last.strip(' ,;\t"') and starts_as_row and self._parser.is_cut(last, self._previous):
            report_cut(self._line + 1, self._warnings)
        else:
            self.add([last])
        if self._strays:
            self._warnings.append(f"The end of the file was left out, from {self._strays[0]}.")
        if not self._timed and 0 < self._inner_blanks < self._table.rows // 2:
            self._warnings.append(
                f"Empty rows were skipped ({self._inner_blanks}). With no time column, they can't be told "
                "from missing samples."
            )

    def _parse(self, line: str) -> list[float] | None:
        self._line += 1
        cells = self._parser.dialect.split(line)
        if not any(cells):
            self._blanks += 1
            return None
        row = self._parser.row(cells)
        if isinstance(row, list):
            if self._timed and all(np.isnan(row)):
                return None
            self._resume()
            self._previous = line
            return row
        if line.strip("\ufeff ") in self._header:
            self._warnings.append("The headings are repeated among the samples: files may have been joined.")
        elif not is_comment(cells):
            self._strays.append(f"line {self._line}: {row}")
            if len(self._strays) > _MOST_FOOTER_LINES:
                self._resume()
        return None

    def _resume(self) -> None:
        if self._strays:
            raise Unreadable(f"Can't read {self._strays[0]}. Mend or delete that line.")
        self._inner_blanks, self._blanks = self._inner_blanks + self._blanks, 0


def _channels(columns: list[Column], table: Table, warnings: list[str]) -> list[Channel]:
    """Each channel takes its times from the nearest axis to its left, or else from the first."""
    timings: dict[int, Timing] = {
        index: from_column(
            table.column(index), int(table.lengths[index]), column.seconds, column.settings.step_s, warnings
        )
        for index, column in enumerate(columns)
        if column.is_axis
    }
    axis = next(iter(timings), None)
    channels = []
    for index, column in enumerate(columns):
        if column.is_axis:
            axis = index
            continue
        heading, samples = column.heading, int(table.lengths[index])
        rows = table.rows if axis is None else int(table.lengths[axis])
        if samples > rows:
            raise Unreadable(f"Sample {rows + 1} of {heading.name!r} has no time. Mend or delete its row.")
        if samples < rows:
            warnings.append(f"Channel {heading.name!r} has no value in its last {rows - samples} rows.")
        report_short(rows, column.settings.count, warnings)
        table.report_holes(index, heading.name, warnings)
        timing = Timing(rate_of(column.settings.step_s)) if axis is None else timings[axis]
        read = table.column(index, heading.factor)
        channels.append(Channel(heading.name, heading.unit, samples, timing, read, heading=heading.text))
    return channels
