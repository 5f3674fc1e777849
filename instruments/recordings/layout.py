"""Where the headings and the samples lie in a delimited file, judged from its first lines."""

import re
from dataclasses import dataclass

import numpy as np

from instruments.recordings.cells import Dialect, clock_s, sniff
from instruments.recordings.columns import Column, require_samples, with_names, with_role
from instruments.recordings.errors import Unreadable
from instruments.recordings.header_blocks import find_header_block
from instruments.recordings.headings import Heading, is_setting, parse_heading, parse_settings, unit_of
from instruments.recordings.model import MOST_CHANNELS

# Tektronix puts a label, its value and its unit to the left of each time and voltage.
_SIDE_COLUMNS = 3
_SIDE_ROWS = 40
_MOST_SETTING_ROWS = 200


@dataclass(frozen=True)
class Layout:
    dialect: Dialect
    first_line: int
    width: int
    columns: list[Column]
    clocks: list[int]


def find_layout(lines: list[str], warnings: list[str]) -> Layout:
    dialect = sniff(lines)
    rows = [dialect.split(line) for line in lines]
    width = max(map(len, rows))
    if width > MOST_CHANNELS:
        raise Unreadable(
            f"It has {width} columns. Save one sample in each row, and a channel in each column."
        )
    grid = [row + [""] * (width - len(row)) for row in rows]
    grid = [[""] * width if is_comment(row) and index else row for index, row in enumerate(grid)]
    if block := find_header_block(grid, dialect, warnings):
        first, columns = block
        require_samples(columns, _numbers(grid[first:], width, dialect))
        return Layout(dialect, first, columns[-1].at + 1, columns, [])
    numeric = np.array([[dialect.is_number(cell) or clock_s(cell) is not None for cell in r] for r in grid])
    worded = ~numeric & np.array([[dialect.number(cell) is None for cell in row] for row in grid])

    sides = _side_blocks(grid, numeric)
    for side in sides:
        numeric[:, side : side + _SIDE_COLUMNS] = worded[:, side : side + _SIDE_COLUMNS] = False
    first, places = _body(numeric, worded, rows)
    above = [row + [""] * (width - len(row)) for row in rows[:first] if any(row)][-_MOST_SETTING_ROWS:]
    if dialect.delimiter is None:
        above = [[*row[1:], ""] if row[0] in ("#", "%") else row for row in above]
    body = grid[first:]
    clocks = [at for at in places if any(clock_s(row[at]) is not None for row in body[:20])]

    settings = parse_settings(above, dialect)
    headings = _headings(above, places)
    head = _numbers(body, width, dialect)
    # LabVIEW starts each row with a tab where it saves no times.
    untimed = dialect.delimiter == "\t" and places[0] == 1 and not above
    columns = []
    for at, heading in zip(places, headings, strict=True):
        if side_at := [side for side in sides if side < at]:
            beside = [row[side_at[-1] : side_at[-1] + _SIDE_COLUMNS] for row in grid[:_SIDE_ROWS]]
            own, is_time = parse_settings(beside, dialect), at == side_at[-1] + _SIDE_COLUMNS
            columns.append(Column(at, heading, own, is_time, 1.0 if is_time else None))
        elif at in clocks:
            columns.append(Column(at, heading, settings, True, 1.0))
        else:
            values = head[~np.isnan(head[:, at]), at]
            leads = at == places[0] and len(places) > 1 and not untimed
            columns.append(with_role(Column(at, heading, settings), values, leads, warnings))
    _report_unread(worded[first:], places, above, warnings)
    body_width = max(places[-1] + 1, int(np.median([len(row) for row in rows[first:] if any(row)])))
    if any(map(any, (row[body_width:] for row in above[-1:]))):
        body_width = max(body_width, max(at for at, cell in enumerate(above[-1]) if cell) + 1)
    columns = with_names(columns, head, warnings)
    require_samples(columns, head)
    return Layout(dialect, first, body_width, columns, clocks)


def _numbers(rows: list[list[str]], width: int, dialect: Dialect) -> np.ndarray:
    """The rows' numbers as [row, place], with NaN for any other cell."""
    return np.array([[dialect.number(cell) for cell in row] for row in rows], float).reshape(-1, width)


def is_comment(row: list[str]) -> bool:
    """Whether the row is a comment, and not a spreadsheet's error such as #DIV/0!, which starts like one."""
    return row[0].startswith(("#", "%", "//")) and not re.fullmatch(r"#(N/?[AV]|[\w/]+[!?])", row[0])


def _side_blocks(grid: list[list[str]], numeric: np.ndarray) -> list[int]:
    """The columns at which settings stand beside the samples."""
    return [
        at
        for at in range(len(grid[0]) - _SIDE_COLUMNS - 1)
        if not numeric[:, at].any()
        and any(
            numeric[index, at + _SIDE_COLUMNS : at + _SIDE_COLUMNS + 2].all() and is_setting(row[at])
            for index, row in enumerate(grid[:_SIDE_ROWS])
        )
    ]


