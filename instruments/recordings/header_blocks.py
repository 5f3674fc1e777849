"""CSV layouts whose columns have no headings: a block of settings above names and scales them."""

from dataclasses import replace

import numpy as np

from instruments.recordings.cells import Dialect
from instruments.recordings.columns import COUNT, Column
from instruments.recordings.errors import Unreadable
from instruments.recordings.headings import Heading, key_of, parse_settings, unit_of

_MOST_HEADER_ROWS = 60
# GW Instek's manuals give 25 counts to a division. An 8-bit converter spans no more than 256.
_COUNTS_PER_DIVISION, _MOST_COUNTS = 25, 256

Grid = list[list[str]]


def find_header_block(grid: Grid, dialect: Dialect, warnings: list[str]) -> tuple[int, list[Column]] | None:
    """The first row of samples and the columns, if `grid` has GW Instek's or Yokogawa's block."""
    filled = [(index, row) for index, row in enumerate(grid) if any(row)][:_MOST_HEADER_ROWS]
    left = min((next(at for at, cell in enumerate(row) if cell) for _, row in filled), default=0)
    rows = {key_of(row[left]): index for index, row in reversed(filled)}
    if {"waveformdata", "verticalscale", "samplingperiod"} <= rows.keys():
        first = rows["waveformdata"] + 1
        return first, _gw_instek(grid[:first], grid[first:], dialect, warnings)
    if {"tracename", "vunit", "hresolution"} <= rows.keys():
        last = max(rows["tracename"], rows["vunit"], rows["hresolution"])
        for first, row in enumerate(grid[last:], last):
            if any(row) and dialect.number(row[left]) is not None:
                return first, _yokogawa(grid[:first], grid[first:], left, dialect)
    return None


def _numbers(body: Grid, at: int, dialect: Dialect) -> list[float]:
    return [dialect.number(row[at]) or 0.0 for row in body if at < len(row) and dialect.is_number(row[at])]


def _gw_instek(header: Grid, body: Grid, dialect: Dialect, warnings: list[str]) -> list[Column]:
    """Each channel has a column of labels and one of values.

    Below them stand times and volts (Detail CSV), or counts from the channel's ground level (Fast CSV).
    """
    columns: list[Column] = []
    for at in (at for at, cell in enumerate(header[-1]) if key_of(cell) == "waveformdata"):
        settings = parse_settings([row[at : at + 2] for row in header], dialect)
        name, unit = (next(iter(cells), "") for cells in (settings.sources, settings.units))
        unit, factor = unit_of(unit) or (unit, 1.0)
        heading = Heading(name, name or str(len(columns)), unit, factor)
        if _numbers(body, at + 1, dialect):
            columns += [Column(at, Heading(), settings, True, 1.0), Column(at + 1, heading, settings)]
        elif values := _numbers(body, at, dialect):
            if np.any(values != np.rint(values)):
                pass  # converted already, by a program on a PC
            elif settings.per_division and max(values) - min(values) <= _MOST_COUNTS:
                heading = replace(heading, factor=factor * settings.per_division / _COUNTS_PER_DIVISION)
            else:
                heading = replace(heading, unit=COUNT, factor=1.0)
                warnings.append(f"Channel {heading.name!r} holds counts of unknown size. Save a Detail CSV.")
            columns.append(Column(at, heading, settings))
    if not columns:
        raise Unreadable("It ends before its waveform data. Save or copy it again.")
    return columns


def _yokogawa(header: Grid, body: Grid, left: int, dialect: Dialect) -> list[Column]:
    """The labels stand in column `left`, above the times if those were saved, and each trace has a column."""
    columns = []
    for at in range(left + 1, len(header[0])):
        settings = parse_settings([[row[left], row[at]] for row in header], dialect)
        name, unit = (next(iter(cells), "") for cells in (settings.sources, settings.units))
        if name:
            columns.append(Column(at, Heading(name, name, *(unit_of(unit) or (unit, 1.0))), settings))
    if not columns:
        raise Unreadable("Its TraceName row names no trace. Save it again.")
    if _numbers(body, left, dialect):
        columns.insert(0, Column(left, Heading(), columns[0].settings, True, 1.0))
    return columns