def _body(numeric: np.ndarray, worded: np.ndarray, rows: list[list[str]]) -> tuple[int, list[int]]:
    """The first row of samples, and the columns that hold them."""
    # Rows of settings have a label; if every row has words, one column is of remarks.
    pure = numeric.any(axis=1) & ~worded.any(axis=1)
    typical = pure if pure.sum() >= max(1, numeric.any(axis=1).sum() // 20) else numeric.any(axis=1)
    labels = [rows[index][0] for index in np.flatnonzero(typical)]
    only_settings = not pure.any() and any(map(is_setting, labels[len(labels) // 2 :][-_SIDE_ROWS:]))
    if only_settings or not typical.any():
        raise Unreadable(
            "It has no rows of numbers. Save plain numbers, one sample in each row, with units in the headings."
        )
    later = np.flatnonzero(typical)[typical.sum() // 2 :]
    usual = numeric[later].mean(axis=0) >= 0.5
    if not usual.any():
        raise Unreadable("Its numbers do not line up in columns. Save one sample in each row.")
    whole = np.flatnonzero(numeric[:, usual].all(axis=1) & ~worded[:, usual].any(axis=1))
    first = int(whole[0] if len(whole) else later[0])
    # A row or two of numbers before a line of headings belongs to the settings.
    titles = np.flatnonzero(worded[:, usual].all(axis=1))
    for title in titles[titles > first][:2]:
        before = np.count_nonzero(whole < title)
        if usual.sum() > 1 and before <= 2 and len(whole) > 3 * before:
            first = int(whole[before])
    # Leading rows with empty or bad cells are samples too, if they start as one or lie under the headings.
    lead = int(np.argmax(usual))
    while first and len(rows[first - 1]) > np.flatnonzero(usual)[-1]:
        label = rows[first - 1][0]
        under_headings = first - 2 in titles and numeric[first - 1, usual].any()
        is_label = is_setting(label) or _is_scope_label(label) or parse_heading(label).is_time
        if not (
            numeric[first - 1, lead]
            or (under_headings and not is_label and not is_setting(rows[first - 2][0]))
        ):
            break
        first -= 1
    found = numeric[first:].sum(axis=0)
    return first, np.flatnonzero(usual | (found > worded[first:].sum(axis=0) + 1)).tolist()


def _headings(above: list[list[str]], places: list[int]) -> list[Heading]:
    """Names from the last row of the header, or from the one before if the last holds units."""
    candidates = [[row[at] for at in places] for row in above[-2:] if not is_setting(row[0])]
    if not candidates or is_setting(above[-1][0]) or sum(map(bool, candidates[-1])) < len(places) - 1:
        return [Heading()] * len(places)
    last = candidates[-1]
    if len(places) > 1 and not any(last[1:]):
        return [Heading()] * len(places)
    units = [unit_of(cell) for cell in last]
    bracketed = all(cell[:1] in "([" for cell in last)
    known = sum(
        bool(unit and (len(cell) > 1 or cell in "sV")) for cell, unit in zip(last, units, strict=True)
    )
    if not bracketed and 2 * known <= sum(map(bool, last)):
        return [parse_heading(cell) for cell in last]
    names = candidates[0] if len(candidates) == 2 and all(candidates[0][1:]) else [""] * len(places)
    if _is_scope_label(names[0]):
        names = [""] * len(places)
    headings = []
    for name, cell, unit in zip(names, last, units, strict=True):
        base, factor = unit or (cell.strip("()[]-"), 1.0)
        own = parse_heading("index" if cell.lower() == "sequence" else name)
        headings.append(own if own.unit else Heading(own.text or cell, own.name, base, factor))
    return headings


def _is_scope_label(cell: str) -> bool:
    """Whether a row that starts with this cell is one of a scope's settings, and not the columns' names."""
    return cell.casefold().startswith(("source", "horizontal", "vertical", "software", "model", "serial"))


def _report_unread(
    worded: np.ndarray, places: list[int], above: list[list[str]], warnings: list[str]
) -> None:
    """Warn of each column of words that is left out, since that changes the index of the channels after it."""
    names = above[-1] if above and all(above[-1][at] for at in places) else [""] * worded.shape[1]
    for at, name in enumerate(names):
        is_name = bool(parse_heading(name).unit) and not re.search("[=:]", name)
        if at not in places and (worded[:, at].mean() > 0.25 or (name and (at < places[-1] or is_name))):
            called = f" ({name[:40]!r})" if name else ""
            warnings.append(f"Column {at + 1}{called} does not hold plain numbers, and was left out.")
